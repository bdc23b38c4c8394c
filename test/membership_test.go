package test

import (
	"slices"
	"strings"
	"testing"

	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
	"github.com/ipf-cluster/ipf/test/harness"
)

func TestLateJoinerIsCaughtUpBySnapshot(t *testing.T) {
	t.Parallel()
	c := harness.StartCluster(t, 3, "--snapshot-every", "4")
	founded := appliedIndex(c)
	fillLog(t, c.Follower(), 8, 75)
	c.Ctl("deny", badRange).OK() // last, so any earlier state would allow the client
	for _, n := range c.Nodes {
		waitForSnapshot(t, n, founded)
	}

	founders := slices.Clone(c.Nodes)
	for _, n := range founders {
		n.Pause()
	}
	joiner := c.AddJoiner()
	watch := joiner.Watch(badClient)
	joiner.Start()
	wantEmpty(t, joiner)
	for _, n := range founders {
		n.Resume()
	}

	joiner.WaitReady()
	joiner.WantAnswer(badClient, denied)
	joiner.WaitLog("snapshot installed")
	if m := joiner.Member(c.WaitSettled()); m.GetRole() == "non-voter" {
		t.Errorf("the joiner was not promoted: %v", m)
	}
	wantSeen(t, "a denied client", watch, notReady, denied)
	if rules := sameRules(t, founders[0], joiner); len(rules) != 601 {
		t.Errorf("the joiner has %d rules, want 601", len(rules))
	}

	// The snapshot that it was sent is enough to start from.
	for _, n := range c.Nodes {
		n.Kill()
	}
	joiner.Restart()
	joiner.WantAnswer(badClient, denied)
}

// growCluster returns a first node that was never given --join, and two that joined it.
func growCluster(t *testing.T) *harness.Cluster {
	t.Helper()
	c := harness.NewCluster(t)
	c.Add().Start()
	c.AddJoiner().Start()
	c.AddJoiner().Start()
	c.WaitSettled()
	return c
}

func TestLoneNodeGrowsIntoACluster(t *testing.T) {
	t.Parallel()
	c := harness.NewCluster(t)
	first := c.Add()
	first.Env, first.Token = harness.Env{}, ""
	first.Start()
	first.WaitReady()
	first.Ctl("deny", badRange).OK()
	before := sameRules(t, first)
	first.Stop()

	c.Token = first.AdminToken()
	first.Env["IPF_CLUSTER_SECRET"] = c.Secret
	first.Restart()
	for range 2 {
		joiner := c.AddJoiner()
		delete(joiner.Env, "IPF_ADMIN_TOKEN")
		joiner.Start()
	}
	c.WaitSettled()
	for _, n := range c.Nodes {
		n.WantAnswer(badClient, denied)
	}

	first.Kill()
	c.Ctl("deny", lateClient).OK()
	c.WaitAnswer(lateClient, denied)
	if after := sameRules(t, c.Up()...); len(after) != 2 || after[0].String() != before[0].String() {
		t.Errorf("the cluster has %v, want %v and one more", after, before)
	}
}

func TestNonVoterEnforcesButNeverCounts(t *testing.T) {
	t.Parallel()
	c := harness.NewCluster(t)
	voter, filter := c.Add(), c.AddJoiner("--non-voter")
	voter.Start()
	filter.Start()
	c.WaitSettled()
	filter.Ctl("deny", badRange).OK()
	c.WaitAnswer(badClient, denied)

	// Were it a voter, one of two would be no majority.
	filter.Kill()
	voter.Ctl("deny", lateClient).OK()
	filter.Restart()
	filter.WaitAnswer(lateClient, denied)
	var status ipfv1.GetClusterStatusResponse
	filter.Ctl("cluster", "status", "-o", "json").OK().Decode(&status)
	if m := filter.Member(&status); m.GetRole() != "non-voter" {
		t.Errorf("the member is %v, want a non-voter", m)
	}

	voter.Kill()
	filter.WaitNoLeader()
	filter.WantAnswer(badClient, denied)
	filter.Ctl("deny", goodClient, "--timeout", "2s").Want(exitFailed, "no leader")
}

func TestWipedNodeReplacesItsOldSelf(t *testing.T) {
	t.Parallel()
	t.Run("with --join and --bootstrap-expect", func(t *testing.T) {
		t.Parallel()
		c := harness.StartCluster(t, 3)
		testWipe(t, c, c.Leader())
	})
	t.Run("the first node, with neither", func(t *testing.T) {
		t.Parallel()
		c := growCluster(t)
		testWipe(t, c, c.Nodes[0])
	})
}

func testWipe(t *testing.T, c *harness.Cluster, n *harness.Node) {
	c.Ctl("deny", badRange).OK()
	before := c.WaitSettled()

	n.Wipe()
	watch := n.Watch(badClient)
	n.Start()
	n.WaitReady()
	if strings.Contains(n.Log(), "founding a cluster") {
		t.Fatalf("%s founded a second cluster, and answered a denied client %v in turn", n.Name, watch())
	}
	after := c.WaitSettled()
	wantNeverAllowed(t, watch)
	if after.GetClusterId() != before.GetClusterId() || n.Member(after).GetId() == n.Member(before).GetId() {
		t.Errorf("want the same cluster and a new id for %s, but it went from\n%v\nto\n%v", n.Name, before, after)
	}

	// Its vote counts: the cluster can lose another node.
	c.Up(n)[0].Kill()
	n.Ctl("deny", lateClient).OK()
	c.WaitAnswer(lateClient, denied)
}

func TestWrongSecretNeverJoins(t *testing.T) {
	t.Parallel()
	c := harness.StartCluster(t, 1)
	member := c.Nodes[0]
	member.Ctl("deny", badRange).OK()

	stranger := c.AddJoiner()
	stranger.Env["IPF_CLUSTER_SECRET"] = "not-" + c.Secret
	watch := stranger.Watch(badClient)
	stranger.Start()
	stranger.WaitLog("another cluster secret")
	member.WaitLog("another cluster secret")
	wantEmpty(t, stranger)
	stranger.Ctl("rule", "list", "--timeout", "2s").Want(exitFailed, "does not hold the rules", "another cluster secret")
	if status, err := member.Status(); err != nil || len(status.GetMembers()) != 1 {
		t.Errorf("the status is %v, %v; want one member", status, err)
	}
	wantSeen(t, "a client of the stranger", watch, notReady)
	if log := member.Log() + stranger.Log(); strings.Contains(log, c.Secret) || strings.Contains(log, c.Token) {
		t.Error("a log holds a secret")
	}

	// The secret was all that kept it out.
	stranger.Env["IPF_CLUSTER_SECRET"] = c.Secret
	stranger.Restart()
	stranger.WantAnswer(badClient, denied)
}
