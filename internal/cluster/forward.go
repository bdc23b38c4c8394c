package cluster

import (
	"context"
	"errors"
	"fmt"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/peer"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/ipf-cluster/ipf/internal/cluster/consensus"
	"github.com/ipf-cluster/ipf/internal/fsm"
	"github.com/ipf-cluster/ipf/internal/util/errs"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

var (
	errNoLeader   = errors.New("the cluster has no leader: a majority of its voters must be running and able to reach each other")
	errAskAnother = errors.New("this node is not a member of the cluster; ask another")
)

// Propose commits cmd through the leader, wherever that is, and returns once
// this node has applied it too. It tries again through an election, so cmd must
// have a key or be safe to apply twice. A large command goes in parts.
//
// The error is the command's failure, or wraps [ErrTooOld], [errs.NotApplied] or [errs.Unknown].
func (n *Node) Propose(ctx context.Context, cmd *ipfv1.Command) (*ipfv1.Result, error) {
	format, err := n.FormatFor(ctx, cmd)
	if err != nil {
		return nil, err
	}
	parts, last, err := fsm.Split(cmd)
	if err != nil {
		return nil, err
	}
	for _, part := range parts {
		if _, err := n.proposeEntry(ctx, part, 1); err != nil {
			// Whatever became of the part, it changes nothing by itself.
			return nil, errs.NotApplied.Errorf("sending the change: %s", errs.Cause(err).Error())
		}
	}
	result, err := n.proposeEntry(ctx, last, format)
	if errors.Is(err, fsm.ErrUnstaged) {
		return nil, errs.NotApplied.Errorf("%w", err)
	}
	return result, err
}

func (n *Node) proposeEntry(ctx context.Context, cmd *ipfv1.Command, format int) (result *ipfv1.Result, err error) {
	err = n.retryOnLeader(ctx, func() (err error) {
		result, err = n.proposeOnce(ctx, cmd, format)
		return err
	})
	if err != nil {
		return nil, err
	}
	if err := n.replica.WaitApplied(ctx, result.GetIndex()); err != nil && result.GetFailure() == nil {
		return nil, errs.Unknown.Errorf("committed, but this node has not applied it yet (%w)", err)
	}
	return result, fsm.Failure(result)
}

// retryOnLeader repeats a request to the leader until one takes or refuses
// it, or time is up. An error wraps [errs.NotApplied] or [errs.Unknown].
func (n *Node) retryOnLeader(ctx context.Context, try func() error) error {
	outcome := errs.NotApplied
	giveUp := time.Now().Add(consensus.LeaderWait)
	for {
		newLeader := n.replica.LeaderChanged()
		err := try()
		if err == nil {
			return nil
		}
		_, refused := errors.AsType[refusal](err)
		if !refused && !errors.Is(err, consensus.ErrNotLeader) && !errors.Is(err, errNoLeader) && !errors.Is(err, errAskAnother) {
			outcome = errs.Unknown
		}
		if refused || time.Now().After(giveUp) {
			return outcome.Errorf("%w", err)
		}
		select {
		case <-newLeader:
		case <-time.After(50 * time.Millisecond):
		case <-ctx.Done():
			return outcome.Errorf("%w", err)
		case <-n.ctx.Done():
			return outcome.Errorf("%w", consensus.ErrStopping)
		}
	}
}

func (n *Node) proposeOnce(ctx context.Context, cmd *ipfv1.Command, format int) (result *ipfv1.Result, err error) {
	if _, listed := n.server(n.self.ID); !listed { // it would never see the change
		return nil, errAskAnother
	}
	err = n.callLeader(ctx,
		func() (err error) {
			result, err = n.commit(ctx, cmd, format)
			return err
		},
		func(ctx context.Context, leader ipfv1.PeerServiceClient, opt grpc.CallOption) error {
			resp, err := leader.Propose(ctx, &ipfv1.ProposeRequest{Command: cmd, Format: uint32(format)}, opt)
			result = resp.GetResult()
			return err
		})
	return result, err
}

// Sync returns once this node has applied every write that was acknowledged
// before the call. It fails at once if no leader is known.
func (n *Node) Sync(ctx context.Context) error {
	var index uint64
	err := n.callLeader(ctx,
		func() (err error) {
			index, err = n.replica.ReadIndex(ctx)
			return err
		},
		func(ctx context.Context, leader ipfv1.PeerServiceClient, opt grpc.CallOption) error {
			resp, err := leader.ReadIndex(ctx, &ipfv1.ReadIndexRequest{}, opt)
			index = resp.GetIndex()
			return err
		})
	if err != nil {
		return err
	}
	return n.replica.WaitApplied(ctx, index)
}

// callLeader calls local if this node leads, and remote if another does. That call
// ends when the leader changes, since one that is cut off never answers.
func (n *Node) callLeader(ctx context.Context, local func() error, remote func(context.Context, ipfv1.PeerServiceClient, grpc.CallOption) error) error {
	leader, ok := n.replica.Leader()
	switch {
	case n.replica.HaltCause() != "":
		return refusal("this node has left the cluster: " + n.replica.HaltCause())
	case !ok:
		return errNoLeader
	case leader.ID == n.self.ID:
		return local()
	}
	client, err := n.peers.client(leader)
	if err != nil {
		return fmt.Errorf("%w: %w", consensus.ErrNotLeader, err)
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	go func() {
		for ctx.Err() == nil {
			newLeader := n.replica.LeaderChanged()
			if now, _ := n.replica.Leader(); now.ID != leader.ID {
				cancel()
			}
			select {
			case <-newLeader:
			case <-ctx.Done():
			}
		}
	}()

	var reached peer.Peer
	err = fromPeerError(remote(ctx, client, grpc.Peer(&reached)))
	switch {
	case err == nil:
		return nil
	case reached.Addr == nil: // the call never had a connection
		return fmt.Errorf("%w: %w", consensus.ErrNotLeader, err)
	}
	return fmt.Errorf("leader %s: %w", leader.Addr, err)
}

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
	timed := &ipfv1.Command{Key: cmd.GetKey(), Time: timestamppb.Now(), Author: cmd.GetAuthor(), ByAdmin: cmd.GetByAdmin(), Change: cmd.GetChange()}
	entry, err := fsm.Encode(timed, need.Format)
	if err != nil {
		return nil, refusal(err.Error())
	}
	if len(entry) > fsm.MaxEntrySize {
		return nil, refusal(fmt.Sprintf("the change takes %d bytes, and the limit is %d", len(entry), fsm.MaxEntrySize))
	}
	if need.Format > n.format() {
		return n.raiseFormat(ctx, need, entry)
	}
	return n.replica.Append(ctx, entry)
}

// expiryBatch bounds how long one command holds up the others.
const expiryBatch = 10_000

// expireRules has the leader remove expired rules through the log. That only
// frees their memory: each node stops enforcing a rule by its own clock.
func (n *Node) expireRules() {
	for n.Leading() {
		if next, ok := n.latest().NextExpiry(); !ok || next.After(time.Now()) {
			return
		}
		ctx, cancel := context.WithTimeout(n.ctx, consensus.RPCTimeout)
		result, err := n.commit(ctx, &ipfv1.Command{Change: &ipfv1.Command_ExpireRules_{ExpireRules: &ipfv1.Command_ExpireRules{Limit: expiryBatch}}}, 1)
		cancel()
		if err != nil || result.GetCount() < expiryBatch {
			return
		}
	}
}
