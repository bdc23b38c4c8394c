package consensus

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"go.uber.org/goleak"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/ipf-cluster/ipf/internal/fsm"
	"github.com/ipf-cluster/ipf/internal/policy"
	"github.com/ipf-cluster/ipf/internal/util/netaddr"
	"github.com/ipf-cluster/ipf/internal/util/testutil"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

func TestMain(m *testing.M) {
	testutil.PrepareForRaft()
	goleak.VerifyTestMain(m)
}

const patience = testutil.Patience

var eventually, must = testutil.Eventually, testutil.NoError

// addrs holds each test node's present port, by id. A member's own address is only a name.
var addrs sync.Map

// A loopback is a [Network] of plain TCP.
type loopback struct {
	net.Listener
	ctx context.Context
	end context.CancelFunc
}

func (l loopback) Accept() (net.Conn, error) { return l.track(l.Listener.Accept()) }

func (l loopback) Dial(to Member) (net.Conn, error) {
	addr, ok := addrs.Load(to.ID)
	if !ok {
		return nil, io.EOF
	}
	return l.track(net.Dial("tcp", addr.(string)))
}

func (l loopback) track(c net.Conn, err error) (net.Conn, error) {
	if err == nil {
		context.AfterFunc(l.ctx, func() { _ = c.Close() })
	}
	return c, err
}

func (l loopback) Close() error {
	l.end()
	return nil
}

// A testNode is a data folder and the latest replica to run on it.
type testNode struct {
	*Replica
	t       *testing.T
	config  Config
	network loopback
	logs    testutil.LogBuffer
	level   slog.LevelVar
	peers   *[]*testNode // its cluster, itself included
}

func newNode(t *testing.T) *testNode {
	n := &testNode{t: t}
	n.config = Config{DataDir: t.TempDir(), Log: slog.New(slog.NewTextHandler(&n.logs, &slog.HandlerOptions{Level: &n.level}))}
	t.Cleanup(func() {
		if must(t, n.Close()); t.Failed() {
			t.Logf("log of %s:\n%s", n.config.DataDir, &n.logs)
		}
	})
	return n
}

func (n *testNode) member() Member { return Member{n.ID(), "test"} }

func (n *testNode) closed() bool { return n.Replica == nil || n.ctx.Err() != nil }

func (n *testNode) open() *testNode {
	n.t.Helper()
	r, err := Open(n.config)
	must(n.t, err)
	n.Replica = r
	return n
}

func (n *testNode) listen() {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	must(n.t, err)
	id, addr := n.ID(), l.Addr().String()
	ctx, end := context.WithCancel(context.Background())
	n.network = loopback{l, ctx, func() {
		addrs.CompareAndDelete(id, addr) // before another test can get the port
		end()
		_ = l.Close()
	}}
	addrs.Store(id, addr)
}

func (n *testNode) start() *testNode {
	n.t.Helper()
	if n.closed() {
		n.open()
	}
	n.listen()
	must(n.t, n.Start(n.member().Addr, n.network))
	return n
}

func (n *testNode) Close() error {
	if n.closed() {
		return nil
	}
	return n.Replica.Close(new(sync.WaitGroup))
}

func (n *testNode) crash() { must(n.t, n.Close()) }

func (n *testNode) logged(text string) int { return strings.Count(n.logs.String(), text) }

// onLeader repeats a call on whichever node of n's cluster leads, until it works.
func (n *testNode) onLeader(what string, call func(context.Context, *testNode) error) {
	n.t.Helper()
	eventually(n.t, what, func() bool {
		ctx, cancel := context.WithTimeout(n.t.Context(), RPCTimeout)
		defer cancel()
		return slices.ContainsFunc(*n.peers, func(peer *testNode) bool { return peer.Leading() && call(ctx, peer) == nil })
	})
}

// catchUp waits until n has all that is committed, and enforces that.
func (n *testNode) catchUp() *testNode {
	n.t.Helper()
	n.onLeader("the node to catch up", func(ctx context.Context, leader *testNode) error {
		index, err := leader.ReadIndex(ctx)
		return errors.Join(err, n.WaitApplied(ctx, index))
	})
	n.Enforce()
	return n
}

func denial(prefix string) *ipfv1.Command {
	return &ipfv1.Command{Key: []byte(rand.Text()), Change: &ipfv1.Command_AddRules_{AddRules: &ipfv1.Command_AddRules{
		Action: "deny", Source: "manual", Prefixes: netaddr.AppendPacked(nil, netip.MustParsePrefix(prefix)),
	}}}
}

func encode(cmd *ipfv1.Command) []byte {
	cmd.Time = timestamppb.Now()
	return testutil.Must(fsm.Encode(cmd, 1))
}

// write commits cmd, and waits until n has applied it.
func (n *testNode) write(cmd *ipfv1.Command) (result *ipfv1.Result) {
	n.t.Helper()
	n.onLeader("a write to succeed", func(ctx context.Context, leader *testNode) (err error) {
		result, err = leader.Append(ctx, encode(cmd))
		return errors.Join(err, n.WaitApplied(ctx, result.GetIndex()))
	})
	return result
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

// startCluster starts size voters, and waits until all enforce the same state.
func startCluster(t *testing.T, size int, adjust ...func(*Config)) []*testNode {
	t.Helper()
	var nodes []*testNode
	for i := range size {
		n := newNode(t)
		for _, f := range adjust {
			f(&n.config)
		}
		nodes, n.peers = append(nodes, n.start()), &nodes
		if i == 0 {
			must(t, n.Bootstrap())
		} else {
			n.onLeader("the node to be added", func(ctx context.Context, leader *testNode) error { return leader.AddVoter(ctx, n.self) })
		}
	}
	nodes[0].write(&ipfv1.Command{Change: &ipfv1.Command_Init_{Init: &ipfv1.Command_Init{ClusterId: "test", AdminTokenHash: make([]byte, 32)}}})
	for _, n := range nodes {
		n.catchUp()
	}
	converge(t, nodes...)
	return nodes
}

func startAlone(t *testing.T) *testNode { return startCluster(t, 1)[0] }

func snapshotOften(c *Config) { c.SnapshotEvery = 4 }

// roles waits until the nodes agree on a leader among them.
func roles(t *testing.T, nodes ...*testNode) (leader *testNode, others []*testNode) {
	t.Helper()
	eventually(t, "a leader", func() bool {
		i := slices.IndexFunc(nodes, (*testNode).Leading)
		if i < 0 {
			return false
		}
		leader, others = nodes[i], slices.Delete(slices.Clone(nodes), i, i+1)
		return !slices.ContainsFunc(others, func(n *testNode) bool {
			known, _ := n.Leader()
			return known != leader.self
		})
	})
	return leader, others
}

// converge waits until the nodes enforce the same index, and compares their states.
func converge(t *testing.T, nodes ...*testNode) {
	t.Helper()
	eventually(t, "the nodes to enforce the same index", func() bool {
		return !slices.ContainsFunc(nodes, func(n *testNode) bool {
			return n.State() != n.Latest().State() || n.State().Index != nodes[0].Latest().State().Index
		})
	})
	for _, n := range nodes {
		if testutil.Must(n.Latest().Digest()) != testutil.Must(nodes[0].Latest().Digest()) {
			t.Fatal("different states at one index")
		}
	}
}
