package cluster

import (
	"bytes"
	"errors"
	"net"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/hashicorp/raft"

	"github.com/ipf-cluster/ipf/internal/cluster/consensus"
	"github.com/ipf-cluster/ipf/internal/util/errs"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

// A faultyDisk is a store that can be made to refuse writes.
type faultyDisk struct {
	consensus.Store
	failing atomic.Bool

	mu      sync.Mutex
	refused []*raft.Log
}

func (d *faultyDisk) StoreLogs(entries []*raft.Log) error {
	if !d.failing.Load() {
		return d.Store.StoreLogs(entries)
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	d.refused = append(d.refused, entries...)
	return syscall.ENOSPC
}

func (d *faultyDisk) SetUint64(key []byte, value uint64) error {
	if d.failing.Load() {
		return syscall.ENOSPC
	}
	return d.Store.SetUint64(key, value)
}

// offered reports whether the disk has refused cmd.
func (d *faultyDisk) offered(cmd *ipfv1.Command) bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	return slices.ContainsFunc(d.refused, func(e *raft.Log) bool { return bytes.Contains(e.Data, cmd.GetKey()) })
}

func TestOthersCarryOnWhileTheLeadersDiskFails(t *testing.T) {
	t.Parallel()
	nodes := startCluster(t, 3)
	nodes[0].write(denial("203.0.113.0/24"))
	converge(t, nodes...)
	leader, others := roles(t, nodes...)

	leader.faults.failing.Store(true)
	others[0].write(denial("198.51.100.0/24"))
	roles(t, others...)
	eventually(t, "the problem to be named", func() bool { return strings.Contains(leader.Problem(), syscall.ENOSPC.Error()) })
	if !leader.denies("203.0.113.1") || leader.denies("198.51.100.1") {
		t.Error("the node does not enforce what it held")
	}

	leader.faults.failing.Store(false)
	converge(t, nodes...)
	leader.write(denial("192.0.2.0/24"))
	converge(t, nodes...)
	if rules := leader.State().RuleCount(); rules != 3 || leader.Problem() != "" {
		t.Errorf("%d rules, problem %q", rules, leader.Problem())
	}
}

func TestCloseWhileTheTermCannotBeWritten(t *testing.T) {
	t.Parallel()
	n := startAlone(t)
	n.write(denial("203.0.113.0/24"))
	must(t, n.Close())
	n.open().faults.failing.Store(true)
	n.start()
	eventually(t, "the election to meet the disk", func() bool { return n.Problem() != "" })
	must(t, n.Close())
	if !n.open().denies("203.0.113.1") {
		t.Error("the rule is gone")
	}
}

func TestDamagedEntryHaltsTheNode(t *testing.T) {
	t.Parallel()
	n := startAlone(t)
	n.write(denial("203.0.113.0/24"))
	_, _ = n.replica.Append(t.Context(), []byte("no entry of ours"))
	eventually(t, "the node to leave Raft", func() bool { return n.logged("leaving Raft") > 0 && !n.Leading() })
	if !n.denies("203.0.113.1") || n.State().RuleCount() != 1 || !strings.Contains(n.Problem(), "damaged") {
		t.Errorf("%d rules, problem %q", n.State().RuleCount(), n.Problem())
	}
	if _, err := n.Propose(t.Context(), denial("192.0.2.0/24")); !errors.Is(err, errs.NotApplied) || !strings.Contains(err.Error(), "damaged") {
		t.Errorf("a write to the halted node: %v", err)
	}
}

func TestFailedStartReleasesEverything(t *testing.T) {
	t.Parallel()
	n := newNode(t, 1).open()
	busy, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	defer busy.Close()
	for flag, occupy := range map[string]func(){
		"--cluster-addr": func() { n.config.ListenAddr = busy.Addr().String() },
		"--gossip-addr":  func() { n.config.GossipAddr = netip.MustParseAddrPort(busy.Addr().String()) },
	} {
		must(t, n.Close())
		n.via()
		occupy()
		if err := n.open().Start(nil); err == nil || !strings.Contains(err.Error(), flag) {
			t.Errorf("Start: got %v, want %q", err, flag)
		}
	}
}
