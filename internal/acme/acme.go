// Package acme gets certificates for the applications' hosts, and serves them.
//
// Every node with HTTPS looks for hosts that are due, and the one that gets a host's lock orders
// for it (order.go). certmagic talks to the CA, and keeps its account and challenges in the log
// (storage.go), so that any node can answer them. A certificate and its key go into the log as
// one command. Whatever is secret is sealed first (keys.go).
package acme

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/mholt/acmez/v3"
	"github.com/mholt/acmez/v3/acme"

	"github.com/ipf-cluster/ipf/internal/acme/coverage"
	"github.com/ipf-cluster/ipf/internal/format/certfile"
	"github.com/ipf-cluster/ipf/internal/fsm"
	"github.com/ipf-cluster/ipf/internal/util/netaddr"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

// LetsEncrypt is the default directory.
const LetsEncrypt = "https://acme-v02.api.letsencrypt.org/directory"

// A Node is a member of the cluster.
type Node interface {
	ID() string
	// State is nil until the node holds one.
	State() *fsm.State
	Sync(context.Context) error
	Propose(context.Context, *ipfv1.Command) (*ipfv1.Result, error)
	Status(context.Context) *ipfv1.GetClusterStatusResponse
}

// Config is what a [Manager] needs.
type Config struct {
	Directory string         // the CA's
	Roots     *x509.CertPool // for its TLS; nil for the system's
	Email     string         // if set, it replaces the cluster's setting
	// Files are the operator's certificates. No order is made for a host that one is for.
	Files []*certfile.Pair
	// NoPlainHTTP is set if the node has no listener for HTTP-01 challenges.
	NoPlainHTTP bool

	Secret  string // the cluster's, or ""
	KeyFile string
	Log     *slog.Logger
}

// A Manager is safe for concurrent use. It serves what the node's state holds; call
// [Manager.Run] to order the rest.
type Manager struct {
	cfg     Config
	node    Node
	keys    keyRing
	started time.Time

	// These hold what has been opened, by host, for as long as its record is the state's.
	certificates cache[ipfv1.StoredCertificate, tls.Certificate]
	challenges   cache[ipfv1.StoredFile, challenge]
}

// New reads the key file, or writes it.
func New(node Node, cfg Config) (*Manager, error) {
	keys, err := loadKeyRing(cfg.KeyFile, cfg.Secret)
	if err != nil {
		return nil, fmt.Errorf("the keys for certificates: %w", err)
	}
	return &Manager{cfg: cfg, node: node, keys: keys, started: time.Now()}, nil
}

// TLSConfig serves each host its certificate, and answers TLS-ALPN-01 challenges.
func (m *Manager) TLSConfig() *tls.Config {
	return &tls.Config{MinVersion: tls.VersionTLS12, NextProtos: []string{acmez.ACMETLS1Protocol}, GetCertificate: m.getCertificate}
}

var errNoCertificate = errors.New("there is no certificate for that name")

func (m *Manager) getCertificate(hello *tls.ClientHelloInfo) (*tls.Certificate, error) {
	host := netaddr.CanonicalHost(hello.ServerName)
	if slices.Contains(hello.SupportedProtos, acmez.ACMETLS1Protocol) {
		if c := m.challenge(host); c != nil && c.certificate != nil {
			return c.certificate, nil
		}
		return nil, errors.New("there is no challenge for that name")
	}
	if m.File(host) == nil {
		if cert := m.certificate(host); cert != nil {
			return cert, nil
		}
	}
	if len(m.cfg.Files) == 0 {
		return nil, fmt.Errorf("%w: %.255q", errNoCertificate, hello.ServerName)
	}
	return certfile.Choose(m.cfg.Files, hello), nil
}

// File returns the operator's certificate for a host, or nil. m may be nil.
func (m *Manager) File(host string) *x509.Certificate {
	if m == nil {
		return nil
	}
	for _, pair := range m.cfg.Files {
		if leaf := pair.Leaf(); leaf.VerifyHostname(host) == nil {
			return leaf
		}
	}
	return nil
}

// List is [coverage.List] as this node sees it. m may be nil.
func (m *Manager) List(state *fsm.State) []*ipfv1.Certificate {
	all := coverage.List(state, m.File, time.Now())
	for _, c := range all {
		if m != nil && c.GetState() == coverage.Valid && m.certificate(c.GetHost()) == nil {
			problem := "this node cannot serve it, since its private key was encrypted under another cluster secret or certificates.key; a new one is ordered"
			c.State, c.ExpiresAt, c.Problem = coverage.Pending, nil, strings.TrimSuffix(problem+": "+c.GetProblem(), ": ")
		}
	}
	return all
}

// Serves reports whether there is a certificate for a request's host.
func (m *Manager) Serves(host string) bool {
	host = netaddr.CanonicalHost(host)
	return m.certificate(host) != nil || m.File(host) != nil
}

// certificate returns nil if the host has none, or this node cannot open its key.
func (m *Manager) certificate(host string) *tls.Certificate {
	state := m.node.State()
	if state == nil {
		return nil
	}
	return m.certificates.get(host, state.Certificate(host), func(stored *ipfv1.StoredCertificate) *tls.Certificate {
		key, _ := m.keys.open(host, stored.GetSealedKey())
		cert, err := tls.X509KeyPair(stored.GetChain(), key)
		if err != nil {
			return nil
		}
		return &cert
	})
}

// A challenge is what the CA is about to ask for.
type challenge struct {
	path, answer string           // for HTTP-01
	certificate  *tls.Certificate // for TLS-ALPN-01
}

// AnswerChallenge returns the body for a request, if that is a CA's HTTP-01 challenge.
func (m *Manager) AnswerChallenge(host, target string) (string, bool) {
	if !strings.HasPrefix(target, "/.well-known/acme-challenge/") {
		return "", false
	}
	if c := m.challenge(netaddr.CanonicalHost(host)); c != nil && c.path == target {
		return c.answer, true
	}
	return "", false
}

func (m *Manager) challenge(host string) *challenge {
	state := m.node.State()
	if state == nil {
		return nil
	}
	return m.challenges.get(host, state.File(challengeFile(host)), func(f *ipfv1.StoredFile) *challenge {
		var c acme.Challenge
		if data, _ := m.keys.open(f.GetKey(), f.GetSealed()); json.Unmarshal(data, &c) != nil {
			return nil
		}
		if c.Type == acme.ChallengeTypeHTTP01 {
			return &challenge{path: c.HTTP01ResourcePath(), answer: c.KeyAuthorization}
		}
		cert, _ := acmez.TLSALPN01ChallengeCert(c) // without it the order fails, and says so
		return &challenge{certificate: cert}
	})
}

// A cache holds what was made from each host's record. A host with no record takes no room.
type cache[Record, Value any] struct{ entries sync.Map }

type cached[Record, Value any] struct {
	record *Record
	value  *Value
}

func (c *cache[Record, Value]) get(host string, record *Record, open func(*Record) *Value) *Value {
	if record == nil {
		return nil
	}
	if entry, ok := c.entries.Load(host); ok && entry.(cached[Record, Value]).record == record {
		return entry.(cached[Record, Value]).value
	}
	value := open(record)
	c.entries.Store(strings.Clone(host), cached[Record, Value]{record, value})
	return value
}

// keep forgets the hosts that are not among those given.
func (c *cache[Record, Value]) keep(hosts map[string]string) {
	for host := range c.entries.Range {
		if hosts[host.(string)] == "" {
			c.entries.Delete(host)
		}
	}
}
