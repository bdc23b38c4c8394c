//go:build e2e

package e2e

import (
	"bytes"
	"crypto/tls"
	"crypto/x509"
	"encoding/base64"
	"encoding/json"
	"encoding/pem"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/ipf-cluster/ipf/internal/format/certfile/certtest"
	"github.com/ipf-cluster/ipf/internal/util/testutil"
	"github.com/ipf-cluster/ipf/test/harness"
)

// The kinds of challenge.
const (
	http01    = "http-01"
	tlsALPN01 = "tls-alpn-01"
)

// A testCA is pebble on loopback, for which every name leads to 127.0.0.1. Relays stand on
// both sides of it: one for the nodes' calls, and two for its own calls to a node.
type testCA struct {
	t     *testing.T
	flags []string       // that make a node use it
	roots *x509.CertPool // of what it issues
	https map[*harness.Node]string

	down     atomic.Bool
	requests atomic.Int64

	mu     sync.Mutex
	kind   string            // the one challenge that is offered
	routes map[string]string // where each kind of challenge is sent
	orders []string          // their hosts
	held   chan string       // if set, the next answer to a challenge is held, and this gets the caller's address
}

// startCA returns a CA whose certificates last that many seconds.
func startCA(t *testing.T, validity int) *testCA {
	ca := &testCA{t: t, https: map[*harness.Node]string{}, roots: x509.NewCertPool()}
	files, dir := certtest.Write(t, "pebble.test"), t.TempDir()
	api, management, dnsAddr := harness.ReserveAddr(t), harness.ReserveAddr(t), harness.ReserveAddr(t)
	dns := harness.StartProcess(t, "DNS", exec.Command(needTool(t, "pebble-challtestsrv"), "-defaultIPv4", "127.0.0.1", "-defaultIPv6", "",
		"-dns01", dnsAddr, "-management", harness.ReserveAddr(t), "-http01", "", "-https01", "", "-tlsalpn01", ""))
	config := testutil.Must(json.Marshal(map[string]any{"pebble": map[string]any{
		"listenAddress": api, "managementListenAddress": management, "certificate": files.Cert, "privateKey": files.Key,
		"httpPort": ca.relayChallenges(http01), "tlsPort": ca.relayChallenges(tlsALPN01), "certificateValidityPeriod": validity,
	}}))
	testutil.NoError(t, os.WriteFile(filepath.Join(dir, "pebble.json"), config, 0o600))
	cmd := exec.Command(needTool(t, "pebble"), "-config", "pebble.json", "-dnsserver", dnsAddr)
	cmd.Dir, cmd.Env = dir, []string{"PEBBLE_VA_NOSLEEP=1", "PEBBLE_WFE_NONCEREJECT=0", "PEBBLE_AUTHZREUSE=0"}
	harness.StartProcess(t, "pebble", cmd)
	dns.WaitLog("Starting challenge servers")

	transport := &http.Transport{TLSClientConfig: &tls.Config{RootCAs: files.Roots}}
	t.Cleanup(transport.CloseIdleConnections)
	for _, url := range []string{api + "/dir", management + "/roots/0"} {
		harness.Eventually(t, url, func() error {
			res, err := (&http.Client{Transport: transport, Timeout: harness.Patience}).Get("https://" + url)
			if err != nil {
				return err
			}
			defer res.Body.Close()
			body, err := io.ReadAll(res.Body)
			ca.roots.AppendCertsFromPEM(body)
			return err
		})
	}
	ca.flags = serveCA(t, ca.relayCalls(&httputil.ReverseProxy{
		Transport: transport, ModifyResponse: ca.offerOneChallenge, ErrorLog: slog.NewLogLogger(slog.DiscardHandler, 0),
		Rewrite: func(r *httputil.ProxyRequest) { r.Out.URL.Scheme, r.Out.URL.Host = "https", api }, // pebble makes its URLs from Host
	}))
	return ca
}

