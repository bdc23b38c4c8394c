package httpfilter

import (
	"context"
	"errors"
	"math"
	"net"
	"syscall"
	"time"

	"golang.org/x/sync/semaphore"
)

const (
	maxCheckBody = 64 << 10 // it is never looked at
	acceptPause  = 50 * time.Millisecond
)

// A CheckServer tells nginx, Caddy and Traefik whether to let a request through.
type CheckServer struct {
	filter *Filter
	wait   time.Duration // for the whole of a check, and for a caller to take the answer
	idle   time.Duration
	conns  *semaphore.Weighted // one for each; Shutdown takes all

	open  context.Context // its end closes the listener and the idle connections
	drain context.CancelFunc
	life  context.Context // its end closes the rest
	kill  context.CancelFunc
}

// NewCheckServer returns a CheckServer that is ready to [CheckServer.Serve].
func NewCheckServer(f *Filter) *CheckServer {
	s := &CheckServer{filter: f, wait: headerTimeout, idle: idleTimeout, conns: semaphore.NewWeighted(math.MaxInt64)}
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
			go s.serve(conn.(tcpConn))
		case s.open.Err() != nil:
			return nil
		case errno.Temporary(): // such as a shortage of files
			time.Sleep(acceptPause)
		default:
			return err
		}
	}
}

func (s *CheckServer) serve(conn tcpConn) {
	if !s.conns.TryAcquire(1) {
		_ = conn.Close()
		return
	}
	defer s.conns.Release(1)
	defer conn.Close()
	// Close would wait for a check in progress.
	defer context.AfterFunc(s.open, func() { _ = conn.CloseRead() })()
	defer context.AfterFunc(s.life, func() { _ = conn.CloseWrite() })()
	newCheckConn(s, conn).serve()
}

// Shutdown stops accepting and waits for checks in flight. If ctx ends first, it
// closes their connections and returns ctx's error.
func (s *CheckServer) Shutdown(ctx context.Context) error {
	defer s.kill()
	s.drain()
	if err := s.conns.Acquire(ctx, math.MaxInt64); err != nil {
		return err
	}
	s.conns.Release(math.MaxInt64)
	return nil
}
