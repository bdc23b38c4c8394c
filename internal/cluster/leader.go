package cluster

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/hashicorp/raft"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/ipf-cluster/ipf/internal/fsm"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

// maxInFlight bounds the operations that wait for Raft.
const maxInFlight = 4096

// errNotLeader means that nothing was put in the log, so another node, or this
// one later, may be asked. After any other error from Raft the outcome is unknown.
var errNotLeader = errors.New("the node that was asked cannot lead just now")

// commit puts cmd in the log of this node, the leader, and returns its result.
// The entry gets the given format, or a higher one if it needs that.
func (n *Node) commit(ctx context.Context, cmd *ipfv1.Command, format int) (*ipfv1.Result, error) {
	need, err := fsm.Needs(cmd)
	if format > need.Format {
		need = fsm.Need{Format: format, Cause: "the change"}
	}
	if err != nil || need.Format > fsm.Format || cmd.GetChange() == nil { // in the log, it would halt nodes
		return nil, refusal("the leader runs an older version of ipf than this change needs; finish upgrading the cluster")
	}
	entry, err := fsm.Encode(&ipfv1.Command{Key: cmd.GetKey(), Time: timestamppb.Now(), Author: cmd.GetAuthor(), Change: cmd.GetChange()}, need.Format)
	if err != nil {
		return nil, refusal(err.Error())
	}
	if len(entry) > fsm.MaxEntrySize {
		return nil, refusal(fmt.Sprintf("the change takes %d bytes, and the limit is %d", len(entry), fsm.MaxEntrySize))
	}
	if need.Format > n.format() {
		return n.raiseFormat(ctx, need, entry)
	}
	return n.append(ctx, entry)
}

func (n *Node) append(ctx context.Context, entry []byte) (*ipfv1.Result, error) {
	var future raft.ApplyFuture
	err := n.lead(ctx, func() raft.Future {
		future = n.raft.Apply(entry, rpcTimeout)
		return future
	})
	if err != nil {
		return nil, err
	}
	result, _ := future.Response().(*ipfv1.Result)
	if result == nil {
		return nil, fmt.Errorf("the leader could not apply the change: %s", n.applier.problem())
	}
	return result, nil
}

// readIndex returns the index of the last command that was committed before the
// call. It writes a barrier, since Raft's cheaper VerifyLeader counts non-voters.
// The index is the machine's own: Raft's counts entries that no machine sees.
func (n *Node) readIndex(ctx context.Context) (uint64, error) {
	if err := n.lead(ctx, func() raft.Future { return n.raft.Barrier(rpcTimeout) }); err != nil {
		return 0, err
	}
	if n.applier.isHalted() {
		return 0, errNotLeader
	}
	return n.applier.latest().State().Index, nil
}

// lead starts an operation that only a leader may do, and waits for it. Raft's
// futures heed no context and may never resolve, so a goroutine does the waiting.
func (n *Node) lead(ctx context.Context, start func() raft.Future) error {
	if n.raft.State() != raft.Leader || n.holdWrites.Load() || n.store.problem() != "" || ctx.Err() != nil {
		return errNotLeader
	}
	select {
	case n.inFlight <- struct{}{}:
	default:
		return fmt.Errorf("%w: %d operations are waiting already", errNotLeader, maxInFlight)
	}
	done := make(chan error, 1)
	go func() {
		defer func() { <-n.inFlight }()
		done <- start().Error()
	}()
	select {
	case err := <-done:
		if errors.Is(err, raft.ErrNotLeader) || errors.Is(err, raft.ErrEnqueueTimeout) || errors.Is(err, raft.ErrLeadershipTransferInProgress) {
			return fmt.Errorf("%w: %w", errNotLeader, err)
		}
		return err
	case <-ctx.Done():
		return ctx.Err()
	case <-n.ctx.Done():
		return raft.ErrRaftShutdown
	}
}

// expiryBatch bounds how long one command holds up the others.
const expiryBatch = 10_000

// expireRules has the leader remove expired rules through the log. That only
// frees their memory: each node stops enforcing a rule by its own clock.
func (n *Node) expireRules() {
	for n.raft.State() == raft.Leader {
		if next, ok := n.applier.latest().State().NextExpiry(); !ok || next.After(time.Now()) {
			return
		}
		ctx, cancel := context.WithTimeout(n.ctx, rpcTimeout)
		result, err := n.commit(ctx, &ipfv1.Command{Change: &ipfv1.Command_ExpireRules_{ExpireRules: &ipfv1.Command_ExpireRules{Limit: expiryBatch}}}, 1)
		cancel()
		if err != nil || result.GetCount() < expiryBatch {
			return
		}
	}
}
