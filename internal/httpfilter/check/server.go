// Package check serves /check/nginx, /check/caddy and /check/traefik, where a proxy asks
// whether to let a request through. Most checks are simple enough for package http1.
package check

import (
	"context"
	"errors"
	"math"
	"net"
	"syscall"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/ipf-cluster/ipf/internal/httpfilter"
	"github.com/ipf-cluster/ipf/internal/httpfilter/clientip"
	"github.com/ipf-cluster/ipf/internal/util/connlimit"
)

const (
	maxBody     = 64 << 10 // the body is read and ignored
	acceptPause = 50 * time.Millisecond
)

// A Server tells nginx, Caddy and Traefik whether to let a request through.
type Server struct {
	filter      *httpfilter.Filter
	timeout     time.Duration // for the whole of a check, and for a caller to take the answer
	idleTimeout time.Duration
	conns       *semaphore.Weighted // each connection holds 1; Shutdown takes all

	accepting     context.Context // cancelled to close the listener and the idle connections
	stopAccepting context.CancelFunc
	running       context.Context // cancelled to close the rest
	closeAll      context.CancelFunc
}

// New returns a Server that is ready to [Server.Serve].
func New(f *httpfilter.Filter) *Server {
	s := &Server{filter: f, timeout: httpfilter.HeaderTimeout, idleTimeout: httpfilter.IdleTimeout, conns: semaphore.NewWeighted(math.MaxInt64)}
	s.running, s.closeAll = context.WithCancel(context.Background())
	s.accepting, s.stopAccepting = context.WithCancel(s.running)
	return s
}

// Serve takes TCP connections from l, and closes it when it returns. After
// [Server.Shutdown] the error is nil.
func (s *Server) Serve(l net.Listener) error {
	defer l.Close()
	defer context.AfterFunc(s.accepting, func() { _ = l.Close() })()
	for {
		tcp, err := l.Accept()
		switch errno, _ := errors.AsType[syscall.Errno](err); {
		case err == nil:
			go s.serve(tcp.(tcpConn))
		case s.accepting.Err() != nil:
			return nil
		case errno.Temporary(): // such as a shortage of files
			time.Sleep(acceptPause)
		default:
			return err
		}
	}
}

func (s *Server) serve(tcp tcpConn) {
	if !s.conns.TryAcquire(1) {
		_ = tcp.Close()
		return
	}
	defer s.conns.Release(1)
	defer tcp.Close()
	// These only half-close, because Close would block on a check in progress.
	defer context.AfterFunc(s.accepting, func() { _ = tcp.CloseRead() })()
	defer context.AfterFunc(s.running, func() { _ = tcp.CloseWrite() })()
	c := &conn{server: s, conn: tcp, slot: connlimit.From(tcp.LocalAddr()), caller: clientip.Peer(tcp.RemoteAddr().String())}
	c.serve()
}

// Shutdown stops accepting and waits for checks in flight. If ctx ends first, it
// closes their connections and returns ctx's error.
func (s *Server) Shutdown(ctx context.Context) error {
	defer s.closeAll()
	s.stopAccepting()
	if err := s.conns.Acquire(ctx, math.MaxInt64); err != nil {
		return err
	}
	s.conns.Release(math.MaxInt64)
	return nil
}
