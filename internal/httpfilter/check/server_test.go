package check

import (
	"bufio"
	"bytes"
	"context"
	"fmt"
	"math"
	"net"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/valyala/fasthttp"

	"go.uber.org/goleak"

	"github.com/ipf-cluster/ipf/internal/httpfilter"
	ft "github.com/ipf-cluster/ipf/internal/httpfilter/filtertest"
	"github.com/ipf-cluster/ipf/internal/policy"
	"github.com/ipf-cluster/ipf/internal/util/testutil"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const getRoot, anyHost = "GET / HTTP/1.1", "Host: shop.example"

type testServer struct {
	*Server
	addr string
	log  ft.LogBuffer
}

func start(t testing.TB, config httpfilter.Config, tweaks ...func(*Server)) *testServer {
	l := ft.Listen(t)
	r := &testServer{addr: l.Addr().String()}
	config.Log = r.log.Logger()
	r.Server = New(httpfilter.New(config))
	for _, tweak := range tweaks {
		tweak(r.Server)
	}
	served := make(chan error, 1)
	go func() { served <- r.Serve(l) }()
	t.Cleanup(func() {
		r.closeAll()
		ft.Equal(t, "Serve's error", <-served, nil)
	})
	return r
}

func (r *testServer) dial(t testing.TB) *ft.RawConn {
	return ft.NewRawConn(t, testutil.Must(net.Dial("tcp", r.addr)))
}

func (r *testServer) ask(t *testing.T, url string, lines ...string) ft.Reply {
	t.Helper()
	w := r.dial(t)
	w.SendHead(append([]string{"GET " + url + " HTTP/1.1", "Host: ipf"}, lines...)...)
	return w.ReadReply()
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
func wantVerdict(t *testing.T, proxy string, got ft.Reply, status int, inBody string) {
	t.Helper()
	if proxy == "nginx" && status != http.StatusOK {
		ft.Equal(t, headerStatus, got.Header.Get(headerStatus), fmt.Sprint(status))
		ft.Equal(t, headerBody, got.Header.Get(headerBody), got.Text)
		if status != http.StatusUnauthorized {
			status = http.StatusForbidden
		}
	}
	if got.StatusCode != status || !strings.Contains(got.Text, inBody) {
		t.Errorf("got %d %q, want %d with %q", got.StatusCode, got.Text, status, inBody)
	}
}

func eachProxy(t *testing.T, test func(t *testing.T, proxy, url string)) {
	for _, proxy := range []string{"nginx", "caddy", "traefik"} {
		t.Run(proxy, func(t *testing.T) { test(t, proxy, "/check/"+proxy) })
	}
}

func TestCheck_Verdicts(t *testing.T) {
	r := start(t, ft.ShopConfig())
	eachProxy(t, func(t *testing.T, proxy, url string) {
		for _, tt := range []struct {
			name, suffix, client, target string
			more                         []string
			status                       int
			body                         string
		}{
			{"allowed", "", "192.0.2.1", "/", nil, 200, ""},
			{"denied", "", "203.0.113.5", "/", nil, 403, ft.ScannerBody},
			{"forged entry", "", "192.0.2.1, 203.0.113.5, 127.0.0.9", "/", nil, 403, ft.ScannerBody},
			{"forged X-Real-IP", "", "203.0.113.5", "/", []string{"X-Real-IP: 192.0.2.1"}, 403, ft.ScannerBody},
			{"no address", "", "unix:", "/", nil, 400, "not an IP address"},
			{"bad path", "", "192.0.2.1", "/%zz", nil, 400, "hexadecimal"},
			{"query", "?app=x/../y%zz", "198.51.100.1", "/", nil, 200, ""},
			{"named", "/*.wild.example", "198.51.100.1", "/", nil, 403, ft.ScannerBody},
			{"named oddly", "/%2A.Wild.example?x", "198.51.100.1", "/", nil, 403, ft.ScannerBody},
			{"unknown", "/shoop", "192.0.2.1", "/", nil, 500, `no application \"shoop\"`},
			{"dot segments", "/shop/..", "192.0.2.1", "/", nil, 500, "no application"},
			{"no password", "", "192.0.2.1", "/admin", nil, 401, "password"},
			{"wrong password", "", "192.0.2.1", "/admin", []string{"Authorization: " + ft.WrongPassword}, 401, "password"},
			{"password", "", "192.0.2.1", "/admin", []string{"authorization: " + ft.RightPassword}, 200, ""},
			{"two passwords", "", "192.0.2.1", "/admin", []string{"Authorization: " + ft.RightPassword, "Authorization: " + ft.WrongPassword}, 401, ""},
			{"address before password", "", "203.0.113.5", "/admin", nil, 403, ft.ScannerBody},
		} {
			t.Run(tt.name, func(t *testing.T) {
				got := r.ask(t, url+tt.suffix, described(proxy, tt.client, "shop.example", tt.target, tt.more...)...)
				wantVerdict(t, proxy, got, tt.status, tt.body)
				ft.Equal(t, "a challenge", strings.HasPrefix(got.Header.Get("WWW-Authenticate"), "Basic realm="), tt.status == 401)
			})
		}
	})
}

func TestCheck_NeedsEachOfItsOwnHeadersOnce(t *testing.T) {
	eachProxy(t, func(t *testing.T, proxy, url string) {
		own := described(proxy, "192.0.2.1", "a.example", "/")
		others := described(map[bool]string{true: "caddy", false: "nginx"}[proxy == "nginx"], "", "", "/")[2:]
		for i, line := range own {
			r := start(t, ft.ShopConfig())
			name, _, _ := strings.Cut(line, ":")
			rest := slices.Concat(own[:i], own[i+1:], others, []string{"X-Real-IP: 192.0.2.1"})
			wantVerdict(t, proxy, r.ask(t, url, rest...), 400, name+" is missing")
			wantVerdict(t, proxy, r.ask(t, url, append(rest, name+": ")...), 400, name+" is missing")
			wantVerdict(t, proxy, r.ask(t, url, append(rest, line, strings.ToLower(line))...), 400, name+" appears 2 times")
			ft.Equal(t, "logged", strings.Contains(r.log.String(), name+" is missing"), true)
		}
	})
}

func TestCheck_Configurations(t *testing.T) {
	untrusted, empty, off, byHeader := ft.ShopConfig(), ft.ShopConfig(), ft.ShopConfig(), ft.ShopConfig()
	untrusted.ClientIP = ft.Trusting("", "10.0.0.0/8")
	empty.State, empty.Disabled, empty.Upstream = ft.NoState, true, "http://app"
	off.Disabled = true
	byHeader.ClientIP = ft.Trusting("header:CF-Connecting-IP", "127.0.0.0/8")
	eachProxy(t, func(t *testing.T, proxy, url string) {
		ask := func(config httpfilter.Config, client, target string, more ...string) ft.Reply {
			return start(t, config).ask(t, url, described(proxy, client, "shop.example", target, more...)...)
		}
		wantVerdict(t, proxy, ask(untrusted, "192.0.2.1", "/"), 403, "127.0.0.1 is not in --trusted-proxies")
		wantVerdict(t, proxy, ask(empty, "192.0.2.1", "/"), 503, "does not hold the rules")
		wantVerdict(t, proxy, ask(off, "203.0.113.5", "/"), 200, "")
		wantVerdict(t, proxy, ask(off, "203.0.113.5", "/admin"), 401, "password")
		wantVerdict(t, proxy, ask(byHeader, "192.0.2.1", "/"), 400, "Cf-Connecting-Ip is missing")
		wantVerdict(t, proxy, ask(byHeader, "192.0.2.1", "/", "CF-Connecting-IP: 203.0.113.5"), 403, ft.ScannerBody)
	})
}

func TestCheck_RefusesWhatIsNoCheck(t *testing.T) {
	r := start(t, ft.ShopConfig())
	lines := described("caddy", "192.0.2.1", "a.example", "/")
	for _, url := range []string{"/", "/check", "/check/", "/check/caddy/", "/check/Caddy", "//check/caddy", "/x/../check/caddy"} {
		ft.Equal(t, "status for "+url, r.ask(t, url, lines...).StatusCode, http.StatusNotFound)
	}
	ft.Equal(t, "status", r.ask(t, "/check/caddy", append(lines, "Content-Length: 1000000")...).StatusCode, http.StatusRequestEntityTooLarge)
	ft.Equal(t, "status", r.ask(t, "/check/caddy", append(lines, "Authorization : hush")...).StatusCode, http.StatusBadRequest)
	ft.Equal(t, "a secret in the log", strings.Contains(r.log.String(), "hush"), false)
	for range ft.LogBurst {
		r.ask(t, "/check/caddy")
	}
	ft.Equal(t, "log lines", strings.Count(r.log.String(), "\n"), ft.LogBurst)
}

func TestCheck_AnyMethodOnOneConnection(t *testing.T) {
	w := start(t, ft.ShopConfig()).dial(t)
	for _, method := range []string{"POST", "PROPFIND", "OPTIONS", "GET"} {
		for client, status := range map[string]int{"192.0.2.1": 200, "203.0.113.5": 403} {
			w.SendHead(append([]string{method + " /check/traefik HTTP/1.1", "Host: ipf", "Content-Length: 2"}, described("traefik", client, "a.example", "/")...)...)
			w.Send("hi")
			ft.Equal(t, "status of "+method, w.ReadReply().StatusCode, status)
		}
	}
}

func TestCheck_TooManyRequests(t *testing.T) {
	for only403, status := range map[bool]int{true: 403, false: 429} {
		var res fasthttp.Response
		answer := appendResponse(nil, httpfilter.TooManyRequests(6100*time.Millisecond), responseOptions{only403: only403})
		ft.NoError(t, res.Read(bufio.NewReader(bytes.NewReader(answer))))
		ft.Equal(t, "status", res.StatusCode(), status)
		ft.Equal(t, "marked", string(res.Header.Peek(headerStatus)) == "429", only403)
		ft.Equal(t, "Retry-After", string(res.Header.Peek("Retry-After")), "7")
	}
}

func TestCheckServer_Shutdown(t *testing.T) {
	for _, patient := range []bool{true, false} {
		config, judging, proceed := ft.ShopConfig(), make(chan bool, 2), make(chan bool)
		state := config.State
		config.State = func() *policy.State {
			judging <- true
			<-proceed
			return state()
		}
		r := start(t, config)
		idle := r.dial(t)
		idle.SendHead(getRoot, anyHost)
		idle.ReadReply()
		busy := r.dial(t)
		busy.SendHead(append([]string{"GET /check/caddy HTTP/1.1", anyHost}, described("caddy", "203.0.113.5", "a.example", "/")...)...)
		ft.Await(t, "the check", judging)

		ctx, cancel := context.WithCancel(t.Context())
		done := make(chan error)
		go func() { done <- r.Shutdown(ctx) }()
		idle.AwaitClose()
		if patient {
			close(proceed)
			busy.ReadReply().Want(t, 403, ft.ScannerBody)
			ft.Equal(t, "error", ft.Await(t, "the shutdown", done), nil)
		}
		cancel()
		busy.AwaitClose()
		if !patient {
			ft.Equal(t, "error", ft.Await(t, "the shutdown", done), context.Canceled)
			close(proceed)
		}
	}
}

func TestCheckServer_ShutdownBeforeServe(t *testing.T) {
	s := New(httpfilter.New(ft.ShopConfig()))
	ft.NoError(t, s.Shutdown(t.Context()))
	ft.NoError(t, s.Serve(ft.Listen(t)))
}

// checkOne returns a function that makes one check over a socket.
func checkOne(t testing.TB, r *testServer, client string) func() {
	c := r.dial(t).Conn
	ft.NoError(t, c.SetDeadline(time.Time{}))
	question := []byte("HEAD /check/nginx/shop HTTP/1.1\r\nHost: ipf\r\n" +
		strings.Join(described("nginx", client, "shop.example", "/cart?page=2"), "\r\n") + "\r\n\r\n")
	status, answer := "HTTP/1.1 200", make([]byte, 4096)
	if client == "203.0.113.5" {
		status = "HTTP/1.1 403"
	}
	return func() {
		testutil.Must(c.Write(question))
		if n := testutil.Must(c.Read(answer)); string(answer[:len(status)]) != status {
			t.Fatalf("got %q, want %s", answer[:n], status)
		}
	}
}

func TestCheck_DoesNotAllocate(t *testing.T) {
	r := start(t, ft.ShopConfig())
	for _, client := range []string{"192.0.2.1", "203.0.113.5", "2001:db8::1"} {
		// Under the race detector a sync.Pool drops what it is given now and then.
		ask, fewest := checkOne(t, r, client), math.Inf(1)
		for range 200 {
			fewest = min(fewest, testing.AllocsPerRun(3, ask))
		}
		ft.Equal(t, "allocations for "+client, fewest, 0)
	}
}

func BenchmarkCheck(b *testing.B) {
	for name, client := range map[string]string{"allowed": "192.0.2.1", "denied": "203.0.113.5"} {
		b.Run(name, func(b *testing.B) {
			ask := checkOne(b, start(b, ft.ShopConfig()), client)
			b.ReportAllocs()
			for b.Loop() {
				ask()
			}
		})
	}
}

func TestCheck_TakesAbsoluteTargets(t *testing.T) {
	r := start(t, ft.ShopConfig())
	eachProxy(t, func(t *testing.T, proxy, url string) {
		ask := func(url, target string) ft.Reply {
			return r.ask(t, url, described(proxy, "198.51.100.1", "shop.example", target)...)
		}
		wantVerdict(t, proxy, ask("http://ipf:7081"+url, "/"), 200, "")
		wantVerdict(t, proxy, ask("HTTP://ipf"+url+"/*.wild.example?x", "/"), 403, ft.ScannerBody)
		wantVerdict(t, proxy, ask(url, "https://Shop.example:443?/admin"), 200, "")
		wantVerdict(t, proxy, ask(url, "http://shop.example/admin/../x"), 401, "password")
		wantVerdict(t, proxy, ask(url, "http://a.wild.example/"), 400, "different hosts")
		wantVerdict(t, proxy, ask(url, "http://a.wild.example@shop.example/"), 400, "different hosts")
		wantVerdict(t, proxy, ask(url, "ftp://shop.example/"), 400, "start with a slash")
	})
}

func TestPreflightSkipsLimitsAndPasswords(t *testing.T) {
	config, cases := ft.PreflightConfig()
	r := start(t, config)
	for _, tt := range cases {
		for _, name := range []string{"nginx", "caddy", "traefik"} {
			lines := described(name, tt.Client, "shop.example", tt.Path, tt.Lines...)
			lines[3] = strings.Replace(lines[3], "GET", tt.Method, 1)
			r.ask(t, "/check/"+name, lines...) // uses up the limit, if it counts
			wantVerdict(t, name, r.ask(t, "/check/"+name, lines...), tt.Status, "")
		}
	}
}

func TestCheck_BlockPage(t *testing.T) {
	eachProxy(t, func(t *testing.T, proxy, url string) {
		w := start(t, ft.PageConfig()).dialWarm(t) // which uses up the limit
		for client, heading := range map[string]string{deniedClient: "Access denied", allowedClient: "Too many requests"} {
			lines := append(described(proxy, client, "a.example", "/"), anyHost, ft.BrowserAccept)
			w.SendHead(append([]string{"HEAD " + url + " HTTP/1.1"}, lines...)...)
			head := w.ReadResponse() // a body would spoil the next reply
			w.SendHead(append([]string{"GET " + url + " HTTP/1.1"}, lines...)...)
			got := w.ReadReply()
			ft.WantPage(t, got.Text, heading, client)
			ft.Equal(t, "Content-Type", head.Header.Get("Content-Type"), "text/html; charset=utf-8")
			if proxy == "nginx" {
				ft.WantPage(t, head.Header.Get(headerBody), heading, client)
			}
		}
	})
}

func TestCheck_APageCannotEndItsHeader(t *testing.T) {
	r := start(t, ft.PageConfig(ft.Set(policy.Global, "page-template", `<p>{{"\r\nX-Ipf-Status: 200\x01\x7f"}}é`)))
	got := r.ask(t, "/check/nginx", described("nginx", deniedClient, "a.example", "/", ft.BrowserAccept)...)
	ft.Equal(t, headerBody, got.Header.Get(headerBody), "<p>  X-Ipf-Status: 200  é")
}
