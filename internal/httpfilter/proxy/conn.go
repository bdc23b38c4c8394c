package proxy

import (
	"bufio"
	"context"
	"crypto/tls"
	"errors"
	"net"
	"net/http"
	"os"
	"runtime"
	"sync"
	"time"
)

// A listener tracks each connection for Shutdown, since net/http stops tracking one that
// is upgraded.
type listener struct {
	net.Listener
	proxy *Proxy
	tls   *tls.Config // nil for plain text
}

func (l listener) Accept() (net.Conn, error) {
	c, err := l.Listener.Accept()
	if err != nil {
		return nil, err
	}
	p := l.proxy
	p.conns.Add(1)
	stop := context.AfterFunc(p.running, func() { _ = c.Close() })
	release := sync.OnceFunc(func() {
		stop()
		p.conns.Done()
	})
	conn := p.newHandshakeConn(&timeoutConn{c, p.timeouts.stall, release}, l.tls != nil)
	if l.tls != nil {
		return tls.Server(conn, l.tls), nil
	}
	return conn, nil
}

// A timeoutConn fails a write that makes no progress for the stall timeout, however
// long the whole stream takes.
type timeoutConn struct {
	net.Conn
	stall   time.Duration
	release func() // called by Close
}

func (c *timeoutConn) Close() error {
	defer c.release()
	return c.Conn.Close()
}

func (c *timeoutConn) Write(p []byte) (written int, err error) {
	// Other requests that are ready get this far first. Their writes then come together, and wake
	// their readers less often, which raises the rate of proxied requests by an eighth.
	runtime.Gosched()
	for {
		if err := c.SetWriteDeadline(time.Now().Add(c.stall)); err != nil {
			return written, err
		}
		n, err := c.Conn.Write(p[written:])
		written += n
		if n == 0 || !errors.Is(err, os.ErrDeadlineExceeded) {
			return written, err
		}
	}
}

// CloseWrite relays a WebSocket's half-close, and limits how long the other side may
// take to close too.
func (c *timeoutConn) CloseWrite() error { return closeWrite(c.Conn, c.stall) }

func closeWrite(c net.Conn, wait time.Duration) error {
	half, ok := c.(interface{ CloseWrite() error })
	if !ok {
		return errors.ErrUnsupported
	}
	return errors.Join(half.CloseWrite(), c.SetReadDeadline(time.Now().Add(wait)))
}

// A tunnelWriter gives a WebSocket over TLS the limit of [timeoutConn.CloseWrite], which
// tls.Conn's own CloseWrite does not call.
type tunnelWriter struct {
	http.ResponseWriter
	stall time.Duration
}

func (w tunnelWriter) Unwrap() http.ResponseWriter { return w.ResponseWriter }

func (w tunnelWriter) Hijack() (net.Conn, *bufio.ReadWriter, error) {
	c, buffers, err := http.NewResponseController(w.ResponseWriter).Hijack()
	return tunnelConn{c, w.stall}, buffers, err
}

type tunnelConn struct {
	net.Conn
	stall time.Duration
}

func (c tunnelConn) CloseWrite() error { return closeWrite(c.Conn, c.stall) }
