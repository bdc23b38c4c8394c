//go:build e2e

package e2e

import (
	"bytes"
	"crypto/aes"
	"crypto/cipher"
	"crypto/ecdsa"
	"crypto/rand"
	"crypto/x509"
	"encoding/hex"
	"encoding/pem"
	"fmt"
	"io"
	"io/fs"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/ipf-cluster/ipf/internal/format/certfile/certtest"
	"github.com/ipf-cluster/ipf/internal/fsm"
	"github.com/ipf-cluster/ipf/internal/util/testutil"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
	"github.com/ipf-cluster/ipf/test/harness"
)

const (
	shopHost = "shop.test"
	oneDay   = 24 * 60 * 60 // seconds
)

func createApp(n *harness.Node, host string) {
	n.Ctl("app", "create", strings.Trim(host, "*."), "--host", host).OK()
}

// waitCertificate waits until "cert list" has a host's entry as ok wants it.
func waitCertificate(t *testing.T, n *harness.Node, host string, ok func(*ipfv1.Certificate) bool) (found *ipfv1.Certificate) {
	t.Helper()
	harness.Eventually(t, "the entry of "+host, func() error {
		var list ipfv1.ListCertificatesResponse
		n.Ctl("cert", "list", "-o", "json").OK().Decode(&list)
		for _, found = range list.GetCertificates() {
			if found.GetHost() == host && ok(found) {
				return nil
			}
		}
		return fmt.Errorf("the list is %v", &list)
	})
	return found
}

func waitMetric(t *testing.T, n *harness.Node, line string) {
	t.Helper()
	harness.Eventually(t, line, func() error {
		if metrics := n.Get(harness.Admin, "/metrics").Body; !strings.Contains(metrics, "\n"+line+"\n") {
			return fmt.Errorf("the metrics are:\n%s", metrics)
		}
		return nil
	})
}

func TestHTTPSOrdersOnceWhicheverNodeIsCalled(t *testing.T) {
	t.Parallel()
	ca := startCA(t, oneDay)
	c := ca.startCluster()
	c.Ctl("deny", "127.0.0.1").OK() // the CA's address
	var hosts []string
	for _, kind := range []string{http01, tlsALPN01} {
		for _, called := range c.Nodes {
			host := fmt.Sprintf("%s.%s.test", kind, called.Name)
			ca.call(called, kind)
			harness.Ctl{Env: harness.Env{"IPF_ADDR": called.Addr(harness.GRPC), "IPF_TOKEN": c.Token}, Stdin: host + " {\ndefault deny\n}\n"}.
				Run(t, "apply", "-f", "-").OK()
			ca.waitServed(host, nil, c.Nodes...)
			hosts = append(hosts, host)
			ca.wantOrders(hosts...)

			plain := called.Get(harness.Proxy, "/.well-known/acme-challenge/other", "Host", host)
			if status, _, err := ca.visit(called, host, ca.roots); status != http.StatusForbidden || plain.Status != http.StatusForbidden {
				t.Errorf("the CA's address is not denied: %s over HTTP, and %d, %v over HTTPS", plain, status, err)
			}
		}
	}

	c.Ctl("allow", "192.0.2.1", "--app", hosts[0]).OK()
	n := c.Nodes[0]
	n.WaitAnswer("192.0.2.1", http.StatusPermanentRedirect, "Host", hosts[0])
	want := "https://" + strings.Replace(ca.https[n], "127.0.0.1", hosts[0], 1) + "/"
	if got := n.Probe("192.0.2.1", "Host", hosts[0]+":7080").Header.Get("Location"); got != want {
		t.Errorf("redirected to %q, want %q", got, want)
	}
	for _, n := range c.Nodes {
		n.Stop()
	}
	ca.wantOrders(hosts...)
}

