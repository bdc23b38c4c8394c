package httpfilter

import (
	"encoding/json"
	"fmt"
	"log/slog"
	"maps"
	"net/http"
	"net/netip"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ipf-cluster/ipf/internal/auth"
	"github.com/ipf-cluster/ipf/internal/policy"
)

var (
	shop      = policy.Scope{App: "shop"}
	shopAdmin = policy.Scope{App: "shop", Route: "/admin/*"}
)

const blocked = "203.0.113.0/24"

func request(peer, host, target string, lines ...string) Request {
	return Request{Peer: netip.MustParseAddr(peer), Host: host, Target: target, Headers: headers(lines...)}
}

func TestFilter_Judge(t *testing.T) {
	const (
		secret     = "a-secret-of-enough-length"
		good, bad  = "192.0.2.1", "203.0.113.5"
		node, host = "http://node", "shop.example"
	)
	state := stateOf(
		deny(policy.Global, blocked, ""),
		app("shop", host, "http://app"), route(shopAdmin, "http://route"), deny(shopAdmin, "192.0.2.9/32", ""),
		app("bare", "bare.example", ""),
		func(e *policy.Editor) error {
			return e.Tokens().Create(auth.Token{Name: "probe", Role: auth.Bypass, Hash: auth.HashSecret(secret)})
		},
	)
	on := Config{State: state, Upstream: node, ClientIP: trusting("", "10.0.0.0/8")}
	off := on
	off.Disabled = true

	tests := []struct {
		name     string
		config   Config
		req      Request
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
		{"no peer", on, Request{Host: host, Target: "/", Headers: headers()}, 500, ""},
		{"no state", Config{State: noState, Upstream: node}, request(good, host, "/health"), 503, ""},
		{"disabled", off, request(bad, host, "/admin"), 0, "http://route"},
		{"disabled, bad chain", off, request("10.0.0.1", host, "/", "X-Forwarded-For: junk"), 0, "http://app"},
		{"disabled, no state", Config{State: noState, Upstream: node, Disabled: true}, request(bad, host, "/"), 0, node},
		{"disabled, nothing", Config{State: noState, Disabled: true}, request(good, host, "/"), 503, ""},
	}
	for _, tt := range tests {
		t.Run(tt.name, func(t *testing.T) {
			out := New(tt.config).Judge(tt.req)
			equal(t, "status", out.Refusal.Status, tt.status)
			equal(t, "upstream", out.Upstream, tt.upstream)
		})
	}
}

func TestFilter_AmbiguousHost(t *testing.T) {
	f := New(Config{State: stateOf()})
	for _, host := range []string{
		"a.example,b.example", "a.example:b.example", "a.example:80:81", "a.example:80@b.example", "%61.example",
		"ａ.example", "a.example;b", "[::1]b.example", "[a.example]", "[192.0.2.1]", "[fe80::1%eth0]", "::1",
		strings.Repeat("a", 300),
	} {
		equal(t, "status for "+host, f.Judge(request("192.0.2.1", host, "/")).Refusal.Status, http.StatusBadRequest)
	}
}

func TestRefusal_DenyBodies(t *testing.T) {
	for setting, want := range map[string]string{
		"reason":  `{"detail":"Access denied: scanner"}`,
		"generic": `{"detail":"Access denied"}`,
		"empty":   "",
	} {
		f := New(Config{State: stateOf(deny(policy.Global, blocked, "scanner"), set(policy.Global, "deny-body", setting))})
		refusal := f.Judge(request("203.0.113.5", "a", "/")).Refusal
		equal(t, "body", string(refusal.AppendBody(nil)), want)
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
		f := New(Config{State: stateOf(deny(policy.Global, blocked, reason))})
		body := f.Judge(request("203.0.113.5", "a", "/")).Refusal.AppendBody(nil)
		var got struct{ Detail string }
		check(t, json.Unmarshal(body, &got))
		equal(t, "detail", got.Detail, "Access denied: "+reason)
		equal(t, "has markup", strings.Contains(string(body), "<"), false)
	}
}

func TestFilter_Observe(t *testing.T) {
	var log logBuffer
	f := New(Config{Log: log.logger(), State: stateOf(
		deny(policy.Global, blocked, "line\nbreak"), set(policy.Global, "mode", "observe"),
		app("shop", "shop.example", ""), set(shop, "default", "deny"),
	)})
	for range 100 {
		equal(t, "allowed", f.Judge(request("203.0.113.5", "a", "/x?key=hush")).Allowed(), true)
	}
	equal(t, "allowed by an enforcing scope", f.Judge(request("203.0.113.5", "shop.example", "/")).Allowed(), false)
	equal(t, "lines", strings.Count(log.String(), "\n"), logBurst)
	const want = `client=203.0.113.5 host=a path=/x scope=global rule=203.0.113.0/24 reason="line\nbreak"`
	if !strings.Contains(log.String(), want) {
		t.Errorf("log lacks %s:\n%s", want, &log)
	}
}

func TestThrottledLog_CountsWhatItLeftOut(t *testing.T) {
	var buf logBuffer
	throttled := throttledLog{log: buf.logger(), level: slog.LevelWarn}
	now := time.Now()
	for range logBurst + 7 {
		throttled.admit(now)
	}
	log, ok := throttled.admit(now.Add(logInterval))
	if !ok {
		t.Fatal("no room in a new interval")
	}
	log("again")
	if !strings.HasSuffix(buf.String(), "msg=again suppressed=7\n") {
		t.Errorf("log = %q", &buf)
	}
}

// judgeOne returns a function that does a front end's work for one request.
func judgeOne(client string) func() {
	f := New(Config{
		State:    stateOf(deny(policy.Global, blocked, "scanner"), app("shop", "shop.example", "http://app"), route(shopAdmin, "")),
		ClientIP: trusting("", "10.0.0.0/8"),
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
		equal(t, "allocations for "+client, testing.AllocsPerRun(200, judgeOne(client)), 0)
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
		f := New(Config{State: stateOf(deny(policy.Global, "203.0.113.0/24", ""), func(e *policy.Editor) error {
			return e.Tokens().Create(auth.Token{Name: "admin", Role: auth.Admin, Hash: auth.HashSecret(secret)})
		})})
		try := func(token string) bool {
			return f.Judge(Request{Peer: netip.MustParseAddr("203.0.113.7"), Host: "a", Target: "/", Headers: headers("X-IPF-Token: " + token)}).Allowed()
		}
		for i := range 10 {
			try(fmt.Sprint("guess-", i))
		}
		equal(t, "the eleventh guess lets in", try(secret), false)
		time.Sleep(time.Second)
		equal(t, "a later one lets in", try(secret), true)
	})
}
