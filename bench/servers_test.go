package bench

import (
	"fmt"
	"net/http"
	"net/http/httputil"
	"net/netip"
	"net/url"
	"os"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/valyala/fasthttp"

	"github.com/ipf-cluster/ipf/test/harness"
)

// A server is one contender: a single process, which judges the client in
// X-Forwarded-For.
type server struct {
	name string
	url  string
	*harness.Process
}

// ask returns the status for a client, or 0 if there is no answer.
func (s server) ask(b *testing.B, client netip.Addr) int {
	return harness.Get(b.Context(), s.url, "X-Forwarded-For", client.String(),
		"X-Forwarded-Host", "bench.example", "X-Original-URI", "/", "X-Original-Method", "GET").Status
}

// awaitAnswer returns as soon as the server gives a client that status.
func (s server) awaitAnswer(b *testing.B, client netip.Addr, status int) {
	b.Helper()
	for start := time.Now(); s.ask(b, client) != status; time.Sleep(2 * time.Millisecond) {
		if time.Since(start) > 3*harness.Patience || !s.Running() {
			b.Fatalf("%s never gave %s the status %d", s.name, client, status)
		}
	}
}

func checkListener(name string, n *harness.Node) server {
	return server{name, n.URL(harness.Check, "/check/nginx"), n.Process}
}

// startNode starts a lone node as shipped, audit and statistics included.
func startNode(b *testing.B, cores string, denied []netip.Prefix, flags ...string) *harness.Node {
	n := harness.NewNode(b, "ipf", flags...)
	n.Launcher = []string{"taskset", "-c", cores}
	n.Start()
	n.WaitReady()
	importList(b, n, writeList(b, denied, ""))
	return n
}

func importList(b *testing.B, n *harness.Node, path string) {
	n.Ctl("import", path, "--timeout", "10m").OK()
}

// nginxConfig denies with the geo module. What it allows it answers itself, or
// passes to a backend if one is given.
func nginxConfig(b *testing.B, denied []netip.Prefix, backend string) (path, addr string) {
	addr, allowed, upstream := harness.ReserveAddr(b), "return 200;", ""
	if backend != "" {
		upstream = fmt.Sprintf("upstream backend { server %s; keepalive 128; keepalive_requests 1000000000; }", backend)
		allowed = `proxy_pass http://backend; proxy_http_version 1.1; proxy_set_header Connection "";
			proxy_set_header X-Forwarded-For $proxy_add_x_forwarded_for;`
	}
	return writeFile(b, "nginx.conf", fmt.Sprintf(`
		daemon off; master_process off; pid %[1]s/pid; error_log stderr;
		events { worker_connections 4096; }
		http {
			access_log off; keepalive_requests 1000000000;
			client_body_temp_path %[1]s; proxy_temp_path %[1]s; fastcgi_temp_path %[1]s; uwsgi_temp_path %[1]s; scgi_temp_path %[1]s;
			geo $denied { proxy 127.0.0.1; default 0; include %[2]s; }
			%[3]s
			server {
				listen %[4]s;
				location / {
					if ($denied) { return 403 '{"detail":"Access denied: IP address is blocked"}'; }
					%[5]s
				}
			}
		}`, b.TempDir(), writeList(b, denied, " 1;"), upstream, addr, allowed)), addr
}

func runNginx(b *testing.B, core, config, addr string) server {
	return server{"nginx", "http://" + addr + "/", harness.StartProcess(b, "nginx", onCore(core, tool(b, "nginx"), "-e", "stderr", "-c", config))}
}

func startNginx(b *testing.B, core string, denied []netip.Prefix, backend string) server {
	config, addr := nginxConfig(b, denied, backend)
	return runNginx(b, core, config, addr)
}

func startHAProxy(b *testing.B, denied []netip.Prefix) server {
	addr := harness.ReserveAddr(b)
	config := writeFile(b, "haproxy.cfg", fmt.Sprintf(`global
		nbthread 1
		maxconn 256
	frontend check
		mode http
		timeout client 1m
		bind %s
		http-request return status 403 content-type application/json string '{"detail":"Access denied: IP address is blocked"}' if { req.hdr_ip(x-forwarded-for) -f %s }
		http-request return status 200
`, addr, writeList(b, denied, "")))
	return server{"HAProxy", "http://" + addr + "/", harness.StartProcess(b, "haproxy", onCore(serverCore, tool(b, "haproxy"), "-db", "-f", config))}
}

func startCaddy(b *testing.B, denied []netip.Prefix) server {
	addr := harness.ReserveAddr(b)
	ranges := make([]string, len(denied))
	for i, p := range denied {
		ranges[i] = `"` + p.String() + `"`
	}
	config := writeFile(b, "caddy.json", fmt.Sprintf(`{"admin": {"disabled": true}, "apps": {"http": {"servers": {"check": {
		"listen": [%q], "automatic_https": {"disable": true}, "routes": [
			{"match": [{"remote_ip": {"forwarded": true, "ranges": [%s]}}], "handle": [{"handler": "static_response", "status_code": 403}]},
			{"handle": [{"handler": "static_response", "status_code": 200}]}]}}}}}`, addr, strings.Join(ranges, ",")))
	cmd := onCore(serverCore, tool(b, "caddy"), "run", "--config", config)
	cmd.Env = []string{"HOME=" + b.TempDir()}
	return server{"Caddy", "http://" + addr + "/", harness.StartProcess(b, "caddy", cmd)}
}

// With bareAddr set, this test binary is a Go server that filters nothing: a
// proxy for bareBackend, or without that a fasthttp server.
const (
	bareAddr    = "BARE_ADDR"
	bareBackend = "BARE_BACKEND"
)

func startBare(b *testing.B, name, backend string) server {
	self, err := os.Executable()
	check(b, err)
	addr := harness.ReserveAddr(b)
	cmd := onCore(serverCore, self)
	cmd.Env = []string{bareAddr + "=" + addr, bareBackend + "=" + backend}
	return server{name, "http://" + addr + "/", harness.StartProcess(b, name, cmd)}
}

func serveBare(addr, backend string) error {
	if backend == "" {
		allowed := allowedPrefix.Addr().String()
		return fasthttp.ListenAndServe(addr, func(ctx *fasthttp.RequestCtx) {
			if string(ctx.Request.Header.Peek("X-Forwarded-For")) != allowed {
				ctx.SetStatusCode(http.StatusForbidden)
			}
		})
	}
	proxy := httputil.NewSingleHostReverseProxy(&url.URL{Scheme: "http", Host: backend})
	proxy.Transport = &http.Transport{MaxIdleConnsPerHost: 1024}
	proxy.BufferPool = &bufferPool{sync.Pool{New: func() any { return new([32 << 10]byte) }}}
	return http.ListenAndServe(addr, proxy)
}

type bufferPool struct{ pool sync.Pool }

func (p *bufferPool) Get() []byte  { return p.pool.Get().(*[32 << 10]byte)[:] }
func (p *bufferPool) Put(b []byte) { p.pool.Put((*[32 << 10]byte)(b)) }
