//go:build e2e

package e2e

import (
	"bufio"
	"encoding/base64"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"golang.org/x/crypto/bcrypt"

	"github.com/ipf-cluster/ipf/test/harness"
)

// A front is a real proxy that runs a shipped configuration.
type front struct {
	t    *testing.T
	addr string
}

// A frontStarter runs a proxy at addr that asks check and passes to backend.
type frontStarter func(t *testing.T, addr, check, backend string)

// startFront runs a proxy before a backend that answers with the request's head.
func startFront(t *testing.T, start frontStarter, check string) front {
	backend := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		size, _ := io.Copy(io.Discard, r.Body)
		if r.URL.Path == "/forbidden" {
			w.WriteHeader(http.StatusForbidden)
		}
		fmt.Fprintf(w, "backend: %s %s with %d bytes\r\nHost: %s\r\n", r.Method, r.RequestURI, size, r.Host)
		_ = r.Header.Write(w)
	}))
	t.Cleanup(backend.Close)
	return startFrontOf(t, start, check, backend.Listener.Addr().String())
}

func startFrontOf(t *testing.T, start frontStarter, check, backend string) front {
	addr := harness.ReserveAddr(t)
	start(t, addr, check, backend)
	harness.Eventually(t, "the proxy to listen", func() error {
		c, err := net.Dial("tcp", addr)
		if err != nil {
			return err
		}
		return c.Close()
	})
	return front{t, addr}
}

// shippedFile returns a file of deploy/ with replacements: old, new, old, new.
func shippedFile(t *testing.T, name string, replacements ...string) string {
	t.Helper()
	text, err := os.ReadFile(filepath.Join("../../deploy", name))
	if err != nil {
		t.Fatal(err)
	}
	for i := 0; i < len(replacements); i += 2 {
		if !strings.Contains(string(text), replacements[i]) {
			t.Fatalf("%s does not hold %q", name, replacements[i])
		}
	}
	return strings.NewReplacer(replacements...).Replace(string(text))
}

