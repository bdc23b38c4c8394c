// Package managementca is the authority for the certificates that nodes make for
// their management listeners. It follows from the cluster secret, so every node
// has the same one and none stores it.
//
// Its key is not that of the authority which admits nodes to the cluster, so neither
// kind of certificate passes for the other. It is on P-256, since browsers refuse Ed25519.
package managementca

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/hkdf"
	"crypto/rand"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"fmt"
	"math/big"
	"net/netip"
	"strings"
	"sync"
	"time"
)

const (
	// lifetime is within what every browser accepts.
	lifetime   = 90 * 24 * time.Hour
	renewAfter = 30 * 24 * time.Hour
	// backdate is how far a client's clock may be behind the node's.
	backdate = 24 * time.Hour
)

const namePrefix = "ipf management CA "

// A CA signs management certificates.
type CA struct {
	cert *x509.Certificate
	key  *ecdsa.PrivateKey
}

// New derives a cluster's authority. Operators keep copies of its certificate, so
// the result for a secret must never change.
func New(secret string) (*CA, error) {
	scalar, err := hkdf.Key(sha256.New, []byte(secret), nil, "ipf management ca 1", 32)
	if err != nil {
		return nil, err
	}
	scalar[0] &= 0x7f // below the order of the curve
	key, err := ecdsa.ParseRawPrivateKey(elliptic.P256(), scalar)
	if err != nil {
		return nil, err
	}
	public, err := key.PublicKey.Bytes()
	if err != nil {
		return nil, err
	}
	id := sha256.Sum256(public)
	template := &x509.Certificate{
		// A browser that trusts two clusters must be able to tell them apart.
		Subject:      pkix.Name{CommonName: fmt.Sprintf("%s%x", namePrefix, id[:4])},
		SerialNumber: new(big.Int).SetBytes(id[:16]), SubjectKeyId: id[:20],
		NotBefore: time.Date(2000, 1, 1, 0, 0, 0, 0, time.UTC), NotAfter: time.Date(9999, 12, 31, 0, 0, 0, 0, time.UTC),
		IsCA: true, BasicConstraintsValid: true, MaxPathLenZero: true,
		KeyUsage: x509.KeyUsageCertSign, ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth},
	}
	// Without a source of randomness, the signature is the deterministic one of RFC 6979.
	der, err := x509.CreateCertificate(nil, template, template, key.Public(), key)
	if err != nil {
		return nil, err
	}
	cert, err := x509.ParseCertificate(der)
	return &CA{cert: cert, key: key}, err
}

// PEM returns the certificate that clients must trust. It holds no secret.
func (ca *CA) PEM() []byte {
	return pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: ca.cert.Raw})
}

// IsNamedBy reports whether cert claims to come from some cluster's authority. That
// proves nothing, and is only for choosing an error message.
func IsNamedBy(cert *x509.Certificate) bool {
	return strings.HasPrefix(cert.Issuer.CommonName, namePrefix)
}

// ServerConfig serves a certificate for hosts, which are DNS names and IP addresses.
// It makes a new one whenever that is due, also after the clock has been set back.
func (ca *CA) ServerConfig(hosts []string) *tls.Config {
	var (
		mu      sync.Mutex
		current *tls.Certificate
	)
	return &tls.Config{
		MinVersion: tls.VersionTLS12,
		GetCertificate: func(*tls.ClientHelloInfo) (_ *tls.Certificate, err error) {
			mu.Lock()
			defer mu.Unlock()
			if now := time.Now(); current == nil || isDue(current.Leaf, now) {
				current, err = ca.issue(hosts, now)
			}
			return current, err
		},
	}
}

func isDue(cert *x509.Certificate, now time.Time) bool {
	return now.Before(cert.NotBefore) || now.After(cert.NotBefore.Add(renewAfter))
}

func (ca *CA) issue(hosts []string, now time.Time) (*tls.Certificate, error) {
	template := &x509.Certificate{
		Subject:   pkix.Name{CommonName: "ipf node"},
		NotBefore: now.Add(-backdate), NotAfter: now.Add(lifetime - backdate),
		BasicConstraintsValid: true,
		KeyUsage:              x509.KeyUsageDigitalSignature, ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth},
	}
	for _, host := range hosts {
		if addr, err := netip.ParseAddr(host); err == nil {
			template.IPAddresses = append(template.IPAddresses, addr.AsSlice())
		} else {
			template.DNSNames = append(template.DNSNames, host)
		}
	}
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return nil, err
	}
	der, err := x509.CreateCertificate(rand.Reader, template, ca.cert, key.Public(), ca.key)
	if err != nil {
		return nil, err
	}
	leaf, err := x509.ParseCertificate(der)
	if err != nil {
		return nil, err
	}
	return &tls.Certificate{Certificate: [][]byte{der}, PrivateKey: key, Leaf: leaf}, nil
}
