package proxy

import (
	"io"
	"net"
	"sync/atomic"
	"time"
)

// A bodyStatus is the progress of reading a request body. Only bodyOpen can change.
type bodyStatus int32

const (
	bodyOpen bodyStatus = iota
	bodyDone
	bodyFailed
	bodyTimedOut
)

// A requestBody gives up on a client that stops sending. Time spent waiting for
// the upstream does not count.
//
// It uses timers because net/http owns the connection's read deadline: it
// clears one of ours at times, and one left behind would cancel a long response.
type requestBody struct {
	io.ReadCloser
	conn     net.Conn // nil for an HTTP/2 stream, which shares it
	timeouts *timeouts

	watchdog *time.Timer // runs during Read
	state    atomic.Int32
	mayPause atomic.Bool // it is a gRPC stream that the upstream has begun to answer
}

func (b *requestBody) status() bodyStatus { return bodyStatus(b.state.Load()) }

func (b *requestBody) end(s bodyStatus) bool {
	return b.state.CompareAndSwap(int32(bodyOpen), int32(s))
}

func (b *requestBody) Read(p []byte) (int, error) {
	if b.watchdog == nil {
		b.watchdog = time.AfterFunc(b.timeouts.stall, b.timeOut)
	} else {
		b.watchdog.Reset(b.timeouts.stall)
	}
	n, err := b.ReadCloser.Read(p)
	b.watchdog.Stop()
	if err == io.EOF {
		b.end(bodyDone)
	} else if err != nil {
		b.end(bodyFailed)
	}
	return n, err
}

func (b *requestBody) timeOut() {
	if !b.mayPause.Load() && b.end(bodyTimedOut) {
		b.interrupt()
	}
}

// finish limits how long net/http drains the body after the response. Draining lets a
// client that is still sending see the response instead of a reset.
func (b *requestBody) finish() {
	if b.status() != bodyDone {
		time.AfterFunc(b.timeouts.linger, b.interrupt)
	}
}

// interrupt fails the present read and all later ones.
func (b *requestBody) interrupt() {
	if b.conn == nil {
		_ = b.Close() // in HTTP/2, Close does not block on a read in progress
		return
	}
	_ = b.conn.SetReadDeadline(pastDeadline) // fails only if it is closed already
}

// pastDeadline is a deadline that has passed.
var pastDeadline = time.Unix(1, 0)
