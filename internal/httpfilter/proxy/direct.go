package proxy

import (
	"bufio"
	"bytes"
	"cmp"
	"context"
	"errors"
	"io"
	"math"
	"net"
	"net/http"
	"net/http/httptrace"
	"net/textproto"
	"slices"
	"sync"
	"syscall"
	"time"
)

var errLongHeaders = errors.New("the upstream's response headers are too long")

// A directTransport sends a GET or HEAD over plain HTTP/1.1 in the caller's goroutine.
// net/http passes each request between three, and this raises the rate of such requests by a sixth.
type directTransport struct {
	upstreams *upstreams

	mu    sync.Mutex
	idle  map[string][]*directConn // by host, the oldest first
	count int
	sweep *time.Timer // set while there are idle connections
}

// takes reports whether r is a request for it: one with nothing to send after the head, which
// may be sent again.
func (t *directTransport) takes(r *http.Request) bool {
	return r.URL.Scheme == "http" && r.Body == nil && (r.Method == http.MethodGet || r.Method == http.MethodHead) &&
		r.Header["Upgrade"] == nil && r.Header["Expect"] == nil
}

type directConn struct {
	net.Conn
	transport *directTransport
	host      string
	socket    syscall.RawConn
	limit     io.LimitedReader // of the response's head
	in        *bufio.Reader
	out       bytes.Buffer
	idleSince time.Time // zero while it is new
}

func (t *directTransport) RoundTrip(r *http.Request) (*http.Response, error) {
	for {
		c, err := t.get(r)
		if err != nil {
			return nil, err
		}
		stop := context.AfterFunc(r.Context(), func() { _ = c.Close() })
		var res *http.Response
		err = c.send(r)
		// The upstream may have closed an idle connection just as it was taken.
		retry := err != nil && !c.idleSince.IsZero() && !isTimeout(err)
		if err == nil {
			res, err = c.receive(r)
		}
		if err == nil {
			body := &directBody{res.Body, c, r.Context(), stop, !res.Close && res.StatusCode >= http.StatusOK}
			if res.Body == http.NoBody {
				body.release(true)
			} else {
				res.Body = body
			}
			return res, nil
		}
		stop()
		_ = c.Close()
		if !retry || r.Context().Err() != nil {
			return nil, cmp.Or(r.Context().Err(), err)
		}
	}
}

// send writes the request, and waits for the first byte of a response.
func (c *directConn) send(r *http.Request) (err error) {
	c.out.Reset()
	if err := cmp.Or(r.Write(&c.out), c.SetReadDeadline(time.Now().Add(c.transport.upstreams.timeout))); err != nil {
		return err
	}
	sent := false
	waitErr := c.socket.Read(func(fd uintptr) (done bool) {
		if sent {
			return true
		}
		// Bytes that came while it was idle would pass for this request's response.
		if !c.idleSince.IsZero() && !isQuiet(fd) {
			err = io.ErrUnexpectedEOF
			return true
		}
		_, err = c.Write(c.out.Bytes())
		sent = true
		return err != nil || c.idleSince.IsZero()
	})
	if c.out.Cap() > c.in.Size() {
		c.out = bytes.Buffer{}
	}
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

// receive reads up to the head of the final response, and relays those before it.
func (c *directConn) receive(r *http.Request) (*http.Response, error) {
	for {
		res, err := http.ReadResponse(c.in, r)
		switch {
		case err != nil && c.limit.N == 0:
			return nil, errLongHeaders
		case err != nil:
			return nil, err
		case res.StatusCode/100 != 1 || res.StatusCode == http.StatusSwitchingProtocols:
			c.limit.N = math.MaxInt64
			return res, c.SetReadDeadline(time.Time{})
		}
		if err := httptrace.ContextClientTrace(r.Context()).Got1xxResponse(res.StatusCode, textproto.MIMEHeader(res.Header)); err != nil {
			return nil, err
		}
		c.limit.N = maxResponseHeaderBytes
	}
}

// A directBody gives up its connection when it ends or is closed.
type directBody struct {
	io.Reader
	conn     *directConn // nil afterwards
	ctx      context.Context
	stop     func() bool // keeps the request's end from closing conn
	reusable bool
}

func (b *directBody) Read(p []byte) (int, error) {
	if b.conn == nil {
		return 0, io.EOF
	}
	n, err := b.Reader.Read(p)
	if err == io.EOF {
		b.release(true)
	} else if err != nil {
		err = cmp.Or(b.ctx.Err(), err)
	}
	return n, err
}

func (b *directBody) Close() error {
	b.release(false)
	return nil
}

func (b *directBody) release(whole bool) {
	c := b.conn
	if b.conn = nil; c != nil && !(b.stop() && whole && b.reusable && c.in.Buffered() == 0 && c.transport.put(c)) {
		_ = c.Close()
	}
}

// get returns the connection to r's upstream that was used last, or a new one.
func (t *directTransport) get(r *http.Request) (*directConn, error) {
	host := r.URL.Host
	t.mu.Lock()
	if idle := t.idle[host]; len(idle) > 0 {
		c := idle[len(idle)-1]
		t.idle[host], t.count = slices.Delete(idle, len(idle)-1, len(idle)), t.count-1
		t.mu.Unlock()
		return c, nil
	}
	t.mu.Unlock()

	conn, err := t.upstreams.dial(r.Context(), "tcp", net.JoinHostPort(r.URL.Hostname(), cmp.Or(r.URL.Port(), "80")))
	if err != nil {
		return nil, err
	}
	c := &directConn{Conn: conn, transport: t, host: host, limit: io.LimitedReader{R: conn}}
	c.in = bufio.NewReader(&c.limit)
	if c.socket, err = conn.(*timeoutConn).Conn.(syscall.Conn).SyscallConn(); err != nil {
		_ = conn.Close()
		return nil, err
	}
	return c, nil
}

// put keeps a connection for the next request, if there is room.
func (t *directTransport) put(c *directConn) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	if len(t.idle[c.host]) == maxIdlePerUpstream || t.count == t.upstreams.maxIdle() {
		return false
	}
	c.idleSince = time.Now()
	t.idle[c.host], t.count = append(t.idle[c.host], c), t.count+1
	if t.sweep == nil {
		t.sweep = time.AfterFunc(upstreamIdleTimeout/10, func() { t.closeIdle(upstreamIdleTimeout) })
	}
	return true
}

// closeIdle closes the connections that have been idle for that long.
func (t *directTransport) closeIdle(age time.Duration) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for host, idle := range t.idle {
		n := 0
		for ; n < len(idle) && time.Since(idle[n].idleSince) >= age; n++ {
			_ = idle[n].Close()
		}
		if t.idle[host], t.count = slices.Delete(idle, 0, n), t.count-n; n == len(idle) {
			delete(t.idle, host)
		}
	}
	if t.count > 0 {
		t.sweep.Reset(upstreamIdleTimeout / 10)
	} else if t.sweep != nil {
		t.sweep.Stop()
		t.sweep = nil
	}
}
