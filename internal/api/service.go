// Package api is the management service: it checks who is calling and what they
// ask, turns writes into commands for the cluster, and answers reads.
package api

import (
	"context"
	"crypto/rand"
	"crypto/sha256"
	"fmt"
	"log/slog"
	"net/netip"
	"sync/atomic"
	"time"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/ipf-cluster/ipf/internal/acme"
	"github.com/ipf-cluster/ipf/internal/auth"
	"github.com/ipf-cluster/ipf/internal/ban"
	"github.com/ipf-cluster/ipf/internal/cluster"
	"github.com/ipf-cluster/ipf/internal/fsm"
	"github.com/ipf-cluster/ipf/internal/observe/audit"
	"github.com/ipf-cluster/ipf/internal/observe/stats"
	"github.com/ipf-cluster/ipf/internal/util/errs"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

const (
	maxRequestIDLen = 128
	keySize         = 16

	// writeTimeout bounds a write whose caller set no deadline.
	writeTimeout = 30 * time.Second
	// syncTimeout is how long a read waits for the leader before it settles for
	// this node's own state.
	syncTimeout = 2 * time.Second
	// replyMargin is kept back from a caller's deadline, so that the caller
	// hears how the call ended instead of timing out.
	replyMargin = 300 * time.Millisecond
)

// Service implements the management API. Its methods expect a context from
// [Service.Authorize], and return errors for [Status].
type Service struct {
	ipfv1.UnimplementedManagementServiceServer

	Node           *cluster.Node
	Limiter        *ban.Limiter
	HTTPS          *acme.Manager // nil without automatic HTTPS
	Audit          *audit.Store
	Stats          *stats.Recorder
	Log            *slog.Logger    // should be rate limited, since any caller can make it log
	TrustedProxies []netip.Prefix  // without the lists
	FilterDisabled bool            // this node lets all traffic through
	Stopping       <-chan struct{} // closed when streams should end

	uploads  atomic.Int32
	throttle auth.Throttle
	agents   agents
}

// read returns the state to answer a read from, and whether it may be stale.
func (s *Service) read(ctx context.Context) (state *fsm.State, stale bool) {
	return s.readWithin(ctx, syncTimeout)
}

// readWithin is for a write that cannot do with a stale state. It should wait as long
// as the write would, since a large import holds the log up for seconds.
func (s *Service) readWithin(ctx context.Context, timeout time.Duration) (state *fsm.State, stale bool) {
	ctx, cancel := withMargin(ctx, timeout)
	defer cancel()
	stale = s.Node.Sync(ctx) != nil
	return s.state(), stale
}

// state returns the node's current state. Authorize has checked that it is not nil.
func (s *Service) state() *fsm.State { return s.Node.State() }

// A writeRequest is the request of any call that changes something.
type writeRequest interface {
	proto.Message
	GetRequestId() string
}

// write commits cmd, which was made from req, in the caller's name.
func (s *Service) write(ctx context.Context, req writeRequest, cmd *ipfv1.Command) (*ipfv1.Result, error) {
	return s.writeWithin(ctx, writeTimeout, req, cmd)
}

func (s *Service) writeWithin(ctx context.Context, timeout time.Duration, req writeRequest, cmd *ipfv1.Command) (*ipfv1.Result, error) {
	if req.GetRequestId() == "" {
		return s.commit(ctx, timeout, cmd, newKey())
	}
	key, err := contentKey(Caller(ctx), req)
	if err != nil {
		return nil, err
	}
	return s.commit(ctx, timeout, cmd, key)
}

// commit proposes cmd, which the cluster applies only once for each idempotency key.
func (s *Service) commit(ctx context.Context, timeout time.Duration, cmd *ipfv1.Command, key []byte) (*ipfv1.Result, error) {
	cmd.Key, cmd.Author, cmd.ByAdmin = key, Caller(ctx).Name, byAdmin(ctx, s.state())
	ctx, cancel := withMargin(ctx, timeout)
	defer cancel()
	return s.Node.Propose(ctx, cmd)
}

// dryRun returns what committing cmd would lead to from state.
func dryRun(ctx context.Context, state *fsm.State, cmd *ipfv1.Command) (*fsm.State, *ipfv1.Result, error) {
	return fsm.DryRun(state, &ipfv1.Command{Time: timestamppb.Now(), Author: Caller(ctx).Name, ByAdmin: byAdmin(ctx, state), Change: cmd.GetChange()})
}

// byAdmin is the value for Command.by_admin, which would otherwise raise the format for nothing.
func byAdmin(ctx context.Context, state *fsm.State) bool {
	return len(state.ProxyLists) > 0 && Caller(ctx).Role.Includes(auth.Admin)
}

// await waits until the state satisfies done, and reports whether it did so in time.
func (s *Service) await(ctx context.Context, timeout time.Duration, done func(*fsm.State) bool) bool {
	ctx, cancel := withMargin(ctx, timeout)
	defer cancel()
	for {
		changed := s.Node.Changed()
		if done(s.state()) {
			return true
		}
		select {
		case <-changed:
		case <-s.Stopping:
			return false
		case <-ctx.Done():
			return false
		}
	}
}

// contentKey is the idempotency key of a request with an id. It covers the caller and
// the content, so an id that is reused by mistake cannot swallow another write.
func contentKey(who auth.Token, req writeRequest) ([]byte, error) {
	if id := req.GetRequestId(); len(id) > maxRequestIDLen {
		return nil, errs.BadValue("request id", id, fmt.Sprintf("longer than %d bytes", maxRequestIDLen))
	}
	content := append(who.Hash[:], proto.MessageName(req)...)
	content, err := proto.MarshalOptions{Deterministic: true}.MarshalAppend(content, req)
	sum := sha256.Sum256(content)
	return sum[:keySize], err
}

// newKey returns a random idempotency key, which covers the node's own retries.
func newKey() []byte { return []byte(rand.Text()[:keySize]) }

// withMargin returns a context that ends after timeout, or just before ctx does.
func withMargin(ctx context.Context, timeout time.Duration) (context.Context, context.CancelFunc) {
	if deadline, ok := ctx.Deadline(); ok {
		left := time.Until(deadline)
		timeout = min(timeout, max(left-replyMargin, left/2))
	}
	return context.WithTimeout(ctx, timeout)
}
