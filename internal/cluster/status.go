package cluster

import (
	"cmp"
	"context"
	"slices"
	"sync"
	"time"

	"github.com/ipf-cluster/ipf/internal/cluster/consensus"
	"github.com/ipf-cluster/ipf/internal/fsm"
	"github.com/ipf-cluster/ipf/internal/fsm/wire"
	"github.com/ipf-cluster/ipf/internal/version"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

// describeTimeout is how long a node gets to describe itself.
const describeTimeout = time.Second

// A peerStatus is a node's answer about itself, or why there is none.
type peerStatus struct {
	member
	*ipfv1.DescribeResponse
	err error
}

// Problem says what keeps the node from taking part in the cluster, or returns "".
func (n *Node) Problem() string {
	return cmp.Or(n.replica.DiskProblem(), n.staleness(), n.membershipProblem.String())
}

func (n *Node) describe() *ipfv1.DescribeResponse {
	state := n.latest()
	d := &ipfv1.DescribeResponse{
		Name: n.cfg.Name, Version: version.String(), Format: fsm.Format,
		ClusterId: state.ClusterID, AppliedIndex: state.Index, Ready: n.Current(), Problem: n.Problem(),
		Impaired: n.replica.HaltCause() != "" || n.replica.DiskProblem() != "", CannotCallLeader: n.cannotCallLeader.Load(),
	}
	leader, ok := n.replica.Leader()
	if ok {
		d.Leader = leader.String()
	}
	if leader.ID != n.self.ID {
		d.LastContact = wire.Timestamp(n.replica.Progress().LastContact)
	}
	n.bootstrapMu.Lock()
	defer n.bootstrapMu.Unlock()
	if d.Blank = n.blank(); d.Blank {
		d.Founder = n.founder()
	}
	return d
}

func (n *Node) describeOne(ctx context.Context, m member) peerStatus {
	if m.ID == n.self.ID {
		return peerStatus{member: m, DescribeResponse: n.describe()}
	}
	client, err := n.peers.client(m)
	if err != nil {
		return peerStatus{member: m, err: err}
	}
	ctx, cancel := context.WithTimeout(ctx, describeTimeout)
	defer cancel()
	resp, err := client.Describe(ctx, &ipfv1.DescribeRequest{})
	return peerStatus{m, resp, fromPeerError(err)}
}

func (n *Node) describeAll(ctx context.Context, members []member) []peerStatus {
	all := make([]peerStatus, len(members))
	var calls sync.WaitGroup
	for i, m := range members {
		calls.Go(func() { all[i] = n.describeOne(ctx, m) })
	}
	calls.Wait()
	return all
}

// Health is what a node knows of itself without asking any other.
type Health struct {
	Name               string
	Leading, Voter     bool
	HasLeader          bool
	consensus.Progress // LastContact is now on a leader, and the start if there was none
	Members, Voters    int
	Problem            string
}

// Health is cheap enough for every scrape of the metrics.
func (n *Node) Health() Health {
	listed, _ := n.server(n.self.ID)
	_, hasLeader := n.replica.Leader()
	v := Health{
		Name: n.cfg.Name, Leading: n.Leading(), Voter: listed.Voter, HasLeader: hasLeader,
		Progress: n.replica.Progress(), Members: len(n.servers()), Voters: n.voters(), Problem: n.Problem(),
	}
	if v.LastContact = cmp.Or(v.LastContact, n.started); v.Leading {
		v.LastContact = time.Now()
	}
	return v
}

// Leader returns the leader's name and address, if this node knows of one, and the term.
func (n *Node) Leader() (label string, term uint64, ok bool) {
	leader, ok := n.replica.Leader()
	return n.label(leader), n.replica.Progress().Term, ok
}

// Status asks every member about itself. It needs no quorum.
func (n *Node) Status(ctx context.Context) *ipfv1.GetClusterStatusResponse {
	servers := n.servers()
	if !slices.ContainsFunc(servers, func(s consensus.Server) bool { return s.ID == n.self.ID }) && n.removed.Load() {
		servers = append(servers, consensus.Server{Member: n.self, Voter: true})
	}
	members := make([]member, len(servers))
	for i, s := range servers {
		members[i] = s.Member
	}
	descriptions := n.describeAll(ctx, members)
	var newest uint64
	for _, d := range descriptions {
		newest = max(newest, d.GetAppliedIndex())
	}

	state := n.latest()
	leader, _ := n.replica.Leader()
	status := &ipfv1.GetClusterStatusResponse{
		ClusterId: state.ClusterID, NodeId: n.self.ID, LeaderId: leader.ID,
		Term: n.replica.Progress().Term, RuleCount: uint32(state.RuleCount()), Format: uint32(state.Format), Problem: n.Problem(),
	}
	for i, d := range descriptions {
		m := &ipfv1.Member{
			Id: d.ID, Address: d.Addr, Role: "non-voter", Reachable: d.err == nil,
			Name: cmp.Or(d.GetName(), n.nameOf(d.ID)), Ready: d.GetReady(), Version: d.GetVersion(), Problem: d.GetProblem(),
			AppliedIndex: d.GetAppliedIndex(), LastContact: d.GetLastContact(),
		}
		switch {
		case d.GetProblem() == string(errNotMember):
			m.Role = "removed"
		case d.ID == leader.ID:
			m.Role = "leader"
		case servers[i].Voter:
			m.Role = "voter"
		}
		if d.err != nil {
			m.Error = d.err.Error()
		} else {
			m.Lag, m.Format = newest-m.GetAppliedIndex(), uint32(d.maxFormat())
		}
		status.Members = append(status.Members, m)
	}
	slices.SortFunc(status.Members, func(a, b *ipfv1.Member) int { return cmp.Compare(a.GetAddress(), b.GetAddress()) })
	return status
}
