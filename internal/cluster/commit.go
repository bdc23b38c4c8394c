package cluster

import (
	"context"
	"fmt"
	"time"

	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/ipf-cluster/ipf/internal/cluster/consensus"
	"github.com/ipf-cluster/ipf/internal/fsm"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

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
