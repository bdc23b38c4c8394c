package http1

import (
	"bytes"
	"errors"
	"net"
	"sync"
	"syscall"
	"time"
)

// A Loop answers the requests of one connection while they arrive whole and one at a time.
//
// Judging a request takes less time than receiving it. A usual Go server adds to that. It
// keeps buffers for each connection, which have left the CPU cache by the next request, sets
// three deadlines, and reads once more to learn that nothing is there. A Loop avoids all three.
type Loop struct {
	Conn   net.Conn
	Socket syscall.Conn  // under Conn
	Idle   time.Duration // how long to wait for a request
	Stall  time.Duration // how long to wait for the client to take an answer
	// Answer appends a whole response to b, or returns nil to leave the request unanswered.
	// With last, the connection ends after it.
	Answer func(b []byte, h *Head) (response []byte, last bool)

	renewed time.Time // when the read deadline was set
}

// Buffers are pooled, so an idle connection has none.
type buffer struct {
	head   Head
	answer []byte
	input  [16 << 10]byte
}

var buffers = sync.Pool{New: func() any { return new(buffer) }}

// Serve begins with the bytes that were read already, if any. It ends with the connection, or
// at the first read that it has not answered, whose bytes it returns.
//
// A read that does not fill its buffer has emptied the socket, so the next can wait for
// the poller. No readiness event is lost, because RawConn.Read clears them only when it
// starts. If the client's FIN came with a request, the idle timeout ends the wait.
func (l *Loop) Serve(read []byte) (unanswered []byte, open bool) {
	socket, err := l.Socket.SyscallConn()
	if l.renewed = (time.Time{}); err != nil || !l.renew() {
		return nil, false
	}
	err = socket.Read(func(fd uintptr) (done bool) {
		buf := buffers.Get().(*buffer)
		defer buffers.Put(buf)
		if len(read) > 0 {
			if unanswered, open = l.answer(fd, buf, read); unanswered != nil || !open {
				return true
			}
			read = nil
		}
		switch n, err := syscall.Read(int(fd), buf.input[:]); {
		case errors.Is(err, syscall.EAGAIN):
			return false
		case n <= 0:
			open = false
		case n == len(buf.input):
			unanswered, open = bytes.Clone(buf.input[:]), true
		default:
			unanswered, open = l.answer(fd, buf, buf.input[:n])
		}
		return unanswered != nil || !open
	})
	return unanswered, open && err == nil
}

func (l *Loop) answer(fd uintptr, buf *buffer, request []byte) (unanswered []byte, open bool) {
	var response []byte
	var last bool
	if buf.head.Parse(request) {
		response, last = l.Answer(buf.answer[:0], &buf.head)
	}
	if response == nil {
		return bytes.Clone(request), true
	}
	buf.answer = response
	if sent, _ := syscall.Write(int(fd), response); sent < len(response) { // if it failed, so does Write
		_ = l.Conn.SetWriteDeadline(time.Now().Add(l.Stall))
		if _, err := l.Conn.Write(response[max(sent, 0):]); err != nil {
			return nil, false
		}
	}
	return nil, !last && l.renew()
}

// renew moves the read deadline, at most a hundred times in a timeout.
func (l *Loop) renew() bool {
	if time.Since(l.renewed) < l.Idle/100 {
		return true
	}
	l.renewed = time.Now()
	return l.Conn.SetReadDeadline(l.renewed.Add(l.Idle)) == nil
}
