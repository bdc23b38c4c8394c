package proxy

import (
	"io"
	"log"
	"maps"
	"net"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"testing"

	"github.com/ipf-cluster/ipf/internal/httpfilter"
	ft "github.com/ipf-cluster/ipf/internal/httpfilter/filtertest"
	"github.com/ipf-cluster/ipf/internal/policy"
	"github.com/ipf-cluster/ipf/internal/util/testutil"
)

const loopback, blocked = "127.0.0.0/8", "203.0.113.0/24"

func TestProxy_OwnAnswers(t *testing.T) {
	t.Run("no state", func(t *testing.T) {
		got := start(t, httpfilter.Config{State: ft.NoState}).ask(t, getRoot, anyHost)
		got.Want(t, 503, `{"detail":"This node does not hold the rules yet"}`)
		ft.Equal(t, "Retry-After", got.Header.Get("Retry-After"), "1")
	})
	t.Run("nothing to proxy", func(t *testing.T) {
		r := start(t, httpfilter.Config{State: ft.StateOf(ft.Deny(policy.Global, blocked, "scanner")), ClientIP: ft.Trusting("", loopback)})
		got := r.ask(t, getRoot, anyHost, "X-Forwarded-For: 192.0.2.1")
		if got.StatusCode != http.StatusOK || !strings.HasPrefix(got.Text, "ipf: 192.0.2.1 is allowed.\n") {
			t.Errorf("got %d %q", got.StatusCode, got.Text)
		}
		ft.Equal(t, "Content-Type", got.Header.Get("Content-Type"), "text/plain; charset=utf-8")

		for _, line := range []string{getRoot, "OPTIONS * HTTP/1.1"} {
			got = r.ask(t, line, anyHost, "X-Forwarded-For: 203.0.113.5")
			got.Want(t, 403, `{"detail":"Access denied: scanner"}`)
			ft.Equal(t, "Cache-Control", got.Header.Get("Cache-Control"), "no-store")
		}
	})
	t.Run("no upstream", func(t *testing.T) {
		r := start(t, httpfilter.Config{State: ft.StateOf(ft.App("shop", "shop.example", ""))})
		for _, host := range []string{anyHost, "Host: other.example"} {
			r.ask(t, getRoot, host).Want(t, 404, `{"detail":"No upstream serves this host and path"}`)
		}
	})
}

