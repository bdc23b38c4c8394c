package httpfilter

import (
	"bufio"
	"context"
	"crypto/tls"
	"errors"
	"net"
	"net/http"
	"os"
	"sync"
	"time"
)

// A listener ties each connection to a proxy, which net/http forgets to do
// once a connection is upgraded.
type listener struct {
	net.Listener
	proxy *Proxy
}

func (l listener) Accept() (net.Conn, error) {
	c, err := l.Listener.Accept()
	if err != nil {
		return nil, err
	}
	p := l.proxy
	p.conns.Add(1)
	stop := context.AfterFunc(p.life, func() { _ = c.Close() })
	greeted := p.newGreetedConn(&countedConn{
		stallConn: stallConn{Conn: c, stall: p.timeouts.stall},
		release: sync.OnceFunc(func() {
			stop()
			p.conns.Done()
		}),
	})
	if p.options.TLS != nil {
		return tls.Server(greeted, p.options.TLS), nil
	}
	return greeted, nil
}

// A countedConn calls release when it is closed.
type countedConn struct {
	stallConn
	release func()
}

func (c *countedConn) Close() error {
	defer c.release()
	return c.Conn.Close()
}

// A stallConn gives up on a peer that stops reading, however long the stream.
type stallConn struct {
	net.Conn
	stall time.Duration
}

func (c *stallConn) Write(p []byte) (written int, err error) {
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

// CloseWrite passes on one side's end of a WebSocket, and limits how long the
// other side may take to follow.
func (c *stallConn) CloseWrite() error { return closeWrite(c.Conn, c.stall) }

func closeWrite(c net.Conn, wait time.Duration) error {
	half, ok := c.(interface{ CloseWrite() error })
	if !ok {
		return errors.ErrUnsupported
	}
	return errors.Join(half.CloseWrite(), c.SetReadDeadline(time.Now().Add(wait)))
}

// A tunnelWriter gives a WebSocket the limit of [stallConn.CloseWrite] over TLS
// too, whose own CloseWrite does not reach the connection below.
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
