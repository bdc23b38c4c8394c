//go:build e2e

package e2e

import (
	"io"
	"net/http"
	"net/http/httptest"
	"os/exec"
	"path/filepath"
	"sync"
	"testing"

	"github.com/ipf-cluster/ipf/test/harness"
)

// nginxMain stands for nginx.conf.
const nginxMain = `daemon off;
master_process off;
pid nginx.pid;
events {}
http {
	types { text/html html; }
	access_log off;
	client_body_temp_path body;
	proxy_temp_path proxy;
	fastcgi_temp_path fastcgi;
	uwsgi_temp_path uwsgi;
	scgi_temp_path scgi;
	include `

func runNginx(t *testing.T, site string) {
	main := writeTemp(t, "nginx.conf", nginxMain+writeTemp(t, "site.conf", site)+";\n}\n")
	harness.StartProcess(t, "nginx", exec.Command(needTool(t, "nginx"), "-e", "stderr", "-p", filepath.Dir(main), "-c", main))
}

// editedNginx runs the shipped file with an operator's own changes: old, new, old, new.
func editedNginx(changes ...string) frontStarter {
	return func(t *testing.T, addr, check, backend string) {
		runNginx(t, shippedFile(t, "nginx/ipf.conf", append(changes, "listen 80", "listen "+addr, "127.0.0.1:7081", check, "127.0.0.1:3000", backend)...))
	}
}

var startNginx = editedNginx()

func TestNginx(t *testing.T) {
	t.Parallel()
	testFront(t, startNginx, http.StatusInternalServerError)
}

func TestNginx_MaintenancePageIsNoAllow(t *testing.T) {
	t.Parallel()
	f := startFront(t, editedNginx("location / {", "error_page 502 =200 /sorry; location = /sorry { return 200 sorry; } location / {"), harness.ReserveAddr(t))
	f.want(f.get(visitorIP, "/"), http.StatusInternalServerError)
}

func TestNginx_CountsARequestOnceThroughInternalRedirects(t *testing.T) {
	t.Parallel()
	node := harness.StartNode(t, "--trusted-proxies", "127.0.0.1")
	node.Ctl("apply", "-f", writeTemp(t, "sites", "shop.example.com {\nrate_limit 6/m\ndeny "+scannerIP+"\n}\n")).OK()
	f := startFront(t, editedNginx("location / {",
		"location / { try_files $uri @next; } location @next { try_files $uri /index.php; } location = /index.php {"), node.Addr(harness.Check))
	for range 6 {
		f.want(f.get(visitorIP, "/pretty/url"), http.StatusOK, "backend:")
	}
	f.want(f.get(visitorIP, "/pretty/url"), http.StatusTooManyRequests)
	f.want(f.get(scannerIP, "/pretty/url"), http.StatusForbidden)
}

func TestNginx_WhenANodeIsDown(t *testing.T) {
	t.Parallel()
	c := harness.StartCluster(t, 2, "--trusted-proxies", "127.0.0.1")
	c.Ctl("app", "create", "shop.example.com", "--host", "shop.example.com").OK()
	c.Ctl("deny", scannerIP).OK()
	c.WaitAnswer(scannerIP, http.StatusForbidden)
	own, backup := c.Nodes[0], []string{"#server 10.0.0.2:7081", "server " + c.Nodes[1].Addr(harness.Check)}
	closed := startFront(t, editedNginx(backup...), own.Addr(harness.Check))
	open := startFront(t, editedNginx(append(backup, "return 503;", "return 204;")...), own.Addr(harness.Check))
	for _, n := range c.Nodes {
		for _, f := range []front{closed, open} {
			f.want(f.get(visitorIP, "/"), http.StatusOK, "backend:")
			f.want(f.get(scannerIP, "/"), http.StatusForbidden, "Access denied")
		}
		n.Kill()
	}
	closed.want(closed.get(visitorIP, "/"), http.StatusInternalServerError)
	open.want(open.get(scannerIP, "/"), http.StatusOK, "backend:")
}

func TestNginx_MapsTheStatusBack(t *testing.T) {
	t.Parallel()
	const body = `{"detail":"Too many requests"}`
	var callers sync.Map
	standIn := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		callers.Store(r.RemoteAddr, true)
		w.Header().Set("X-IPF-Status", r.Header.Get("X-Original-URI")[1:])
		w.Header().Set("X-IPF-Body", body)
		w.Header().Set("Retry-After", "7")
		w.WriteHeader(http.StatusForbidden)
		_, _ = io.WriteString(w, body)
	}))
	defer standIn.Close()

	f := startFront(t, startNginx, standIn.Listener.Addr().String())
	for target, status := range map[string]int{"/429": 429, "/400": 400, "/503": 503, "/200": 403} {
		if got := f.get(visitorIP, target); got.Status != status || got.Body != body || got.Header.Get("Retry-After") != "7" {
			t.Errorf("%s: got %s with %v, want %d", target, got, got.Header, status)
		}
	}
	connections := 0
	for range callers.Range {
		connections++
	}
	if connections != 1 {
		t.Errorf("nginx made %d connections for its checks, want 1", connections)
	}
}
