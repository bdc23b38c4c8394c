package check

import (
	"bytes"
	"errors"
	"io"
	"net"
	"net/netip"
	"syscall"
	"time"

	"github.com/ipf-cluster/ipf/internal/util/connlimit"
)

// A conn is a connection from a proxy, the caller.
//
// Judging a check takes less time than receiving it: with a million rules, over 3/5 of a
// refusal is one read and one write. A usual Go server adds to that. It keeps buffers
// for each connection, which have left the CPU cache by the next request, sets three
// deadlines, and reads once more to learn that nothing is there. [conn.serveFast] avoids
// all three while checks arrive whole and one at a time, which is nearly always.
type conn struct {
	server  *Server
	conn    tcpConn
	slot    *connlimit.Conn
	caller  netip.Addr
	renewed time.Time // when send last set the deadlines
}

type tcpConn interface {
	net.Conn
	syscall.Conn
	CloseRead() error
	CloseWrite() error
}

func (c *conn) serve() {
	var prefix []byte
	for open := true; open && c.serveSlow(prefix); {
		prefix, open = c.serveFast()
	}
}

// serveSlow answers the check that starts with prefix, however it arrives, and any that
// are pipelined behind it. It reports whether the connection stays open.
func (c *conn) serveSlow(prefix []byte) (open bool) {
	buf := requestBuffers.Get().(*requestBuffer)
	defer requestBuffers.Put(buf)
	buf.reader.Reset(io.MultiReader(bytes.NewReader(prefix), c.conn))
	for {
		c.renewed = time.Time{} // makes send restore the idle timeout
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
		if answer, last := c.answer(buf); !c.send(answer) || last {
			return false
		}
		if buf.reader.Buffered() == 0 {
			return true
		}
	}
}

// serveFast answers checks until the connection ends, or a read returns anything but one
// whole check. It returns those bytes for serveSlow.
//
// A read that does not fill its buffer has emptied the socket, so the next can wait for
// the poller. No readiness event is lost, because RawConn.Read clears them only when it
// starts. If the caller's FIN came with the check, the idle timeout ends the wait.
func (c *conn) serveFast() (other []byte, open bool) {
	socket, err := c.conn.SyscallConn()
	if err != nil {
		return nil, false
	}
	err = socket.Read(func(fd uintptr) (done bool) {
		buf := requestBuffers.Get().(*requestBuffer)
		defer requestBuffers.Put(buf)
		switch n, err := tryRead(fd, buf.input[:]); {
		case errors.Is(err, syscall.EAGAIN):
			return false
		case n <= 0:
			open = errors.Is(err, syscall.EINTR)
			return true
		case n < len(buf.input) && buf.readWhole(buf.input[:n]):
			answer, last := c.answer(buf)
			sent, _ := tryWrite(fd, answer) // if it fails, so does send
			return !c.send(answer[max(sent, 0):]) || last
		default:
			other, open = bytes.Clone(buf.input[:n]), true
			return true
		}
	})
	return other, open && err == nil
}

// answer judges the check in buf. It also reports whether the connection ends with it.
func (c *conn) answer(buf *requestBuffer) (response []byte, last bool) {
	c.slot.Begin()
	defer c.slot.End()
	refusal, options := buf.judge(c.server, c.caller)
	options.closing = options.closing || c.server.accepting.Err() != nil
	buf.answer = appendResponse(buf.answer[:0], refusal, options)
	return buf.answer, options.closing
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

// send writes b, which may be empty, and reports success. It renews the deadlines at
// most ten times in a timeout.
func (c *conn) send(b []byte) bool {
	if time.Since(c.renewed) > c.server.timeout/10 {
		c.renewed = time.Now()
		if c.conn.SetWriteDeadline(c.renewed.Add(c.server.timeout)) != nil || c.conn.SetReadDeadline(c.renewed.Add(c.server.idleTimeout)) != nil {
			return false
		}
	}
	if len(b) == 0 {
		return true
	}
	_, err := c.conn.Write(b)
	return err == nil
}
