package cluster

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/ipf-cluster/ipf/internal/cluster/consensus"
	"github.com/ipf-cluster/ipf/internal/util/lograte"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

// cutOffAfter is how long without a leader before the log keeps saying so.
const cutOffAfter = 10 * time.Second

// runMembership takes the node from blank to member: it founds or joins a
// cluster, catches up, starts to enforce, and asks for its vote. From then on it
// keeps the node listed as it is configured. It runs until the node closes.
func (n *Node) runMembership() {
	waiting := &waitLog{throttle: lograte.New(n.log, waitLogBurst, waitLogInterval)}
	var contact time.Time // kept here, since Raft forgets it for a moment when a leader steps down
	for {
		newLeader := n.replica.LeaderChanged()
		ctx, cancel := context.WithTimeout(n.ctx, 2*consensus.RPCTimeout)
		settled, err := n.stepMembership(ctx)
		cancel()

		if n.removed.Load() {
			err = errNotMember
		}
		r, refused := errors.AsType[refusal](err)
		if n.membershipProblem.set(string(r)); r == errNotMember {
			n.recordRemoval()
		}
		if refused {
			n.throttled.Error("this node cannot take part in the cluster", "cause", err)
		} else if err != nil && n.State() == nil {
			n.noteWaiting(err, waiting)
		}
		if latest := n.Health().LastContact; latest.After(contact) {
			contact = latest
		}
		if silence := time.Since(contact); silence > cutOffAfter && n.State() != nil {
			n.throttled.Warn("cut off from the cluster; the rules enforced may be out of date", "no_leader_for", silence.Round(time.Second))
		}
		interval := 100 * time.Millisecond
		if settled || refused {
			interval = time.Second
		}
		if !n.sleep(interval, newLeader) {
			return
		}
	}
}

// stepMembership takes the next step toward being a proper member, if there is one.
func (n *Node) stepMembership(ctx context.Context) (settled bool, err error) {
	leader, ok := n.replica.Leader()
	if !ok {
		return false, n.findCluster(ctx)
	}
	listed, _ := n.server(n.self.ID)
	wantsVote := !n.cfg.NonVoter && (listed.Voter || n.voters() < MaxVoters)
	listedRight := listed.Member == n.self && listed.Voter == wantsVote
	if listedRight && n.State() != nil {
		return true, n.checkForeignCluster(ctx)
	}

	if listed.ID == "" { // if it was removed, it would wait in vain to catch up
		if err := n.requestJoin(ctx, leader, false); err != nil {
			return false, err
		}
	}
	if err := n.Sync(ctx); err != nil {
		return false, fmt.Errorf("the leader's rules: %w", err)
	}
	if !listedRight {
		if err := n.requestJoin(ctx, leader, true); err != nil {
			return false, err
		}
	}
	if !n.Initialized() {
		if err := n.initialize(ctx); err != nil {
			// A founder that was away may find that the others went on without it.
			return false, cmp.Or(n.checkForeignCluster(ctx), err)
		}
	}
	n.replica.Enforce()
	return false, nil
}

// requestJoin asks the leader to list this node as it is configured.
func (n *Node) requestJoin(ctx context.Context, leader member, caughtUp bool) error {
	req := &ipfv1.JoinRequest{
		Id: n.self.ID, Address: n.self.Addr, Blank: n.blank(), ClusterId: n.latest().ClusterID,
		Voter: !n.cfg.NonVoter, CaughtUp: caughtUp,
	}
	if leader.ID == n.self.ID {
		return n.handleJoin(ctx, req)
	}
	client, err := n.peers.client(leader)
	if err != nil {
		return err
	}
	if _, err = client.Join(ctx, req); err != nil {
		return fmt.Errorf("admission by %s: %w", leader.Addr, fromPeerError(err))
	}
	return nil
}

// initialize writes a new cluster's first command, once it has all its voters.
// Until then no node enforces anything, or takes a write.
func (n *Node) initialize(ctx context.Context) error {
	if n.firstToken == nil || n.cfg.Expect == 0 || n.voters() < n.cfg.Expect {
		return fmt.Errorf("more nodes: the new cluster has %d of its voters", n.voters())
	}
	_, err := n.Propose(ctx, &ipfv1.Command{Change: &ipfv1.Command_Init_{Init: &ipfv1.Command_Init{
		ClusterId: newClusterID(), AdminTokenHash: n.firstToken[:],
	}}})
	return err
}

func newClusterID() string { return strings.ToLower(rand.Text()[:16]) }

// findCluster is for a node that knows no leader. It asks those that gossip has
// found for one, and failing that may found a cluster.
func (n *Node) findCluster(ctx context.Context) error {
	found := n.describeAll(ctx, n.peersToAsk(0))
	if !n.cfg.NonVoter && !slices.ContainsFunc(found, func(d peerStatus) bool { return !d.GetBlank() }) {
		// A non-voter may be all that is left of a cluster, and then none must be founded.
		found = n.describeAll(ctx, n.gossipPeers())
	}
	own := n.latest().ClusterID
	var leader member
	var leaderCluster string
	for _, d := range found {
		switch id := d.GetClusterId(); {
		case d.GetLeader() == "" || (own != "" && id != own):
		case id != "" && leaderCluster != "" && id != leaderCluster:
			return refusal(fmt.Sprintf("the nodes found belong to two clusters, %s and %s; give each cluster its own secret", id, leaderCluster))
		case id != "" || leaderCluster == "":
			leader, leaderCluster = consensus.ParseMember(d.GetLeader()), id
		}
	}
	switch {
	case leader.ID != "":
		return n.requestJoin(ctx, leader, false)
	case n.blank():
		return n.tryBootstrap(found)
	}
	return errNoLeader
}

// checkForeignCluster reports a node that shares the secret but not the cluster.
// Most likely one of the two ran alone before it was told to join.
func (n *Node) checkForeignCluster(ctx context.Context) error {
	unlisted := n.gossipPeers()
	if n.cfg.NonVoter {
		unlisted = n.peersToAsk(0)
	}
	unlisted = slices.DeleteFunc(unlisted, func(m member) bool {
		_, listed := n.server(m.ID)
		return listed
	})
	for _, d := range n.describeAll(ctx, unlisted) {
		if id := d.GetClusterId(); id != "" && id != n.latest().ClusterID {
			return refusal(fmt.Sprintf("the node at %s belongs to another cluster (%s), and clusters never merge; "+
				"empty the data folder of the node that should join", d.Addr, id))
		}
	}
	return nil
}
