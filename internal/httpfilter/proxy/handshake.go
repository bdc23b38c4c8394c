package proxy

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"sync"
	"time"

	"github.com/pires/go-proxyproto"
	"github.com/pires/go-proxyproto/tlvparse"

	"github.com/ipf-cluster/ipf/internal/httpfilter"
	"github.com/ipf-cluster/ipf/internal/httpfilter/clientip"
	"github.com/ipf-cluster/ipf/internal/util/connlimit"
)

const maxProxyLine = 107 // bytes of a version 1 header

var (
	errNotTLS         = errors.New("this port speaks HTTPS, so use https://")
	errNoProxyHeader  = errors.New("a trusted proxy must start with a PROXY protocol header")
	errUntrustedProxy = errors.New("only a trusted proxy may send a PROXY protocol header")
	errProxyHeaderOff = errors.New("this port does not expect a PROXY protocol header")
)

// An origin is where a connection comes from.
type origin struct {
	remote, local net.Addr
	socket        net.Addr // this listener's address, which no PROXY header replaces
	secure        bool     // the client used TLS, to this node or to the proxy before it
	noClient      bool     // a PROXY header named no client, so remote is the proxy
}

func (o origin) scheme() string {
	if o.secure {
		return "https"
	}
	return "http"
}

// A handshakeConn reads what comes before TLS or HTTP: a PROXY header, or a sign
// that the peer speaks the wrong protocol. It does so at its first use, in the
// connection's own goroutine, so that no peer holds up Accept.
type handshakeConn struct {
	*timeoutConn
	origin func() origin // runs the handshake on its first call
	slot   *connlimit.Conn

	unread []byte // taken from the socket during the handshake
	failed bool
}

func (p *Proxy) newHandshakeConn(c *timeoutConn, secure bool) *handshakeConn {
	g := &handshakeConn{timeoutConn: c, slot: connlimit.From(c.LocalAddr())}
	g.origin = sync.OnceValue(func() origin {
		_ = c.SetReadDeadline(time.Now().Add(p.server.ReadHeaderTimeout)) // if it fails, so does reading
		in := bufio.NewReader(c)
		o := origin{remote: c.RemoteAddr(), local: c.LocalAddr(), socket: c.LocalAddr(), secure: secure}
		if err := p.handshake(in, &o); err != nil {
			g.failed = true
			p.rejectConn(c, o.remote, err)
			return o
		}
		if o.remote != c.RemoteAddr() { // a PROXY header has named the client
			g.failed = !g.slot.SetClient(clientip.Peer(o.remote.String()))
		}
		g.unread, _ = in.Peek(in.Buffered())
		if !secure && !o.noClient && !g.failed {
			p.denyFirst(g, o)
		}
		_ = c.SetReadDeadline(time.Time{})
		return o
	})
	return g
}

func (c *handshakeConn) RemoteAddr() net.Addr { return c.origin().remote }
func (c *handshakeConn) LocalAddr() net.Addr  { return c.origin().local }

func (c *handshakeConn) Read(p []byte) (int, error) {
	c.origin()
	switch {
	case c.failed:
		return 0, io.EOF
	case len(c.unread) == 0:
		return c.timeoutConn.Read(p)
	}
	n := copy(p, c.unread)
	if c.unread = c.unread[n:]; len(c.unread) == 0 {
		c.unread = nil // which frees the buffer
	}
	return n, nil
}

// handshake updates o from the PROXY header, if one is expected. It returns io.EOF for a
// peer that only opened the connection, as health checks and browsers do.
func (p *Proxy) handshake(in *bufio.Reader, o *origin) error {
	peer, wantsTLS := clientip.Peer(o.remote.String()), o.secure
	fromProxy := p.options.ProxyProtocol && p.filter.ClientIP().Trusts(peer)
	if fromProxy {
		if _, err := in.Peek(1); err != nil {
			return io.EOF
		}
		if err := o.readProxyHeader(in); err != nil {
			return err
		}
	}
	if _, err := in.Peek(1); err != nil {
		return io.EOF
	}

	// TLS and HTTP would refuse all of these too, but without saying why.
	start, _ := in.Peek(in.Buffered())
	isProxyHeader := bytes.HasPrefix(start, proxyproto.SIGV2) ||
		bytes.HasPrefix(start, []byte("PROXY TCP")) || bytes.HasPrefix(start, []byte("PROXY UNKNOWN"))
	switch {
	case isProxyHeader && p.options.ProxyProtocol:
		return errUntrustedProxy
	case isProxyHeader:
		return errProxyHeaderOff
	case wantsTLS && 'A' <= start[0] && start[0] <= 'Z':
		return errNotTLS
	}
	return nil
}

func (o *origin) readProxyHeader(in *bufio.Reader) error {
	awaitProxyLine(in)
	header, err := proxyproto.Read(in)
	switch {
	case errors.Is(err, proxyproto.ErrNoProxyProtocol):
		return errNoProxyHeader
	case isTimeout(err):
		return errors.New("the PROXY protocol header stopped arriving")
	case err != nil:
		return fmt.Errorf("bad PROXY protocol header: %w", err)
	case header.Command.IsLocal(): // "UNKNOWN" in version 1
		o.noClient = true
		return nil
	}
	remote, local, ok := header.TCPAddrs()
	if !ok {
		return errors.New("the PROXY protocol header must name a TCP client")
	}
	o.remote, o.local = remote, local
	tlvs, _ := header.TLVs() // malformed TLVs do not invalidate the address
	if ssl, ok := tlvparse.FindSSL(tlvs); ok && ssl.ClientSSL() {
		o.secure = true
	}
	return nil
}

// awaitProxyLine buffers a whole version 1 header, if one has begun, because
// proxyproto refuses one that arrives in pieces.
func awaitProxyLine(in *bufio.Reader) {
	for n := 1; n <= maxProxyLine; n++ {
		line, err := in.Peek(n)
		if err != nil || line[n-1] == '\n' || line[0] != 'P' {
			return
		}
	}
}

// rejectConn logs why a handshake failed, and tells the peer in plain HTTP.
func (p *Proxy) rejectConn(c *timeoutConn, peer net.Addr, cause error) {
	if errors.Is(cause, io.EOF) {
		return
	}
	if log, ok := p.badConns.Admit(time.Now()); ok {
		log.Info("connection refused", "peer", peer.String(), "error", cause.Error())
	}
	refusal := httpfilter.BadRequest(cause)
	body := refusal.AppendBody(nil)
	res := http.Response{
		StatusCode: refusal.Status, ProtoMajor: 1, ProtoMinor: 1, Header: http.Header{}, Close: true,
		ContentLength: int64(len(body)), Body: io.NopCloser(bytes.NewReader(body)),
	}
	for name, value := range refusal.Headers() {
		res.Header.Set(name, value)
	}
	// To close with bytes unread would reset the connection, and could lose the answer.
	if res.Write(c) == nil && c.CloseWrite() == nil && c.SetReadDeadline(time.Now().Add(p.timeouts.linger)) == nil {
		_, _ = io.CopyN(io.Discard, c, httpfilter.MaxHeaderBytes)
	}
}
