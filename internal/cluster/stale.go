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
	// callPatience is how long calls may fail before that counts for something.
	callPatience = 3 * time.Second
)

// keyRemoved is where the data folder keeps the id under which the node was removed.
const keyRemoved = "ipf.removed"

// A complaint is a problem that comes and goes. The zero value is none.
type complaint struct{ text atomic.Pointer[string] }

func (c *complaint) set(text string) (changed bool) {
	old := c.text.Swap(&text)
	return *cmp.Or(old, new("")) != text
}

func (c *complaint) String() string { return *cmp.Or(c.text.Load(), new("")) }

// Current reports whether the node enforces rules that it has no reason to think
// outdated. A node that has merely lost its leader is current: so may all be.
func (n *Node) Current() bool { return n.State() != nil && n.staleness() == "" }

func (n *Node) staleness() string {
	if n.removed.Load() {
		return string(errNotMember)
	}
	return cmp.Or(n.replica.HaltCause(), n.behind.String())
}

// noteRemoval remembers the leader's word that this node is no member, so that a
// restart or a loss of contact does not make it look current again.
func (n *Node) noteRemoval() {
	if n.removed.Swap(true) {
		return
	}
	if err := n.replica.SetLocal(keyRemoved, []byte(n.self.ID)); err != nil {
		n.log.Warn("cannot record that this node was removed", "error", err)
	}
}

// watchProgress compares this node with the others every second, until it closes.
func (n *Node) watchProgress() {
	var lag lagWatch
	called := time.Now() // when the leader last answered, or there was none to call
	for n.pause(time.Second, nil) {
		leader, known := n.replica.Leader()
		var witnesses []description
		if known { // on the leader, its own description
			witnesses = append(witnesses, n.describeOne(n.ctx, leader))
		}
		if !known || witnesses[0].err == nil {
			called = time.Now()
		}
		n.cannotCallLeader.Store(time.Since(called) > callPatience)
		if !slices.ContainsFunc(witnesses, n.follows) {
			witnesses = n.describeAll(n.ctx, n.neighbours())
		}
		n.noteLag(&lag, witnesses)
		if n.Leading() {
			n.yieldIfUncallable(n.ctx)
		}
	}
}

// follows reports whether a node keeps up with a leader of this node's cluster,
// or of one that was recovered from it.
func (n *Node) follows(d description) bool {
	own := n.latest().ClusterID
	return d.GetLeader() != "" && !d.GetImpaired() && (d.GetClusterId() == own || strings.HasPrefix(d.GetClusterId(), successorMark(own)))
}

func (n *Node) noteLag(lag *lagWatch, witnesses []description) {
	var newest uint64
	for _, d := range witnesses {
		if n.follows(d) {
			newest = max(newest, d.GetAppliedIndex())
		}
	}
	applied := n.latest().Index
	switch behind := lag.observe(time.Now(), applied, newest); {
	case behind && n.State() != nil && !n.removed.Load():
		if n.behind.set(fmt.Sprintf("the cluster has a leader, but this node is more than %s behind it", maxLag)) {
			n.log.Error("cannot catch up; enforcing the rules held, and failing /readyz", "index", applied, "cluster_index", lag.target)
		}
	case !behind && n.behind.set(""):
		n.log.Info("no longer known to be behind", "index", applied)
	}
}

// A lagWatch times how long a node takes to reach an index that another has.
type lagWatch struct {
	target      uint64
	since, seen time.Time // when target was set, and when there last was a witness
	behind      bool
}

// observe takes this node's index and the newest of a working cluster, or 0 if none
// is in sight. It reports whether the node is too far behind.
func (w *lagWatch) observe(now time.Time, applied, newest uint64) bool {
	if newest > 0 {
		w.seen = now
	} else if now.Sub(w.seen) > callPatience {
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

// yieldIfUncallable hands over if most voters hear this leader but cannot call it.
// Raft would keep it, though no other node could pass it a write. Fewer voters
// could not elect another without it.
func (n *Node) yieldIfUncallable(ctx context.Context) {
	cannot := slices.DeleteFunc(n.fitVoters(ctx), func(d description) bool {
		return !d.GetCannotCallLeader() || d.GetLeader() != n.self.String()
	})
	if 2*len(cannot) <= n.voters() {
		return
	}
	n.log.Warn("most voters cannot call this node; handing over leadership", "address", n.self.Addr)
	if err := n.handOver(ctx, ""); err != nil {
		n.quiet.Warn("could not hand over leadership", "cause", err)
	}
}
