package cluster

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"
	"sync/atomic"
	"time"
)

const (
	// maxLag is how long a node may take to apply what another has applied.
	maxLag = 10 * time.Second
	// callFailureGrace is how long calls may fail before that counts for something.
	callFailureGrace = 3 * time.Second
	// lagWitnesses is how many non-voters a node without a leader asks each second.
	lagWitnesses = 3
)

// keyRemoved is where the data folder keeps the id under which the node was removed.
const keyRemoved = "ipf.removed"

// A atomicString is a problem that comes and goes. The zero value is none.
type atomicString struct{ text atomic.Pointer[string] }

func (c *atomicString) set(text string) (changed bool) {
	old := c.text.Swap(&text)
	return *cmp.Or(old, new("")) != text
}

func (c *atomicString) String() string { return *cmp.Or(c.text.Load(), new("")) }

// Current reports whether the node enforces rules that it has no reason to think
// outdated. A node that has merely lost its leader is current: so may all be.
func (n *Node) Current() bool { return n.State() != nil && n.staleness() == "" }

func (n *Node) staleness() string {
	if n.removed.Load() {
		return string(errNotMember)
	}
	return cmp.Or(n.replica.HaltCause(), n.lagProblem.String())
}

// recordRemoval remembers the leader's word that this node is no member, so that a
// restart or a loss of contact does not make it look current again.
func (n *Node) recordRemoval() {
	if n.removed.Swap(true) {
		return
	}
	if err := n.replica.SetLocal(keyRemoved, []byte(n.self.ID)); err != nil {
		n.log.Warn("cannot record that this node was removed", "error", err)
	}
}

// watchProgress compares this node with the others every second, until it closes.
func (n *Node) watchProgress() {
	var lag lagTracker
	called := time.Now() // when the leader last answered, or there was none to call
	for n.sleep(time.Second, nil) {
		leader, known := n.replica.Leader()
		var peers []peerStatus
		if known { // on the leader, its own description
			peers = append(peers, n.describeOne(n.ctx, leader))
		}
		if !known || peers[0].err == nil {
			called = time.Now()
		}
		n.cannotCallLeader.Store(time.Since(called) > callFailureGrace)
		if n.State() != nil && !slices.ContainsFunc(peers, n.isHealthyPeer) {
			peers = n.describeAll(n.ctx, n.peersToAsk(lagWitnesses))
		}
		n.updateLag(&lag, peers)
		if n.Leading() {
			n.stepDownIfUnreachable(n.ctx)
		}
	}
}

// isHealthyPeer reports whether a node keeps up with a leader of this node's cluster,
// or of one that was recovered from it.
func (n *Node) isHealthyPeer(d peerStatus) bool {
	own := n.latest().ClusterID
	return d.GetLeader() != "" && !d.GetImpaired() && (d.GetClusterId() == own || strings.HasPrefix(d.GetClusterId(), recoveredIDPrefix(own)))
}

func (n *Node) updateLag(lag *lagTracker, peers []peerStatus) {
	var newest uint64
	for _, d := range peers {
		if n.isHealthyPeer(d) {
			newest = max(newest, d.GetAppliedIndex())
		}
	}
	applied := n.latest().Index
	switch behind := lag.observe(time.Now(), applied, newest); {
	case behind && n.State() != nil && !n.removed.Load():
		if n.lagProblem.set(fmt.Sprintf("the cluster has a leader, but this node is more than %s behind it", maxLag)) {
			n.log.Error("cannot catch up; enforcing the rules held, and failing /readyz", "index", applied, "cluster_index", lag.target)
		}
	case !behind && n.lagProblem.set(""):
		n.log.Info("no longer known to be behind", "index", applied)
	}
}

// A lagTracker times how long a node takes to reach an index that another has.
type lagTracker struct {
	target      uint64
	since, seen time.Time // when target was set, and when a working cluster was last seen
	behind      bool
}

// observe takes this node's index and the newest of a working cluster, or 0 if none
// is in sight. It reports whether the node is too far behind.
func (w *lagTracker) observe(now time.Time, applied, newest uint64) bool {
	if newest > 0 {
		w.seen = now
	} else if now.Sub(w.seen) > callFailureGrace {
		w.target = 0
	}
	late := w.target > 0 && now.Sub(w.since) > maxLag
	if applied >= w.target {
		w.target, w.since, w.behind = newest, now, late && applied < newest
	} else if late {
		w.behind = true
	}
	return w.behind
}

// stepDownIfUnreachable hands over if most voters hear this leader but cannot call it.
// Raft would keep it, though no other node could pass it a write. Fewer voters
// could not elect another without it.
func (n *Node) stepDownIfUnreachable(ctx context.Context) {
	cannot := slices.DeleteFunc(n.healthyVoters(ctx), func(d peerStatus) bool {
		return !d.GetCannotCallLeader() || d.GetLeader() != n.self.String()
	})
	if 2*len(cannot) <= n.voters() {
		return
	}
	n.log.Warn("most voters cannot call this node; handing over leadership", "address", n.self.Addr)
	if err := n.handOver(ctx, ""); err != nil {
		n.throttled.Warn("could not hand over leadership", "cause", err)
	}
}
