package bench

import (
	"crypto/tls"
	"fmt"
	"net/http"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/ipf-cluster/ipf/internal/format/certfile/certtest"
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
	req, err := http.NewRequest(http.MethodGet, s.url, nil)
	check(b, err)
	req.Host, req.Header = siteHost, http.Header{
		"X-Forwarded-For": {client.String()}, "X-Forwarded-Host": {siteHost}, "X-Original-Uri": {"/"}, "X-Original-Method": {"GET"},
	}
	resp, err := asker.Do(req)
	if err != nil {
		return 0
	}
	resp.Body.Close()
	return resp.StatusCode
}

var asker = &http.Client{Timeout: harness.Patience, Transport: &http.Transport{DisableKeepAlives: true, TLSClientConfig: &tls.Config{InsecureSkipVerify: true}}}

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

func proxyListener(n *harness.Node) server {
	return server{"ipf", n.URL(harness.Proxy, "/"), n.Process}
}

// startNode starts a lone node as shipped, audit and statistics included.
func startNode(b *testing.B, cores string, denied []netip.Prefix, flags ...string) *harness.Node {
	n := harness.NewNode(b, "ipf", flags...)
	n.Launcher = []string{"taskset", "-c", cores}
	n.Start()
	n.WaitReady()
	if len(denied) > 0 {
		importList(b, n, writeList(b, denied, ""))
	}
	return n
}

func importList(b *testing.B, n *harness.Node, path string) {
	n.Ctl("import", path, "--timeout", "10m").OK()
}

const toBackend = `proxy_pass http://backend; proxy_http_version 1.1; proxy_set_header Connection "";`

// writeNginxConfig returns the path of a whole configuration, with text in its http block.
func writeNginxConfig(b *testing.B, backend, text string) string {
	if backend != "" {
		text += fmt.Sprintf("upstream backend { server %s; keepalive 128; keepalive_requests 1000000000; }", backend)
	}
	return writeFile(b, "nginx.conf", fmt.Sprintf(`
		daemon off; master_process off; pid %[1]s/pid; error_log stderr;
		events { worker_connections 4096; }
		http {
			access_log off; keepalive_requests 1000000000;
			client_body_temp_path %[1]s; proxy_temp_path %[1]s; fastcgi_temp_path %[1]s; uwsgi_temp_path %[1]s; scgi_temp_path %[1]s;
			%[2]s
		}`, b.TempDir(), text))
}

// nginxConfig denies with the geo module. What it allows it answers itself, or limits
// and passes to a backend if one is given. With a certificate it serves HTTPS.
func nginxConfig(b *testing.B, denied []netip.Prefix, backend string, cert *certtest.Files) (path, url string) {
	listen, allowed, zone := harness.ReserveAddr(b), "return 200;", ""
	url = "http://" + listen
	if backend != "" {
		zone = "limit_req_zone $http_x_forwarded_for zone=clients:16m rate=100r/s;"
		allowed = toBackend + "limit_req zone=clients burst=100 nodelay; proxy_set_header X-Forwarded-For $proxy_add_x_forwarded_for;"
	}
	if cert != nil {
		url = "https://" + listen
		listen += fmt.Sprintf(" ssl; ssl_protocols TLSv1.3; ssl_certificate %s; ssl_certificate_key %s", cert.Cert, cert.Key)
	}
	return writeNginxConfig(b, backend, fmt.Sprintf(`
		geo $denied { proxy 127.0.0.1; default 0; include %s; }
		%s
		server {
			listen %s;
			location / {
				if ($denied) { return 403 '{"detail":"Access denied: IP address is blocked"}'; }
				%s
			}
		}`, writeList(b, denied, " 1;"), zone, listen, allowed)), url
}

func runNginx(b *testing.B, core, config, url string) server {
	return server{"nginx", url + "/", harness.StartProcess(b, "nginx", onCore(core, tool(b, "nginx"), "-e", "stderr", "-c", config))}
}

func startNginx(b *testing.B, core string, denied []netip.Prefix, backend string, cert *certtest.Files) server {
	config, url := nginxConfig(b, denied, backend, cert)
	return runNginx(b, core, config, url)
}

// startBackend returns the address of a server that shares a core with wrk.
func startBackend(b *testing.B) string {
	return strings.Trim(strings.TrimPrefix(startNginx(b, loadCore, nil, "", nil).url, "http://"), "/")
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
