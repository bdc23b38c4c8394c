package cluster

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"google.golang.org/grpc"

	"github.com/ipf-cluster/ipf/internal/cluster/consensus"
	"github.com/ipf-cluster/ipf/internal/util/errs"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

// FindMember returns the id of the one member with this id, name or address.
// That there is none is the cluster's word, not only this node's.
func (n *Node) FindMember(ctx context.Context, text string) (string, error) {
	if err := n.retryOnLeader(ctx, func() error { return n.confirmLeader(ctx) }); err != nil {
		return "", err
	}
	var ids []string
	for _, m := range n.replica.Servers() {
		if text != "" && (m.ID == text || m.Addr == text || (n.nameOf(m.ID) == text && !m.Replaced())) {
			ids = append(ids, m.ID)
		}
	}
	switch len(ids) {
	case 0:
		return "", errs.NotFound.Errorf("no member has the id, name or address %.120q", text)
	case 1:
		return ids[0], nil
	}
	return "", errs.BadValue("member", text, "several go by that; name one by its id: "+strings.Join(ids, ", "))
}

// confirmLeader shows that the leader which this node knows of still leads, and
// catches up with it. Its failure changes nothing.
func (n *Node) confirmLeader(ctx context.Context) error {
	err := n.Sync(ctx)
	if err != nil && !errors.Is(err, errNoLeader) {
		return fmt.Errorf("%w: %s", consensus.ErrNotLeader, err.Error())
	}
	return err
}

// Remove takes a member out of the cluster, if it is still in it. Errors are as
// from [Node.Propose].
func (n *Node) Remove(ctx context.Context, id string) error {
	return n.retryOnLeader(ctx, func() error {
		return n.callLeader(ctx,
			func() error { return n.remove(ctx, id) },
			func(ctx context.Context, leader ipfv1.PeerServiceClient, opt grpc.CallOption) error {
				_, err := leader.Remove(ctx, &ipfv1.RemoveRequest{Id: id}, opt)
				return err
			})
	})
}

// remove refuses to leave the cluster without a majority of voters that work.
func (n *Node) remove(ctx context.Context, id string) error {
	n.membershipMu.Lock()
	defer n.membershipMu.Unlock()
	if _, err := n.replica.ReadIndex(ctx); err != nil {
		return consensus.ErrNotLeader // a barrier changes nothing
	}
	listed, ok := n.server(id)
	if !ok {
		return nil
	}
	if listed.Voter {
		working := len(slices.DeleteFunc(n.healthyVoters(ctx), func(d peerStatus) bool { return d.ID == id }))
		if id != n.self.ID {
			working++
		}
		switch left := n.voters() - 1; {
		case left == 0:
			return refusal("that is the cluster's only voter")
		case 2*working <= left:
			return refusal(fmt.Sprintf("only %d of the %d voters left would be working, which is no majority; remove a node that is down first", working, left))
		}
	}
	if id == n.self.ID {
		// The next leader removes this node, and can tell it so.
		return cmp.Or(n.handOver(ctx, ""), consensus.ErrNotLeader)
	}
	return n.changeMembers(ctx, "member removed", listed.Member, n.replica.Remove)
}

// TransferLeader makes the voter with the given id lead, or with "" any other
// than the present leader. It returns the new leader's id.
func (n *Node) TransferLeader(ctx context.Context, id string) (string, error) {
	var from string // the first leader asked, so that a retry does not move it on again
	var moved bool
	err := n.retryOnLeader(ctx, func() error {
		leader, _ := n.replica.Leader()
		from = cmp.Or(from, leader.ID)
		if leader.ID != "" && (leader.ID == id || (id == "" && leader.ID != from)) {
			id = leader.ID
			return n.confirmLeader(ctx)
		}
		err := n.callLeader(ctx,
			func() error { return n.handOver(ctx, id) },
			func(ctx context.Context, leader ipfv1.PeerServiceClient, opt grpc.CallOption) error {
				_, err := leader.HandOver(ctx, &ipfv1.HandOverRequest{Id: id}, opt)
				return err
			})
		moved = moved || err == nil
		return cmp.Or(err, errNoLeader) // go round until this node has heard of the new one
	})
	if err != nil && moved {
		return "", errs.Unknown.Errorf("the leader stepped down, but the member asked for has not taken over")
	}
	return id, err
}

