// Package certfile serves TLS certificates from PEM files, and reloads them
// when the files change.
package certfile

import (
	"bytes"
	"context"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"log/slog"
	"os"
	"sync/atomic"
	"time"

	"github.com/ipf-cluster/ipf/internal/format/textfile"
)

const (
	pollInterval = time.Second
	maxFileSize  = 1 << 20
)

// A Pair is a certificate chain and its key. It is safe for concurrent use.
type Pair struct {
	certPath, keyPath string
	current           atomic.Pointer[tls.Certificate]

	seen []byte // both files as last read, for Watch alone
}

// Load reads a pair. The two may be one file.
func Load(certPath, keyPath string) (*Pair, error) {
	p := &Pair{certPath: certPath, keyPath: keyPath}
	if _, err := p.reload(); err != nil {
		return nil, err
	}
	return p, nil
}

// Watch reloads the pair as its files change, until ctx ends. While they are
// unreadable or do not match, as in the middle of a renewal, the old pair stays.
// It compares content, so it also notices renames and swapped links.
func (p *Pair) Watch(ctx context.Context, log *slog.Logger) {
	var lastError string
	for {
		select {
		case <-time.After(pollInterval):
		case <-ctx.Done():
			return
		}
		switch changed, err := p.reload(); {
		case err != nil && err.Error() != lastError:
			lastError = err.Error()
			log.Warn("keeping the old certificate", "error", err)
		case changed:
			lastError = ""
			log.Info("certificate reloaded", "file", p.certPath, "expires", p.current.Load().Leaf.NotAfter)
		}
	}
}

func (p *Pair) reload() (changed bool, err error) {
	cert, err := readPEM(p.certPath)
	if err != nil {
		return false, err
	}
	key, err := readPEM(p.keyPath)
	if err != nil {
		return false, err
	}
	both := bytes.Join([][]byte{cert, key}, nil)
	if p.current.Load() != nil && bytes.Equal(both, p.seen) {
		return false, nil
	}
	pair, err := tls.X509KeyPair(cert, key)
	if err != nil {
		return false, fmt.Errorf("%s with %s: %w", p.certPath, p.keyPath, err)
	}
	p.seen = both
	p.current.Store(&pair)
	return true, nil
}

func readPEM(path string) ([]byte, error) {
	if info, err := os.Stat(path); err == nil && (info.Size() > maxFileSize || !info.Mode().IsRegular()) {
		return nil, fmt.Errorf("%s is not a file of at most 1 MiB", path)
	}
	raw, err := os.ReadFile(path)
	if err != nil {
		return nil, err
	}
	text, err := textfile.Decode(raw)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return []byte(text), nil
}

// ServerConfig serves what [Choose] returns.
func ServerConfig(pairs ...*Pair) *tls.Config {
	return &tls.Config{
		MinVersion:     tls.VersionTLS12,
		GetCertificate: func(hello *tls.ClientHelloInfo) (*tls.Certificate, error) { return Choose(pairs, hello), nil },
	}
}

// Choose returns the first of pairs that suits the client, else the first.
func Choose(pairs []*Pair, hello *tls.ClientHelloInfo) *tls.Certificate {
	for _, p := range pairs {
		if cert := p.current.Load(); hello.SupportsCertificate(cert) == nil {
			return cert
		}
	}
	return pairs[0].current.Load()
}

// Leaf returns the pair's own certificate, as last loaded.
func (p *Pair) Leaf() *x509.Certificate { return p.current.Load().Leaf }

// LoadRoots reads the certificates of one or more authorities.
func LoadRoots(path string) (*x509.CertPool, error) {
	text, err := readPEM(path)
	if err != nil {
		return nil, err
	}
	pool := x509.NewCertPool()
	if !pool.AppendCertsFromPEM(text) {
		return nil, fmt.Errorf("%s holds no certificate in PEM form", path)
	}
	return pool, nil
}
