package proxy

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"io"
	"math"
	"net"
	"net/http"
	"net/url"
	"slices"
	"sync"
	"syscall"
	"time"
)

var errLongHeaders = errors.New("the upstream's response headers are too long")

// A pool keeps idle connections for [exchange.forwardDirect]. No goroutine reads them meanwhile.
type pool struct {
	upstreams *upstreams

	mu    sync.Mutex
	idle  map[string][]*upstreamConn // by host, the oldest first
	count int
	sweep *time.Timer // set while there are idle connections
}

// An upstreamConn is a plain HTTP/1.1 connection.
type upstreamConn struct {
	net.Conn
	host      string
	socket    syscall.RawConn
	limit     io.LimitedReader // of a response's head
	in        *bufio.Reader
	idleSince time.Time // zero while it is new
}

func (c *upstreamConn) reused() bool { return !c.idleSince.IsZero() }

// send writes a request, and waits for the first byte of a response. The timeout goes on
// until [upstreamConn.receive] has the final response's head.
func (c *upstreamConn) send(request []byte, timeout time.Duration) error {
	err, sent := c.SetReadDeadline(time.Now().Add(timeout)), false
	waitErr := c.socket.Read(func(fd uintptr) (done bool) {
		switch {
		case sent || err != nil:
		case c.reused() && !isQuiet(fd): // what came while it was idle would pass for the response
			err = io.ErrUnexpectedEOF
		default:
			_, err = c.Write(request)
			sent = true
			return err != nil || !c.reused() // after isQuiet, the poller can be asked without a read
		}
		return true
	})
	if err = cmp.Or(err, waitErr); err == nil {
		c.limit.N = maxResponseHeaderBytes
		_, err = c.in.Peek(1)
	}
	return err
}

// isQuiet reports whether a socket is open and has nothing to read. It may take a byte.
func isQuiet(fd uintptr) bool {
	var b [1]byte
	_, err := syscall.Read(int(fd), b[:])
	return errors.Is(err, syscall.EAGAIN)
}

// receive reads the head of the next response to r, and reports whether that is the final one.
func (c *upstreamConn) receive(r *http.Request) (_ *http.Response, final bool, _ error) {
	res, err := http.ReadResponse(c.in, r)
	switch {
	case err != nil && c.limit.N == 0:
		return nil, false, errLongHeaders
	case err != nil:
		return nil, false, err
	case res.StatusCode/100 == 1 && res.StatusCode != http.StatusSwitchingProtocols:
		c.limit.N = maxResponseHeaderBytes
		return res, false, nil
	}
	c.limit.N = math.MaxInt64
	return res, true, c.SetReadDeadline(time.Time{})
}

// get returns the connection to a host that was used last, or a new one.
func (p *pool) get(ctx context.Context, host string) (*upstreamConn, error) {
	p.mu.Lock()
	if idle := p.idle[host]; len(idle) > 0 {
		c := idle[len(idle)-1]
		p.idle[host], p.count = slices.Delete(idle, len(idle)-1, len(idle)), p.count-1
		p.mu.Unlock()
		return c, nil
	}
	p.mu.Unlock()

	u := url.URL{Host: host}
	conn, err := p.upstreams.dial(ctx, "tcp", net.JoinHostPort(u.Hostname(), cmp.Or(u.Port(), "80")))
	if err != nil {
		return nil, err
	}
	c := &upstreamConn{Conn: conn, host: host, limit: io.LimitedReader{R: conn}}
	c.in = bufio.NewReader(&c.limit)
	if c.socket, err = conn.(*timeoutConn).Conn.(syscall.Conn).SyscallConn(); err != nil {
		_ = conn.Close()
		return nil, err
	}
	return c, nil
}

// put keeps a connection for the next request, if there is room.
func (p *pool) put(c *upstreamConn) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	if len(p.idle[c.host]) == maxIdlePerUpstream || p.count == p.upstreams.maxIdle() {
		return false
	}
	c.idleSince = time.Now()
	p.idle[c.host], p.count = append(p.idle[c.host], c), p.count+1
	if p.sweep == nil {
		p.sweep = time.AfterFunc(upstreamIdleTimeout/10, func() { p.closeIdle(upstreamIdleTimeout) })
	}
	return true
}

// closeIdle closes the connections that have been idle for that long.
func (p *pool) closeIdle(age time.Duration) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for host, idle := range p.idle {
		n := 0
		for ; n < len(idle) && time.Since(idle[n].idleSince) >= age; n++ {
			_ = idle[n].Close()
		}
		if p.idle[host], p.count = slices.Delete(idle, 0, n), p.count-n; n == len(idle) {
			delete(p.idle, host)
		}
	}
	if p.count > 0 {
		p.sweep.Reset(upstreamIdleTimeout / 10)
	} else if p.sweep != nil {
		p.sweep.Stop()
		p.sweep = nil
	}
}
