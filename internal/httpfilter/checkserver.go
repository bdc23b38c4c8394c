package httpfilter

import (
	"context"
	"errors"
	"net"
	"net/http"
	"syscall"
	"time"

	"golang.org/x/sync/semaphore"
)

// Limits on the callers of a [CheckServer], beside those on the proxy's clients.
const (
	maxCheckConns = 16 << 10
	maxCheckBody  = 64 << 10 // it is never looked at
	acceptPause   = 50 * time.Millisecond
)

var tooManyCallers = Refusal{Status: http.StatusServiceUnavailable, detail: "Too many connections", retryAfter: 1}

// A CheckServer tells nginx, Caddy and Traefik whether to let a request through.
type CheckServer struct {
	filter *Filter
	wait   time.Duration // for the whole of a check, and for a caller to take the answer
	idle   time.Duration
	slots  *semaphore.Weighted // one for each connection

	open  context.Context // its end closes the listener and the idle connections
	drain context.CancelFunc
	life  context.Context // its end closes the rest
	kill  context.CancelFunc
}

// NewCheckServer returns a CheckServer that is ready to [CheckServer.Serve].
func NewCheckServer(f *Filter) *CheckServer {
	s := &CheckServer{filter: f, wait: headerTimeout, idle: idleTimeout, slots: semaphore.NewWeighted(maxCheckConns)}
	s.life, s.kill = context.WithCancel(context.Background())
	s.open, s.drain = context.WithCancel(s.life)
	return s
}

// Serve takes TCP connections from l, and closes it when it returns. After
// [CheckServer.Shutdown] the error is nil.
func (s *CheckServer) Serve(l net.Listener) error {
	defer l.Close()
	defer context.AfterFunc(s.open, func() { _ = l.Close() })()
	for {
		conn, err := l.Accept()
		switch errno, _ := errors.AsType[syscall.Errno](err); {
		case err == nil:
			go s.serve(conn.(*net.TCPConn))
		case s.open.Err() != nil:
			return nil
		case errno.Temporary(): // such as a shortage of files
			time.Sleep(acceptPause)
		default:
			return err
		}
	}
}

func (s *CheckServer) serve(conn *net.TCPConn) {
	admitted := s.slots.TryAcquire(1)
	if admitted {
		defer s.slots.Release(1)
	}
	defer conn.Close()
	c := newCheckConn(s, conn)
	if !admitted {
		c.send(appendAnswer(nil, tooManyCallers, manner{closing: true}))
		return
	}
	// Close would wait for a check in progress.
	defer context.AfterFunc(s.open, func() { _ = conn.CloseRead() })()
	defer context.AfterFunc(s.life, func() { _ = conn.CloseWrite() })()
	c.serve()
}

// Shutdown stops accepting and waits for checks in flight. If ctx ends first, it
// closes their connections and returns ctx's error.
func (s *CheckServer) Shutdown(ctx context.Context) error {
	defer s.kill()
	s.drain()
	if err := s.slots.Acquire(ctx, maxCheckConns); err != nil {
		return err
	}
	s.slots.Release(maxCheckConns)
	return nil
}