func TestHTTPSRenewsByItself(t *testing.T) {
	t.Parallel()
	ca := startCA(t, 15)
	c := ca.startCluster()
	createApp(c.Nodes[0], shopHost)
	first := ca.waitServed(shopHost, nil, c.Nodes...)
	second := ca.waitServed(shopHost, first, c.Nodes...)
	ca.wantOrders(shopHost, shopHost)
	if age := second.NotBefore.Sub(first.NotBefore); age < 8*time.Second || !second.NotBefore.Before(first.NotAfter) {
		t.Errorf("a certificate for 15 s was renewed after %s", age)
	}
	if bytes.Equal(first.RawSubjectPublicKeyInfo, second.RawSubjectPublicKeyInfo) {
		t.Error("the key is the same")
	}
}

func TestHTTPSOutlivesTheOrderingNodeAndTheQuorum(t *testing.T) {
	t.Parallel()
	ca := startCA(t, oneDay)
	c := ca.startCluster()
	waitOrderer := ca.holdNextAnswer()
	createApp(c.Nodes[0], shopHost)
	orderer := waitOrderer(c.Nodes)
	ca.call(c.Up(orderer)[0], http01)
	ca.wantOrders(shopHost)
	orderer.Kill()
	cert := ca.waitServed(shopHost, nil, c.Up()...)

	orderer.Restart()
	ca.wantServed(cert, c.Nodes...)

	for _, n := range c.Nodes {
		n.Kill()
	}
	for _, n := range c.Nodes {
		n.Restart()
		ca.wantServed(cert, n)
		if status := testutil.Must(n.Status()); status.GetLeaderId() != "" {
			t.Errorf("%s is alone, and has a leader", n.Name)
		}
		n.Kill()
	}
	ca.wantOrders(shopHost, shopHost)
}

func TestHTTPSBacksOffAndWarnsWhileTheCAIsDown(t *testing.T) {
	t.Parallel()
	var told testutil.LogBuffer
	receiver := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) { _, _ = io.Copy(&told, r.Body) }))
	t.Cleanup(receiver.Close)
	waitTold := func(event string) {
		testutil.Eventually(t, event, func() bool { return strings.Contains(told.String(), `"type":"`+event) })
	}
	ca := startCA(t, oneDay)
	c := ca.startCluster()
	n := c.Follower()
	n.Ctl("webhook", "add", "ops", receiver.URL, "--events", "certs").OK()
	createApp(n, shopHost)
	old := ca.waitServed(shopHost, nil, c.Nodes...)

	ca.down.Store(true)
	n.Ctl("cert", "renew", shopHost).OK()
	first := waitCertificate(t, n, shopHost, func(c *ipfv1.Certificate) bool { return c.GetFailures() == 1 }).GetNextAt().AsTime()
	requests := ca.requests.Load()
	if list := n.Ctl("cert", "list").OK(); !strings.Contains(list.Stdout, "Warning for "+shopHost+": ") {
		t.Errorf("no warning from %s", list)
	}
	waitMetric(t, n, `ipf_certificate_failing{host="shop.test"} 1`)
	waitTold("certificate_failed")

	testutil.Eventually(t, "the next try", func() bool { return ca.requests.Load() > requests })
	if early := time.Until(first); early > 0 {
		t.Errorf("the CA was called %s before the pause was over", early)
	}
	second := waitCertificate(t, n, shopHost, func(c *ipfv1.Certificate) bool { return c.GetFailures() == 2 }).GetNextAt().AsTime()
	if pause := second.Sub(first); pause < 30*time.Second {
		t.Errorf("the second pause is %s", pause)
	}
	ca.wantServed(old, c.Nodes...)

	ca.down.Store(false)
	n.Ctl("cert", "renew", shopHost).OK()
	if renewed := ca.waitServed(shopHost, old, c.Nodes...); !renewed.NotBefore.Before(second.Add(-time.Second)) {
		t.Error("the renewal waited for the end of the pause")
	}
	waitCertificate(t, n, shopHost, func(c *ipfv1.Certificate) bool { return c.GetFailures() == 0 && c.GetProblem() == "" })
	waitMetric(t, n, `ipf_certificate_failing{host="shop.test"} 0`)
	waitTold("certificate_recovered")
	ca.wantOrders(shopHost, shopHost)
}

