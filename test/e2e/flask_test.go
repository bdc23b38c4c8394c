//go:build e2e

package e2e

import (
	"net"
	"net/http"
	"os/exec"
	"testing"

	"github.com/ipf-cluster/ipf/test/harness"
)

const flaskApp = `import sys, flask
app = flask.Flask("shop")
app.add_url_rule("/admin/login", "login", lambda: "the login page")
app.add_url_rule("/admin/<path:rest>", "admin", lambda rest: "the admin handler")
app.add_url_rule("/<path:rest>", "page", lambda rest: "a public page")
app.run(sys.argv[1], int(sys.argv[2]))
`

// Flask routes a path with its dot segments as they are.
func TestFlask(t *testing.T) {
	t.Parallel()
	const python = "/usr/bin/python3" // Debian's, which has Debian's Flask
	needTool(t, "flask")
	flask := harness.ReserveAddr(t)
	host, port, _ := net.SplitHostPort(flask)
	harness.StartProcess(t, "flask", exec.Command(python, "-c", flaskApp, host, port))
	harness.Eventually(t, "Flask to listen", func() error { return harness.Get(t.Context(), "http://"+flask).Err })

	node := harness.StartNode(t, "--trusted-proxies", "127.0.0.1", "--upstream", "http://"+flask)
	node.Ctl("apply", "-f", writeTemp(t, "sites", "shop.example.com {\nhandle /admin/* {\nallow "+officeIP+"\ndefault deny\n}\nhandle /admin/login {\n}\n}\n")).OK()
	node.Ctl("deny", scannerIP).OK()
	fronts := []front{{t, node.Addr(harness.Proxy)}}
	for _, start := range []frontStarter{startNginx, startCaddy} {
		fronts = append(fronts, startFrontOf(t, start, node.Addr(harness.Check), flask))
	}
	for _, f := range fronts {
		for _, target := range []string{"/admin/../x", "/admin/../health", "/admin/%2e%2E/x", "/%61dmin/.%2e/health", "/admin%2F..%2Fx", "/admin/./login", "/admin/x/../login"} {
			f.want(f.get(officeIP, target), http.StatusOK, "the admin handler")
			f.want(f.get(visitorIP, target), http.StatusForbidden)
			f.want(f.get(scannerIP, target), http.StatusForbidden, "Access denied")
		}
		f.want(f.get(visitorIP, "/admin/login"), http.StatusOK, "the login page")
		f.want(f.get(visitorIP, "/shop/../x"), http.StatusOK, "a public page")
		f.want(f.get(scannerIP, "/health"), http.StatusOK, "a public page")
	}
}
