package consensus

import (
	"bytes"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/hashicorp/raft"

	"github.com/ipf-cluster/ipf/internal/cluster/logstore"
	"github.com/ipf-cluster/ipf/internal/util/errs"
)

// plant closes the node and puts denials at the end of its log, in the last term there.
func (n *testNode) plant(prefixes ...string) {
	n.t.Helper()
	must(n.t, n.Close())
	index, err := n.open().store.LastIndex()
	must(n.t, err)
	var last raft.Log
	must(n.t, n.store.GetLog(index, &last))
	for _, prefix := range prefixes {
		index++
		must(n.t, n.store.StoreLog(&raft.Log{Index: index, Term: last.Term, Data: encode(denial(prefix))}))
	}
	must(n.t, n.Close())
}

func TestRestartNeverAppliesAnUncommittedTail(t *testing.T) {
	t.Parallel()
	nodes := startCluster(t, 3)
	nodes[0].write(denial("203.0.113.0/24"))
	converge(t, nodes...)
	leader, others := roles(t, nodes...)
	leader.crash()
	leader.plant("198.51.100.0/24")
	others[0].write(denial("192.0.2.0/24"))

	if !leader.open().denies("203.0.113.1") || leader.denies("198.51.100.1") {
		t.Fatal("Open did not rebuild exactly what was committed")
	}
	must(t, leader.Close())
	leader.start()
	converge(t, nodes...)
	if leader.denies("198.51.100.1") || !leader.denies("192.0.2.1") {
		t.Error("the tail was not replaced by the cluster's log")
	}
}

func TestDamageBeyondTheWatermarkStopsTheStart(t *testing.T) {
	t.Parallel()
	n := startAlone(t)
	n.plant("198.51.100.0/24")
	path := logstore.Bolt.Path(n.config.DataDir)
	data, err := os.ReadFile(path)
	must(t, err)
	must(t, os.WriteFile(path, bytes.ReplaceAll(data, []byte("manual"), []byte("manuel")), 0o600))
	if _, err := Open(n.config); !errors.Is(err, errs.ErrDamaged) || !strings.Contains(err.Error(), "move the folder aside") {
		t.Errorf("Open = %v, want damage and what to do", err)
	}
}

func TestBootFromSnapshotAndWatermark(t *testing.T) {
	t.Parallel()
	n := startAlone(t)
	n.fill(3)
	must(t, n.raft.Snapshot().Error())
	path := filepath.Join(n.config.DataDir, watermarkFile)
	marks := map[int][]byte{} // by the number of rules held
	for i, prefix := range []string{"203.0.113.0/24", "198.51.100.0/24"} {
		n.write(denial(prefix))
		mark, err := os.ReadFile(path)
		must(t, err)
		marks[4+i] = mark
	}
	n.applier.watermark.set(1) // as after a power cut: behind the snapshot
	mark, err := os.ReadFile(path)
	must(t, err)
	marks[3] = mark
	must(t, n.Close())

	for rules, mark := range marks {
		must(t, os.WriteFile(path, mark, 0o600))
		if got := n.open().State().RuleCount(); got != rules {
			t.Errorf("booted with %d rules, want %d", got, rules)
		}
		must(t, n.Close())
	}

	must(t, os.WriteFile(path, []byte("twelve bytes"), 0o600))
	if n.open().State() != nil {
		t.Fatal("a state is enforced on the word of a damaged watermark")
	}
	converge(t, n.start().catchUp())
	if got := n.State().RuleCount(); got != 5 {
		t.Errorf("began to enforce with %d rules, want 5", got)
	}
}

func TestBootFromSnapshotAheadOfItsLabel(t *testing.T) {
	t.Parallel()
	n := startAlone(t)
	var label raft.Log
	must(t, n.store.GetLog(n.State().Index, &label))
	n.fill(3)
	sink, err := n.snapshots.Create(raft.SnapshotVersionMax, label.Index, label.Term, n.self.asOnlyVoter(), 1, new(raft.InmemTransport))
	must(t, err)
	must(t, snapshotWriter{n.applier.latest()}.Persist(sink))
	n.write(denial("203.0.113.0/24"))
	want := n.State()
	must(t, n.Close())

	if got := n.open().State(); got.Index != want.Index || got.RuleCount() != 4 {
		t.Fatalf("booted at %d with %d rules, want %d with 4", got.Index, got.RuleCount(), want.Index)
	}
	if id := n.start().write(denial("198.51.100.0/24")).GetRuleIds()[0]; id != 5 || n.State().RuleCount() != 5 {
		t.Errorf("after Raft's replay the next rule is %d of %d, want 5 of 5", id, n.State().RuleCount())
	}
}

func TestFailedOpenUnlocksTheFolder(t *testing.T) {
	t.Parallel()
	refuses := func(c Config, want string) {
		t.Helper()
		if _, err := Open(c); err == nil || !strings.Contains(err.Error(), want) {
			t.Fatalf("Open: got %v, want %q", err, want)
		}
	}
	n := newNode(t).open()
	refuses(n.config, "another process")
	n.applier.watermark.set(7)
	must(t, n.Close())
	for range 2 { // the first failure must unlock the folder
		refuses(n.config, "log entry 1")
	}
	must(t, os.RemoveAll(logstore.Bolt.Path(n.config.DataDir)))
	refuses(n.config, "the log is missing")
}
