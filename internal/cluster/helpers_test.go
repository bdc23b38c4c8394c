package cluster

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/ipf-cluster/ipf/internal/auth"
	"github.com/ipf-cluster/ipf/internal/cluster/consensus"
	"github.com/ipf-cluster/ipf/internal/policy"
	"github.com/ipf-cluster/ipf/internal/util/netaddr"
	"github.com/ipf-cluster/ipf/internal/util/testutil"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

func TestMain(m *testing.M) {
	testutil.PrepareForRaft()
	// A probe that memberlist has begun outlives it by up to a few seconds.
	goleak.VerifyTestMain(m, goleak.IgnoreAnyFunction("github.com/hashicorp/memberlist.(*Memberlist).probeNode"))
}

var eventually, must = testutil.Eventually, testutil.NoError

// A testNode is a data folder and the latest node to run on it.
type testNode struct {
	*Node
	t      *testing.T
	config Config
	logs   testutil.LogBuffer
	faults *faultyDisk
}

// newNode prepares a node on loopback. Each test has a secret of its own, so
// that one cannot join another's cluster through a port that was reused.
func newNode(t *testing.T, expect int, seeds ...*testNode) *testNode {
	n := &testNode{t: t}
	n.config = Config{
		Config: consensus.Config{DataDir: t.TempDir(), Log: slog.New(slog.NewTextHandler(&n.logs, nil))}, Expect: expect,
		Secret: processSecret + t.Name(), Advertise: "127.0.0.1",
	}
	n.via(seeds...)
	t.Cleanup(func() {
		if n.Node != nil {
			if err := n.Close(); err != nil {
				t.Errorf("Close: %v", err)
			}
		}
		if t.Failed() {
			t.Logf("log of %s:\n%s", n.config.DataDir, &n.logs)
		}
	})
	return n
}

var processSecret = rand.Text()

const anyPort = "127.0.0.1:0"

// via sets the seeds for the next start, which takes a new gossip port. It keeps
// the cluster port, unless something else on the machine has taken that.
func (n *testNode) via(seeds ...*testNode) *testNode {
	n.config.ListenAddr, n.config.GossipAddr, n.config.Seeds = anyPort, netip.MustParseAddrPort(anyPort), nil
	if n.Node != nil && n.pool != nil {
		if probe, err := net.Listen("tcp", n.self.Addr); err == nil {
			must(n.t, probe.Close())
			n.config.ListenAddr = n.self.Addr
		}
	}
	for _, s := range seeds {
		_, addr := s.Addrs()
		n.config.Seeds = append(n.config.Seeds, addr)
	}
	return n
}

func (n *testNode) open() *testNode {
	n.t.Helper()
	n.config.WrapStore = func(s consensus.Store) consensus.Store {
		n.faults = &faultyDisk{Store: s}
		return n.faults
	}
	node, err := Open(n.config)
	must(n.t, err)
	n.Node = node
	return n
}

func (n *testNode) start() *testNode {
	n.t.Helper()
	if n.Node == nil || n.ctx.Err() != nil {
		n.open()
	}
	must(n.t, n.Start(new(auth.HashSecret("the first admin token"))))
	return n
}

// crash stops the node with no handover.
func (n *testNode) crash() {
	n.t.Helper()
	n.replica.Stop()
	must(n.t, n.Close())
}

func (n *testNode) logged(text string) int { return strings.Count(n.logs.String(), text) }

func denial(prefix string) *ipfv1.Command {
	return &ipfv1.Command{Key: []byte(rand.Text()), Change: &ipfv1.Command_AddRules_{AddRules: &ipfv1.Command_AddRules{
		Action: "deny", Source: "manual", Prefixes: netaddr.AppendPacked(nil, netip.MustParsePrefix(prefix)),
	}}}
}

// write commits cmd, through as many elections as a busy machine causes.
func (n *testNode) write(cmd *ipfv1.Command) (result *ipfv1.Result) {
	n.t.Helper()
	eventually(n.t, "a write to succeed", func() bool {
		ctx, cancel := context.WithTimeout(n.t.Context(), consensus.RPCTimeout)
		defer cancel()
		var err error
		if result, err = n.Propose(ctx, cmd); err != nil {
			n.t.Log(err)
		}
		return err == nil
	})
	return result
}

// wantRefusal proposes cmd until it fails as wanted, since an election may make it
// fail in another way.
func (n *testNode) wantRefusal(cmd *ipfv1.Command, want error) (err error) {
	n.t.Helper()
	eventually(n.t, fmt.Sprintf("the error %q", want), func() bool {
		if _, err = n.Propose(n.t.Context(), cmd); err == nil {
			n.t.Fatalf("the change was made, want %q", want)
		}
		n.t.Log(err)
		return errors.Is(err, want)
	})
	return err
}

// fill writes count rules, one entry each.
func (n *testNode) fill(count int) {
	n.t.Helper()
	for i := range count {
		n.write(denial(fmt.Sprintf("10.0.%d.0/24", i)))
	}
}

func (n *testNode) denies(addr string) bool {
	state := n.State()
	return state != nil && !state.Decide(policy.Request{Client: netip.MustParseAddr(addr), Time: time.Now()}, nil).Allowed()
}

// startCluster founds a cluster of size voters, and waits until it has settled.
func startCluster(t *testing.T, size int, adjust ...func(*Config)) []*testNode {
	t.Helper()
	var nodes []*testNode
	for range size {
		n := newNode(t, size, nodes...)
		for _, f := range adjust {
			f(&n.config)
		}
		nodes = append(nodes, n.start())
	}
	converge(t, nodes...)
	return nodes
}

// startAlone starts a node with no secret, and waits until it enforces.
func startAlone(t *testing.T, adjust ...func(*Config)) *testNode {
	t.Helper()
	return startCluster(t, 1, append(adjust, func(c *Config) { c.Secret = "" })...)[0]
}

func snapshotOften(c *Config) { c.SnapshotEvery = 4 }

// roles waits until the nodes agree on a leader among them.
func roles(t *testing.T, nodes ...*testNode) (leader *testNode, others []*testNode) {
	t.Helper()
	eventually(t, "a leader", func() bool {
		i := slices.IndexFunc(nodes, func(n *testNode) bool { return n.Leading() })
		if i < 0 {
			return false
		}
		leader, others = nodes[i], slices.Delete(slices.Clone(nodes), i, i+1)
		return !slices.ContainsFunc(others, func(n *testNode) bool {
			known, _ := n.replica.Leader()
			return known.ID != leader.ID()
		})
	})
	return leader, others
}

// converge waits until the nodes enforce the same index, and compares their states.
func converge(t *testing.T, nodes ...*testNode) {
	t.Helper()
	var digests map[[32]byte]bool
	eventually(t, "the nodes to enforce the same index", func() bool {
		digests = map[[32]byte]bool{}
		indexes := map[uint64]bool{}
		for _, n := range nodes {
			snapshot := n.replica.Latest()
			if n.State() != snapshot.State() {
				return false
			}
			digest, err := snapshot.Digest()
			must(t, err)
			digests[digest], indexes[snapshot.State().Index] = true, true
		}
		return len(indexes) == 1
	})
	if len(digests) != 1 {
		t.Fatalf("%d different states at one index", len(digests))
	}
}
