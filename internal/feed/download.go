package feed

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/ipf-cluster/ipf/internal/version"
)

// Timeout is the longest that one download may take.
const Timeout = 10 * time.Minute

const (
	stallTimeout    = 30 * time.Second // without a byte from the publisher
	maxRedirects    = 5
	maxHeaderBytes  = 64 << 10
	maxValidatorLen = 256 // a longer ETag is not kept
	maxRetryAfter   = 24 * time.Hour
)

// validators are the ETag and Last-Modified for a conditional request.
type validators struct{ etag, lastModified string }

// A request is what to download, and how.
type request struct {
	url        string
	authHeader string
	validators validators
}

// errNotModified is a 304 in response to a conditional request.
var errNotModified = errors.New("not modified")

// errRedirect is a redirect that is not followed.
var errRedirect = errors.New("refused a redirect")

// A statusError is a response with an unexpected HTTP status.
type statusError struct {
	code       int
	retryAfter time.Duration
}

func (e *statusError) Error() string {
	return strings.TrimSpace(fmt.Sprintf("the server answered %d %s", e.code, http.StatusText(e.code)))
}

// A downloader is safe for concurrent use.
type downloader struct {
	stall     time.Duration
	guard     func(netip.Addr) error
	transport *http.Transport
}

func newDownloader() *downloader {
	d := &downloader{stall: stallTimeout, guard: checkAddr}
	d.transport = &http.Transport{
		Proxy:                  d.proxy,
		DialContext:            (&net.Dialer{Timeout: stallTimeout, Control: d.control}).DialContext,
		TLSHandshakeTimeout:    stallTimeout,
		MaxResponseHeaderBytes: maxHeaderBytes,
		DisableKeepAlives:      true,
		ForceAttemptHTTP2:      true,
	}
	return d
}

// control checks every address just before it is dialled, whichever name or redirect
// led to it.
func (d *downloader) control(_, address string, _ syscall.RawConn) error {
	target, err := netip.ParseAddrPort(address)
	if err != nil {
		return err
	}
	return d.guard(target.Addr())
}

// proxy follows HTTP_PROXY, HTTPS_PROXY and NO_PROXY. The dialer then sees only
// the proxy, so the target is checked here. A name that only the proxy can
// resolve is left to it.
func (d *downloader) proxy(req *http.Request) (*url.URL, error) {
	proxy, err := http.ProxyFromEnvironment(req)
	if proxy == nil || err != nil {
		return nil, err
	}
	addrs, _ := net.DefaultResolver.LookupNetIP(req.Context(), "ip", req.URL.Hostname())
	for _, addr := range addrs {
		if err := d.guard(addr); err != nil {
			return nil, err
		}
	}
	return proxy, nil
}

// download passes the body of a 200 to read, and returns its validators.
func (d *downloader) download(ctx context.Context, r request, read func(*body) error) (validators, error) {
	ctx, cancel := context.WithTimeoutCause(ctx, Timeout, fmt.Errorf("the download took more than %s", Timeout))
	defer cancel()
	ctx, abort := context.WithCancelCause(ctx)
	defer abort(nil)
	watchdog := time.AfterFunc(d.stall, func() { abort(fmt.Errorf("the server sent nothing for %s", d.stall)) })
	defer watchdog.Stop()

	resp, err := d.get(ctx, r)
	if err != nil {
		return validators{}, causeOf(ctx, err)
	}
	defer resp.Body.Close()
	watchdog.Stop()
	switch {
	case resp.StatusCode == http.StatusNotModified && r.validators != (validators{}):
		return r.validators, errNotModified
	case resp.StatusCode != http.StatusOK:
		return validators{}, &statusError{resp.StatusCode, parseRetryAfter(resp.Header, time.Now())}
	}

	b := &body{resp: resp, watchdog: watchdog, stall: d.stall}
	if err = read(b); b.err != nil { // a read error explains any parse error
		err = fmt.Errorf("the download was cut off after %d bytes: %w", b.size, causeOf(ctx, b.err))
	}
	return validators{validator(resp.Header.Get("ETag")), validator(resp.Header.Get("Last-Modified"))}, err
}