// handOver has this node, the leader, pass on its role to the voter with the
// given id, or with "" to the one that is furthest along.
func (n *Node) handOver(ctx context.Context, id string) error {
	if !n.Leading() {
		return consensus.ErrNotLeader
	}
	candidates := slices.DeleteFunc(n.healthyVoters(ctx), func(d peerStatus) bool { return id != "" && d.ID != id })
	switch {
	case len(candidates) == 0 && id != "":
		return refusal("that member has no vote, is down or has a problem, so it cannot lead")
	case len(candidates) == 0:
		return refusal("no other voter is up to take over as leader")
	}
	target := slices.MaxFunc(candidates, func(a, b peerStatus) int { return cmp.Compare(a.GetAppliedIndex(), b.GetAppliedIndex()) })
	err := n.replica.HandOver(ctx, target.member)
	if errors.Is(err, consensus.ErrNotCaughtUp) {
		return refusal(fmt.Sprintf("the node at %s %v", target.Addr, err))
	}
	return err
}

// healthyVoters returns the other voters that answer and are not impaired.
func (n *Node) healthyVoters(ctx context.Context) []peerStatus {
	var voters []member
	for _, s := range n.servers() {
		if s.Voter && s.ID != n.self.ID {
			voters = append(voters, s.Member)
		}
	}
	return slices.DeleteFunc(n.describeAll(ctx, voters), func(d peerStatus) bool { return d.err != nil || d.GetImpaired() })
}

type member = consensus.Member

// servers returns the members, which a replaced node is not.
func (n *Node) servers() []consensus.Server {
	return slices.DeleteFunc(n.replica.Servers(), consensus.Server.Replaced)
}

func (n *Node) members() (all []member) {
	for _, s := range n.servers() {
		all = append(all, s.Member)
	}
	return all
}

// MemberAddrs returns the members' IP addresses by id. One that goes by a host name has the
// address that it gossips from or, while it is down, the one in earlier.
func (n *Node) MemberAddrs(earlier map[string]netip.Addr) map[string]netip.Addr {
	addrs := map[string]netip.Addr{}
	for _, m := range n.members() {
		at, _ := netip.ParseAddrPort(m.Addr)
		if !at.IsValid() && n.pool != nil {
			announced, _ := n.pool.Member(m.ID)
			at = announced.Addr
		}
		if addr := cmp.Or(at.Addr(), earlier[m.ID]); addr.IsValid() {
			addrs[m.ID] = addr.Unmap().WithZone("")
		}
	}
	return addrs
}

// Label returns a member's name and address, and whether there is a member with that id.
func (n *Node) Label(id string) (string, bool) {
	s, listed := n.server(id)
	return n.label(s.Member), listed && !s.Replaced()
}

// server returns how a node is listed, also if it has been replaced.
func (n *Node) server(id string) (consensus.Server, bool) {
	for _, s := range n.replica.Servers() {
		if s.ID == id {
			return s, true
		}
	}
	return consensus.Server{}, false
}

func (n *Node) voters() int {
	return len(slices.DeleteFunc(n.servers(), func(s consensus.Server) bool { return !s.Voter }))
}

// blank reports whether the node has never been part of a cluster.
func (n *Node) blank() bool { return len(n.replica.Servers()) == 0 }

// label names a member for people.
func (n *Node) label(m member) string { return strings.TrimSpace(n.nameOf(m.ID) + " (" + m.Addr + ")") }
