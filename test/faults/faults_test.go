//go:build faults && linux

package faults

import (
	"errors"
	"fmt"
	"net/http"
	"path/filepath"
	"strings"
	"syscall"
	"time"

	"github.com/ipf-cluster/ipf/test/harness"
)

// A fault breaks a sound cluster, requires that to have had its effect, and ends.
// Clients and probes run all the while.
type fault struct {
	name  string
	apply func(*cluster)
}

var faults = []fault{
	{"kill the leader", func(c *cluster) { c.crash(c.leader()) }},
	{"kill a follower", func(c *cluster) { c.crash(c.follower()) }},
	{"kill all", (*cluster).crashAll},
	{"kill during a snapshot", (*cluster).crashWhileSnapshotting},
	{"kill while receiving a snapshot", (*cluster).crashWhileReceivingSnapshot},
	{"pause the leader", func(c *cluster) { c.pause(c.leader()) }},
	{"pause a follower", func(c *cluster) { c.pause(c.follower()) }},
	{"partition off the leader", func(c *cluster) { c.partition(c.leader(), true, true) }},
	{"partition off a follower", func(c *cluster) { c.partition(c.follower(), true, true) }},
	{"partition one way, to the leader", func(c *cluster) { c.partition(c.leader(), true, false) }},
	{"partition one way, from the leader", func(c *cluster) { c.partition(c.leader(), false, true) }},
	{"partition by connection, the leader", func(c *cluster) { c.refuseConnections(c.leader()) }},
	{"partition by connection, a follower", func(c *cluster) { c.refuseConnections(c.follower()) }},
	{"partition one link", (*cluster).cutOneLink},
	{"partition all", (*cluster).partitionAll},
	{"partition until gossip forgets", (*cluster).partitionUntilForgotten},
	{"delay packets", func(c *cluster) { c.degrade(100*time.Millisecond, 0) }},
	{"lose packets", func(c *cluster) { c.degrade(2*time.Millisecond, 0.1) }},
	{"hang the leader's disk", func(c *cluster) { c.hangDisk(c.leader()) }},
	{"hang a follower's disk", func(c *cluster) { c.hangDisk(c.follower()) }},
	{"fill the leader's disk", func(c *cluster) { c.fillDisk(c.leader()) }},
	{"fill a follower's disk", func(c *cluster) { c.fillDisk(c.follower()) }},
	{"restart in turn", (*cluster).rollingRestart},
	{"wipe a node", (*cluster).wipeOne},
	{"move a node", func(c *cluster) { c.move(c.pick(c.members)) }},
	{"move all", func(c *cluster) { c.move(c.members...) }},
	{"reuse an address", (*cluster).reuseAddress},
	{"conflict with a snapshot", (*cluster).conflictWithSnapshot},
	{"mix versions", (*cluster).mixVersions},
}

// carryOn requires the rest to take writes without a node. How many decides
// whether that node later catches up from the log or from a snapshot.
func (c *cluster) carryOn(without *member) {
	c.t.Helper()
	c.awaitWrites(10+c.rand.Int64N(snapshotEvery/4), c.others(without)...)
}

func (c *cluster) crash(m *member) {
	m.kill()
	c.carryOn(m)
	c.start(m)
}

// crashAll brings one node back alone, which must enforce with no quorum.
func (c *cluster) crashAll() {
	for _, m := range c.members {
		m.expectAnswers(false)
		m.Signal(syscall.SIGKILL)
	}
	for _, m := range c.members {
		m.Wait()
	}
	first := c.pick(c.members)
	c.start(first)
	c.wantLeaderless(first)
	c.start(c.others(first)...)
}

// wantLeaderless requires a node to lose its leader, and to enforce without.
func (c *cluster) wantLeaderless(m *member) {
	c.t.Helper()
	m.WaitNoLeader()
	m.WantAnswer(canary(c.denied.Load()-1), http.StatusForbidden)
	m.WantAnswer(bystander, http.StatusOK)
}

func (c *cluster) pause(m *member) {
	m.Pause() // probes wait, and must be answered in the end
	c.carryOn(m)
	if s := m.Member(c.statusFrom(c.others(m)[0])); s.GetReachable() {
		c.t.Fatalf("%s answers though it is paused: %v", m.Name, s)
	}
	m.Resume()
}

// partition drops all packets that the other nodes send to m, or m to them, or both.
func (c *cluster) partition(m *member, to, from bool) {
	for _, other := range c.others(m) {
		if to {
			m.drop(other.host, anyPacket)
		}
		if from {
			other.drop(m.host, anyPacket)
		}
	}
	c.carryOn(m)
	c.wantLeaderless(m)
	c.heal()
}

// refuseConnections leaves a node able to call the others, but not be called. As
// leader it must step down, and either way it must notice that it falls behind.
func (c *cluster) refuseConnections(m *member) {
	for _, other := range c.others(m) {
		m.drop(other.host, m.toClusterPort())
	}
	c.awaitPackets(m, m.toClusterPort())
	c.carryOn(m)
	c.wantStale(m)
	c.heal()
}