func TestHTTPSKeepsItsCertificatesThroughNewSecrets(t *testing.T) {
	t.Parallel()
	ca := startCA(t, oneDay)
	c := harness.NewCluster(t, ca.flags...)
	lone := ca.enable(c.Add())
	delete(lone.Env, "IPF_CLUSTER_SECRET")
	lone.Start()
	lone.WaitReady()
	ca.call(lone, http01)
	createApp(lone, shopHost)
	cert := ca.waitServed(shopHost, nil, lone)

	lone.Env["IPF_CLUSTER_SECRET"] = c.Secret
	lone.Restart()
	for range 2 {
		ca.enable(c.AddJoiner()).Start()
	}
	c.WaitSettled()
	ca.wantServed(cert, c.Nodes...)

	c.Secret = rand.Text()
	for _, n := range c.Nodes {
		n.Env["IPF_CLUSTER_SECRET"] = c.Secret
		n.Restart()
		ca.wantServed(cert, c.Nodes...)
	}
	ca.enable(c.AddJoiner()).Start()
	c.WaitSettled()
	ca.wantServed(cert, c.Nodes...)
	ca.wantOrders(shopHost)
}

func TestHTTPSKeysStaySealedAndComeBackFromABackup(t *testing.T) {
	t.Parallel()
	ca := startCA(t, oneDay)
	c := ca.startCluster("--log-level", "debug", "--access-log", "-")
	n := c.Nodes[0]
	createApp(n, shopHost)
	cert := ca.waitServed(shopHost, nil, c.Nodes...)
	backup := filepath.Join(t.TempDir(), "backup")
	n.Ctl("backup", backup).OK()
	places := map[string][]byte{"the backup": testutil.Must(os.ReadFile(backup))}
	state := testutil.Must(fsm.Restore(bytes.NewReader(places["the backup"]))).State()
	sealed := state.Certificate(shopHost).GetSealedKey()

	keys := [][]byte{openSealed(n, shopHost, sealed)}
	for _, f := range state.Files {
		if strings.HasSuffix(f.GetKey(), ".key") {
			keys = append(keys, openSealed(n, f.GetKey(), f.GetSealed()))
		}
	}
	if len(keys) != 2 || !parseKey(keys[0]).PublicKey.Equal(cert.PublicKey) {
		t.Fatalf("want the certificate's key and the account's, got %d keys", len(keys))
	}

	places["the API's answers"] = []byte(n.Ctl("cert", "list", "-o", "json").OK().Stdout + n.Ctl("audit", "-o", "json").OK().Stdout + n.Ctl("config", "dump").OK().Stdout)
	// collect stops the nodes once the sealed key is in a file, which shows that a clear one would be found.
	collect := func(pattern string) {
		for _, n := range c.Nodes {
			testutil.Eventually(t, "the sealed key in "+pattern, func() bool {
				return slices.ContainsFunc(testutil.Must(filepath.Glob(filepath.Join(n.DataDir(), pattern))), func(path string) bool {
					data, _ := os.ReadFile(path) // a snapshot may be gone by now
					return bytes.Contains(data, sealed)
				})
			})
		}
		for _, n := range c.Nodes {
			n.Kill()
			places["the output of "+n.Name] = append(places["the output of "+n.Name], n.Log()...)
			testutil.NoError(t, filepath.WalkDir(n.Dir, func(path string, entry fs.DirEntry, err error) error {
				if err == nil && !entry.IsDir() {
					places[path] = append(places[path], testutil.Must(os.ReadFile(path))...)
				}
				return err
			}))
		}
	}
	collect("raft.db")
	for _, n := range c.Nodes {
		n.Start("--snapshot-every", "4") // only now, since a snapshot cuts the log short
	}
	c.Ctl("deny", "192.0.2.1").OK()
	collect("snapshots/*/*")
	for _, key := range keys {
		scalar := testutil.Must(parseKey(key).Bytes())
		for place, data := range places {
			for _, form := range [][]byte{[]byte("PRIVATE KEY"), bytes.Split(key, []byte("\n"))[1], scalar, hex.AppendEncode(nil, scalar)} {
				if bytes.Contains(data, form) {
					t.Errorf("%s holds a private key", place)
				}
			}
		}
	}

	other := harness.NewCluster(t, ca.flags...)
	other.Secret = c.Secret
	n = ca.enable(other.Add())
	n.Start()
	for range 2 {
		ca.enable(other.AddJoiner()).Start()
	}
	other.WaitSettled()
	n.Ctl("restore", backup, "--yes").OK()
	ca.wantServed(cert, other.Nodes...)
	ca.call(n, http01)
	createApp(n, "later.test") // its order shows that the nodes have looked for what is due
	ca.waitServed("later.test", nil, other.Nodes...)
	ca.wantOrders(shopHost, "later.test")

	ca.down.Store(true)
	stranger := ca.enable(harness.NewCluster(t, ca.flags...).Add())
	stranger.Start()
	stranger.WaitReady()
	stranger.Ctl("restore", backup, "--yes").OK()
	waitCertificate(t, stranger, shopHost, func(c *ipfv1.Certificate) bool {
		return c.GetState() == "pending" && strings.Contains(c.GetProblem(), "another cluster secret")
	})
}

