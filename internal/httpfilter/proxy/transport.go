package proxy

import (
	"bytes"
	"context"
	"crypto/tls"
	"net"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/ipf-cluster/ipf/internal/util/netaddr"
)

// Limits on connections to upstreams.
const (
	connectTimeout         = 10 * time.Second // for TCP, and again for TLS
	upstreamIdleTimeout    = 90 * time.Second
	maxIdlePerUpstream     = 1024
	maxIdleUpstreamConns   = 4096
	maxResponseHeaderBytes = 256 << 10
)

// A transport holds the connections for one [transportKey]. It sends a URL's Opaque as
// the request target, byte for byte.
type transport struct {
	pooled *http.Transport
	// oneShot is for an Opaque that starts with "//". net/http puts the scheme
	// before that, so these connections take it off again. It is nil for h2c.
	oneShot *http.Transport
}

func (u *upstreams) newTransport(key transportKey) *transport {
	pooled := &http.Transport{
		DialContext:            u.dial,
		TLSClientConfig:        key.tlsConfig(),
		TLSHandshakeTimeout:    u.dialer.Timeout,
		ResponseHeaderTimeout:  u.timeout,
		ExpectContinueTimeout:  time.Second,
		IdleConnTimeout:        upstreamIdleTimeout,
		MaxIdleConns:           u.maxIdle(),
		MaxIdleConnsPerHost:    maxIdlePerUpstream,
		MaxResponseHeaderBytes: maxResponseHeaderBytes,
		DisableCompression:     true,
	}
	if key.h2c {
		pooled.Protocols = new(http.Protocols)
		pooled.Protocols.SetUnencryptedHTTP2(true)
		return &transport{pooled: pooled}
	}

	oneShot := pooled.Clone()
	oneShot.DisableKeepAlives = true
	oneShot.DialContext = func(ctx context.Context, network, addr string) (net.Conn, error) {
		c, err := pooled.DialContext(ctx, network, addr)
		if err != nil {
			return nil, err
		}
		return &schemelessConn{Conn: c}, nil
	}
	oneShot.DialTLSContext = func(ctx context.Context, network, addr string) (net.Conn, error) {
		c, err := pooled.DialContext(ctx, network, addr)
		if err != nil {
			return nil, err
		}
		config := pooled.TLSClientConfig.Clone()
		if config.ServerName == "" {
			config.ServerName, _, _ = net.SplitHostPort(addr) // it has just been dialled
		}
		secure := tls.Client(c, config)
		ctx, cancel := context.WithTimeout(ctx, pooled.TLSHandshakeTimeout)
		defer cancel()
		if err := secure.HandshakeContext(ctx); err != nil {
			_ = c.Close()
			return nil, err
		}
		return &schemelessConn{Conn: secure}, nil
	}
	return &transport{pooled: pooled, oneShot: oneShot}
}

func (t *transport) RoundTrip(r *http.Request) (*http.Response, error) {
	switch {
	case !strings.HasPrefix(r.URL.Opaque, "//"):
		return t.pooled.RoundTrip(r)
	case t.oneShot != nil:
		return t.oneShot.RoundTrip(r)
	}
	// HTTP/2 takes the scheme and the host off the front, so the host must be there.
	r = r.Clone(r.Context())
	r.URL.Opaque = "//" + r.Host + r.URL.Opaque
	return t.pooled.RoundTrip(r)
}

// A schemelessConn turns "GET http://x" into "GET //x" in its first write,
// which starts with a whole request line.
type schemelessConn struct {
	net.Conn
	written bool
}

func (c *schemelessConn) Write(p []byte) (int, error) {
	if c.written {
		return c.Conn.Write(p)
	}
	c.written = true
	method, rest, _ := bytes.Cut(p, []byte(" "))
	_, rest, _ = bytes.Cut(rest, []byte(":"))
	if _, err := c.Conn.Write(slices.Concat(method, []byte(" "), rest)); err != nil {
		return 0, err
	}
	return len(p), nil
}

// upstreamURL returns a URL that a [transport] requests with exactly this target.
func upstreamURL(upstream, target string) *url.URL {
	scheme, host, _ := strings.Cut(upstream, "://")
	if netaddr.IsH2C(upstream) {
		scheme = "http"
	}
	if strings.HasPrefix(target, "//") {
		// Such an Opaque needs a connection of its own, so try to do without.
		if u, err := url.ParseRequestURI(target); err == nil && u.RequestURI() == target {
			u.Scheme, u.Host = scheme, host
			return u
		}
	}
	return &url.URL{Scheme: scheme, Host: host, Opaque: target}
}
