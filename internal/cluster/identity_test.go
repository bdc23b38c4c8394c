package cluster

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"testing"

	"github.com/ipf-cluster/ipf/internal/auth/managementca"
)

// With one secret, and even with the right name, neither authority vouches for the other's certificates.
func TestManagementAndNodeCertificatesStayApart(t *testing.T) {
	const secret = "0123456789abcdef"
	id, err := newIdentity(secret, "a")
	if err != nil {
		t.Fatal(err)
	}
	ca, err := managementca.New(secret)
	if err != nil {
		t.Fatal(err)
	}
	management, err := ca.ServerConfig([]string{serverName("a")}).GetCertificate(nil)
	if err != nil {
		t.Fatal(err)
	}
	managementRoots := x509.NewCertPool()
	managementRoots.AppendCertsFromPEM(ca.PEM())

	verify := func(cert *tls.Certificate, roots *x509.CertPool) error {
		leaf, err := x509.ParseCertificate(cert.Certificate[0])
		if err == nil {
			_, err = leaf.Verify(x509.VerifyOptions{Roots: roots, DNSName: serverName("a")})
		}
		return err
	}
	if err := errors.Join(verify(management, managementRoots), verify(&id.certificate, id.authority)); err != nil {
		t.Fatal(err)
	}
	if err := verify(management, id.authority); !errors.As(err, new(x509.UnknownAuthorityError)) {
		t.Errorf("a management certificate as a node's: got %v", err)
	}
	if err := verify(&id.certificate, managementRoots); !errors.As(err, new(x509.UnknownAuthorityError)) {
		t.Errorf("a node's certificate for management: got %v", err)
	}
}
