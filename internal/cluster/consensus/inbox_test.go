package consensus

import (
	"bytes"
	"fmt"
	"io"
	"strings"
	"testing"
	"time"

	"github.com/hashicorp/raft"

	"github.com/ipf-cluster/ipf/internal/fsm"
)

// The old leader's log reaches past the others' snapshot, with entries that were
// never committed.
func TestSnapshotOverAConflictingLog(t *testing.T) {
	t.Parallel()
	nodes := startCluster(t, 3, func(c *Config) { c.SnapshotEvery = 16 })
	old, others := roles(t, nodes...)
	old.crash()
	var lost []string
	for i := range 100 {
		lost = append(lost, fmt.Sprintf("198.51.100.%d/32", i))
	}
	old.plant(lost...)
	leader, _ := roles(t, others...)
	leader.fill(39)
	leader.write(denial("203.0.113.0/24"))
	converge(t, others...)
	for _, n := range others {
		eventually(t, "the log to be trimmed", func() bool {
			_ = n.raft.Snapshot().Error() // it may have just made one
			first, err := n.store.FirstIndex()
			return err == nil && first > 20
		})
	}

	old.start()
	leader.write(denial("192.0.2.0/24"))
	converge(t, nodes...)
	if installed := old.logged("snapshot installed"); installed != 1 || old.denies("198.51.100.1") || !old.denies("192.0.2.1") {
		t.Errorf("%d snapshots, and %d rules", installed, old.State().RuleCount())
	}
	// As leader it would pass on whatever its log still holds.
	first, _ := old.store.FirstIndex()
	last, _ := old.store.LastIndex()
	for index := first; index <= last; index++ {
		var own, theirs raft.Log
		if must(t, old.store.GetLog(index, &own)); leader.store.GetLog(index, &theirs) == nil && own.Term != theirs.Term {
			t.Fatalf("entry %d has the term %d, and the leader's %d", index, own.Term, theirs.Term)
		}
	}
}

func TestLogIsKeptForAFollowerThatInstallsASnapshot(t *testing.T) {
	t.Parallel()
	nodes := startCluster(t, 3, snapshotOften, func(c *Config) { c.ElectionTimeout = 2 * time.Second })
	leader, others := roles(t, nodes...)
	outrun := func() {
		leader.fill(10)
		_ = leader.raft.Snapshot().Error() // it may have just made one
	}
	// Raft then trims up to the snapshot itself, as when entries come while that is written.
	config := leader.raft.ReloadableConfig()
	config.TrailingLogs = 0
	must(t, leader.raft.ReloadConfig(config))
	slow := others[0]
	slow.crash()
	outrun()

	func() {
		slow.open().applier.publishing.Lock()
		defer slow.applier.publishing.Unlock()
		slow.start()
		eventually(t, "the snapshot to be sent", func() bool { return leader.transport.trimTo(1000) < 999 })
		outrun()
	}()
	converge(t, nodes...)
	if installed := slow.logged("snapshot installed"); installed != 1 {
		t.Errorf("%d snapshots, want 1", installed)
	}
	outrun()
	converge(t, nodes...)
	outrun()
	if first, _ := leader.store.FirstIndex(); leader.raft.LastIndex()-first > 20 {
		t.Errorf("the log still starts at %d", first)
	}
}

// sendSnapshot has the leader send a follower data as a snapshot beyond its log.
func sendSnapshot(leader, follower *testNode, size int, data io.Reader) error {
	req := &raft.InstallSnapshotRequest{
		RPCHeader:       raft.RPCHeader{ProtocolVersion: raft.ProtocolVersionMax, ID: []byte(leader.ID()), Addr: []byte(leader.self.String())},
		SnapshotVersion: raft.SnapshotVersionMax, Term: leader.raft.CurrentTerm(), LastLogIndex: 1000, LastLogTerm: leader.raft.CurrentTerm(),
		Configuration: raft.EncodeConfiguration(leader.raft.GetConfiguration().Configuration()), Size: int64(size),
	}
	return leader.transport.NetworkTransport.InstallSnapshot(follower.self.serverID(), follower.self.serverAddress(), req, new(raft.InstallSnapshotResponse), data)
}

func TestStalledSnapshotDoesNotHoldTheFollower(t *testing.T) {
	t.Parallel()
	leader, others := roles(t, startCluster(t, 3, func(c *Config) { c.ElectionTimeout = time.Second })...)
	data, sender := io.Pipe()
	defer sender.Close()
	go func() { _ = sendSnapshot(leader, others[0], 100<<20, data) }()
	_, err := sender.Write(append([]byte("IPFSNAP\x01"), make([]byte, 20<<20)...)) // more than any buffer, so it is being read
	must(t, err)
	leader.write(denial("203.0.113.0/24"))
	eventually(t, "the follower to go on", func() bool { return others[0].denies("203.0.113.1") })
}

func TestNewerSnapshotHaltsAndIsNotKept(t *testing.T) {
	t.Parallel()
	nodes := startCluster(t, 3, func(c *Config) { c.ElectionTimeout = time.Second })
	nodes[0].write(denial("203.0.113.0/24"))
	converge(t, nodes...)
	leader, others := roles(t, nodes...)
	n, newer := others[0], append([]byte("IPFSNAP"), fsm.Format+1)
	if sendSnapshot(leader, n, len(newer), bytes.NewReader(newer)) == nil {
		t.Fatal("the snapshot was taken")
	}
	if !strings.Contains(n.HaltCause(), "upgrade this node") || !n.denies("203.0.113.1") {
		t.Errorf("%d rules, problem %q", n.State().RuleCount(), n.HaltCause())
	}
	must(t, n.Close())
	if !n.open().denies("203.0.113.1") {
		t.Error("a restart lost the rule")
	}
}
