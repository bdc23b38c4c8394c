package httpfilter_test

import (
	"encoding/json"
	"fmt"
	"maps"
	"net/http"
	"net/netip"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"go.uber.org/goleak"

	"github.com/ipf-cluster/ipf/internal/auth"
	"github.com/ipf-cluster/ipf/internal/httpfilter"
	ft "github.com/ipf-cluster/ipf/internal/httpfilter/filtertest"
	"github.com/ipf-cluster/ipf/internal/policy"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

var (
	shop      = policy.Scope{App: "shop"}
	shopAdmin = policy.Scope{App: "shop", Route: "/admin/*"}
)

const blocked = "203.0.113.0/24"

func request(peer, host, target string, lines ...string) httpfilter.Request {
	return httpfilter.Request{Peer: netip.MustParseAddr(peer), Host: host, Target: target, Headers: ft.Headers(lines...)}
}

func TestFilter_Judge(t *testing.T) {
	const (
		secret     = "a-secret-of-enough-length"
		good, bad  = "192.0.2.1", "203.0.113.5"
		node, host = "http://node", "shop.example"
	)
	state := ft.StateOf(
		ft.Deny(policy.Global, blocked, ""),
		ft.App("shop", host, "http://app"), ft.Route(shopAdmin, "http://route"), ft.Deny(shopAdmin, "192.0.2.9/32", ""),
		ft.App("bare", "bare.example", ""),
		func(e *policy.Editor) error {
			return e.Tokens().Create(auth.Token{Name: "probe", Role: auth.Bypass, Hash: auth.HashSecret(secret)})
		},
	)
	on := httpfilter.Config{State: state, Upstream: node, ClientIP: ft.Trusting("", "10.0.0.0/8")}
	off := on
	off.Disabled = true

	tests := []struct {
		name     string
		config   httpfilter.Config
		req      httpfilter.Request
		status   int
		upstream string
	}{
		{"route's upstream", on, request(good, host, "/Admin/x"), 0, "http://route"},
		{"application's upstream", on, request(good, "SHOP.example.:80", "/"), 0, "http://app"},
		{"application without one", on, request(good, "bare.example", "/"), 0, node},
		{"no application", on, request(good, "[::1]:80", "/"), 0, node},
		{"empty port", on, request(good, host+":", "/"), 0, "http://app"},
		{"denied", on, request(bad, host, "/"), 403, ""},
		{"denied behind a proxy", on, request("10.0.0.1", host, "/", "X-Forwarded-For: "+bad), 403, ""},
		{"denied by one reading", on, request("192.0.2.9", host, "/x/..;/admin"), 403, ""},
		{"exempt path", on, request(bad, host, "/health?x"), 0, "http://app"},
		{"token", on, request(bad, host, "/", "X-IPF-Token: "+secret), 0, "http://app"},
		{"wrong token", on, request(bad, host, "/", "X-IPF-Token: x"+secret), 403, ""},
		{"bad chain", on, request("10.0.0.1", host, "/", "X-Forwarded-For: junk"), 400, ""},
		{"bad path", on, request(good, host, "/a%00"), 400, ""},
		{"no peer", on, httpfilter.Request{Host: host, Target: "/", Headers: ft.Headers()}, 500, ""},
		{"no state", httpfilter.Config{State: ft.NoState, Upstream: node}, request(good, host, "/health"), 503, ""},
		{"disabled", off, request(bad, host, "/admin"), 0, "http://route"},
		{"disabled, bad chain", off, request("10.0.0.1", host, "/", "X-Forwarded-For: junk"), 0, "http://app"},
		{"disabled, no state", httpfilter.Config{State: ft.NoState, Upstream: node, Disabled: true}, request(bad, host, "/"), 0, node},
		{"disabled, nothing", httpfilter.Config{State: ft.NoState, Disabled: true}, request(good, host, "/"), 503, ""},
	}
	for _, tt := range tests {
		t.Run(tt.name, func(t *testing.T) {
			out := httpfilter.New(tt.config).Judge(tt.req)
			ft.Equal(t, "status", out.Refusal.Status, tt.status)
			ft.Equal(t, "upstream", out.Upstream, tt.upstream)
		})
	}
}

func TestFilter_AmbiguousHost(t *testing.T) {
	f := httpfilter.New(httpfilter.Config{State: ft.StateOf()})
	for _, host := range []string{
		"a.example,b.example", "a.example:b.example", "a.example:80:81", "a.example:80@b.example", "%61.example",
		"ａ.example", "a.example;b", "[::1]b.example", "[a.example]", "[192.0.2.1]", "[fe80::1%eth0]", "::1",
		strings.Repeat("a", 300),
	} {
		ft.Equal(t, "status for "+host, f.Judge(request("192.0.2.1", host, "/")).Refusal.Status, http.StatusBadRequest)
	}
}

func TestRefusal_DenyBodies(t *testing.T) {
	for setting, want := range map[string]string{
		"reason":  `{"detail":"Access denied: scanner"}`,
		"generic": `{"detail":"Access denied"}`,
		"empty":   "",
	} {
		f := httpfilter.New(httpfilter.Config{State: ft.StateOf(ft.Deny(policy.Global, blocked, "scanner"), ft.Set(policy.Global, "deny-body", setting))})
		refusal := f.Judge(request("203.0.113.5", "a", "/")).Refusal
		ft.Equal(t, "body", string(refusal.AppendBody(nil)), want)
		wantHeaders := map[string]string{"Cache-Control": "no-store", "X-Content-Type-Options": "nosniff"}
		if want != "" {
			wantHeaders["Content-Type"] = "application/json"
		}
		if got := maps.Collect(refusal.Headers()); !maps.Equal(got, wantHeaders) {
			t.Errorf("%s: headers = %v, want %v", setting, got, wantHeaders)
		}
	}
}

func TestRefusal_ReasonStaysText(t *testing.T) {
	for _, reason := range []string{`"},{"`, `back\slash`, "a\r\nb\x1b[2J", "<script>", "größer\u2028"} {
		f := httpfilter.New(httpfilter.Config{State: ft.StateOf(ft.Deny(policy.Global, blocked, reason))})
		body := f.Judge(request("203.0.113.5", "a", "/")).Refusal.AppendBody(nil)
		var got struct{ Detail string }
		ft.NoError(t, json.Unmarshal(body, &got))
		ft.Equal(t, "detail", got.Detail, "Access denied: "+reason)
		ft.Equal(t, "has markup", strings.Contains(string(body), "<"), false)
	}
}

func TestFilter_Observe(t *testing.T) {
	var log ft.LogBuffer
	f := httpfilter.New(httpfilter.Config{Log: log.Logger(), State: ft.StateOf(
		ft.Deny(policy.Global, blocked, "line\nbreak"), ft.Set(policy.Global, "mode", "observe"),
		ft.App("shop", "shop.example", ""), ft.Set(shop, "default", "deny"),
	)})
	for range 100 {
		ft.Equal(t, "allowed", f.Judge(request("203.0.113.5", "a", "/x?key=hush")).Allowed(), true)
	}
	ft.Equal(t, "allowed by an enforcing scope", f.Judge(request("203.0.113.5", "shop.example", "/")).Allowed(), false)
	ft.Equal(t, "lines", strings.Count(log.String(), "\n"), ft.LogBurst)
	const want = `client=203.0.113.5 host=a path=/x scope=global rule=203.0.113.0/24 reason="line\nbreak"`
	if !strings.Contains(log.String(), want) {
		t.Errorf("log lacks %s:\n%s", want, &log)
	}
}

// judgeOne returns a function that does a server's work for one request.
func judgeOne(client string) func() {
	f := httpfilter.New(httpfilter.Config{
		State:    ft.StateOf(ft.Deny(policy.Global, blocked, "scanner"), ft.App("shop", "shop.example", "http://app"), ft.Route(shopAdmin, "")),
		ClientIP: ft.Trusting("", "10.0.0.0/8"),
	})
	req := request("10.0.0.1", "shop.example:443", "/admin/users?page=2", "X-Forwarded-For: "+client+", 10.1.1.1")
	buf := make([]byte, 0, 256)
	return func() {
		if out := f.Judge(req); !out.Allowed() {
			buf = out.Refusal.AppendBody(buf[:0])
			for name, value := range out.Refusal.Headers() {
				buf = append(append(buf, name...), value...)
			}
		}
	}
}

func TestFilter_JudgeDoesNotAllocate(t *testing.T) {
	for _, client := range []string{"192.0.2.1", "203.0.113.5", "[2001:db8::1]:80"} {
		ft.Equal(t, "allocations for "+client, testing.AllocsPerRun(200, judgeOne(client)), 0)
	}
}

func BenchmarkFilter_Judge(b *testing.B) {
	for name, client := range map[string]string{"allowed": "192.0.2.1", "denied": "203.0.113.5"} {
		b.Run(name, func(b *testing.B) {
			judge := judgeOne(client)
			b.ReportAllocs()
			for b.Loop() {
				judge()
			}
		})
	}
}

func TestJudge_IgnoresTheTokensOfAGuesser(t *testing.T) {
	const secret = "chosen-by-the-operator"
	synctest.Test(t, func(t *testing.T) {
		f := httpfilter.New(httpfilter.Config{State: ft.StateOf(ft.Deny(policy.Global, "203.0.113.0/24", ""), func(e *policy.Editor) error {
			return e.Tokens().Create(auth.Token{Name: "admin", Role: auth.Admin, Hash: auth.HashSecret(secret)})
		})})
		try := func(token string) bool {
			return f.Judge(httpfilter.Request{Peer: netip.MustParseAddr("203.0.113.7"), Host: "a", Target: "/", Headers: ft.Headers("X-IPF-Token: " + token)}).Allowed()
		}
		for i := range 10 {
			try(fmt.Sprint("guess-", i))
		}
		ft.Equal(t, "the eleventh guess lets in", try(secret), false)
		time.Sleep(time.Second)
		ft.Equal(t, "a later one lets in", try(secret), true)
	})
}
