package consensus

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/hashicorp/raft"

	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

// maxInFlight bounds the operations that wait for Raft.
const maxInFlight = 4096

// ErrNotLeader means that nothing was put in the log, so another node, or this
// one later, may be asked. After any other error from Raft the outcome is unknown.
var ErrNotLeader = errors.New("the node that was asked cannot lead just now")

// Leading reports whether this replica is the leader.
func (r *Replica) Leading() bool { return r.raft != nil && r.raft.State() == raft.Leader }

// Leader returns the leader, if this replica knows of one.
func (r *Replica) Leader() (Member, bool) {
	address, id := r.raft.LeaderWithID()
	return ParseMember(string(address)), id != ""
}

// LeaderChanged returns a channel that is closed at the next change of leader. Call
// it before [Replica.Leader].
func (r *Replica) LeaderChanged() <-chan struct{} { return r.leaderChanged.next() }

// Append commits an entry, on the leader, and returns its result.
func (r *Replica) Append(ctx context.Context, entry []byte) (*ipfv1.Result, error) {
	var future raft.ApplyFuture
	err := r.asLeader(ctx, func() raft.Future {
		future = r.raft.Apply(entry, RPCTimeout)
		return future
	})
	if err != nil {
		return nil, err
	}
	result, _ := future.Response().(*ipfv1.Result)
	if result == nil {
		return nil, fmt.Errorf("the leader could not apply the change: %s", r.HaltCause())
	}
	return result, nil
}

// ReadIndex returns, on the leader, the index of the last command that was committed
// before the call. It writes a barrier, since Raft's cheaper VerifyLeader counts
// non-voters. The index is the machine's own: Raft's counts entries that no machine sees.
func (r *Replica) ReadIndex(ctx context.Context) (uint64, error) {
	if err := r.asLeader(ctx, func() raft.Future { return r.raft.Barrier(RPCTimeout) }); err != nil {
		return 0, err
	}
	if r.applier.isHalted() {
		return 0, ErrNotLeader
	}
	return r.Latest().State().Index, nil
}

// AnnounceNow tells followers of the commit of index at once, since one waits for it.
func (r *Replica) AnnounceNow(index uint64) { r.transport.announceNow(index) }

// asLeader starts an operation that only a leader may do, and waits for it. Raft's
// futures heed no context and may never resolve, so a goroutine does the waiting.
func (r *Replica) asLeader(ctx context.Context, start func() raft.Future) error {
	if !r.Leading() || r.handingOver.Load() || r.DiskProblem() != "" || ctx.Err() != nil {
		return ErrNotLeader
	}
	select {
	case r.inFlight <- struct{}{}:
	default:
		return fmt.Errorf("%w: %d operations are waiting already", ErrNotLeader, maxInFlight)
	}
	done := make(chan error, 1)
	go func() {
		defer func() { <-r.inFlight }()
		done <- start().Error()
	}()
	select {
	case err := <-done:
		if errors.Is(err, raft.ErrNotLeader) || errors.Is(err, raft.ErrEnqueueTimeout) || errors.Is(err, raft.ErrLeadershipTransferInProgress) {
			return fmt.Errorf("%w: %w", ErrNotLeader, err)
		}
		return err
	case <-ctx.Done():
		return ctx.Err()
	case <-r.ctx.Done():
		return raft.ErrRaftShutdown
	}
}

const handoverTimeout = 2 * time.Second

// ErrNotCaughtUp ends a handover before its target was asked to lead.
var ErrNotCaughtUp = fmt.Errorf("did not catch up within %s", handoverTimeout)

// HandOver has this replica, the leader, pass on its role to a voter.
//
// It holds back writes until the target has the whole log, and then tells it to
// stand for election. Raft's LeadershipTransfer does the same, but can leave a
// node refusing writes for good (hashicorp/raft#696).
func (r *Replica) HandOver(ctx context.Context, target Member) error {
	if !r.Leading() || !r.handingOver.CompareAndSwap(false, true) {
		return ErrNotLeader
	}
	defer r.handingOver.Store(false)

	term, asked := r.raft.CurrentTerm(), false
	for deadline := time.Now().Add(handoverTimeout); time.Now().Before(deadline) && ctx.Err() == nil; time.Sleep(2 * time.Millisecond) {
		if !r.Leading() || r.raft.CurrentTerm() != term {
			return nil
		}
		if !asked && len(r.inFlight) == 0 && r.transport.matched(target.serverID(), term) == r.raft.LastIndex() {
			req := &raft.TimeoutNowRequest{RPCHeader: raft.RPCHeader{ProtocolVersion: raft.ProtocolVersionMax, ID: []byte(r.self.ID), Addr: []byte(r.self.String())}}
			if err := r.transport.TimeoutNow(target.serverID(), target.serverAddress(), req, new(raft.TimeoutNowResponse)); err != nil {
				return err
			}
			asked = true
		}
	}
	if !asked {
		return ErrNotCaughtUp
	}
	return errors.New("the new leader was not elected in time")
}
