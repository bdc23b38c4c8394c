package httpfilter

import (
	"bytes"
	"errors"
	"io"
	"net"
	"net/netip"
	"syscall"
	"time"

	"github.com/ipf-cluster/ipf/internal/util/connlimit"
	"github.com/ipf-cluster/ipf/internal/util/netaddr"
)

// A checkConn is a caller's connection.
//
// Judging a check takes less time than receiving it, so the usual loop of a Go
// server is most of the cost: it keeps buffers for each connection, which have
// left the processor's cache by the next request, sets three deadlines, and reads
// once more to learn that nothing is there. [checkConn.serveWhole] does without
// these while checks arrive whole and one at a time, which is nearly always.
type checkConn struct {
	server  *CheckServer
	conn    tcpConn
	place   *connlimit.Conn
	caller  netip.Addr
	renewed time.Time // when send last set the deadlines
}

type tcpConn interface {
	net.Conn
	syscall.Conn
	CloseRead() error
	CloseWrite() error
}

func newCheckConn(s *CheckServer, conn tcpConn) *checkConn {
	caller := netaddr.Canonical(addrPort(conn.RemoteAddr().String()).Addr())
	return &checkConn{server: s, conn: conn, place: connlimit.From(conn.LocalAddr()), caller: caller}
}

func (c *checkConn) serve() {
	var begun []byte
	for open := true; open && c.serveAny(begun); {
		begun, open = c.serveWhole()
	}
}

// serveAny answers the check that begins with these bytes, however it arrives,
// and any that have arrived behind it. It reports whether more may follow.
func (c *checkConn) serveAny(begun []byte) (open bool) {
	d := desks.Get().(*desk)
	defer desks.Put(d)
	d.reader.Reset(io.MultiReader(bytes.NewReader(begun), c.conn))
	for {
		c.renewed = time.Time{} // so that the answer brings back the idle timeout
		if c.conn.SetDeadline(time.Now().Add(c.server.wait)) != nil {
			return false
		}
		if _, err := d.reader.Peek(1); err != nil {
			return false
		}
		err := d.readHead()
		if err == nil && d.request.MayContinue() {
			_, err = io.WriteString(c.conn, "HTTP/1.1 100 Continue\r\n\r\n")
		}
		if err == nil {
			err = d.readBody()
		}
		if err != nil {
			c.refuseUnreadable(err)
			return false
		}
		if answer, last := c.answer(d); !c.send(answer) || last {
			return false
		}
		if d.reader.Buffered() == 0 {
			return true
		}
	}
}

// serveWhole answers checks until the connection ends, or something else arrives
// than one whole check. It returns that.
//
// A read that does not fill its buffer has emptied the socket, so the next can
// wait for the poller. No event is missed, because only the start of RawConn.Read
// forgets one. If the caller's FIN came with the check, the idle timeout ends the wait.
func (c *checkConn) serveWhole() (other []byte, open bool) {
	socket, err := c.conn.SyscallConn()
	if err != nil {
		return nil, false
	}
	err = socket.Read(func(fd uintptr) (done bool) {
		d := desks.Get().(*desk)
		defer desks.Put(d)
		switch n, err := tryRead(fd, d.arrived[:]); {
		case errors.Is(err, syscall.EAGAIN):
			return false
		case n <= 0:
			open = errors.Is(err, syscall.EINTR)
			return true
		case n < len(d.arrived) && d.readWhole(d.arrived[:n]):
			answer, last := c.answer(d)
			sent, _ := tryWrite(fd, answer) // send meets any error again
			return !c.send(answer[max(sent, 0):]) || last
		default:
			other, open = bytes.Clone(d.arrived[:n]), true
			return true
		}
	})
	return other, open && err == nil
}

// answer judges the check on d. It also reports whether the connection ends with it.
func (c *checkConn) answer(d *desk) (response []byte, last bool) {
	c.place.Begin()
	defer c.place.End()
	refusal, how := d.judge(c.server, c.caller)
	how.closing = how.closing || c.server.open.Err() != nil
	d.answer = appendAnswer(d.answer[:0], refusal, how)
	return d.answer, how.closing
}

// refuseUnreadable ends the connection. err may quote secrets.
func (c *checkConn) refuseUnreadable(err error) {
	if c.server.open.Err() != nil {
		return // it was cut short here, and the caller may try elsewhere
	}
	r := unreadable(err)
	c.server.filter.logBadCheck(c.caller, r.cause)
	// To close with bytes unread would reset the connection, answer and all.
	if c.send(appendAnswer(nil, r, manner{closing: true})) && closeWrite(c.conn, time.Second) == nil {
		_, _ = io.Copy(io.Discard, c.conn) // until the deadline at most
	}
}

// send reports whether the caller has taken b, which may be empty. It also renews
// the deadlines, but not every time.
func (c *checkConn) send(b []byte) bool {
	if time.Since(c.renewed) > c.server.wait/10 {
		c.renewed = time.Now()
		if c.conn.SetWriteDeadline(c.renewed.Add(c.server.wait)) != nil || c.conn.SetReadDeadline(c.renewed.Add(c.server.idle)) != nil {
			return false
		}
	}
	if len(b) == 0 {
		return true
	}
	_, err := c.conn.Write(b)
	return err == nil
}