// serveCA returns the flags that make handler a node's CA.
func serveCA(t *testing.T, handler http.HandlerFunc) []string {
	s := httptest.NewTLSServer(handler)
	t.Cleanup(s.Close)
	path := filepath.Join(t.TempDir(), "ca.pem")
	testutil.NoError(t, os.WriteFile(path, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: s.Certificate().Raw}), 0o600))
	return []string{"--acme-directory", s.URL + "/dir", "--acme-ca-file", path}
}

func (ca *testCA) relayCalls(pebble http.Handler) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		if ca.requests.Add(1); ca.down.Load() {
			panic(http.ErrAbortHandler)
		}
		body, _ := io.ReadAll(r.Body) // pebble refuses what is cut short
		r.Body = io.NopCloser(bytes.NewReader(body))

		var held chan string
		ca.mu.Lock()
		if r.URL.Path == "/order-plz" {
			ca.orders = append(ca.orders, orderedHosts(body)...)
		} else if strings.HasPrefix(r.URL.Path, "/chalZ/") {
			held, ca.held = ca.held, nil
		}
		ca.mu.Unlock()

		if held == nil {
			pebble.ServeHTTP(w, r)
			return
		}
		pebble.ServeHTTP(httptest.NewRecorder(), r)
		held <- r.RemoteAddr
		<-r.Context().Done()
	}
}

func orderedHosts(request []byte) (hosts []string) {
	var signed struct{ Payload string }
	var order struct{ Identifiers []struct{ Value string } }
	testutil.Must(0, json.Unmarshal(request, &signed))
	testutil.Must(0, json.Unmarshal(testutil.Must(base64.RawURLEncoding.DecodeString(signed.Payload)), &order))
	for _, id := range order.Identifiers {
		hosts = append(hosts, id.Value)
	}
	return hosts
}

func (ca *testCA) offerOneChallenge(res *http.Response) error {
	if !strings.HasPrefix(res.Request.URL.Path, "/authZ/") || res.StatusCode != http.StatusOK {
		return nil
	}
	defer res.Body.Close()
	var authorization map[string]any
	if err := json.NewDecoder(res.Body).Decode(&authorization); err != nil {
		return err
	}
	ca.mu.Lock()
	defer ca.mu.Unlock()
	offered, _ := authorization["challenges"].([]any)
	authorization["challenges"] = slices.DeleteFunc(offered, func(c any) bool { return c.(map[string]any)["type"] != ca.kind })
	body, err := json.Marshal(authorization)
	res.Body, res.ContentLength = io.NopCloser(bytes.NewReader(body)), int64(len(body))
	res.Header.Del("Content-Length")
	return err
}

// relayChallenges returns a port that leads to the node that [testCA.call] has chosen.
func (ca *testCA) relayChallenges(kind string) uint16 {
	l := testutil.Must(net.Listen("tcp", "127.0.0.1:0"))
	ca.t.Cleanup(func() { l.Close() })
	relay := func(from net.Conn) {
		defer from.Close()
		ca.mu.Lock()
		addr := ca.routes[kind]
		ca.mu.Unlock()
		if to, err := net.Dial("tcp", addr); err == nil {
			go func() {
				_, _ = io.Copy(to, from)
				to.Close()
			}()
			_, _ = io.Copy(from, to)
		}
	}
	go func() {
		for c, err := l.Accept(); err == nil; c, err = l.Accept() {
			go relay(c)
		}
	}()
	return netip.MustParseAddrPort(l.Addr().String()).Port()
}

// call makes the CA offer one kind of challenge, and send it to one node.
func (ca *testCA) call(n *harness.Node, kind string) {
	ca.mu.Lock()
	defer ca.mu.Unlock()
	ca.kind, ca.routes = kind, map[string]string{kind: map[string]string{http01: n.Addr(harness.Proxy), tlsALPN01: ca.https[n]}[kind]}
}

