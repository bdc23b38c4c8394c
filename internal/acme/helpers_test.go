package acme

import (
	"context"
	"log/slog"
	"path/filepath"
	"sync"
	"sync/atomic"
	"testing"

	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/ipf-cluster/ipf/internal/fsm"
	"github.com/ipf-cluster/ipf/internal/util/errs"
	"github.com/ipf-cluster/ipf/internal/util/testutil"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

// A testCluster is a state machine without Raft.
type testCluster struct {
	mu      sync.Mutex
	machine *fsm.Machine
	nodes   []*testNode
}

// A testNode lags as far as a follower may: it catches up only when it syncs or writes.
type testNode struct {
	cluster *testCluster
	id      string
	state   atomic.Pointer[fsm.State]
	cutOff  atomic.Bool
}

func twoNodes() (a, b *testNode) {
	c := &testCluster{machine: fsm.New()}
	for _, id := range []string{"a", "b"} {
		n := &testNode{cluster: c, id: id}
		n.state.Store(c.machine.State())
		c.nodes = append(c.nodes, n)
	}
	return c.nodes[0], c.nodes[1]
}

func (n *testNode) ID() string        { return n.id }
func (n *testNode) State() *fsm.State { return n.state.Load() }

func (n *testNode) Sync(ctx context.Context) error {
	if n.cutOff.Load() {
		return errs.NotApplied.Errorf("no leader")
	}
	n.cluster.mu.Lock()
	defer n.cluster.mu.Unlock()
	n.state.Store(n.cluster.machine.State())
	return ctx.Err()
}

func (n *testNode) Propose(ctx context.Context, cmd *ipfv1.Command) (*ipfv1.Result, error) {
	if err := n.Sync(ctx); err != nil {
		return nil, err
	}
	n.cluster.mu.Lock()
	defer n.cluster.mu.Unlock()
	cmd.Time = timestamppb.Now()
	m := n.cluster.machine
	result := testutil.Must(m.Apply(m.State().Index+1, testutil.Must(fsm.Encode(cmd, fsm.Format))))
	n.state.Store(m.State())
	return result, fsm.Failure(result)
}

func (n *testNode) Status(context.Context) *ipfv1.GetClusterStatusResponse {
	status := new(ipfv1.GetClusterStatusResponse)
	for _, m := range n.cluster.nodes {
		status.Members = append(status.Members, &ipfv1.Member{Ready: !m.cutOff.Load(), AppliedIndex: m.State().Index})
	}
	return status
}

// ringOf returns the keys of a node that has had each secret in turn.
func ringOf(t *testing.T, secrets ...string) (ring keyRing) {
	path := filepath.Join(t.TempDir(), "key")
	for _, secret := range secrets {
		ring = testutil.Must(loadKeyRing(path, secret))
	}
	return ring
}

func storageOf(t *testing.T, n *testNode, secrets ...string) storage {
	return storage{&locks{node: n, held: map[string]func(){}}, ringOf(t, secrets...)}
}

func managerOf(t *testing.T, n *testNode, secrets ...string) *Manager {
	return &Manager{node: n, keys: ringOf(t, secrets...), cfg: Config{Log: slog.New(slog.DiscardHandler)}}
}
