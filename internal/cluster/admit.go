package cluster

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/ipf-cluster/ipf/internal/cluster/consensus"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

const (
	maxMembers  = 512 // non-voters included
	maxReplaced = 16  // beyond it, the earliest counts as removed
)

// errNotMember is known by its text, between versions too.
const errNotMember refusal = "this node is not a member: it was removed, or its data folder is from another cluster; empty the folder to join as a new node"

// handleJoin has this node, the leader, take one step toward listing a node as it
// asks. A new node starts without a vote, since Raft counts one at once and a
// voter that is far behind or out of reach can cost the quorum.
func (n *Node) handleJoin(ctx context.Context, req *ipfv1.JoinRequest) error {
	n.membershipMu.Lock()
	defer n.membershipMu.Unlock()
	// A barrier proves that the membership read below is the cluster's own.
	if _, err := n.replica.ReadIndex(ctx); err != nil {
		return err
	}
	m := member{ID: req.GetId(), Addr: req.GetAddress()}
	listed, known := n.server(m.ID)
	foreign := req.GetClusterId() != "" && req.GetClusterId() != n.latest().ClusterID

	switch {
	case foreign || (!known && !req.GetBlank()):
		return errNotMember
	case (!known || listed.Replaced()) && len(n.servers()) >= maxMembers:
		return refusal(fmt.Sprintf("the cluster has %d members, which is the limit", maxMembers))
	case listed.Member != m:
		if err := n.prepareAddress(ctx, m); err != nil {
			return err
		}
		return n.changeMembers(ctx, "member listed", m, n.replica.AddNonvoter)
	case listed.Voter && !req.GetVoter() && n.voters() == 1:
		return refusal("--non-voter is set, but this node is the cluster's only voter")
	case listed.Voter && !req.GetVoter():
		return n.changeMembers(ctx, "member gave up its vote", m, n.replica.Demote)
	case !listed.Voter && req.GetVoter() && req.GetCaughtUp() && n.voters() < MaxVoters:
		return n.changeMembers(ctx, "member promoted to voter", m, n.replica.AddVoter)
	}
	return nil
}

// prepareAddress checks that m answers at its address and can read the log. It replaces
// a member that had the address before and has not been seen elsewhere.
func (n *Node) prepareAddress(ctx context.Context, m member) error {
	d := n.describeOne(ctx, m)
	if d.err != nil {
		return fmt.Errorf("the leader cannot reach this node at %s; check --advertise: %w", m.Addr, d.err)
	}
	if d.maxFormat() < n.format() {
		cause := fmt.Sprintf("the cluster uses format %d, and ipf %s reads only format %d", n.format(), d.GetVersion(), d.maxFormat())
		n.throttled.Warn("refused a node that is too old to join", "name", d.GetName(), "address", m.Addr, "cause", cause)
		return refusal(cause + "; upgrade this node")
	}
	if listed, known := n.server(m.ID); known && !listed.Replaced() {
		return nil // nodes may have swapped addresses
	}
	for _, old := range n.members() {
		if old.Addr != m.Addr || old.ID == n.self.ID {
			continue
		}
		if seen, ok := n.pool.Member(old.ID); ok && seen.ClusterAddr != m.Addr {
			continue
		}
		return n.replace(ctx, old)
	}
	return nil
}

// replace sets a member aside. The last step frees its address, so a join that is
// cut short comes here again.
func (n *Node) replace(ctx context.Context, old member) error {
	earlier := slices.DeleteFunc(n.replica.Servers(), func(s consensus.Server) bool { return !s.Replaced() })
	if len(earlier) >= maxReplaced {
		first := slices.MinFunc(earlier, func(a, b consensus.Server) int { return cmp.Compare(a.Addr, b.Addr) })
		if err := n.replica.Remove(ctx, first.Member); err != nil {
			return err
		}
	}
	if err := n.replica.Demote(ctx, old); err != nil {
		return err
	}
	return n.changeMembers(ctx, "member replaced by a new node at its address; it may join again from another", old, func(ctx context.Context, m member) error {
		return n.replica.AddNonvoter(ctx, m.ReplacedAt(time.Now()))
	})
}

// changeMembers makes a change to m, and logs what it was.
func (n *Node) changeMembers(ctx context.Context, what string, m member, change func(context.Context, member) error) error {
	if err := change(ctx, m); err != nil {
		return err
	}
	n.log.Info(what, "node", m.ID, "address", m.Addr)
	return nil
}
