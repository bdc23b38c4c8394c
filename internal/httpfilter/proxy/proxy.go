// Package proxy is the reverse proxy, which passes the requests that the filter allows
// to an upstream. A connection goes through conn.go, handshake.go and deny.go, and each of its
// requests through proxy.go, exchange.go, and then direct.go and pool.go or upstreams.go and transport.go.
package proxy

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log"
	"log/slog"
	"math"
	"net"
	"net/http"
	"net/netip"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ipf-cluster/ipf/internal/httpfilter"
	"github.com/ipf-cluster/ipf/internal/httpfilter/clientip"
	"github.com/ipf-cluster/ipf/internal/util/lograte"
)

// Limits on clients. None of them ends a request that is making progress.
const (
	maxHops       = 8 // passes of one request through ipf proxies
	stallTimeout  = time.Minute
	lingerTimeout = 5 * time.Second
)

// timeouts are the ones that http.Server has no setting for.
type timeouts struct {
	stall  time.Duration // for a client to send or take the next bytes of a body
	linger time.Duration // for the rest of a body that has been answered already
}

var (
	noUpstream = httpfilter.Refusal{Status: http.StatusNotFound, Detail: "No upstream serves this host and path"}
	noTunnels  = httpfilter.Refusal{Status: http.StatusMethodNotAllowed, Detail: "CONNECT is not supported"}
	looped     = httpfilter.Refusal{Status: http.StatusLoopDetected, Detail: "The upstream leads back to this proxy"}
)

// Options say how a [Proxy] treats connections.
type Options struct {
	// TLS, if set, makes the proxy serve HTTPS alone, with HTTP/2 and HTTP/1.1.
	TLS *tls.Config
	// HTTPS, if set, is for [Proxy.ServeHTTPS]. Plain requests for its hosts are redirected there.
	HTTPS HTTPS
	// ProxyProtocol makes trusted proxies start with a PROXY protocol header.
	ProxyProtocol bool
	// UpstreamTimeout limits the wait for an upstream's response headers.
	UpstreamTimeout time.Duration
	// MaxUpstreamConns, if set, bounds the connections to upstreams, idle ones included.
	MaxUpstreamConns int
}

// A Proxy is a reverse proxy for the requests that a [httpfilter.Filter] allows.
type Proxy struct {
	filter    *httpfilter.Filter
	options   Options
	timeouts  timeouts
	server    *http.Server
	upstreams *upstreams
	failures  *lograte.Throttle
	badConns  *lograte.Throttle // separate, so that scanners do not crowd out failures
	httpsPort atomic.Uint32

	neverDirect bool // lets tests compare forwardDirect with net/http

	accepting context.Context // cancelled when Shutdown begins
	running   context.Context // cancelled to close every connection
	closeAll  context.CancelFunc
	conns     sync.WaitGroup // from clients, upgraded ones included
}

// New returns a Proxy that is ready to [Proxy.Serve].
func New(f *httpfilter.Filter, options Options) *Proxy {
	p := &Proxy{
		filter:    f,
		options:   options,
		timeouts:  timeouts{stall: stallTimeout, linger: lingerTimeout},
		upstreams: newUpstreams(options.UpstreamTimeout, cmp.Or(options.MaxUpstreamConns, math.MaxInt32)),
		failures:  f.NewLog(),
		badConns:  f.NewLog(),
	}
	if options.TLS != nil {
		p.options.TLS = withHTTP(options.TLS)
	}
	p.running, p.closeAll = context.WithCancel(context.Background())
	p.server = &http.Server{
		Handler:                      http.HandlerFunc(p.handle),
		DisableGeneralOptionsHandler: true, // or "OPTIONS *" would go unjudged
		MaxHeaderBytes:               httpfilter.MaxHeaderBytes,
		ReadHeaderTimeout:            httpfilter.HeaderTimeout,
		IdleTimeout:                  httpfilter.IdleTimeout,
		ErrorLog:                     log.New(serverLog{p}, "", 0),
		HTTP2:                        new(http2Config),
		BaseContext:                  func(net.Listener) context.Context { return p.running },
		ConnContext: func(ctx context.Context, c net.Conn) context.Context {
			if secure, ok := c.(*tls.Conn); ok {
				c = secure.NetConn()
			}
			return context.WithValue(ctx, connKey{}, c)
		},
	}
	accepting, stopAccepting := context.WithCancel(p.running)
	p.accepting = accepting
	p.server.RegisterOnShutdown(stopAccepting)
	return p
}

// connKey finds the client's [handshakeConn] in a request's context.
type connKey struct{}

// A serverLog sorts net/http's lines by whether a client or the proxy is at fault.
type serverLog struct{ proxy *Proxy }

func (l serverLog) Write(line []byte) (int, error) {
	text := string(line)
	handshake := strings.HasPrefix(text, "http: TLS handshake error")
	throttle, level := l.proxy.failures, slog.LevelWarn
	switch {
	case handshake && strings.HasSuffix(text, ": EOF\n"):
		return len(line), nil // a health check, or a failure that handshake.go has logged
	case handshake, strings.Contains(text, "http2: ") && !strings.Contains(text, "panic"):
		throttle, level = l.proxy.badConns, slog.LevelInfo
	}
	if log, ok := throttle.Admit(time.Now()); ok {
		log.Log(context.Background(), level, "proxy error", "error", strings.TrimSpace(text))
	}
	return len(line), nil
}

// Serve takes connections from l, and closes it when it returns. After
// [Proxy.Shutdown] the error is nil.
func (p *Proxy) Serve(l net.Listener) error { return p.serve(listener{l, p, p.options.TLS}) }

