package httpfilter

import (
	"bufio"
	"bytes"
	"context"
	"encoding/base64"
	"fmt"
	"math"
	"net"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/valyala/fasthttp"
	"golang.org/x/crypto/bcrypt"

	"github.com/ipf-cluster/ipf/internal/policy"
)

var (
	annsPassword  = "Basic " + base64.StdEncoding.EncodeToString([]byte("ann:secret"))
	wrongPassword = "Basic " + base64.StdEncoding.EncodeToString([]byte("ann:guess"))
)

const scannerBody = `{"detail":"Access denied: scanner"}`

// checkedConfig denies 203.0.113.0/24 everywhere and 198.51.100.0/24 in the
// application *.wild.example, and wants ann's password for shop.example/admin.
func checkedConfig() Config {
	admin := policy.Scope{App: "shop", Route: "/admin/*"}
	hash := must(bcrypt.GenerateFromPassword([]byte("secret"), bcrypt.MinCost))
	return Config{ClientIP: trusting("", "127.0.0.0/8"), State: stateOf(
		deny(policy.Global, "203.0.113.0/24", "scanner"),
		app("*.wild.example", "*.wild.example", ""), deny(policy.Scope{App: "*.wild.example"}, "198.51.100.0/24", "scanner"),
		app("shop", "shop.example", ""), route(admin, ""),
		func(e *policy.Editor) error { return e.SetUsers(admin, policy.Users{"ann": string(hash)}) },
	)}
}

type checkRig struct {
	*CheckServer
	addr string
	log  logBuffer
}

func startChecks(t testing.TB, config Config, tweaks ...func(*CheckServer)) *checkRig {
	l := listen(t)
	r := &checkRig{addr: l.Addr().String()}
	config.Log = r.log.logger()
	r.CheckServer = NewCheckServer(New(config))
	for _, tweak := range tweaks {
		tweak(r.CheckServer)
	}
	served := make(chan error, 1)
	go func() { served <- r.Serve(l) }()
	t.Cleanup(func() {
		r.kill()
		equal(t, "Serve's error", <-served, nil)
	})
	return r
}

func (r *checkRig) dial(t testing.TB) *wire { return newWire(t, must(net.Dial("tcp", r.addr))) }

func (r *checkRig) ask(t *testing.T, url string, lines ...string) reply {
	t.Helper()
	w := r.dial(t)
	w.head(append([]string{"GET " + url + " HTTP/1.1", "Host: ipf"}, lines...)...)
	return w.reply()
}

// described returns the headers in which a proxy describes a request.
func described(proxy, client, host, target string, more ...string) []string {
	uri, method := "X-Forwarded-Uri", "X-Forwarded-Method"
	if proxy == "nginx" {
		uri, method = "X-Original-URI", "X-Original-Method"
	}
	return append([]string{"X-Forwarded-For: " + client, "X-Forwarded-Host: " + host, uri + ": " + target, method + ": GET"}, more...)
}

// wantVerdict compares what the proxy's client would be told.
func wantVerdict(t *testing.T, proxy string, got reply, status int, inBody string) {
	t.Helper()
	if proxy == "nginx" && status != http.StatusOK {
		equal(t, headerStatus, got.Header.Get(headerStatus), fmt.Sprint(status))
		equal(t, headerBody, got.Header.Get(headerBody), got.body)
		if status != http.StatusUnauthorized {
			status = http.StatusForbidden
		}
	}
	if got.StatusCode != status || !strings.Contains(got.body, inBody) {
		t.Errorf("got %d %q, want %d with %q", got.StatusCode, got.body, status, inBody)
	}
}

func eachProxy(t *testing.T, test func(t *testing.T, proxy, url string)) {
	for _, proxy := range []string{"nginx", "caddy", "traefik"} {
		t.Run(proxy, func(t *testing.T) { test(t, proxy, "/check/"+proxy) })
	}
}

func TestCheck_Verdicts(t *testing.T) {
	r := startChecks(t, checkedConfig())
	eachProxy(t, func(t *testing.T, proxy, url string) {
		for _, tt := range []struct {
			name, suffix, client, target string
			more                         []string
			status                       int
			body                         string
		}{
			{"allowed", "", "192.0.2.1", "/", nil, 200, ""},
			{"denied", "", "203.0.113.5", "/", nil, 403, scannerBody},
			{"forged entry", "", "192.0.2.1, 203.0.113.5, 127.0.0.9", "/", nil, 403, scannerBody},
			{"forged X-Real-IP", "", "203.0.113.5", "/", []string{"X-Real-IP: 192.0.2.1"}, 403, scannerBody},
			{"no address", "", "unix:", "/", nil, 400, "not an IP address"},
			{"bad path", "", "192.0.2.1", "/%zz", nil, 400, "hexadecimal"},
			{"query", "?app=x/../y%zz", "198.51.100.1", "/", nil, 200, ""},
			{"named", "/*.wild.example", "198.51.100.1", "/", nil, 403, scannerBody},
			{"named oddly", "/%2A.Wild.example?x", "198.51.100.1", "/", nil, 403, scannerBody},
			{"unknown", "/shoop", "192.0.2.1", "/", nil, 500, `no application \"shoop\"`},
			{"dot segments", "/shop/..", "192.0.2.1", "/", nil, 500, "no application"},
			{"no password", "", "192.0.2.1", "/admin", nil, 401, "password"},
			{"wrong password", "", "192.0.2.1", "/admin", []string{"Authorization: " + wrongPassword}, 401, "password"},
			{"password", "", "192.0.2.1", "/admin", []string{"authorization: " + annsPassword}, 200, ""},
			{"two passwords", "", "192.0.2.1", "/admin", []string{"Authorization: " + annsPassword, "Authorization: " + wrongPassword}, 401, ""},
			{"address before password", "", "203.0.113.5", "/admin", nil, 403, scannerBody},
		} {
			t.Run(tt.name, func(t *testing.T) {
				got := r.ask(t, url+tt.suffix, described(proxy, tt.client, "shop.example", tt.target, tt.more...)...)
				wantVerdict(t, proxy, got, tt.status, tt.body)
				equal(t, "a challenge", strings.HasPrefix(got.Header.Get("WWW-Authenticate"), "Basic realm="), tt.status == 401)
			})
		}
	})
}

