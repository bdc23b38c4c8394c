package httpfilter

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
	"time"

	"github.com/ipf-cluster/ipf/internal/util/netaddr"
)

// Limits on clients. None limits the length of a healthy exchange.
const (
	maxHeaderBytes = 64 << 10
	maxHops        = 8 // passes of one request through ipf proxies

	headerTimeout = 10 * time.Second
	idleTimeout   = 2 * time.Minute // above the minute that load balancers tend to use
	stallTimeout  = time.Minute
	lingerTimeout = 5 * time.Second
)

// timeouts are those that net/http does not have.
type timeouts struct {
	stall  time.Duration // for a client to send or take the next bytes of a body
	linger time.Duration // for the rest of a body that has been answered already
}

var (
	noUpstream = Refusal{Status: http.StatusNotFound, detail: "No upstream serves this host and path"}
	noTunnels  = Refusal{Status: http.StatusMethodNotAllowed, detail: "CONNECT is not supported"}
	looped     = Refusal{Status: http.StatusLoopDetected, detail: "The upstream leads back to this proxy"}
)

// ProxyOptions say how a [Proxy] treats connections.
type ProxyOptions struct {
	// TLS, if set, makes the proxy serve HTTPS alone, with HTTP/2 and HTTP/1.1.
	TLS *tls.Config
	// ProxyProtocol makes trusted proxies start with a PROXY protocol header.
	ProxyProtocol bool
	// MaxUpstreamConns, if set, bounds the connections to upstreams, idle ones included.
	MaxUpstreamConns int
}

// A Proxy is a reverse proxy for the requests that a [Filter] allows.
type Proxy struct {
	filter    *Filter
	options   ProxyOptions
	timeouts  timeouts
	server    *http.Server
	transport *transport
	failures  throttledLog
	badConns  throttledLog // apart, so that scanners do not crowd out failures

	life  context.Context // its end closes every connection
	kill  context.CancelFunc
	conns sync.WaitGroup // from clients, upgraded ones included
}

// NewProxy returns a Proxy that is ready to [Proxy.Serve].
func NewProxy(f *Filter, options ProxyOptions) *Proxy {
	p := &Proxy{
		filter:    f,
		options:   options,
		timeouts:  timeouts{stall: stallTimeout, linger: lingerTimeout},
		transport: newTransport(f.config.UpstreamTimeout, cmp.Or(options.MaxUpstreamConns, math.MaxInt32)),
		failures:  throttledLog{log: f.config.Log, level: slog.LevelWarn},
		badConns:  throttledLog{log: f.config.Log, level: slog.LevelInfo},
	}
	if options.TLS != nil {
		p.options.TLS = options.TLS.Clone()
		p.options.TLS.NextProtos = []string{"h2", "http/1.1"}
	}
	p.life, p.kill = context.WithCancel(context.Background())
	p.server = &http.Server{
		Handler:                      http.HandlerFunc(p.handle),
		DisableGeneralOptionsHandler: true, // or "OPTIONS *" would go unjudged
		MaxHeaderBytes:               maxHeaderBytes,
		ReadHeaderTimeout:            headerTimeout,
		IdleTimeout:                  idleTimeout,
		ErrorLog:                     log.New(serverLog{p}, "", 0),
		HTTP2:                        http2Config(),
		BaseContext:                  func(net.Listener) context.Context { return p.life },
		ConnContext: func(ctx context.Context, c net.Conn) context.Context {
			if secure, ok := c.(*tls.Conn); ok {
				c = secure.NetConn()
			}
			return context.WithValue(ctx, connKey{}, c)
		},
	}
	return p
}

// connKey finds the client's [greetedConn] in a request's context.
type connKey struct{}

// A serverLog sorts net/http's lines by whether a client or the proxy is at fault.
type serverLog struct{ proxy *Proxy }

func (l serverLog) Write(line []byte) (int, error) {
	text := string(line)
	handshake := strings.HasPrefix(text, "http: TLS handshake error")
	switch {
	case handshake && strings.HasSuffix(text, ": EOF\n"):
		return len(line), nil // a health check, or a greeting that has been logged
	case handshake, strings.Contains(text, "http2: ") && !strings.Contains(text, "panic"):
		return l.proxy.badConns.Write(line)
	}
	return l.proxy.failures.Write(line)
}

