package proxy

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"maps"
	"net"
	"slices"
	"strings"
	"sync"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/ipf-cluster/ipf/internal/policy"
	"github.com/ipf-cluster/ipf/internal/util/netaddr"
)

// maxTransports is how many different [transportKey] values keep their connections.
const maxTransports = 1024

var errNoSockets = errors.New("the node has as many connections to upstreams as its limit on open files allows")

// A transportKey is all that decides how a connection is made, apart from its address.
// Each has its own transport, so that no request gets a connection that was checked less
// than it asks for.
type transportKey struct {
	h2c            bool
	ca, serverName string
	skipVerify     bool
}

func keyFor(upstream string, t *policy.Transport) transportKey {
	if !strings.HasPrefix(upstream, "https://") {
		return transportKey{h2c: netaddr.IsH2C(upstream)}
	}
	return transportKey{ca: t.CA, serverName: t.ServerName, skipVerify: t.Verify == policy.VerifyOff}
}

func (k transportKey) tlsConfig() *tls.Config {
	config := &tls.Config{MinVersion: tls.VersionTLS12, ServerName: k.serverName, InsecureSkipVerify: k.skipVerify}
	if k.ca != "" {
		config.RootCAs = x509.NewCertPool()
		config.RootCAs.AppendCertsFromPEM([]byte(k.ca)) // if none can be read, nothing is trusted
	}
	return config
}

// upstreams holds the transports, which share one limit on sockets.
type upstreams struct {
	timeout  time.Duration
	maxConns int
	dialer   net.Dialer
	sockets  *semaphore.Weighted
	direct   *pool

	mu         sync.RWMutex
	transports map[transportKey]*transport
}

func newUpstreams(timeout time.Duration, maxConns int) *upstreams {
	u := &upstreams{
		timeout: timeout, maxConns: maxConns, dialer: net.Dialer{Timeout: min(connectTimeout, timeout)},
		sockets: semaphore.NewWeighted(int64(maxConns)), transports: map[transportKey]*transport{},
	}
	u.direct = &pool{upstreams: u, idle: map[string][]*upstreamConn{}}
	return u
}

// maxIdle is how many idle connections one transport may keep.
func (u *upstreams) maxIdle() int { return min(maxIdleUpstreamConns, u.maxConns/10+1) }

// transport returns the transport for a key. At the limit, a new one displaces any other,
// whose requests in flight go on.
func (u *upstreams) transport(key transportKey) *transport {
	u.mu.RLock()
	t := u.transports[key]
	u.mu.RUnlock()
	if t != nil {
		return t
	}
	u.mu.Lock()
	defer u.mu.Unlock()
	if u.transports[key] == nil {
		for other, t := range u.transports {
			if len(u.transports) < maxTransports {
				break
			}
			delete(u.transports, other)
			go t.pooled.CloseIdleConnections() // closing TLS may wait for the upstream
		}
		u.transports[key] = u.newTransport(key)
	}
	return u.transports[key]
}

func (u *upstreams) closeIdle() {
	u.direct.closeIdle(0)
	u.mu.RLock()
	all := slices.Collect(maps.Values(u.transports))
	u.mu.RUnlock()
	for _, t := range all {
		t.pooled.CloseIdleConnections()
	}
}

func (u *upstreams) dial(ctx context.Context, network, addr string) (net.Conn, error) {
	if !u.sockets.TryAcquire(1) {
		u.closeIdle() // each transport bounds only its own idle connections
		if !u.sockets.TryAcquire(1) {
			return nil, errNoSockets
		}
	}
	release := sync.OnceFunc(func() { u.sockets.Release(1) })
	c, err := u.dialer.DialContext(ctx, network, addr)
	if err != nil {
		release()
		return nil, err
	}
	// ResponseHeaderTimeout starts only after the request is written, so writes need their own.
	return &timeoutConn{c, u.timeout, release}, nil
}