func TestCheck_NeedsEachOfItsOwnHeadersOnce(t *testing.T) {
	eachProxy(t, func(t *testing.T, proxy, url string) {
		own := described(proxy, "192.0.2.1", "a.example", "/")
		others := described(map[bool]string{true: "caddy", false: "nginx"}[proxy == "nginx"], "", "", "/")[2:]
		for i, line := range own {
			r := startChecks(t, checkedConfig())
			name, _, _ := strings.Cut(line, ":")
			rest := slices.Concat(own[:i], own[i+1:], others, []string{"X-Real-IP: 192.0.2.1"})
			wantVerdict(t, proxy, r.ask(t, url, rest...), 400, name+" is missing")
			wantVerdict(t, proxy, r.ask(t, url, append(rest, name+": ")...), 400, name+" is missing")
			wantVerdict(t, proxy, r.ask(t, url, append(rest, line, strings.ToLower(line))...), 400, name+" appears 2 times")
			equal(t, "logged", strings.Contains(r.log.String(), name+" is missing"), true)
		}
	})
}

func TestCheck_Configurations(t *testing.T) {
	untrusted, empty, off, byHeader := checkedConfig(), checkedConfig(), checkedConfig(), checkedConfig()
	untrusted.ClientIP = trusting("", "10.0.0.0/8")
	empty.State, empty.Disabled, empty.Upstream = noState, true, "http://app"
	off.Disabled = true
	byHeader.ClientIP = trusting("header:CF-Connecting-IP", "127.0.0.0/8")
	eachProxy(t, func(t *testing.T, proxy, url string) {
		ask := func(config Config, client, target string, more ...string) reply {
			return startChecks(t, config).ask(t, url, described(proxy, client, "shop.example", target, more...)...)
		}
		wantVerdict(t, proxy, ask(untrusted, "192.0.2.1", "/"), 403, "127.0.0.1 is not in --trusted-proxies")
		wantVerdict(t, proxy, ask(empty, "192.0.2.1", "/"), 503, "does not hold the rules")
		wantVerdict(t, proxy, ask(off, "203.0.113.5", "/"), 200, "")
		wantVerdict(t, proxy, ask(off, "203.0.113.5", "/admin"), 401, "password")
		wantVerdict(t, proxy, ask(byHeader, "192.0.2.1", "/"), 400, "Cf-Connecting-Ip is missing")
		wantVerdict(t, proxy, ask(byHeader, "192.0.2.1", "/", "CF-Connecting-IP: 203.0.113.5"), 403, scannerBody)
	})
}

func TestCheck_RefusesWhatIsNoCheck(t *testing.T) {
	r := startChecks(t, checkedConfig())
	lines := described("caddy", "192.0.2.1", "a.example", "/")
	for _, url := range []string{"/", "/check", "/check/", "/check/caddy/", "/check/Caddy", "//check/caddy", "/x/../check/caddy"} {
		equal(t, "status for "+url, r.ask(t, url, lines...).StatusCode, http.StatusNotFound)
	}
	equal(t, "status", r.ask(t, "/check/caddy", append(lines, "Content-Length: 1000000")...).StatusCode, http.StatusRequestEntityTooLarge)
	equal(t, "status", r.ask(t, "/check/caddy", append(lines, "Authorization : hush")...).StatusCode, http.StatusBadRequest)
	equal(t, "a secret in the log", strings.Contains(r.log.String(), "hush"), false)
	for range logBurst {
		r.ask(t, "/check/caddy")
	}
	equal(t, "log lines", strings.Count(r.log.String(), "\n"), logBurst)
}