// openSealed decrypts with a node's key file, as the log's format describes it.
func openSealed(n *harness.Node, name string, sealed []byte) []byte {
	keys := strings.Fields(string(testutil.Must(os.ReadFile(filepath.Join(n.DataDir(), "certificates.key")))))
	aead := testutil.Must(cipher.NewGCM(testutil.Must(aes.NewCipher(testutil.Must(hex.DecodeString(keys[0]))))))
	return testutil.Must(aead.Open(nil, sealed[:aead.NonceSize()], sealed[aead.NonceSize():], []byte(name)))
}

func parseKey(text []byte) *ecdsa.PrivateKey {
	block, _ := pem.Decode(text)
	return testutil.Must(x509.ParseECPrivateKey(block.Bytes))
}

func TestHTTPSOrdersNothingElse(t *testing.T) {
	t.Parallel()
	ca, own := startCA(t, oneDay), certtest.Write(t, "own.test")
	c := harness.StartCluster(t, 3, slices.Concat(ca.flags, []string{"--proxy-cert", own.Cert, "--proxy-key", own.Key})...)
	n := c.Nodes[0]
	for _, host := range []string{"own.test", "*.wild.test", "192.0.2.1", "localhost", shopHost} {
		createApp(n, host)
	}
	time.Sleep(2 * time.Second) // a node with HTTPS would have looked twice
	if got, format := ca.requests.Load(), testutil.Must(n.Status()).GetFormat(); got != 0 || format != 1 {
		t.Fatalf("without --https-addr, the CA got %d requests and the format is %d", got, format)
	}

	ca.call(ca.enable(n), tlsALPN01)
	n.Restart()
	ca.waitServed(shopHost, nil, n)
	if _, _, err := ca.visit(n, "own.test", own.Roots); err != nil {
		t.Errorf("the operator's certificate is not served: %v", err)
	}
	for _, name := range []string{"unknown.test", "a.wild.test", "192.0.2.1", "localhost"} {
		if _, _, err := ca.visit(n, name, ca.roots); err == nil {
			t.Errorf("%s has a certificate", name)
		}
	}
	for host, state := range map[string]string{"own.test": "file", "*.wild.test": "unsupported", "192.0.2.1": "unsupported", "localhost": "unsupported"} {
		waitCertificate(t, n, host, func(c *ipfv1.Certificate) bool { return c.GetState() == state })
	}
	createApp(n, "later.test") // its order shows that the node has looked again for what is due
	ca.waitServed("later.test", nil, n)
	ca.wantOrders(shopHost, "later.test")

	// A file also wins over a certificate that is there already.
	shop := certtest.Write(t, shopHost)
	n.Restart("--proxy-cert", shop.Cert, "--proxy-key", shop.Key)
	if _, _, err := ca.visit(n, shopHost, shop.Roots); err != nil {
		t.Errorf("the operator's second certificate is not served: %v", err)
	}
}