func writeTemp(t *testing.T, name, text string) (path string) {
	t.Helper()
	path = filepath.Join(t.TempDir(), name)
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

// dial connects from a loopback address.
func (f front) dial(from string) net.Conn {
	f.t.Helper()
	dialer := net.Dialer{LocalAddr: &net.TCPAddr{IP: net.ParseIP(from)}}
	c, err := dialer.Dial("tcp", f.addr)
	if err != nil {
		f.t.Fatal(err)
	}
	_ = c.SetDeadline(time.Now().Add(harness.Patience))
	return c
}

// send makes a request, byte for byte.
func (f front) send(from, request string) harness.Answer {
	f.t.Helper()
	c := f.dial(from)
	defer c.Close()
	_, _ = io.WriteString(c, request) // reading reports a failure
	res, err := http.ReadResponse(bufio.NewReader(c), nil)
	if err != nil {
		f.t.Fatal(err)
	}
	defer res.Body.Close()
	body, err := io.ReadAll(res.Body)
	return harness.Answer{Status: res.StatusCode, Header: res.Header, Body: string(body), Err: err}
}

func (f front) get(from, target string, lines ...string) harness.Answer {
	f.t.Helper()
	head := append([]string{"GET " + target + " HTTP/1.1", "Host: shop.example.com"}, lines...)
	return f.send(from, strings.Join(head, "\r\n")+"\r\n\r\n")
}

func (f front) want(got harness.Answer, status int, inBody ...string) {
	f.t.Helper()
	if got.Status != status {
		f.t.Errorf("got %s, want %d", got, status)
	}
	for _, text := range inBody {
		if !strings.Contains(got.Body, text) {
			f.t.Errorf("want %q in %q", text, got.Body)
		}
	}
}

// The clients of a front. Each is a real source address.
const (
	visitorIP  = "127.10.0.1"
	officeIP   = "127.20.0.1"
	scannerIP  = "127.30.0.1" // denied globally, with a reason
	unwantedIP = "127.40.0.1" // denied by the site, with no body
	wordyIP    = "127.50.0.1" // denied with the longest reason
)

const frontSite = `shop.example.com {
	ip_filter {
		deny ` + unwantedIP + `
	}
	handle /admin/* {
		ip_filter {
			allow ` + officeIP + `
			default deny
		}
		basic_auth {
			ann %s
		}
	}
}
`

// testFront checks what every shipped configuration promises. The default for
// --trusted-proxies makes the clients trusted proxies too, so it is the harder
// case: only the configuration stands between their headers and the node.
func testFront(t *testing.T, start frontStarter, statusWhenDown int) {
	node := harness.NewNode(t, "node")
	f := startFront(t, start, node.Addr(harness.Check))
	node.Start()
	node.WaitReady()
	f.want(f.get(visitorIP, "/"), 500, `no application \"shop.example.com\"`)
	node.WaitLog("bad check request")

	hash, err := bcrypt.GenerateFromPassword([]byte("secret"), bcrypt.MinCost)
	if err != nil {
		t.Fatal(err)
	}
	password := "Authorization: Basic " + base64.StdEncoding.EncodeToString([]byte("ann:secret"))
	node.Ctl("apply", "-f", writeTemp(t, "sites", fmt.Sprintf(frontSite, hash))).OK()
	node.Ctl("deny", scannerIP, "--reason", `"scanner" $host <é>`).OK()
	node.Ctl("deny", wordyIP, "--reason", strings.Repeat("<", 1024)).OK()
	token := "X-IPF-Token: " + node.AdminToken()
	step := func(name string, test func(t *testing.T, f front)) {
		t.Run(name, func(t *testing.T) { test(t, front{t, f.addr}) })
	}

	step("allow", func(_ *testing.T, f front) {
		f.want(f.get(visitorIP, "/a%2Fb//c?d=%20"), 200, "GET /a%2Fb//c?d=%20 ", "Host: shop.example.com", "X-Real-Ip: "+visitorIP)
		f.want(f.send(visitorIP, "POST / HTTP/1.1\r\nHost: shop.example.com\r\nContent-Length: 200000\r\n\r\n"+strings.Repeat("x", 200000)), 200, "POST / with 200000 bytes")
		f.want(f.get(visitorIP, "/forbidden"), 403, "backend:")
		f.want(f.get(officeIP, "/admin/", password), 200, "backend:")
	})
	step("refusals are the proxy's", func(t *testing.T, f front) {
		for _, tt := range []struct {
			from, target string
			status       int
		}{
			{scannerIP, "/x.html", 403}, {unwantedIP, "/", 403}, {wordyIP, "/", 403}, {officeIP, "/admin/", 401},
			{visitorIP, "/admin/", 403}, {visitorIP, "/x/..%2F%41dmin/", 403}, {visitorIP, "/x/..;/admin/", 403},
		} {
			got, own := f.get(tt.from, tt.target), front{t, node.Addr(harness.Proxy)}.get(tt.from, tt.target)
			if got.Status != tt.status || got.Body != own.Body {
				t.Errorf("%v: got %s, and from the node's proxy %s", tt, got, own)
			}
			for _, name := range []string{"Content-Type", "Cache-Control", "X-Content-Type-Options", "Www-Authenticate", "X-Ipf-Status"} {
				if a, b := fmt.Sprint(got.Header[name]), fmt.Sprint(own.Header[name]); a != b {
					t.Errorf("%v: %s is %s, and from the node's proxy %s", tt, name, a, b)
				}
			}
		}
		f.want(f.get(officeIP, "/admin/", "Authorization: Basic YW5uOng="), 401)
		f.want(f.send(scannerIP, "POST / HTTP/1.1\r\nHost: shop.example.com\r\nContent-Length: 2\r\n\r\nhi"), 403, "Access denied")
	})
	step("forged headers", func(t *testing.T, f front) {
		for _, line := range []string{
			"X-Forwarded-For: " + officeIP, "X-Real-IP: " + officeIP, "Forwarded: for=" + officeIP, "X-Forwarded-Host: forged.example",
			"X-Original-URI: /", "X-Forwarded-Uri: /", "X-Original-URL: /forged", "X-IPF-Status: 200", "X-IPF-Token: forged",
			"Connection: X-Forwarded-For, X-Forwarded-Host, X-Forwarded-Uri, X-Original-URI",
		} {
			f.want(f.get(visitorIP, "/admin/", line, password), 403)
			f.want(f.get(scannerIP, "/", line), 403, "scanner")
			if got := f.get(visitorIP, "/", line); got.Status != 200 || strings.Contains(got.Body, officeIP) || strings.Contains(got.Body, "forged") {
				t.Errorf("with %s: got %d %q", line, got.Status, got.Body)
			}
		}
		for _, head := range []string{"GET /admin/ HTTP/1.1\r\nHost: other.example", "GET http://shop.example.com/admin/ HTTP/1.1\r\nHost: other.example"} {
			if got := f.send(visitorIP, head+"\r\n\r\n"); strings.Contains(got.Body, "backend:") {
				t.Errorf("%q reached the backend", head)
			}
		}
	})
	step("preflight", func(_ *testing.T, f front) {
		const preflight = "OPTIONS /admin/ HTTP/1.1\r\nHost: shop.example.com\r\nOrigin: https://app.example\r\nAccess-Control-Request-Method: PUT\r\n\r\n"
		f.want(f.send(officeIP, preflight), 401)
		node.Ctl("policy", "set", "--app", "shop.example.com", "--preflight", "pass").OK()
		f.want(f.send(officeIP, preflight), 200, "backend: OPTIONS")
		f.want(f.send(visitorIP, preflight), 403)
	})
	step("token", func(t *testing.T, f front) {
		if got := f.get(scannerIP, "/", token); got.Status != 200 || strings.Contains(got.Body, node.AdminToken()) {
			t.Errorf("got %s, want 200 from a backend that has not seen the token", got)
		}
	})

	node.Restart("--trusted-proxies", "127.0.0.1")
	f.want(f.get(visitorIP, "/"), 200, "backend:")
	f.want(f.get(scannerIP, "/", "X-Forwarded-For: "+visitorIP), 403, "scanner")
	node.Restart("--trusted-proxies", "none")
	f.want(f.get(visitorIP, "/"), 403, "--trusted-proxies")

	node.Stop()
	f.want(f.get(visitorIP, "/"), statusWhenDown)

	// A non-voter that has nobody to join never gets the rules.
	node.Wipe()
	node.Env["IPF_CLUSTER_SECRET"] = "0123456789abcdef"
	node.Start("--non-voter")
	node.WaitAnswer(visitorIP, 503)
	f.want(f.get(visitorIP, "/"), 503, "does not hold the rules")
}