// Serve takes connections from l, and closes it when it returns. After
// [Proxy.Shutdown] the error is nil.
func (p *Proxy) Serve(l net.Listener) error {
	err := p.server.Serve(listener{l, p})
	if errors.Is(err, http.ErrServerClosed) {
		return nil
	}
	return err
}

// Shutdown stops accepting and waits for requests in flight and for upgraded
// connections. If ctx ends first, it closes those and returns ctx's error.
func (p *Proxy) Shutdown(ctx context.Context) error {
	defer p.transport.pooled.CloseIdleConnections()
	defer p.kill()
	stop := context.AfterFunc(ctx, p.kill)
	err := p.server.Shutdown(ctx)
	p.conns.Wait()
	if !stop() {
		return ctx.Err()
	}
	return err
}

func (p *Proxy) handle(w http.ResponseWriter, r *http.Request) {
	conn := r.Context().Value(connKey{}).(*greetedConn)
	conn.place.Begin()
	defer conn.place.End()
	x := &exchange{proxy: p, w: w, r: r, origin: conn.origin(), place: conn.place, stream: isStream(w), host: r.Host}
	if r.ContentLength != 0 {
		x.body = &requestBody{ReadCloser: r.Body, timeouts: &p.timeouts}
		if !x.stream {
			x.body.conn = conn
			defer x.body.finish()
		}
	}
	if x.stream {
		// A stream takes as much as a connection does, an upstream's socket included.
		if !x.place.TakePlace() {
			panic(http.ErrAbortHandler) // an answer could be left unread
		}
		defer x.place.FreePlace()
		stream := &streamWriter{ResponseWriter: w, stall: p.timeouts.stall}
		defer stream.finish()
		x.w = stream
	}
	if x.origin.unnamed {
		x.r = p.filter.config.ClientIP.withoutClaims(r)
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
		x.refuse(badRequest(err))
		return
	}
	if x.host == "" {
		// Left empty, it would become the upstream's address, which was not judged.
		local := addrPort(x.origin.local.String())
		x.host = netip.AddrPortFrom(local.Addr().WithZone(""), local.Port()).String()
	}
	x.peer = addrPort(r.RemoteAddr).Addr()

	req := Request{Peer: x.peer, Host: x.host, Target: x.target, Headers: r.Header, Context: r.Context()}
	req.Preflight = isPreflight(r.Method, r.Header) && x.body == nil && r.Header["Upgrade"] == nil
	if req.Target == "*" {
		req.Target = "/"
	}
	x.outcome = p.filter.Judge(req)
	status := x.outcome.Refusal.Status
	x.place.SetRefused((status == http.StatusForbidden || status == http.StatusTooManyRequests) && !p.filter.config.ClientIP.Trusts(netaddr.Canonical(x.peer)))
	switch {
	case !x.outcome.Allowed():
		x.refuse(x.outcome.Refusal)
	case x.outcome.Upstream == "":
		x.answerWithoutUpstream()
	case hops(r.Header) >= maxHops:
		x.logFailure(errors.New("the request has passed through ipf too often: is the upstream this proxy?"))
		x.refuse(looped)
	default:
		x.forward()
	}
}

// addrPort returns the zero value for an address that is not IP.
func addrPort(s string) netip.AddrPort {
	ap, _ := netip.ParseAddrPort(s)
	return ap
}

// answerWithoutUpstream greets the client of a node that has nothing to proxy yet.
func (x *exchange) answerWithoutUpstream() {
	for range x.outcome.state.Apps() {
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

func (x *exchange) refuse(r Refusal) {
	for name, value := range r.Headers() {
		x.w.Header().Set(name, value)
	}
	x.answer(r.Status, r.AppendBody(make([]byte, 0, 128)))
}

func (x *exchange) answer(status int, body []byte) {
	x.w.Header().Set("Content-Length", strconv.Itoa(len(body)))
	x.closeIfUnread()
	x.w.WriteHeader(status)
	_, _ = x.w.Write(body) // fails only if the client has left
}