func (p *Proxy) serve(l listener) error {
	err := p.server.Serve(l)
	if errors.Is(err, http.ErrServerClosed) {
		return nil
	}
	return err
}

// Shutdown stops accepting and waits for requests in flight and for upgraded
// connections. If ctx ends first, it closes those and returns ctx's error.
func (p *Proxy) Shutdown(ctx context.Context) error {
	defer p.upstreams.closeIdle()
	defer p.closeAll()
	stop := context.AfterFunc(ctx, p.closeAll)
	err := p.server.Shutdown(ctx)
	p.conns.Wait()
	if !stop() {
		return ctx.Err()
	}
	return err
}

func (p *Proxy) handle(w http.ResponseWriter, r *http.Request) {
	conn := r.Context().Value(connKey{}).(*handshakeConn)
	conn.slot.Begin()
	defer conn.slot.End()
	x := &exchange{proxy: p, w: w, r: r, origin: conn.origin(), slot: conn.slot, stream: isStream(w), host: r.Host}
	x.peer = clientip.Peer(r.RemoteAddr)
	if r.ContentLength != 0 {
		x.body = &requestBody{ReadCloser: r.Body, timeouts: &p.timeouts}
		if !x.stream {
			x.body.conn = conn
			defer x.body.finish()
		}
	}
	if x.stream {
		// A stream costs as much as a connection, since it needs an upstream socket too.
		if !x.slot.AcquireSlot() {
			panic(http.ErrAbortHandler) // reset it, since the client might never read a response
		}
		defer x.slot.ReleaseSlot()
		stream := &streamWriter{ResponseWriter: w, stall: p.timeouts.stall}
		defer stream.finish()
		x.w = stream
	}
	if x.origin.noClient {
		x.r = p.filter.ClientIP().StripForwarding(r)
	}
	if x.entry = p.filter.BeginEntry("proxy", x.peer); x.entry != nil {
		defer x.logAccess()
	}
	x.serve()
}

func (x *exchange) serve() {
	p, r := x.proxy, x.r
	if r.Method == http.MethodConnect {
		x.refuse(noTunnels)
		return
	}
	var err error
	if x.stream {
		err = checkStream(r)
	}
	if err == nil {
		x.target, err = originForm(r)
	}
	if err != nil {
		x.refuse(httpfilter.BadRequest(err))
		return
	}
	if x.host == "" {
		// Left empty, it would become the upstream's address, which was not judged.
		local, _ := netip.ParseAddrPort(x.origin.local.String())
		x.host = netip.AddrPortFrom(local.Addr().WithZone(""), local.Port()).String()
	}

	req := httpfilter.Request{Peer: x.peer, Host: x.host, Headers: r.Header, Context: r.Context()}
	if p.options.HTTPS != nil {
		if x.answerChallenge() {
			return
		}
		req.Redirects = x.needsHTTPS()
	}
	req.SetTarget(r.Method, x.target)
	req.Preflight = req.Preflight && x.body == nil && r.Header["Upgrade"] == nil
	x.outcome = p.filter.JudgeInto(x.entry, &req)
	status := x.outcome.Refusal.Status
	x.slot.SetRefused((status == http.StatusForbidden || status == http.StatusTooManyRequests) && !p.filter.ClientIP().Trusts(x.peer))
	switch {
	case !x.outcome.Allowed():
		x.refuse(x.outcome.Refusal)
	case req.Redirects:
		x.redirect()
	case x.outcome.Upstream == "":
		x.answerWithoutUpstream()
	case clientip.Hops(r.Header) >= maxHops:
		x.logFailure(errors.New("the request has passed through ipf too often: is the upstream this proxy?"))
		x.refuse(looped)
	default:
		x.forward()
	}
}

// answerWithoutUpstream answers 404, or explains the next step to a new user.
func (x *exchange) answerWithoutUpstream() {
	for range x.outcome.State.Apps() {
		x.refuse(noUpstream)
		return
	}
	h := x.w.Header()
	h.Set("Content-Type", "text/plain; charset=utf-8")
	h.Set("Cache-Control", "no-store")
	h.Set("X-Content-Type-Options", "nosniff")
	x.answer(http.StatusOK, fmt.Appendf(nil, "ipf: %s is allowed.\n\n"+
		"There is no backend yet. Start the node with --upstream URL, or run\n"+
		"  ipfctl app create NAME --host HOST --upstream URL\n", x.outcome.Client))
}

func (x *exchange) refuse(r httpfilter.Refusal) {
	for name, value := range r.Headers() {
		x.w.Header().Set(name, value)
	}
	x.answer(r.Status, r.AppendBody(make([]byte, 0, 128)))
}

func (x *exchange) answer(status int, body []byte) {
	x.w.Header().Set("Content-Length", strconv.Itoa(len(body)))
	x.closeIfUnread()
	if x.entry != nil {
		x.entry.Status, x.entry.Bytes = status, int64(len(body))
	}
	x.w.WriteHeader(status)
	_, _ = x.w.Write(body) // fails only if the client has left
}

// originForm returns the path and query as sent, or "*" for "OPTIONS *". For an absolute
// URL, net/http has already put the host in r.Host.
func originForm(r *http.Request) (string, error) {
	target := r.RequestURI
	if strings.HasPrefix(target, "/") || target == "*" && r.Method == http.MethodOptions {
		return target, nil
	}
	if u := r.URL; u.Scheme != "http" && u.Scheme != "https" || u.Host == "" || u.User != nil {
		return "", errors.New("the target must be a path, or an http or https URL with a host and no user name")
	}
	_, target = httpfilter.CutOrigin(target)
	return target, nil
}
