// Package cluster makes a node a member of a cluster. It finds the other nodes,
// founds or joins a cluster, forwards writes to the leader and reports on health.
// The log itself is package consensus's.
//
//   - Nodes prove to each other that they hold the cluster secret, and which
//     node they are (identity.go, network.go).
//   - A cluster is founded once, and a node gets a vote only when it has caught up
//     (bootstrap.go, join.go, admit.go).
//   - Any node takes a write, and says whether a failed one may have been applied (forward.go).
//   - No entry is written that a member could not read (format.go).
//   - A node notices that it is falling behind, and a leader that it cannot be
//     called (stale.go).
package cluster

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"google.golang.org/grpc"

	"github.com/ipf-cluster/ipf/internal/auth"
	"github.com/ipf-cluster/ipf/internal/cluster/consensus"
	"github.com/ipf-cluster/ipf/internal/cluster/gossip"
	"github.com/ipf-cluster/ipf/internal/cluster/logstore"
	"github.com/ipf-cluster/ipf/internal/fsm"
	"github.com/ipf-cluster/ipf/internal/util/lograte"
)

// MaxVoters is how many nodes get a vote. Further ones filter as non-voters.
const MaxVoters = 5

// Config says how to run a [Node].
type Config struct {
	consensus.Config
	Name string // for people; nodes know each other by id

	// Secret is shared by the cluster's nodes. Without one the node stays alone,
	// opens no port and ignores the four fields that follow.
	Secret     string
	ListenAddr string // HOST:PORT for Raft and calls between nodes
	GossipAddr netip.AddrPort
	Advertise  string   // the host at which others reach both ports
	Seeds      []string // gossip addresses of other nodes

	// Expect is how many voters must be present to found a cluster. With 0 the
	// node only ever joins one. A node that has been part of one never founds another.
	Expect   int
	NonVoter bool

	MaxUnauthenticated int // connections to each of the two ports that have yet to prove the secret
}

// A Node is one member of a cluster. It is safe for concurrent use.
type Node struct {
	cfg       Config
	log       *slog.Logger
	throttled *slog.Logger // for what may repeat many times a second

	replica *consensus.Replica
	rpc     *grpc.Server

	// Set by Start.
	self       member
	firstToken *auth.Hash
	started    time.Time
	network    *network
	pool       *gossip.Pool // nil without a secret
	peers      *peers

	bootstrapMu  sync.Mutex                           // orders founding a cluster with saying who will
	membershipMu sync.Mutex                           // one membership change at a time
	knownPeers   atomic.Pointer[map[string]knownPeer] // by id
	background   sync.WaitGroup
	ctx          context.Context // ends with Close
	stop         context.CancelFunc
	close        func() error

	membershipProblem atomicString // why the node is not a proper member
	lagProblem        atomicString
	waitingFor        atomicString // until the node has rules
	strangers         atomicString // the seeds and members that have another secret
	removed           atomic.Bool
	cannotCallLeader  atomic.Bool
}

// Open locks the data folder and rebuilds the last state that this node
// enforced. It touches no network. Call [Node.Start] next, and Close in the end.
func Open(cfg Config) (*Node, error) {
	replica, err := consensus.Open(cfg.Config)
	if err != nil {
		return nil, err
	}
	cfg.MaxUnauthenticated = cmp.Or(cfg.MaxUnauthenticated, gossip.DefaultMaxConns)
	n := &Node{cfg: cfg, log: cfg.Log, throttled: lograte.Limit(cfg.Log, 30*time.Second), replica: replica}
	n.ctx, n.stop = context.WithCancel(context.Background())
	n.close = sync.OnceValue(n.shutDown)
	n.knownPeers.Store(new(n.loadKnownPeers()))
	n.removed.Store(string(replica.Local(keyRemoved)) == n.ID())
	n.rpc = newPeerServer(n)
	return n, nil
}

// Start begins to take part in the cluster. If this node founds one, firstToken
// becomes its admin token; it may be nil if Config.Expect is 0.
func (n *Node) Start(firstToken *auth.Hash) error {
	n.firstToken, n.started = firstToken, time.Now()
	if err := n.startNetwork(); err != nil {
		return err
	}
	if err := n.replica.Start(n.self.Addr, n.network); err != nil {
		return err
	}
	if members := len(n.servers()); n.pool == nil && members > 1 {
		return fmt.Errorf("the data folder belongs to a cluster of %d nodes, so the node needs IPF_CLUSTER_SECRET", members)
	}
	n.background.Go(func() { _ = n.rpc.Serve(callListener{n.network}) }) // fails only when closed
	n.background.Go(n.runMembership)
	n.background.Go(func() {
		for n.sleep(time.Second, nil) {
			n.expireRules()
		}
	})
	if n.pool != nil {
		n.background.Go(n.runDiscovery)
		n.background.Go(n.watchProgress)
	}
	return nil
}

// Close hands over leadership, stops the node and unlocks the data folder.
// Further calls return the same result.
func (n *Node) Close() error { return n.close() }

// shutDown undoes as much of Open and Start as was done.
func (n *Node) shutDown() (err error) {
	if n.Leading() && n.replica.DiskProblem() == "" && n.voters() > 1 {
		// This spares the others an election timeout.
		if err := n.handOver(context.Background(), ""); err != nil {
			n.log.Warn("could not hand over leadership", "cause", err)
		}
	}
	n.replica.Stop() // before its connections end, which it would report
	n.stop()
	n.rpc.Stop()
	if n.peers != nil {
		n.peers.keep(nil)
	}
	if n.pool != nil {
		err = n.pool.Close()
	}
	return errors.Join(err, n.replica.Close(&n.background))
}

// sleep waits for d or for wake. It returns false if the node is closing.
func (n *Node) sleep(d time.Duration, wake <-chan struct{}) bool {
	select {
	case <-time.After(d):
	case <-wake:
	case <-n.ctx.Done():
	}
	return n.ctx.Err() == nil
}

// ID returns the node's id, which lives as long as its data folder.
func (n *Node) ID() string { return n.replica.ID() }

// LogStore returns the store that the data folder has.
func (n *Node) LogStore() logstore.Kind { return n.replica.LogStore() }

// Addrs returns where other nodes reach this one for Raft and for gossip. Both
// are empty without a secret.
func (n *Node) Addrs() (cluster, gossip string) {
	if n.pool == nil {
		return "", ""
	}
	return n.self.Addr, n.pool.Addr().String()
}

// Gossip returns the pool that carries messages to the other nodes, or nil
// without a secret.
func (n *Node) Gossip() *gossip.Pool { return n.pool }

// State returns the state to enforce. It is nil until the node has caught up
// with a leader for the first time; after that it only ever moves forward,
// across restarts too. State takes no lock.
func (n *Node) State() *fsm.State { return n.replica.State() }

// Changed returns a channel that is closed when there is a newer state. Call it
// before [Node.State].
func (n *Node) Changed() <-chan struct{} { return n.replica.Changed() }

// Leading reports whether this node is the leader.
func (n *Node) Leading() bool { return n.replica.Leading() }

// latest returns the state that has been applied, whether or not it is enforced yet.
func (n *Node) latest() *fsm.State { return n.replica.Latest().State() }

// Initialized reports whether the node holds a cluster's first command.
func (n *Node) Initialized() bool { return n.latest().ClusterID != "" }

// Ready is closed once [Node.State] is not nil.
func (n *Node) Ready() <-chan struct{} { return n.replica.Ready() }
