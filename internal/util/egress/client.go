package egress

import (
	"bytes"
	"context"
	"errors"
	"maps"
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"syscall"
	"time"

	"github.com/ipf-cluster/ipf/internal/version"
)

const (
	connectTimeout = 30 * time.Second // to dial, and again for TLS
	maxHeaderBytes = 64 << 10
)

// A Client makes requests to targets. It is safe for concurrent use. Its errors may hold
// secrets: see [Target.RedactError].
type Client struct {
	guard     func(netip.Addr) error
	transport *http.Transport
}

// NewClient returns a client that connects only to the addresses that guard accepts.
// Outside tests that is [CheckAddr].
func NewClient(guard func(netip.Addr) error) *Client {
	c := &Client{guard: guard}
	c.transport = &http.Transport{
		Proxy:                  c.proxy,
		DialContext:            (&net.Dialer{Timeout: connectTimeout, Control: c.control}).DialContext,
		TLSHandshakeTimeout:    connectTimeout,
		MaxResponseHeaderBytes: maxHeaderBytes,
		DisableKeepAlives:      true,
		ForceAttemptHTTP2:      true,
	}
	return c
}

// control checks every address just before it is dialled, whichever name or redirect
// led to it.
func (c *Client) control(_, address string, _ syscall.RawConn) error {
	target, err := netip.ParseAddrPort(address)
	if err != nil {
		return err
	}
	return c.guard(target.Addr())
}

// proxy follows HTTP_PROXY, HTTPS_PROXY and NO_PROXY. The dialer then sees only
// the proxy, so the target is checked here. A name that only the proxy can
// resolve is left to it.
func (c *Client) proxy(req *http.Request) (*url.URL, error) {
	proxy, err := http.ProxyFromEnvironment(req)
	if proxy == nil || err != nil {
		return nil, err
	}
	addrs, _ := net.DefaultResolver.LookupNetIP(req.Context(), "ip", req.URL.Hostname())
	for _, addr := range addrs {
		if err := c.guard(addr); err != nil {
			return nil, err
		}
	}
	return proxy, nil
}

// Get follows the redirects that are safe.
func (c *Client) Get(ctx context.Context, t Target, header http.Header) (*http.Response, error) {
	req, err := t.request(ctx, http.MethodGet, header, nil)
	if err != nil {
		return nil, err
	}
	authName, _ := splitHeader(t.AuthHeader)
	client := &http.Client{Transport: c.transport, CheckRedirect: func(next *http.Request, via []*http.Request) error {
		return checkRedirect(next, via, authName)
	}}
	resp, err := client.Do(req)
	return resp, Cause(ctx, err)
}

// Post follows no redirect, which would drop the body or hand it to another server.
func (c *Client) Post(ctx context.Context, t Target, header http.Header, body []byte) (*http.Response, error) {
	req, err := t.request(ctx, http.MethodPost, header, body)
	if err != nil {
		return nil, err
	}
	resp, err := c.transport.RoundTrip(req)
	return resp, Cause(ctx, err)
}

func (t Target) request(ctx context.Context, method string, header http.Header, body []byte) (*http.Request, error) {
	req, err := http.NewRequestWithContext(ctx, method, t.URL, bytes.NewReader(body))
	if err != nil {
		return nil, Cause(ctx, err)
	}
	maps.Copy(req.Header, header)
	req.Header.Set("User-Agent", "ipf/"+version.String())
	if user := req.URL.User; user != nil { // as a header, so that checkRedirect strips it too
		password, _ := user.Password()
		req.SetBasicAuth(user.Username(), password)
		req.URL.User = nil
	}
	if name, value := splitHeader(t.AuthHeader); name != "" {
		req.Header.Set(name, value)
	}
	return req, nil
}

// Cause returns the cause of a failed request, without the URL, or nil if err is.
func Cause(ctx context.Context, err error) error {
	if err != nil && ctx.Err() != nil {
		return context.Cause(ctx)
	}
	if e, ok := errors.AsType[*url.Error](err); ok {
		return e.Err
	}
	return err
}
