package cluster

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/hashicorp/raft"
	"google.golang.org/grpc"

	"github.com/ipf-cluster/ipf/internal/util/errs"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

// FindMember returns the id of the one member with this id, name or address.
// That there is none is the cluster's word, not only this node's.
func (n *Node) FindMember(ctx context.Context, text string) (string, error) {
	if err := n.throughElections(ctx, func() error { return n.confirmLeader(ctx) }); err != nil {
		return "", err
	}
	var ids []string
	for _, s := range n.listings() {
		if m := parseMember(s.Address); text != "" && (m.id == text || m.addr == text || (n.nameOf(m.id) == text && !m.replaced())) {
			ids = append(ids, m.id)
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
		return fmt.Errorf("%w: %s", errNotLeader, err.Error())
	}
	return err
}

// Remove takes a member out of the cluster, if it is still in it. Errors are as
// from [Node.Propose].
func (n *Node) Remove(ctx context.Context, id string) error {
	return n.throughElections(ctx, func() error {
		return n.askLeader(ctx,
			func() error { return n.remove(ctx, id) },
			func(ctx context.Context, leader ipfv1.PeerServiceClient, opt grpc.CallOption) error {
				_, err := leader.Remove(ctx, &ipfv1.RemoveRequest{Id: id}, opt)
				return err
			})
	})
}

// remove refuses to leave the cluster without a majority of voters that work.
func (n *Node) remove(ctx context.Context, id string) error {
	n.admitting.Lock()
	defer n.admitting.Unlock()
	if _, err := n.readIndex(ctx); err != nil {
		return errNotLeader // a barrier changes nothing
	}
	listed, ok := n.server(id)
	if !ok {
		return nil
	}
	if listed.Suffrage == raft.Voter {
		working := len(slices.DeleteFunc(n.fitVoters(ctx), func(d description) bool { return d.id == id }))
		if id != n.self.id {
			working++
		}
		switch left := n.voters() - 1; {
		case left == 0:
			return refusal("that is the cluster's only voter")
		case 2*working <= left:
			return refusal(fmt.Sprintf("only %d of the %d voters left would be working, which is no majority; remove a node that is down first", working, left))
		}
	}
	if id == n.self.id {
		// The next leader removes this node, and can tell it so.
		return cmp.Or(n.handOver(ctx, ""), errNotLeader)
	}
	return n.changeMembers(ctx, "member removed", parseMember(listed.Address), func() raft.Future { return n.raft.RemoveServer(listed.ID, 0, rpcTimeout) })
}

// TransferLeader makes the voter with the given id lead, or with "" any other
// than the present leader. It returns the new leader's id.
func (n *Node) TransferLeader(ctx context.Context, id string) (string, error) {
	var from string // the first leader asked, so that a retry does not move it on again
	var moved bool
	err := n.throughElections(ctx, func() error {
		leader, _ := n.leader()
		from = cmp.Or(from, leader.id)
		if leader.id != "" && (leader.id == id || (id == "" && leader.id != from)) {
			id = leader.id
			return n.confirmLeader(ctx)
		}
		err := n.askLeader(ctx,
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

const handoverTimeout = 2 * time.Second

// handOver has this node, the leader, pass on its role to the voter with the
// given id, or with "" to the one that is furthest along.
//
// It holds back writes until the heir has the whole log, and then tells it to
// stand for election. Raft's LeadershipTransfer does the same, but can leave a
// node refusing writes for good (hashicorp/raft#696).
func (n *Node) handOver(ctx context.Context, id string) error {
	if n.raft.State() != raft.Leader || !n.handingOver.CompareAndSwap(false, true) {
		return errNotLeader
	}
	defer n.handingOver.Store(false)
	heir, err := n.heir(ctx, id)
	if err != nil {
		return err
	}
	n.holdWrites.Store(true)
	defer n.holdWrites.Store(false)

	term, told := n.raft.CurrentTerm(), false
	for deadline := time.Now().Add(handoverTimeout); time.Now().Before(deadline) && ctx.Err() == nil; time.Sleep(2 * time.Millisecond) {
		if n.raft.State() != raft.Leader || n.raft.CurrentTerm() != term {
			return nil
		}
		if !told && len(n.inFlight) == 0 && n.transport.matched(heir.serverID(), term) == n.raft.LastIndex() {
			req := &raft.TimeoutNowRequest{RPCHeader: raft.RPCHeader{ProtocolVersion: raft.ProtocolVersionMax, ID: []byte(n.self.id), Addr: []byte(n.self.String())}}
			if err := n.transport.TimeoutNow(heir.serverID(), heir.serverAddress(), req, new(raft.TimeoutNowResponse)); err != nil {
				return err
			}
			told = true
		}
	}
	if !told {
		return refusal(fmt.Sprintf("the node at %s did not catch up within %s", heir.addr, handoverTimeout))
	}
	return errors.New("the new leader was not elected in time")
}

func (n *Node) heir(ctx context.Context, id string) (member, error) {
	fit := slices.DeleteFunc(n.fitVoters(ctx), func(d description) bool { return id != "" && d.id != id })
	switch {
	case len(fit) > 0:
		return slices.MaxFunc(fit, func(a, b description) int { return cmp.Compare(a.GetAppliedIndex(), b.GetAppliedIndex()) }).member, nil
	case id != "":
		return member{}, refusal("that member has no vote, is down or has a problem, so it cannot lead")
	}
	return member{}, refusal("no other voter is up to take over as leader")
}

// fitVoters returns the other voters that answer and are not impaired.
func (n *Node) fitVoters(ctx context.Context) []description {
	var voters []member
	for _, s := range n.servers() {
		if s.Suffrage == raft.Voter && s.ID != n.self.serverID() {
			voters = append(voters, parseMember(s.Address))
		}
	}
	return slices.DeleteFunc(n.describeAll(ctx, voters), func(d description) bool { return d.err != nil || d.GetImpaired() })
}
