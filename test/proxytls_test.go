package test

import (
	"crypto/tls"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"testing"

	"github.com/ipf-cluster/ipf/internal/format/certfile/certtest"
	"github.com/ipf-cluster/ipf/test/harness"
)

func TestProxyServesHTTP2AndRenewedCertificates(t *testing.T) {
	t.Parallel()
	backend := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		_, _ = io.WriteString(w, r.Header.Get("X-Forwarded-Proto"))
	}))
	t.Cleanup(backend.Close)
	shop, blog := certtest.Write(t, "shop.example"), certtest.Write(t, "blog.example")
	n := harness.StartNode(t, "--upstream", backend.URL,
		"--proxy-cert", shop.Cert, "--proxy-key", shop.Key, "--proxy-cert", blog.Cert, "--proxy-key", blog.Key)

	// visit makes a new connection, which trusts that one certificate.
	visit := func(name string, cert certtest.Files) error {
		client := http.Client{Timeout: harness.Patience, Transport: &http.Transport{
			TLSClientConfig: &tls.Config{ServerName: name, RootCAs: cert.Roots}, ForceAttemptHTTP2: true, DisableKeepAlives: true,
		}}
		res, err := client.Get("https://" + n.Addr(harness.Proxy))
		if err != nil {
			return err
		}
		defer res.Body.Close()
		if body, err := io.ReadAll(res.Body); err != nil || res.ProtoMajor != 2 || string(body) != "https" {
			return fmt.Errorf("got %s %s %q, want HTTP/2.0 and https", res.Proto, res.Status, body)
		}
		return nil
	}
	if err := visit("shop.example", shop); err != nil {
		t.Fatal(err)
	}

	renewed := certtest.Write(t, "shop.example")
	if err := os.Rename(renewed.Cert, shop.Cert); err != nil {
		t.Fatal(err)
	}
	n.WaitLog("keeping the old certificate")
	if err := visit("shop.example", shop); err != nil {
		t.Errorf("in the middle of the renewal: %v", err)
	}
	if err := os.Rename(renewed.Key, shop.Key); err != nil {
		t.Fatal(err)
	}
	harness.Eventually(t, "the renewed certificate", func() error { return visit("shop.example", renewed) })
	if err := visit("blog.example", blog); err != nil {
		t.Errorf("the other certificate: %v", err)
	}
}