func (d *downloader) get(ctx context.Context, r request) (*http.Response, error) {
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, r.url, nil)
	if err != nil {
		return nil, err
	}
	req.Header.Set("User-Agent", "ipf/"+version.String())
	if r.validators.etag != "" {
		req.Header.Set("If-None-Match", r.validators.etag)
	}
	if r.validators.lastModified != "" {
		req.Header.Set("If-Modified-Since", r.validators.lastModified)
	}
	if user := req.URL.User; user != nil { // as a header, so that checkRedirect strips it too
		password, _ := user.Password()
		req.SetBasicAuth(user.Username(), password)
		req.URL.User = nil
	}
	authName, authValue := splitHeader(r.authHeader)
	if authName != "" {
		req.Header.Set(authName, authValue)
	}
	client := &http.Client{Transport: d.transport, CheckRedirect: func(next *http.Request, via []*http.Request) error {
		return checkRedirect(next, via, authName)
	}}
	return client.Do(req)
}

// checkRedirect refuses an unsafe redirect, and strips credentials from one to another server.
func checkRedirect(next *http.Request, via []*http.Request, authName string) error {
	if err := checkTarget(next.URL); err != nil {
		return fmt.Errorf("%w: %w", errRedirect, err)
	}
	switch {
	case len(via) > maxRedirects:
		return fmt.Errorf("%w: more than %d redirects", errRedirect, maxRedirects)
	case next.URL.Scheme == "http" && via[len(via)-1].URL.Scheme == "https":
		return fmt.Errorf("%w from https to plain http", errRedirect)
	}
	next.Header.Del("Referer") // it has the query
	for hop := next; hop.Response != nil; hop = hop.Response.Request {
		if !sameServer(via[0].URL, hop.URL) {
			next.Header.Del("Authorization")
			next.Header.Del(authName)
		}
	}
	return nil
}

// SameServer reports whether credentials for one URL may be sent to another.
func SameServer(from, to string) bool {
	a, errA := url.Parse(from)
	b, errB := url.Parse(to)
	return errA == nil && errB == nil && sameServer(a, b)
}

// sameServer reports whether to has the host and port of from, or is its
// counterpart under https.
func sameServer(from, to *url.URL) bool {
	upgrade := port(from) == "80" && port(to) == "443" && to.Scheme == "https"
	return strings.EqualFold(from.Hostname(), to.Hostname()) && (port(from) == port(to) || upgrade)
}

func port(u *url.URL) string {
	switch {
	case u.Port() != "":
		return u.Port()
	case u.Scheme == "https":
		return "443"
	}
	return "80"
}

// causeOf returns the cause of a failed request, without the URL.
func causeOf(ctx context.Context, err error) error {
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	if e, ok := errors.AsType[*url.Error](err); ok {
		return e.Err
	}
	return err
}

// validator returns a header's value if it can be stored and sent back.
func validator(value string) string {
	if len(value) > maxValidatorLen || strings.ContainsFunc(value, func(r rune) bool { return r < ' ' || r > '~' }) {
		return ""
	}
	return value
}

// parseRetryAfter returns the delay that a Retry-After header asks for, or 0.
func parseRetryAfter(h http.Header, now time.Time) time.Duration {
	text := h.Get("Retry-After")
	if seconds, err := strconv.ParseUint(text, 10, 32); err == nil || errors.Is(err, strconv.ErrRange) {
		return min(time.Duration(seconds)*time.Second, maxRetryAfter)
	}
	until, err := http.ParseTime(text)
	if err != nil {
		return 0
	}
	if serverTime, err := http.ParseTime(h.Get("Date")); err == nil {
		now = serverTime
	}
	return min(max(until.Sub(now), 0), maxRetryAfter)
}

// A body wraps a response's body, and records its size, last byte and read error.
type body struct {
	resp     *http.Response
	watchdog *time.Timer
	stall    time.Duration

	size int64
	last byte
	err  error // other than io.EOF
}

func (b *body) Read(p []byte) (int, error) {
	b.watchdog.Reset(b.stall)
	n, err := b.resp.Body.Read(p)
	b.watchdog.Stop()
	if n > 0 {
		b.size, b.last = b.size+int64(n), p[n-1]
	}
	if err != nil && !errors.Is(err, io.EOF) {
		b.err = err
	}
	return n, err
}

// mayBeTruncated reports whether the body has no stated length and stops within what
// could be an address. Parsing would not notice: 192.0.2.0/24 cut short is
// 192.0.2.0/2, which is valid.
func (b *body) mayBeTruncated() bool {
	r := b.resp
	framed := r.ContentLength >= 0 || len(r.TransferEncoding) > 0 || r.ProtoMajor > 1 || r.Uncompressed
	return !framed && strings.IndexByte("0123456789abcdefABCDEF.:/", b.last) >= 0
}
