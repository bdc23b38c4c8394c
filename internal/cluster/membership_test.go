package cluster

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/ipf-cluster/ipf/internal/util/errs"
	"github.com/ipf-cluster/ipf/internal/util/testutil"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

func TestFoundingGivesOneCluster(t *testing.T) {
	t.Parallel()
	for _, size := range []int{3, 7} {
		t.Run(fmt.Sprint(size), func(t *testing.T) {
			t.Parallel()
			nodes := []*testNode{newNode(t, 3).start()}
			for range size - 1 {
				nodes = append(nodes, newNode(t, 3, nodes[0]).open())
			}
			for _, n := range nodes[1:] {
				n.start()
			}
			converge(t, nodes...)
			nodes[size-1].write(denial("203.0.113.0/24"))
			eventually(t, "every node to know the members", func() bool {
				return !slices.ContainsFunc(nodes, func(n *testNode) bool {
					return len(n.servers()) != size || n.voters() != min(size, MaxVoters)
				})
			})
			foundings, promotions := 0, 0
			for _, n := range nodes {
				foundings += n.logged("founding a cluster")
				promotions += n.logged("promoted to voter")
			}
			if foundings != 1 || promotions >= MaxVoters {
				t.Errorf("%d foundings and %d promotions", foundings, promotions)
			}
			converge(t, nodes...)
		})
	}
}

func TestFounderNeedsEveryNodeToNameIt(t *testing.T) {
	t.Parallel()
	a := newNode(t, 2).open()
	must(t, a.startNetwork())
	var others []peerStatus
	for range 2 {
		n := newNode(t, 0, a).start()
		others = append(others, peerStatus{member: n.self, DescribeResponse: &ipfv1.DescribeResponse{Blank: true, Founder: a.ID()}})
	}
	must(t, a.replica.Start(a.self.Addr, a.network))
	eventually(t, "gossip", func() bool { return len(a.gossipPeers()) == 2 })

	if err := a.tryBootstrap(others[:1]); err == nil {
		t.Fatal("founded a cluster without asking one of the nodes")
	}
	others[1].Founder = others[1].ID
	if err := a.tryBootstrap(others); err == nil {
		t.Fatal("founded a cluster while another node meant to")
	}
	others[1].Founder = a.ID()
	must(t, a.tryBootstrap(others))
}

func TestFounderThatWasAwaySaysSo(t *testing.T) {
	t.Parallel()
	founder := newNode(t, 2).start()
	must(t, founder.replica.Bootstrap())
	founder.crash()

	nodes := startCluster(t, 2)
	founder.via(nodes...).start()
	eventually(t, "the complaint", func() bool { return strings.Contains(founder.Problem(), "another cluster") })
	if founder.State() != nil {
		t.Error("a cluster that never had its voters enforces a state")
	}
	converge(t, nodes...)
}

func TestLoneNodeGrowsAndJoinerGetsSnapshot(t *testing.T) {
	t.Parallel()
	first := startAlone(t, snapshotOften)
	first.fill(12)
	eventually(t, "compaction", func() bool {
		oldest, err := first.faults.FirstIndex()
		return err == nil && oldest > 1
	})
	must(t, first.Close())
	joiner := newNode(t, 0)
	first.config.Secret = joiner.config.Secret
	first.start()

	joiner.config.NonVoter = true
	joiner.via(first).start()
	eventually(t, "the joiner to enforce", func() bool { return joiner.State() != nil })
	if rules := joiner.State().RuleCount(); rules != 12 || joiner.logged("snapshot installed") == 0 {
		t.Errorf("the joiner began with %d rules, after %d snapshots", rules, joiner.logged("snapshot installed"))
	}
	joiner.write(denial("203.0.113.0/24"))
	if first.voters() != 1 {
		t.Error("a non-voter was given a vote")
	}
	must(t, joiner.Close())
	converge(t, first, joiner.open())

	must(t, first.Close())
	first.config.Secret = ""
	if err := first.open().Start(nil); err == nil || !strings.Contains(err.Error(), "IPF_CLUSTER_SECRET") {
		t.Errorf("a member started without the secret: %v", err)
	}
}

