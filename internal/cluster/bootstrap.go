package cluster

import (
	"errors"
	"fmt"
	"time"
)

// Founding a cluster.
//
// One node starts Raft with itself as the only voter, and the others join it as
// they would any cluster. The founder is the blank node with the lowest id among
// those that were given Config.Expect, and it waits until every node that it
// knows of, Expect voters in all, is blank and names it as such. A node that has
// named another does not found a cluster itself, so two founders cannot know of
// each other. A cluster serves nothing until it has Expect voters.

// A node that would found a cluster alone may be a wiped member. It first waits
// soloBootstrapDelay for the others to call, and if they ask for its former id, until
// they have been quiet for formerIDWait. By then gossip has introduced them.
const (
	soloBootstrapDelay = 2 * time.Second
	formerIDWait       = time.Minute
)

// founder returns the id of the node that this one expects to found the
// cluster, or "". The caller holds n.bootstrapMu.
func (n *Node) founder() string {
	if n.pool == nil {
		return n.self.ID
	}
	for _, m := range n.pool.Members() {
		if m.Expect > 0 {
			return m.ID
		}
	}
	return ""
}

// tryBootstrap starts a cluster if that falls to this node, given what each other node
// that gossip knows has just said. If not, the error says what it waits for.
func (n *Node) tryBootstrap(others []peerStatus) error {
	voters, unanimous := 1, true
	for _, d := range others {
		m, _ := n.pool.Member(d.ID)
		switch {
		case d.err != nil:
			return fmt.Errorf("an answer from %s: %w", d.Addr, d.err)
		case !d.GetBlank():
			return fmt.Errorf("a leader in the cluster that %s belongs to", d.Addr)
		case m.Expect > 0 && n.cfg.Expect > 0 && m.Expect != n.cfg.Expect:
			return refusal(fmt.Sprintf("--bootstrap-expect is %d here and %d at %s; they must agree", n.cfg.Expect, m.Expect, d.Addr))
		case d.GetFounder() != n.self.ID:
			unanimous = false
		}
		if m.Voter {
			voters++
		}
	}

	// Under the lock, so that a node which was told of another founder can rely on it.
	n.bootstrapMu.Lock()
	defer n.bootstrapMu.Unlock()
	switch {
	case n.cfg.Expect == 0:
		return errors.New("a cluster to join; to found one, start its first nodes with --bootstrap-expect")
	case voters < n.cfg.Expect:
		return fmt.Errorf("more nodes to found the cluster: %d of %d nodes are here", voters, n.cfg.Expect)
	case n.founder() != n.self.ID:
		return fmt.Errorf("node %s to found the cluster, once it sees %d voters", n.founder(), n.cfg.Expect)
	case !unanimous || len(n.gossipPeers()) > len(others):
		return errors.New("all the nodes to see each other")
	case n.cfg.Expect == 1 && n.pool != nil &&
		(time.Since(n.started) < soloBootstrapDelay || time.Since(time.Unix(0, n.network.lastCallForOtherID.Load())) < formerIDWait):
		return errors.New("any cluster that this node belonged to before")
	}
	n.log.Info("founding a cluster", "voters", n.cfg.Expect)
	return n.replica.Bootstrap()
}
