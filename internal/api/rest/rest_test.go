package rest

import (
	"context"
	"crypto/tls"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/ipf-cluster/ipf/internal/auth"
	"github.com/ipf-cluster/ipf/internal/policy"
	"github.com/ipf-cluster/ipf/internal/util/errs"
)

func TestSessionsAreBoundedAndExpire(t *testing.T) {
	now := time.Now()
	editor := policy.NewState().Edit(now)
	for _, name := range []string{"ann", "bob"} {
		if err := editor.Tokens().Create(auth.Token{Name: name, Role: auth.Admin, Hash: auth.HashSecret(name)}); err != nil {
			t.Fatal(err)
		}
	}
	state, err := editor.Commit()
	if err != nil {
		t.Fatal(err)
	}
	var all sessions
	start := func(name string) sessionKey {
		token, _ := state.Tokens.Named(name)
		now = now.Add(time.Second)
		return keyOf(all.start(token, name, now))
	}
	live := func(key sessionKey) bool {
		found, ok := all.find(key)
		return ok && found.live(state, now)
	}

	anns, bobsFirst, bobsSecond := start("ann"), start("bob"), start("bob")
	for range maxSessions - 2 {
		start("bob")
	}
	bobsLast := start("bob")
	if !live(anns) || live(bobsFirst) || !live(bobsSecond) || len(all.byKey) != maxSessions+1 {
		t.Errorf("one sign-in too many must end just that token's oldest session; %d are left", len(all.byKey))
	}
	now = now.Add(sessionLifetime - time.Second)
	if live(anns) || !live(bobsLast) {
		t.Error("only the last session should be live")
	}
	if all.sweep(state, now); len(all.byKey) != 1 {
		t.Errorf("%d sessions are left after a sweep, want 1", len(all.byKey))
	}
}

func TestCookieIsSecureOverTLS(t *testing.T) {
	direct, proxied := httptest.NewRequest(http.MethodPost, "/", nil), httptest.NewRequest(http.MethodPost, "/", nil)
	direct.TLS = new(tls.ConnectionState)
	proxied.Header.Set("Origin", "https://example.com")
	for _, r := range []*http.Request{direct, proxied} {
		if cookie := (&call{r: r}).cookie("value", 1); !cookie.Secure {
			t.Errorf("got %v, want Secure", cookie)
		}
	}
}

func TestUnavailableSaysWhetherAnythingChanged(t *testing.T) {
	for _, c := range []struct {
		method          string
		err             error
		outcome, detail string
	}{
		{http.MethodPost, errs.NotApplied.Errorf("no leader"), "unchanged", "no leader; nothing was changed"},
		{http.MethodPost, errs.Unknown.Errorf("leader lost"), "unknown", "leader lost; the change may or may not take effect"},
		{http.MethodDelete, context.Canceled, "unknown", "context canceled; the change may or may not take effect"},
		{http.MethodGet, context.Canceled, "unchanged", "context canceled"},
	} {
		w := httptest.NewRecorder()
		writeError(w, httptest.NewRequest(c.method, "/", nil), c.err)
		if w.Code != http.StatusServiceUnavailable || w.Header().Get(headerOutcome) != c.outcome || strings.TrimSpace(w.Body.String()) != `{"detail":"`+c.detail+`"}` {
			t.Errorf("%s, %v: got %d %v %s", c.method, c.err, w.Code, w.Header(), w.Body)
		}
	}
}