func TestCheck_AnyMethodOnOneConnection(t *testing.T) {
	w := startChecks(t, checkedConfig()).dial(t)
	for _, method := range []string{"POST", "PROPFIND", "OPTIONS", "GET"} {
		for client, status := range map[string]int{"192.0.2.1": 200, "203.0.113.5": 403} {
			w.head(append([]string{method + " /check/traefik HTTP/1.1", "Host: ipf", "Content-Length: 2"}, described("traefik", client, "a.example", "/")...)...)
			w.send("hi")
			equal(t, "status of "+method, w.reply().StatusCode, status)
		}
	}
}

func TestCheck_TooManyRequests(t *testing.T) {
	for only403, status := range map[bool]int{true: 403, false: 429} {
		var res fasthttp.Response
		answer := appendAnswer(nil, TooManyRequests(6100*time.Millisecond), manner{only403: only403})
		check(t, res.Read(bufio.NewReader(bytes.NewReader(answer))))
		equal(t, "status", res.StatusCode(), status)
		equal(t, "marked", string(res.Header.Peek(headerStatus)) == "429", only403)
		equal(t, "Retry-After", string(res.Header.Peek("Retry-After")), "7")
	}
}

func TestCheckServer_Shutdown(t *testing.T) {
	for _, patient := range []bool{true, false} {
		config, judging, proceed := checkedConfig(), make(chan bool, 2), make(chan bool)
		state := config.State
		config.State = func() *policy.State {
			judging <- true
			<-proceed
			return state()
		}
		r := startChecks(t, config)
		idle := r.dial(t)
		idle.head(getRoot, anyHost)
		idle.reply()
		busy := r.dial(t)
		busy.head(append([]string{"GET /check/caddy HTTP/1.1", anyHost}, described("caddy", "203.0.113.5", "a.example", "/")...)...)
		await(t, "the check", judging)

		ctx, cancel := context.WithCancel(t.Context())
		done := make(chan error)
		go func() { done <- r.Shutdown(ctx) }()
		idle.awaitClose()
		if patient {
			close(proceed)
			busy.reply().want(t, 403, scannerBody)
			equal(t, "error", await(t, "the shutdown", done), nil)
		}
		cancel()
		busy.awaitClose()
		if !patient {
			equal(t, "error", await(t, "the shutdown", done), context.Canceled)
			close(proceed)
		}
	}
}

func TestCheckServer_ShutdownBeforeServe(t *testing.T) {
	s := NewCheckServer(New(checkedConfig()))
	check(t, s.Shutdown(t.Context()))
	check(t, s.Serve(listen(t)))
}

// checkOne returns a function that makes one check over a socket.
func checkOne(t testing.TB, r *checkRig, client string) func() {
	c := r.dial(t).Conn
	check(t, c.SetDeadline(time.Time{}))
	question := []byte("HEAD /check/nginx/shop HTTP/1.1\r\nHost: ipf\r\n" +
		strings.Join(described("nginx", client, "shop.example", "/cart?page=2"), "\r\n") + "\r\n\r\n")
	status, answer := "HTTP/1.1 200", make([]byte, 4096)
	if client == "203.0.113.5" {
		status = "HTTP/1.1 403"
	}
	return func() {
		must(c.Write(question))
		if n := must(c.Read(answer)); string(answer[:len(status)]) != status {
			t.Fatalf("got %q, want %s", answer[:n], status)
		}
	}
}

func TestCheck_DoesNotAllocate(t *testing.T) {
	r := startChecks(t, checkedConfig())
	for _, client := range []string{"192.0.2.1", "203.0.113.5", "2001:db8::1"} {
		// Under the race detector a sync.Pool drops what it is given now and then.
		ask, fewest := checkOne(t, r, client), math.Inf(1)
		for range 200 {
			fewest = min(fewest, testing.AllocsPerRun(3, ask))
		}
		equal(t, "allocations for "+client, fewest, 0)
	}
}

func BenchmarkCheck(b *testing.B) {
	for name, client := range map[string]string{"allowed": "192.0.2.1", "denied": "203.0.113.5"} {
		b.Run(name, func(b *testing.B) {
			ask := checkOne(b, startChecks(b, checkedConfig()), client)
			b.ReportAllocs()
			for b.Loop() {
				ask()
			}
		})
	}
}

func TestCheck_TakesAbsoluteTargets(t *testing.T) {
	r := startChecks(t, checkedConfig())
	eachProxy(t, func(t *testing.T, proxy, url string) {
		ask := func(url, target string) reply {
			return r.ask(t, url, described(proxy, "198.51.100.1", "shop.example", target)...)
		}
		wantVerdict(t, proxy, ask("http://ipf:7081"+url, "/"), 200, "")
		wantVerdict(t, proxy, ask("HTTP://ipf"+url+"/*.wild.example?x", "/"), 403, scannerBody)
		wantVerdict(t, proxy, ask(url, "https://Shop.example:443?/admin"), 200, "")
		wantVerdict(t, proxy, ask(url, "http://shop.example/admin/../x"), 401, "password")
		wantVerdict(t, proxy, ask(url, "http://a.wild.example/"), 400, "different hosts")
		wantVerdict(t, proxy, ask(url, "http://a.wild.example@shop.example/"), 400, "different hosts")
		wantVerdict(t, proxy, ask(url, "ftp://shop.example/"), 400, "start with a slash")
	})
}
