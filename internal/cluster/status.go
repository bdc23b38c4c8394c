package cluster

import (
	"cmp"
	"context"
	"slices"
	"sync"
	"time"

	"github.com/hashicorp/raft"

	"github.com/ipf-cluster/ipf/internal/fsm"
	"github.com/ipf-cluster/ipf/internal/fsm/wire"
	"github.com/ipf-cluster/ipf/internal/version"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

// describeTimeout is how long a node gets to describe itself.
const describeTimeout = time.Second

// A description is a node's answer about itself, or why there is none.
type description struct {
	member
	*ipfv1.DescribeResponse
	err error
}

// Problem says what keeps the node from taking part in the cluster, or returns "".
func (n *Node) Problem() string {
	return cmp.Or(n.store.problem(), n.staleness(), n.standing.String())
}

func (n *Node) describe() *ipfv1.DescribeResponse {
	state := n.applier.latest().State()
	d := &ipfv1.DescribeResponse{
		Name: n.cfg.Name, Version: version.String(), Format: fsm.Format,
		ClusterId: state.ClusterID, AppliedIndex: state.Index, Ready: n.Current(), Problem: n.Problem(),
		Impaired: n.applier.problem() != "" || n.store.problem() != "", CannotCallLeader: n.cannotCallLeader.Load(),
	}
	leader, ok := n.leader()
	if ok {
		d.Leader = leader.String()
	}
	if leader.id != n.self.id {
		d.LastContact = wire.Timestamp(n.raft.LastContact())
	}
	n.founding.Lock()
	defer n.founding.Unlock()
	if d.Blank = n.blank(); d.Blank {
		d.Founder = n.founder()
	}
	return d
}

func (n *Node) describeOne(ctx context.Context, m member) description {
	if m.id == n.self.id {
		return description{member: m, DescribeResponse: n.describe()}
	}
	client, err := n.peers.client(m)
	if err != nil {
		return description{member: m, err: err}
	}
	ctx, cancel := context.WithTimeout(ctx, describeTimeout)
	defer cancel()
	resp, err := client.Describe(ctx, &ipfv1.DescribeRequest{})
	return description{m, resp, fromPeerError(err)}
}

func (n *Node) describeAll(ctx context.Context, members []member) []description {
	all := make([]description, len(members))
	var calls sync.WaitGroup
	for i, m := range members {
		calls.Go(func() { all[i] = n.describeOne(ctx, m) })
	}
	calls.Wait()
	return all
}

// Health is what a node knows of itself without asking any other.
type Health struct {
	Name            string
	Leading, Voter  bool
	HasLeader       bool
	Term            uint64
	LastIndex       uint64    // of its log
	CommitIndex     uint64    // as far as it has been told
	AppliedIndex    uint64    // as far as Raft has handed entries on
	LastContact     time.Time // with a leader: now on a leader, its start if never
	Members, Voters int
	Problem         string
}

// Health is cheap enough for every scrape of the metrics.
func (n *Node) Health() Health {
	listed, isListed := n.server(n.self.id)
	v := Health{
		Name: n.cfg.Name, Leading: n.Leading(), Voter: isListed && listed.Suffrage == raft.Voter, HasLeader: n.HasLeader(),
		Term: n.raft.CurrentTerm(), LastIndex: n.raft.LastIndex(), CommitIndex: n.raft.CommitIndex(), AppliedIndex: n.raft.AppliedIndex(),
		LastContact: cmp.Or(n.raft.LastContact(), n.started), Members: len(n.servers()), Voters: n.voters(), Problem: n.Problem(),
	}
	if v.Leading {
		v.LastContact = time.Now()
	}
	return v
}

// Status asks every member about itself. It needs no quorum.
func (n *Node) Status(ctx context.Context) *ipfv1.GetClusterStatusResponse {
	servers := n.servers()
	if !slices.ContainsFunc(servers, func(s raft.Server) bool { return s.ID == n.self.serverID() }) && n.removed.Load() {
		servers = append(servers, raft.Server{Address: n.self.serverAddress()})
	}
	members := make([]member, len(servers))
	for i, s := range servers {
		members[i] = parseMember(s.Address)
	}
	descriptions := n.describeAll(ctx, members)
	var newest uint64
	for _, d := range descriptions {
		newest = max(newest, d.GetAppliedIndex())
	}

	state := n.applier.latest().State()
	leader, _ := n.leader()
	status := &ipfv1.GetClusterStatusResponse{
		ClusterId: state.ClusterID, NodeId: n.self.id, LeaderId: leader.id,
		Term: n.raft.CurrentTerm(), RuleCount: uint32(state.RuleCount()), Format: uint32(state.Format), Problem: n.Problem(),
	}
	for i, d := range descriptions {
		m := &ipfv1.Member{
			Id: d.id, Address: d.addr, Role: "non-voter", Reachable: d.err == nil,
			Name: cmp.Or(d.GetName(), n.nameOf(d.id)), Ready: d.GetReady(), Version: d.GetVersion(), Problem: d.GetProblem(),
			AppliedIndex: d.GetAppliedIndex(), LastContact: d.GetLastContact(),
		}
		switch {
		case d.GetProblem() == string(errNotMember):
			m.Role = "removed"
		case d.id == leader.id:
			m.Role = "leader"
		case servers[i].Suffrage == raft.Voter:
			m.Role = "voter"
		}
		if d.err != nil {
			m.Error = d.err.Error()
		} else {
			m.Lag, m.Format = newest-m.GetAppliedIndex(), uint32(d.reads())
		}
		status.Members = append(status.Members, m)
	}
	slices.SortFunc(status.Members, func(a, b *ipfv1.Member) int { return cmp.Compare(a.GetAddress(), b.GetAddress()) })
	return status
}