func TestAllAddressesChangeAtOnce(t *testing.T) {
	if testutil.HasRaceDetector() {
		t.Skip("raft v1.7.3 reads a follower's id with no lock in updateLastAppended, while a change of address writes the same id")
	}
	t.Parallel()
	nodes := startCluster(t, 3)
	nodes[0].write(denial("203.0.113.0/24"))
	for _, n := range nodes {
		n.crash()
	}
	for i, n := range nodes {
		n.via(nodes[:i]...).config.ListenAddr = anyPort
		n.start()
	}
	nodes[1].write(denial("198.51.100.0/24"))
	eventually(t, "the new addresses to be listed", func() bool {
		return !slices.ContainsFunc(nodes, func(n *testNode) bool {
			listed, _ := nodes[0].server(n.ID())
			return listed.Member != n.self || !listed.Voter
		})
	})
	converge(t, nodes...)
	if rules := nodes[2].State().RuleCount(); rules != 2 {
		t.Errorf("%d rules, want 2", rules)
	}
}

func TestRemovedNodeSaysSo(t *testing.T) {
	t.Parallel()
	nodes := startCluster(t, 3)
	nodes[0].write(denial("203.0.113.0/24"))
	converge(t, nodes...)
	leader, others := roles(t, nodes...)
	removed := others[0]
	must(t, leader.replica.Remove(t.Context(), removed.self))

	eventually(t, "the complaint", func() bool { return strings.Contains(removed.Problem(), "not a member") })
	if !removed.denies("203.0.113.1") || removed.Current() {
		t.Error("the removed node dropped its rules, or takes them to be current")
	}
	ctx, cancel := context.WithTimeout(t.Context(), time.Second)
	defer cancel()
	if _, err := removed.Propose(ctx, denial("198.51.100.0/24")); !errors.Is(err, errs.NotApplied) {
		t.Errorf("a write to the removed node: %v", err)
	}
	if members := len(leader.servers()); members != 2 {
		t.Errorf("%d members, want 2", members)
	}
	converge(t, leader, others[1])

	must(t, removed.Close())
	if removed.open().Current() || !removed.denies("203.0.113.1") {
		t.Error("a restart made the removed node current, or lost its rule")
	}
}

func TestClustersThatShareASecretDoNotMerge(t *testing.T) {
	t.Parallel()
	a, b := startAlone(t), startAlone(t)
	a.write(denial("203.0.113.0/24"))
	b.write(denial("198.51.100.0/24"))
	must(t, errors.Join(a.Close(), b.Close()))
	a.config.Secret, b.config.Secret = processSecret, processSecret
	b.via(a.start()).start()

	for _, n := range []*testNode{a, b} {
		eventually(t, "the complaint", func() bool { return strings.Contains(n.Problem(), "never merge") })
	}
	blank := newNode(t, 0, a, b)
	blank.config.Secret = processSecret
	blank.start()
	eventually(t, "a new node to refuse to choose", func() bool { return strings.Contains(blank.Problem(), "two clusters") })
	if len(a.servers()) != 1 || len(b.servers()) != 1 || a.denies("198.51.100.1") || b.denies("203.0.113.1") {
		t.Error("the clusters mixed")
	}
}

// If each called all the others, hundreds that start together would starve the voters.
func TestNonVotersJoinWithoutCallingEachOther(t *testing.T) {
	t.Parallel()
	nodes := startCluster(t, 1)
	for range 4 {
		n := newNode(t, 0, nodes...)
		n.config.NonVoter = true
		nodes = append(nodes, n.start())
	}
	converge(t, nodes...)
	for _, n := range nodes[1:] {
		n.peers.mu.Lock()
		for m := range n.peers.conns {
			if m.ID != nodes[0].ID() {
				t.Errorf("%s called %s, which has no vote", n.self, m)
			}
		}
		n.peers.mu.Unlock()
	}
}
