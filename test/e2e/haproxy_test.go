//go:build e2e

package e2e

import (
	"bufio"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/ipf-cluster/ipf/internal/format/certfile/certtest"
	"github.com/ipf-cluster/ipf/test/harness"
)

func TestHAProxy(t *testing.T) {
	for version, keyword := range map[string]string{"v1": "send-proxy", "v2": "send-proxy-v2"} {
		t.Run(version, func(t *testing.T) {
			t.Parallel()
			testHAProxy(t, needTool(t, "haproxy"), keyword)
		})
	}
}

func testHAProxy(t *testing.T, haproxy, keyword string) {
	const good, bad = "127.1.0.1", "127.2.0.1"
	var reached atomic.Int32
	site := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		reached.Add(1)
		_, _ = io.WriteString(w, r.Header.Get("X-Forwarded-For"))
	}))
	t.Cleanup(site.Close)
	// The default trusts all of loopback, where this test's clients are too.
	n := harness.StartNode(t, "--proxy-protocol", "--trusted-proxies", "127.0.0.1", "--upstream", site.URL)
	n.Ctl("deny", bad).OK()

	front, direct := harness.ReserveAddr(t), n.Addr(harness.Proxy)
	balancer := harness.StartProcess(t, "haproxy", exec.Command(haproxy, "-db", "-f", haproxyConfig(t, map[string]string{
		"bind :80":                     "bind " + front,
		"127.0.0.1:7080":               direct,
		"default-server send-proxy-v2": "default-server " + keyword,
	})))
	serving := func() error { return askFrom(good, front, "", "").Err }
	harness.Eventually(t, "HAProxy to serve", serving)

	const forgedLine = "PROXY TCP4 " + good + " 127.0.0.1 1 2\r\n"
	for _, tt := range []struct {
		name, client, to, prelude, header string
		status                            int
	}{
		{"allow", good, front, "", "", 200},
		{"deny", bad, front, "", "", 403},
		{"a denied client's forged header", bad, front, "", "X-Forwarded-For: " + good + "\r\n", 403},
		{"an allowed client's forged header", good, front, "", "X-Forwarded-For: " + bad + "\r\n", 200},
		{"a forged PROXY line", bad, front, forgedLine, "", 400},
		{"allow, past HAProxy", good, direct, "", "", 200},
		{"deny, past HAProxy", bad, direct, "", "", 403},
		{"a forged PROXY line, past HAProxy", bad, direct, forgedLine, "", 400},
	} {
		before := reached.Load()
		got := askFrom(tt.client, tt.to, tt.prelude, tt.header)
		passed := reached.Load() > before
		if got.Status != tt.status || passed != (tt.status == 200) || passed && got.Body != tt.client {
			t.Errorf("%s: got %s, want %d; reached the site: %t", tt.name, got, tt.status, passed)
		}
	}

	n.Kill()
	balancer.WaitLog("ipf/node1 is DOWN")
	if got := askFrom(good, front, "", ""); got.Err == nil || errors.Is(got.Err, os.ErrDeadlineExceeded) {
		t.Errorf("with the node down: got %s, want a closed connection", got)
	}
	n.Restart()
	harness.Eventually(t, "HAProxy to use the node again", serving)
	if got := askFrom(bad, front, "", ""); got.Status != http.StatusForbidden {
		t.Errorf("after the restart: got %s, want 403", got)
	}
	if strings.Contains(n.Log(), "connection refused") {
		t.Error("the node refused HAProxy's health checks")
	}
}

func TestHAProxyEndsTLS(t *testing.T) {
	t.Parallel()
	haproxy := needTool(t, "haproxy")
	site := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Seen-Proto", r.Header.Get("X-Forwarded-Proto"))
	}))
	t.Cleanup(site.Close)
	n := harness.StartNode(t, "--proxy-protocol", "--upstream", site.URL)
	files, front := certtest.Write(t, "shop.example"), harness.ReserveAddr(t)
	if err := os.Rename(files.Key, files.Cert+".key"); err != nil { // where HAProxy looks
		t.Fatal(err)
	}
	harness.StartProcess(t, "haproxy", exec.Command(haproxy, "-db", "-f", haproxyConfig(t, map[string]string{
		"bind :80":                     "bind " + front + " ssl crt " + files.Cert + " alpn http/1.1",
		"127.0.0.1:7080":               n.Addr(harness.Proxy),
		"default-server send-proxy-v2": "default-server send-proxy-v2-ssl",
	})))

	client := http.Client{Timeout: harness.Patience, Transport: &http.Transport{TLSClientConfig: &tls.Config{RootCAs: files.Roots}}}
	harness.Eventually(t, "HAProxy to serve", func() error {
		res, err := client.Get("https://" + front)
		if err != nil {
			return err
		}
		if got := res.Header.Get("Seen-Proto"); got != "https" {
			t.Errorf("got %s, and the site saw the scheme %q; want https", res.Status, got)
		}
		return res.Body.Close()
	})
}

// haproxyConfig returns the path of a copy of the shipped file, with changes.
func haproxyConfig(t *testing.T, changes map[string]string) string {
	shipped, err := os.ReadFile("../../deploy/haproxy/haproxy.cfg")
	if err != nil {
		t.Fatal(err)
	}
	text := string(shipped)
	for from, to := range changes {
		if strings.Count(text, from) != 1 {
			t.Fatalf("haproxy.cfg must hold %q once", from)
		}
		text = strings.Replace(text, from, to, 1)
	}
	path := filepath.Join(t.TempDir(), "haproxy.cfg")
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

// askFrom sends prelude and then a request, from a loopback address.
func askFrom(client, to, prelude, header string) harness.Answer {
	dialer := net.Dialer{LocalAddr: &net.TCPAddr{IP: net.ParseIP(client)}, Timeout: harness.Patience}
	c, err := dialer.Dial("tcp", to)
	if err != nil {
		return harness.Answer{Err: err}
	}
	defer c.Close()
	_ = c.SetDeadline(time.Now().Add(harness.Patience))
	_, _ = io.WriteString(c, prelude+"GET / HTTP/1.1\r\nHost: shop.example\r\n"+header+"\r\n") // reading tells
	res, err := http.ReadResponse(bufio.NewReader(c), nil)
	if err != nil {
		return harness.Answer{Err: err}
	}
	defer res.Body.Close()
	body, err := io.ReadAll(res.Body)
	return harness.Answer{Status: res.StatusCode, Body: string(body), Err: err}
}