// holdNextAnswer leaves the next node that takes up a challenge waiting. The function
// returned waits for that, and tells which of the nodes it is.
func (ca *testCA) holdNextAnswer() func([]*harness.Node) *harness.Node {
	ca.mu.Lock()
	defer ca.mu.Unlock()
	held := make(chan string, 1)
	ca.held = held
	return func(nodes []*harness.Node) *harness.Node {
		socket := testutil.Must(exec.Command(needTool(ca.t, "ss"), "-Htnp", "src", harness.Receive(ca.t, "an order", held)).Output())
		i := slices.IndexFunc(nodes, func(n *harness.Node) bool { return bytes.Contains(socket, fmt.Appendf(nil, "pid=%d,", n.Pid())) })
		if i < 0 {
			ca.t.Fatalf("no node has the socket %q", socket)
		}
		return nodes[i]
	}
}

// wantOrders requires that the orders so far were for just these hosts, in turn.
func (ca *testCA) wantOrders(hosts ...string) {
	ca.t.Helper()
	ca.mu.Lock()
	defer ca.mu.Unlock()
	if !slices.Equal(ca.orders, hosts) {
		ca.t.Fatalf("the orders were for %q, want %q", ca.orders, hosts)
	}
}

// enable turns on HTTPS from a node's next start. The node must have ca.flags.
func (ca *testCA) enable(n *harness.Node) *harness.Node {
	ca.https[n] = harness.ReserveAddr(ca.t)
	n.Flags = append(n.Flags, "--https-addr", ca.https[n])
	return n
}

// startNode starts a lone node with HTTPS, which the CA calls.
func (ca *testCA) startNode() *harness.Node {
	n := ca.enable(harness.NewNode(ca.t, "lone", ca.flags...))
	ca.call(n, http01)
	n.Start()
	n.WaitReady()
	return n
}

// startCluster starts three nodes with HTTPS. The CA calls the first.
func (ca *testCA) startCluster(flags ...string) *harness.Cluster {
	c := harness.NewCluster(ca.t, slices.Concat(ca.flags, flags)...)
	for range 3 {
		ca.enable(c.Add("--bootstrap-expect", "3"))
	}
	for _, n := range c.Nodes {
		n.Flags = append(n.Flags, "--join", harness.Addrs(harness.Gossip, c.Nodes...))
		n.Start()
	}
	c.WaitSettled()
	ca.call(c.Nodes[0], http01)
	return c
}

// visit asks a node for a host's front page over HTTPS, and trusts only roots.
func (ca *testCA) visit(n *harness.Node, host string, roots *x509.CertPool) (status int, _ *x509.Certificate, _ error) {
	client := http.Client{Timeout: harness.Patience, Transport: &http.Transport{
		TLSClientConfig: &tls.Config{ServerName: host, RootCAs: roots}, ForceAttemptHTTP2: true, DisableKeepAlives: true,
	}}
	req := testutil.Must(http.NewRequest(http.MethodGet, "https://"+ca.https[n], nil))
	req.Host = host
	res, err := client.Do(req)
	if err != nil {
		return 0, nil, err
	}
	return res.StatusCode, res.TLS.PeerCertificates[0], res.Body.Close()
}

// waitServed waits until the nodes serve a host one and the same certificate of the CA's, other than old.
func (ca *testCA) waitServed(host string, old *x509.Certificate, nodes ...*harness.Node) (served *x509.Certificate) {
	ca.t.Helper()
	harness.Eventually(ca.t, "a certificate for "+host, func() error {
		served = nil
		for _, n := range nodes {
			_, cert, err := ca.visit(n, host, ca.roots)
			if err != nil {
				return fmt.Errorf("%s: %w", n.Name, err)
			}
			if cert.Equal(old) || served != nil && !cert.Equal(served) {
				return fmt.Errorf("%s serves the serial %x", n.Name, cert.SerialNumber)
			}
			served = cert
		}
		return nil
	})
	return served
}

// wantServed waits until the nodes serve shopHost a certificate, which must be want.
func (ca *testCA) wantServed(want *x509.Certificate, nodes ...*harness.Node) {
	ca.t.Helper()
	if got := ca.waitServed(shopHost, nil, nodes...); !got.Equal(want) {
		ca.t.Fatalf("%s has the serial %x, want %x", shopHost, got.SerialNumber, want.SerialNumber)
	}
}
