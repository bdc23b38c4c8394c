package proxy

import (
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/http/httputil"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/ipf-cluster/ipf/internal/httpfilter"
	"github.com/ipf-cluster/ipf/internal/observe/accesslog"
	"github.com/ipf-cluster/ipf/internal/util/connlimit"
)

// flushInterval is how long a response of known length may wait in a buffer.
// Event streams and responses of unknown length never wait.
const flushInterval = 20 * time.Millisecond

var (
	upstreamDead = httpfilter.Refusal{Status: http.StatusBadGateway, Detail: "The upstream is unavailable"}
	upstreamSlow = httpfilter.Refusal{Status: http.StatusGatewayTimeout, Detail: "The upstream did not answer in time"}
	bodyStalled  = httpfilter.Refusal{Status: http.StatusRequestTimeout, Detail: "The request body stopped arriving"}
	bodyBroken   = httpfilter.BadRequest(errors.New("the body is malformed or incomplete"))
)

// An exchange is one request on its way through a [Proxy].
type exchange struct {
	proxy *Proxy
	w     http.ResponseWriter
	r     *http.Request
	body  *requestBody // nil if there is none

	origin origin
	slot   *connlimit.Conn
	stream bool // an HTTP/2 stream, which shares its connection

	// What was judged, and so what the upstream gets.
	peer    netip.Addr
	host    string
	target  string
	outcome httpfilter.Outcome

	relay     httputil.ReverseProxy
	entry     *accesslog.Entry // nil if there is no access log
	forwarded time.Time
}

func (x *exchange) forward() {
	if x.entry != nil {
		x.entry.Upstream, x.forwarded = x.outcome.Upstream, time.Now()
	}
	if host, ok := x.directHost(); ok {
		x.forwardDirect(host)
		return
	}
	// An upstream may answer while it still reads. HTTP/2 always allows that.
	_ = http.NewResponseController(x.w).EnableFullDuplex()
	r := *x.r // a handler must leave its request alone
	if x.body != nil {
		r.Body = x.body
	}
	if r.Header.Get("Upgrade") != "" && (!x.mayUpgrade(r.Header) || x.body != nil) {
		// After an upgrade to h2c or TLS, further requests would pass unjudged.
		// A body would compete with the tunnel for the connection's bytes.
		r.Header = r.Header.Clone()
		r.Header.Del("Upgrade")
	}
	w, key := x.w, keyFor(x.outcome.Upstream, x.outcome.Transport)
	if x.mayUpgrade(r.Header) {
		w, key.h2c = tunnelWriter{w, x.proxy.timeouts.stall}, false // HTTP/2 has no Upgrade
	}
	x.relay = httputil.ReverseProxy{
		Rewrite:        x.rewrite,
		ModifyResponse: x.receive,
		ErrorHandler:   x.fail,
		Transport:      x.proxy.upstreams.transport(key),
		ErrorLog:       x.proxy.server.ErrorLog,
		BufferPool:     copyBuffers,
		FlushInterval:  flushInterval,
	}
	x.relay.ServeHTTP(w, &r)
}

// rewrite runs after hop-by-hop headers are gone, so a client cannot remove
// what it sets by naming that in Connection.
func (x *exchange) rewrite(pr *httputil.ProxyRequest) {
	out := pr.Out
	out.URL = upstreamURL(x.outcome.Upstream, x.target)
	out.Host = x.host
	out.Trailer = nil
	x.setForwarding(out.Header)
}

func (x *exchange) setForwarding(out http.Header) {
	x.proxy.filter.ClientIP().SetForwarding(out, x.r.Header, x.peer, x.outcome.Client, x.origin.scheme(), x.host)
}

// mayUpgrade reports whether h names one protocol, which the upstream may switch to.
func (x *exchange) mayUpgrade(h http.Header) bool {
	protocol := strings.ToLower(h.Get("Upgrade"))
	return protocol == "websocket" || slices.Contains(x.outcome.Transport.Upgrades, protocol)
}

func isGRPC(res *http.Response) bool {
	return res.ProtoMajor == 2 && strings.HasPrefix(res.Header.Get("Content-Type"), "application/grpc")
}

// receive sees the upstream's response before the client does.
func (x *exchange) receive(res *http.Response) error {
	if x.entry != nil {
		x.noteResponse(res)
	}
	x.proxy.filter.Answered(&x.outcome, res.StatusCode)
	if res.StatusCode == http.StatusSwitchingProtocols {
		if asked := res.Request.Header; !x.mayUpgrade(asked) || !strings.EqualFold(res.Header.Get("Upgrade"), asked.Get("Upgrade")) {
			return errors.New("the upstream switched to a protocol that was not asked for")
		}
		return nil
	}
	if isGRPC(res) {
		// A status with no message comes in the headers, which must then end the stream. A
		// timed flush would part them from that end. Messages are flushed at once anyway.
		x.relay.FlushInterval = 0
		if x.stream && x.body != nil {
			x.body.mayPause.Store(true)
		}
	}
	if _, ok := res.Header["Content-Type"]; !ok {
		x.w.Header()["Content-Type"] = nil // or net/http would guess one
	}
	x.closeIfUnread()
	return nil
}

// closeIfUnread makes a response the connection's last if the request's body
// has not all been read, so that nothing waits for the rest or takes it for the
// next request.
func (x *exchange) closeIfUnread() {
	if !x.stream && x.body != nil && x.body.status() != bodyDone {
		x.w.Header().Set("Connection", "close")
	}
}

// fail answers a request that got no response. Only the log has the cause,
// since that names the upstream.
func (x *exchange) fail(_ http.ResponseWriter, _ *http.Request, err error) {
	switch {
	case x.body != nil && x.body.status() == bodyTimedOut:
		x.refuse(bodyStalled)
	case x.body != nil && x.body.status() == bodyFailed:
		x.refuse(bodyBroken)
	case x.r.Context().Err() != nil:
		panic(http.ErrAbortHandler) // the client has left; to return would send a 200
	case isTimeout(err):
		x.logFailure(err)
		x.refuse(upstreamSlow)
	default:
		x.logFailure(err)
		x.refuse(upstreamDead)
	}
}

func isTimeout(err error) bool {
	netErr, ok := errors.AsType[net.Error](err)
	return ok && netErr.Timeout()
}

func (x *exchange) logFailure(err error) {
	if _, ok := errors.AsType[*tls.CertificateVerificationError](err); ok {
		err = fmt.Errorf("see the settings upstream-ca, upstream-server-name and upstream-verify: %w", err)
	}
	if log, ok := x.proxy.failures.Admit(time.Now()); ok {
		log.Warn("upstream failed", "upstream", x.outcome.Upstream, "host", httpfilter.Truncate(x.host), "error", httpfilter.Truncate(err.Error()))
	}
}

const copyBufferSize = 32 << 10

// A bufferPool is an [httputil.BufferPool] that does not allocate in Put.
type bufferPool struct{ pool sync.Pool }

var copyBuffers = &bufferPool{sync.Pool{New: func() any { return new([copyBufferSize]byte) }}}

func (p *bufferPool) Get() []byte  { return p.pool.Get().(*[copyBufferSize]byte)[:] }
func (p *bufferPool) Put(b []byte) { p.pool.Put((*[copyBufferSize]byte)(b)) }