func TestProxy_KeepsTheTarget(t *testing.T) {
	targets := map[string]string{
		"http://shop.example":             "/",
		"HTTP://shop.example?a=/b":        "/?a=/b",
		"https://shop.example//a%2f{b}?;": "//a%2f{b}?;",
		"*":                               "*",
	}
	for _, target := range []string{
		"/", "/?", "//x", "//x?", "///", "//other.example/x", "/a/../b/./c//", "/a%2fb%2F%41", "/a;p=1?x=1;y=2&z=%zz",
		`/"<>^{|}\` + "`", "/é\xff?é", `//"{é}\?a;b`, "//x:y|z", "/*", "/a?b?c#d", "//|" + strings.Repeat("a", 9000),
	} {
		targets[target] = target
	}
	echo := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body) // first, since an early answer ends the connection
		_, _ = io.WriteString(w, r.Host+" "+r.RequestURI+" "+string(body))
	})
	secure := httptest.NewUnstartedServer(echo)
	secure.Config.DisableGeneralOptionsHandler = true
	secure.StartTLS()
	defer secure.Close()

	for _, upstream := range []string{backend(t, echo), secure.URL, h2cBackend(t, echo)} {
		c := start(t, httpfilter.Config{Upstream: upstream, Transport: policy.Transport{CA: caOf(secure)}}).dial(t)
		for sent, want := range targets {
			c.SendHead("OPTIONS "+sent+" HTTP/1.1", anyHost, "Content-Length: 5")
			c.Send("a b:c")
			c.ReadReply().Want(t, 200, "shop.example "+want+" a b:c")
		}
	}
}

func TestProxy_RefusesOddTargets(t *testing.T) {
	upstream, seen := recordingBackend(t)
	r := start(t, httpfilter.Config{Upstream: upstream})
	for line, status := range map[string]int{
		"CONNECT " + r.addr:             405,
		"GET *":                         400,
		"GET a:b":                       400,
		"GET http:/x":                   400,
		"GET http:///x":                 400,
		"GET ftp://shop.example/":       400,
		"GET http://a@shop.example/":    400,
		"GET http://ｓhop.example/":      400,
		"GET http://shop.example/a#/..": 400,
		"GET /a%00":                     400,
		"GET /%zz":                      400,
	} {
		ft.Equal(t, line, r.ask(t, line+" HTTP/1.1", anyHost).StatusCode, status)
	}
	ft.Equal(t, "two hosts", r.ask(t, getRoot, anyHost, "Host: other.example").StatusCode, 400)
	ft.Equal(t, "requests upstream", len(seen), 0)
}

func TestProxy_ServesTheHostItJudged(t *testing.T) {
	upstream, seen := recordingBackend(t)
	r := start(t, httpfilter.Config{
		State:    ft.StateOf(ft.App("shop", "shop.example", ""), ft.Set(policy.Scope{App: "shop"}, "default", "deny")),
		ClientIP: ft.Trusting("", loopback),
		Upstream: upstream,
	})
	ft.Equal(t, "status", r.ask(t, "GET http://shop.example/ HTTP/1.1", "Host: open.example").StatusCode, 403)
	ft.Equal(t, "status", r.ask(t, getRoot, anyHost, "X-Forwarded-Host: open.example").StatusCode, 403)

	for want, lines := range map[string][]string{
		"open.example":     {"GET http://open.example/ HTTP/1.1", anyHost},
		"Open.Example.:81": {getRoot, "Host: Open.Example.:81", "X-Forwarded-Host: shop.example", "Forwarded: host=shop.example"},
		"b.example":        {getRoot, "Host: b.example", "X-Forwarded-Host: b.example:1, shop.example", "Connection: Host"},
		r.addr:             {"GET / HTTP/1.0"},
	} {
		r.ask(t, lines...).Want(t, 200, "")
		got := ft.Await(t, "the request", seen)
		ft.Equal(t, "Host", got.Host, want)
		ft.Equal(t, "X-Forwarded-Host", strings.Join(got.Header.Values("X-Forwarded-Host"), "|"), want)
		ft.Equal(t, "Forwarded", got.Header.Get("Forwarded"), "")
	}
}

func TestProxy_ForwardingHeaders(t *testing.T) {
	claims := []string{
		"X-Forwarded-For: 192.0.2.9", "X-Forwarded-For: 192.0.2.1", "X-Real-IP: 192.0.2.8", "Forwarded: for=192.0.2.7",
		"X-Forwarded-Host: shop.example:8443", "X-Forwarded-Proto: https", "X-Forwarded-Port: 8443",
		"X_Forwarded_For: 192.0.2.6", "x_real-ip: 192.0.2.6", "X.Real.IP: 192.0.2.6", "X_Forwarded_Port: 1",
		"True-Client-IP: 192.0.2.5", "X-IPF-Token: hush", "X_IPF_Token: hush", "X-IPF-Hops: -5",
		"Connection: X-Forwarded-For, X-Real-IP, X-Forwarded-Host, X-Forwarded-Proto, X-IPF-Hops, X-Hop", "X-Hop: 1",
	}
	direct := []string{
		"X-Forwarded-For: 127.0.0.1", "X-Real-IP: 127.0.0.1", "X-Forwarded-Host: shop.example", "X-Forwarded-Proto: http",
	}
	tests := []struct {
		name       string
		config     httpfilter.Config
		sent, want []string
	}{
		{"untrusted", httpfilter.Config{}, claims, direct},
		{"disabled", httpfilter.Config{Disabled: true, State: ft.NoState}, claims, direct},
		{"trusted", httpfilter.Config{ClientIP: ft.Trusting("", loopback)}, claims, []string{
			"X-Forwarded-For: 192.0.2.9, 192.0.2.1, 127.0.0.1", "X-Real-IP: 192.0.2.1", "True-Client-IP: 192.0.2.5",
			"X-Forwarded-Host: shop.example:8443", "X-Forwarded-Proto: https", "X-Forwarded-Port: 8443",
		}},
		{"own header, untrusted", httpfilter.Config{ClientIP: ft.Trusting("header:X-Visitor")}, []string{"X-Visitor: 192.0.2.1"}, direct},
		{
			"own header, trusted", httpfilter.Config{ClientIP: ft.Trusting("header:X-Visitor", loopback)},
			[]string{"X-Visitor: 192.0.2.1", "X_Visitor: 192.0.2.9"},
			append([]string{"X-Visitor: 192.0.2.1", "X-Forwarded-For: 192.0.2.1, 127.0.0.1", "X-Real-IP: 192.0.2.1"}, direct[2:]...),
		},
		{"h2c", httpfilter.Config{}, []string{"Connection: Upgrade, HTTP2-Settings", "Upgrade: h2c", "HTTP2-Settings: AA"}, direct},
		{"upgrade with a body", httpfilter.Config{}, []string{"Connection: Upgrade", "Upgrade: websocket", chunked, "", "0"}, direct},
		{"list of upgrades", httpfilter.Config{}, []string{"Connection: Upgrade", "Upgrade: websocket, h2c"}, direct},
	}
	for _, tt := range tests {
		t.Run(tt.name, func(t *testing.T) {
			var seen <-chan *http.Request
			tt.config.Upstream, seen = recordingBackend(t)
			start(t, tt.config).ask(t, append([]string{getRoot, anyHost, "My_Header: kept"}, tt.sent...)...).Want(t, 200, "")
			want := ft.Headers(append([]string{"My_Header: kept", "X-IPF-Hops: 1"}, tt.want...)...)
			if got := ft.Await(t, "the request", seen).Header; !maps.EqualFunc(got, want, slices.Equal) {
				t.Errorf("the upstream got\n%v, want\n%v", got, want)
			}
		})
	}
}

func TestProxy_DropsRequestTrailers(t *testing.T) {
	upstream, seen := recordingBackend(t)
	c := start(t, httpfilter.Config{Upstream: upstream}).dial(t)
	c.SendHead(postRoot, anyHost, chunked, "Trailer: X-IPF-Token")
	c.Send("1\r\na\r\n0\r\nX-IPF-Token: hush\r\n\r\n")
	c.ReadReply().Want(t, 200, "")
	ft.Equal(t, "trailers", len(ft.Await(t, "the request", seen).Trailer), 0)
}

func TestProxy_LeavesTheResponseAlone(t *testing.T) {
	l := ft.Listen(t)
	c := start(t, httpfilter.Config{Upstream: urlOf(l)}).dial(t)
	c.SendHead(getRoot, anyHost)
	up := accept(t, l)
	up.SendHead("HTTP/1.1 103 Early Hints", "Link: </a>")
	up.SendHead("HTTP/1.1 418 Teapot", "Content-Encoding: gzip", chunked, "Trailer: Sum")
	up.Send("6\r\n<html>\r\n0\r\nSum: 7\r\n\r\n")
	ft.Equal(t, "hint", c.ReadResponse().Header.Get("Link"), "</a>")
	got := c.ReadReply()
	got.Want(t, 418, "<html>")
	ft.Equal(t, "Content-Encoding", got.Header.Get("Content-Encoding"), "gzip")
	ft.Equal(t, "trailer", got.Trailer.Get("Sum"), "7")

	// The same two connections serve again.
	c.SendHead(getRoot, anyHost)
	testutil.Must(http.ReadRequest(up.In))
	up.SendHead("HTTP/1.1 200 OK", "Content-Length: 6")
	up.Send("<html>")
	ft.Equal(t, "Content-Type", c.ReadReply().Header.Get("Content-Type"), "")
}

const unavailable = `{"detail":"The upstream is unavailable"}`

func TestProxy_DeadUpstream(t *testing.T) {
	// The near end of a connection is a port that is ours and does not listen.
	holder := ft.NewRawConn(t, testutil.Must(net.Dial("tcp", ft.Listen(t).Addr().String())))
	upstream := "http://" + holder.LocalAddr().String()
	r := start(t, httpfilter.Config{Upstream: upstream})
	for range 3 * ft.LogBurst {
		r.ask(t, getRoot, anyHost).Want(t, 502, unavailable)
	}
	ft.Equal(t, "lines that name the upstream", strings.Count(r.log.String(), "upstream="+upstream), ft.LogBurst)
}

func TestProxy_UpstreamWithUnknownCertificate(t *testing.T) {
	s := httptest.NewUnstartedServer(http.NotFoundHandler())
	s.Config.ErrorLog = log.New(io.Discard, "", 0)
	s.StartTLS()
	defer s.Close()
	r := start(t, httpfilter.Config{Upstream: s.URL})
	r.ask(t, getRoot, anyHost).Want(t, 502, unavailable)
	r.ask(t, "GET //| HTTP/1.1", anyHost).Want(t, 502, unavailable)
}

func TestProxy_UnaskedUpgrade(t *testing.T) {
	l := ft.Listen(t)
	c := start(t, httpfilter.Config{Upstream: urlOf(l)}).dial(t)
	c.SendHead(getRoot, anyHost, "Connection: Upgrade", "Upgrade: h2c")
	up := accept(t, l)
	up.SendHead("HTTP/1.1 101 Switching Protocols", "Connection: Upgrade", "Upgrade: h2c")
	c.ReadReply().Want(t, 502, unavailable)
	up.AwaitClose()
}

func TestProxy_Loop(t *testing.T) {
	l := ft.Listen(t)
	r := startOn(t, l, httpfilter.Config{Upstream: urlOf(l)})
	r.ask(t, getRoot, anyHost, "Connection: X-IPF-Hops").Want(t, 508, `{"detail":"The upstream leads back to this proxy"}`)
}

func TestProxy_JudgesEachRequestOfAConnection(t *testing.T) {
	c := start(t, httpfilter.Config{
		State:    ft.StateOf(ft.Deny(policy.Global, blocked, "x")),
		ClientIP: ft.Trusting("", loopback),
		Upstream: staticBackend(t, "hello"),
	}).dial(t)
	for range 2 {
		c.SendHead(getRoot, anyHost, "X-Forwarded-For: 192.0.2.1")
		c.SendHead(getRoot, anyHost, "X-Forwarded-For: 203.0.113.5")
		c.ReadReply().Want(t, 200, "hello")
		c.ReadReply().Want(t, 403, `{"detail":"Access denied: x"}`)
	}
}

func TestPreflightSkipsLimitsAndPasswords(t *testing.T) {
	config, cases := ft.PreflightConfig()
	config.Upstream = staticBackend(t, "backend")
	r := start(t, config)
	for _, tt := range cases {
		lines := append([]string{tt.Method + " " + tt.Path + " HTTP/1.1", anyHost, "X-Forwarded-For: " + tt.Client}, tt.Lines...)
		r.ask(t, lines...) // uses up the limit, if it counts
		ft.Equal(t, tt.Client+tt.Path, r.ask(t, lines...).StatusCode, tt.Status)
	}
	got := r.ask(t, "OPTIONS /api/x HTTP/1.1", anyHost, "Origin: https://app.example", "Access-Control-Request-Method: PUT", "Content-Length: 1")
	ft.Equal(t, "a preflight with a body", got.StatusCode, http.StatusUnauthorized)
}
