// Package tlsport serves TLS and plain text on one port.
package tlsport

import (
	"context"
	"crypto/tls"
	"io"
	"net"
	"time"
)

const (
	// handshakeRecord is the first byte from every TLS client, and from no HTTP client.
	handshakeRecord  = 0x16
	firstByteTimeout = 10 * time.Second
)

// Listen returns a listener whose connections are a [*tls.Conn], unless allowPlain
// accepts their local address and the client starts with something other than TLS.
// The client must be the first to send. Inner must bound its connections.
func Listen(inner net.Listener, config *tls.Config, allowPlain func(local net.Addr) bool) net.Listener {
	l := &listener{Listener: inner, config: config, allowPlain: allowPlain, results: make(chan result)}
	l.open, l.close = context.WithCancel(context.Background())
	go l.run()
	return l
}

type listener struct {
	net.Listener
	config     *tls.Config
	allowPlain func(net.Addr) bool

	results chan result
	open    context.Context
	close   context.CancelFunc
}

type result struct {
	conn net.Conn
	err  error
}

func (l *listener) Accept() (net.Conn, error) {
	select {
	case r := <-l.results:
		return r.conn, r.err
	case <-l.open.Done():
		return nil, net.ErrClosed
	}
}

func (l *listener) Close() error {
	l.close()
	return l.Listener.Close()
}

func (l *listener) run() {
	for l.open.Err() == nil {
		switch conn, err := l.Listener.Accept(); {
		case err != nil:
			l.deliver(result{err: err}) // the server decides whether to go on, and how soon
		case l.allowPlain(conn.LocalAddr()):
			go l.classify(conn) // a silent client must not hold up the next
		default:
			l.deliver(result{conn: tls.Server(conn, l.config)})
		}
	}
}

func (l *listener) classify(conn net.Conn) {
	ctx, cancel := context.WithTimeout(l.open, firstByteTimeout)
	defer cancel()
	keep := context.AfterFunc(ctx, func() { _ = conn.Close() })
	first := make([]byte, 1)
	if _, err := io.ReadFull(conn, first); err != nil || !keep() {
		return // which closes it
	}
	var whole net.Conn = &peekedConn{conn, first}
	if first[0] == handshakeRecord {
		whole = tls.Server(whole, l.config)
	}
	l.deliver(result{conn: whole})
}

func (l *listener) deliver(r result) {
	select {
	case l.results <- r:
	case <-l.open.Done():
		if r.conn != nil {
			_ = r.conn.Close()
		}
	}
}

// A peekedConn gives back what was read from it too early.
type peekedConn struct {
	net.Conn
	peeked []byte
}

func (c *peekedConn) Read(b []byte) (int, error) {
	if len(c.peeked) == 0 {
		return c.Conn.Read(b)
	}
	n := copy(b, c.peeked)
	c.peeked = c.peeked[n:]
	return n, nil
}

// CloseWrite lets net/http end its answer to a request that it will not read to the end.
func (c *peekedConn) CloseWrite() error {
	if half, ok := c.Conn.(interface{ CloseWrite() error }); ok {
		return half.CloseWrite()
	}
	return nil
}
