package check

import (
	"bytes"
	"io"
	"net"
	"net/http"
	"net/netip"
	"syscall"
	"time"

	"github.com/ipf-cluster/ipf/internal/httpfilter/clientip"
	"github.com/ipf-cluster/ipf/internal/httpfilter/http1"
	"github.com/ipf-cluster/ipf/internal/util/connlimit"
)

// A conn is a connection from a proxy, the caller.
type conn struct {
	server *Server
	conn   tcpConn
	slot   *connlimit.Conn
	caller netip.Addr
}

type tcpConn interface {
	net.Conn
	syscall.Conn
	CloseRead() error
	CloseWrite() error
}

func (c *conn) serve() {
	loop := http1.Loop{Conn: c.conn, Socket: c.conn, Idle: c.server.idleTimeout, Stall: c.server.timeout}
	loop.Answer = func(b []byte, h *http1.Head) ([]byte, bool) {
		return c.answer(b, h.Target, h, responseOptions{noBody: h.Method == http.MethodHead, closing: h.Close})
	}
	var prefix []byte
	for open := true; open && c.serveSlow(prefix); {
		prefix, open = loop.Serve(nil)
		c.slot.Received(len(prefix))
	}
}

// serveSlow answers the check that starts with prefix, however it arrives, and any that
// are pipelined behind it. It reports whether the connection stays open.
func (c *conn) serveSlow(prefix []byte) (open bool) {
	buf := requestBuffers.Get().(*requestBuffer)
	defer requestBuffers.Put(buf)
	buf.reader.Reset(io.MultiReader(bytes.NewReader(prefix), c.conn))
	for {
		if c.conn.SetDeadline(time.Now().Add(c.server.timeout)) != nil {
			return false
		}
		if _, err := buf.reader.Peek(1); err != nil {
			return false
		}
		err := buf.readHead()
		if err == nil && buf.request.MayContinue() {
			_, err = io.WriteString(c.conn, "HTTP/1.1 100 Continue\r\n\r\n")
		}
		if err == nil {
			err = buf.readBody()
		}
		if err != nil {
			c.refuseUnreadable(err)
			return false
		}
		head, last := &buf.request.Header, false
		options := responseOptions{noBody: head.IsHead(), closing: head.ConnectionClose(), http10: !head.IsHTTP11()}
		if buf.answer, last = c.answer(buf.answer[:0], unsafeString(head.RequestURI()), buf, options); !c.send(buf.answer) || last {
			return false
		}
		if buf.reader.Buffered() == 0 {
			return true
		}
	}
}

// answer appends the response to a check. It also reports whether the connection ends with it.
func (c *conn) answer(b []byte, target string, h clientip.Headers, options responseOptions) (response []byte, last bool) {
	c.slot.Begin()
	defer c.slot.End()
	refusal := c.server.judge(c.caller, target, h, &options)
	options.closing = options.closing || c.server.accepting.Err() != nil
	return appendResponse(b, refusal, options), options.closing
}

// refuseUnreadable answers a check that could not be read, and ends the connection. err
// may quote secrets, so it is neither logged nor sent.
func (c *conn) refuseUnreadable(err error) {
	if c.server.accepting.Err() != nil {
		return // shutdown cut it short, and the caller may try another node
	}
	r := unreadable(err)
	c.server.filter.LogBadCheck(c.caller, r.Cause)
	sent := c.send(appendResponse(nil, r, responseOptions{closing: true}))
	// Closing with unread bytes would reset the connection and lose the response.
	if sent && c.conn.CloseWrite() == nil && c.conn.SetReadDeadline(time.Now().Add(time.Second)) == nil {
		_, _ = io.Copy(io.Discard, c.conn) // until the deadline at most
	}
}

// send writes b, and reports success.
func (c *conn) send(b []byte) bool {
	_ = c.conn.SetWriteDeadline(time.Now().Add(c.server.timeout)) // if it fails, so does writing
	_, err := c.conn.Write(b)
	return err == nil
}