// cutOneLink parts the leader from one follower. The rest see both.
func (c *cluster) cutOneLink() {
	leader := c.leader()
	follower := c.pick(c.others(leader))
	leader.drop(follower.host, anyPacket)
	follower.drop(leader.host, anyPacket)
	c.awaitPackets(follower, anyPacket)
	if s := follower.Member(c.statusFrom(leader)); s.GetReachable() {
		c.t.Fatalf("%s still reaches %s: %v", leader.Name, follower.Name, s)
	}
	c.awaitWrites(20, c.others(leader, follower)...)
	c.heal()
}

func (c *cluster) partitionAll() {
	for _, m := range c.members {
		for _, other := range c.others(m) {
			m.drop(other.host, anyPacket)
		}
	}
	for _, m := range c.members {
		c.wantLeaderless(m)
		m.WaitReady()
	}
	c.heal()
}

func (c *cluster) awaitPackets(m *member, packets string) {
	c.t.Helper()
	harness.Eventually(c.t, "packets for "+m.Name, func() error {
		if m.counted(packets) == 0 {
			return errors.New("none has come")
		}
		return nil
	})
}

func (c *cluster) heal() {
	for _, m := range c.members {
		m.heal()
	}
}

// gossipMemory is how long memberlist remembers a dead node, with a margin for
// the round of probes in which it forgets.
const gossipMemory = 35 * time.Second

// partitionUntilForgotten cuts the leader off until gossip has given up on both
// sides. That shows on the wire: a node that counts as dead gets no more probes.
func (c *cluster) partitionUntilForgotten() {
	m := c.leader()
	for _, other := range c.others(m) {
		for _, packets := range []string{udpPacket, anyPacket} {
			m.drop(other.host, packets)
			other.drop(m.host, packets)
		}
	}
	c.awaitPackets(m, udpPacket)
	began, lastProbe, seen := time.Now(), time.Now(), 0
	for ; time.Since(lastProbe) < gossipMemory; time.Sleep(time.Second) {
		probes := 0
		for _, n := range c.members {
			probes += n.counted(udpPacket)
		}
		if probes > seen {
			lastProbe, seen = time.Now(), probes
		}
		if time.Since(began) > gossipMemory+2*harness.Patience {
			c.t.Fatal("gossip never gave up")
		}
	}
	c.wantLeaderless(m)
	m.WaitLog("cut off from the cluster")
	c.heal()

	// Raft needs no gossip to resume, so see that probes do too.
	m.count(udpPacket)
	c.awaitPackets(m, udpPacket)
	m.heal()
}

// tries bounds the attempts at a kill that has to land within milliseconds.
const tries = 10

func (c *cluster) crashWhileSnapshotting() {
	m := c.pick(c.members)
	for range tries {
		landed := c.killInSnapshot(m)
		c.start(m)
		if landed {
			return
		}
	}
	c.t.Fatalf("none of %d kills landed during a snapshot", tries)
}

// crashWhileReceivingSnapshot wipes a node, whose first snapshot is then the leader's.
func (c *cluster) crashWhileReceivingSnapshot() {
	m := c.follower()
	for range tries {
		m.wipe()
		c.launch(m)
		landed := c.killInSnapshot(m)
		received := strings.Contains(m.Log(), "snapshot installed")
		c.start(m)
		if landed && !received {
			return
		}
		c.settle()
	}
	c.t.Fatalf("none of %d kills landed during a snapshot", tries)
}

// killInSnapshot kills a node as soon as it starts to write a snapshot. It
// reports whether the kill came before the end of it.
func (c *cluster) killInSnapshot(m *member) bool {
	for deadline := time.Now().Add(harness.Patience); time.Now().Before(deadline); time.Sleep(200 * time.Microsecond) {
		if len(m.unfinishedSnapshots()) > 0 {
			m.kill()
			return len(m.unfinishedSnapshots()) > 0
		}
	}
	c.t.Fatalf("%s wrote no snapshot in %s", m.Name, harness.Patience)
	return false
}

func (m *member) unfinishedSnapshots() []string {
	found, _ := filepath.Glob(filepath.Join(m.DataDir(), "snapshots", "*.tmp")) // the pattern is sound
	return found
}

// newestSnapshot returns the index of the node's newest finished snapshot.
func (m *member) newestSnapshot() (newest uint64) {
	found, _ := filepath.Glob(filepath.Join(m.DataDir(), "snapshots", "*[0-9]")) // the pattern is sound
	for _, path := range found {
		var term, index uint64
		if _, err := fmt.Sscanf(filepath.Base(path), "%d-%d-", &term, &index); err == nil {
			newest = max(newest, index)
		}
	}
	return newest
}

// awaitTidy requires that no fault has left a part of a snapshot behind for good.
func (c *cluster) awaitTidy() {
	c.t.Helper()
	for _, m := range c.members {
		harness.Eventually(c.t, m.Name+" to finish or delete its snapshots", func() error {
			if left := m.unfinishedSnapshots(); len(left) > 0 {
				return fmt.Errorf("it has %v", left)
			}
			return nil
		})
	}
}
