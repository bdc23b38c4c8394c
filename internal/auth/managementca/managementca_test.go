package managementca

import (
	"crypto/sha256"
	"crypto/x509"
	"errors"
	"fmt"
	"testing"
	"testing/synctest"
	"time"
)

func mustNew(t *testing.T, secret string) (*CA, *x509.CertPool) {
	t.Helper()
	ca, err := New(secret)
	if err != nil {
		t.Fatal(err)
	}
	roots := x509.NewCertPool()
	roots.AppendCertsFromPEM(ca.PEM())
	return ca, roots
}

// Operators have copies of the CA, and nodes of several versions must print the same.
func TestTheCAOfASecretNeverChanges(t *testing.T) {
	const want = "9ffccac5a7319f2052b8d44b655c0f3bc88e3516d79a7bb2487f2381dadec415"
	ca, _ := mustNew(t, "0123456789abcdef")
	if got := fmt.Sprintf("%x", sha256.Sum256(ca.PEM())); got != want {
		t.Errorf("the CA has the hash %s, want %s", got, want)
	}
}

func TestWhatACertificateIsGoodFor(t *testing.T) {
	ca, _ := mustNew(t, "0123456789abcdef")
	_, same := mustNew(t, "0123456789abcdef")
	_, other := mustNew(t, "0123456789abcdeg")
	cert, err := ca.ServerConfig([]string{"node1", "*.example.com", "192.0.2.1", "2001:db8::1"}).GetCertificate(nil)
	if err != nil {
		t.Fatal(err)
	}
	for host, want := range map[string]bool{"node1": true, "a.example.com": true, "192.0.2.1": true, "2001:db8::1": true, "node2": false, "192.0.2.2": false} {
		if _, err := cert.Leaf.Verify(x509.VerifyOptions{Roots: same, DNSName: host}); (err == nil) != want {
			t.Errorf("for %s: got %v, want valid: %t", host, err, want)
		}
	}
	if _, err := cert.Leaf.Verify(x509.VerifyOptions{Roots: other}); !errors.As(err, new(x509.UnknownAuthorityError)) {
		t.Errorf("under another secret: got %v, want an unknown authority", err)
	}
	if _, err := cert.Leaf.Verify(x509.VerifyOptions{Roots: same, KeyUsages: []x509.ExtKeyUsage{x509.ExtKeyUsageClientAuth}}); err == nil {
		t.Error("it passes as a client's certificate")
	}
}

func TestRenewal(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const day = 24 * time.Hour
		ca, roots := mustNew(t, "0123456789abcdef")
		config, serials := ca.ServerConfig([]string{"node1"}), map[string]bool{}
		for range 365 {
			time.Sleep(day)
			cert, err := config.GetCertificate(nil)
			if err != nil {
				t.Fatal(err)
			}
			serials[cert.Leaf.SerialNumber.String()] = true
			for _, skew := range []time.Duration{-backdate, 30 * day} {
				if _, err := cert.Leaf.Verify(x509.VerifyOptions{Roots: roots, CurrentTime: time.Now().Add(skew)}); err != nil {
					t.Fatalf("with a client's clock off by %s: %v", skew, err)
				}
			}
			if !isDue(cert.Leaf, time.Now().Add(-40*day)) {
				t.Fatal("it would be kept after the clock is set back")
			}
		}
		if len(serials) != 13 {
			t.Errorf("made %d certificates in a year, want 13", len(serials))
		}
	})
}
