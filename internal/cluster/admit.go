package cluster

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/hashicorp/raft"

	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

const (
	maxMembers  = 512 // non-voters included
	maxReplaced = 16  // beyond it, the earliest counts as removed
)

// errNotMember is known by its text, between versions too.
const errNotMember refusal = "this node is not a member: it was removed, or its data folder is from another cluster; empty the folder to join as a new node"

// admit has this node, the leader, take one step toward listing a node as it
// asks. A new node starts without a vote, since Raft counts one at once and a
// voter that is far behind or out of reach can cost the quorum.
func (n *Node) admit(ctx context.Context, req *ipfv1.JoinRequest) error {
	n.admitting.Lock()
	defer n.admitting.Unlock()
	// A barrier proves that the membership read below is the cluster's own.
	if _, err := n.readIndex(ctx); err != nil {
		return err
	}
	m := member{req.GetId(), req.GetAddress()}
	listed, known := n.server(m.id)
	votes := known && listed.Suffrage == raft.Voter
	foreign := req.GetClusterId() != "" && req.GetClusterId() != n.applier.latest().State().ClusterID

	switch {
	case foreign || (!known && !req.GetBlank()):
		return errNotMember
	case (!known || parseMember(listed.Address).replaced()) && len(n.servers()) >= maxMembers:
		return refusal(fmt.Sprintf("the cluster has %d members, which is the limit", maxMembers))
	case listed.Address != m.serverAddress():
		if err := n.makeRoom(ctx, m); err != nil {
			return err
		}
		// For a voter this changes only the address.
		return n.changeMembers(ctx, "member listed", m, func() raft.Future { return n.raft.AddNonvoter(m.serverID(), m.serverAddress(), 0, rpcTimeout) })
	case votes && !req.GetVoter() && n.voters() == 1:
		return refusal("--non-voter is set, but this node is the cluster's only voter")
	case votes && !req.GetVoter():
		return n.changeMembers(ctx, "member gave up its vote", m, func() raft.Future { return n.raft.DemoteVoter(m.serverID(), 0, rpcTimeout) })
	case !votes && req.GetVoter() && req.GetCaughtUp() && n.voters() < MaxVoters:
		return n.changeMembers(ctx, "member promoted to voter", m, func() raft.Future { return n.raft.AddVoter(m.serverID(), m.serverAddress(), 0, rpcTimeout) })
	}
	return nil
}

// makeRoom checks that m answers at its address and can read the log. It replaces
// a member that had the address before and has not been seen elsewhere.
func (n *Node) makeRoom(ctx context.Context, m member) error {
	d := n.describeOne(ctx, m)
	if d.err != nil {
		return fmt.Errorf("the leader cannot reach this node at %s; check --advertise: %w", m.addr, d.err)
	}
	if d.reads() < n.format() {
		cause := fmt.Sprintf("the cluster uses format %d, and ipf %s reads only format %d", n.format(), d.GetVersion(), d.reads())
		n.quiet.Warn("refused a node that is too old to join", "name", d.GetName(), "address", m.addr, "cause", cause)
		return refusal(cause + "; upgrade this node")
	}
	if listed, known := n.server(m.id); known && !parseMember(listed.Address).replaced() {
		return nil // nodes may have swapped addresses
	}
	for _, s := range n.servers() {
		old := parseMember(s.Address)
		if old.addr != m.addr || old.id == n.self.id {
			continue
		}
		if seen, ok := n.pool.Member(old.id); ok && seen.ClusterAddr != m.addr {
			continue
		}
		return n.replace(ctx, old)
	}
	return nil
}

// replace sets a member aside. The last step frees its address, so a join that is
// cut short comes here again.
func (n *Node) replace(ctx context.Context, old member) error {
	earlier := slices.DeleteFunc(slices.Clone(n.listings()), func(s raft.Server) bool { return !parseMember(s.Address).replaced() })
	if len(earlier) >= maxReplaced {
		first := slices.MinFunc(earlier, func(a, b raft.Server) int {
			return cmp.Compare(parseMember(a.Address).addr, parseMember(b.Address).addr)
		})
		if err := n.lead(ctx, func() raft.Future { return n.raft.RemoveServer(first.ID, 0, rpcTimeout) }); err != nil {
			return err
		}
	}
	if err := n.lead(ctx, func() raft.Future { return n.raft.DemoteVoter(old.serverID(), 0, rpcTimeout) }); err != nil {
		return err
	}
	aside := member{old.id, replacedAddr + time.Now().UTC().Format(time.RFC3339)}
	return n.changeMembers(ctx, "member replaced by a new node at its address; it may join again from another", old, func() raft.Future {
		return n.raft.AddNonvoter(aside.serverID(), aside.serverAddress(), 0, rpcTimeout)
	})
}

func (n *Node) changeMembers(ctx context.Context, what string, m member, change func() raft.Future) error {
	if err := n.lead(ctx, change); err != nil {
		return err
	}
	n.log.Info(what, "node", m.id, "address", m.addr)
	return nil
}
