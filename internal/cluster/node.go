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

	"github.com/hashicorp/raft"
	"google.golang.org/grpc"

	"github.com/ipf-cluster/ipf/internal/auth"
	"github.com/ipf-cluster/ipf/internal/cluster/gossip"
	"github.com/ipf-cluster/ipf/internal/cluster/logstore"
	"github.com/ipf-cluster/ipf/internal/fsm"
	"github.com/ipf-cluster/ipf/internal/util/lograte"
)

// Defaults for [Config].
const (
	DefaultElectionTimeout = 400 * time.Millisecond
	DefaultSnapshotEvery   = 16_384
)

// MaxVoters is how many nodes get a vote. Further ones filter as non-voters.
const MaxVoters = 5

// Config says how to run a [Node].
type Config struct {
	DataDir string
	Name    string // for people; nodes know each other by id
	Log     *slog.Logger
	// LogStore is for a new data folder. If it is set, one that exists must have it.
	LogStore logstore.Kind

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

	ElectionTimeout time.Duration
	SnapshotEvery   uint64 // log entries between snapshots, and kept behind one
	MaxStrangers    int    // connections to each of the two ports that have yet to prove the secret
}

// A Node is one member of a cluster. It is safe for concurrent use.
type Node struct {
	cfg   Config
	log   *slog.Logger
	quiet *slog.Logger // for what may repeat many times a second

	store     *store
	snapshots raft.SnapshotStore
	applier   *applier
	rpc       *grpc.Server

	// Set by Start.
	self       member
	firstToken *auth.Hash
	started    time.Time
	network    *network
	pool       *gossip.Pool // nil without a secret
	peers      *peers
	raft       *raft.Raft
	transport  *transport
	stopRaft   func() raft.Future // may be called more than once

	founding    sync.Mutex // orders founding a cluster with saying who will
	admitting   sync.Mutex // one membership change at a time
	handingOver atomic.Bool
	holdWrites  atomic.Bool // during the end of a handover
	inFlight    chan struct{}
	contacts    atomic.Pointer[map[string]contact] // by id
	newLeader   signal
	background  sync.WaitGroup
	ctx         context.Context // ends with Close
	stop        context.CancelFunc
	close       func() error

	standing         complaint // why the node is not a proper member
	behind           complaint
	removed          atomic.Bool
	cannotCallLeader atomic.Bool
}

// Open locks the data folder and rebuilds the last state that this node
// enforced. It touches no network. Call [Node.Start] next, and Close in the end.
func Open(cfg Config) (*Node, error) {
	cfg.ElectionTimeout = cmp.Or(cfg.ElectionTimeout, DefaultElectionTimeout)
	cfg.SnapshotEvery = cmp.Or(cfg.SnapshotEvery, DefaultSnapshotEvery)
	cfg.MaxStrangers = cmp.Or(cfg.MaxStrangers, gossip.DefaultMaxConns)
	n := &Node{cfg: cfg, log: cfg.Log, quiet: lograte.Limit(cfg.Log, 30*time.Second), inFlight: make(chan struct{}, maxInFlight)}
	n.ctx, n.stop = context.WithCancel(context.Background())
	n.close = sync.OnceValue(n.shutDown)
	if err := n.openDataDir(); err != nil {
		return nil, errors.Join(fmt.Errorf("data folder %s: %w", cfg.DataDir, err), n.Close())
	}
	n.contacts.Store(new(n.loadContacts()))
	removedAs, _ := n.store.Get(keyRemoved) // most have none
	n.removed.Store(string(removedAs) == n.ID())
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
	if err := n.startRaft(); err != nil {
		return err
	}
	n.background.Go(func() { _ = n.rpc.Serve(callListener{n.network}) }) // fails only when closed
	n.background.Go(n.keepMembership)
	n.every(time.Second, n.expireRules)
	n.every(time.Second, n.compactIfLarge)
	n.every(time.Second, n.applier.mark.sync)
	if n.pool != nil {
		n.background.Go(n.keepInTouch)
		n.background.Go(n.watchProgress)
	}
	return nil
}

func (n *Node) startRaft() error {
	c := raft.DefaultConfig()
	c.LocalID = n.self.serverID()
	c.Logger = raftLogger(n.quiet)
	c.HeartbeatTimeout, c.ElectionTimeout, c.LeaderLeaseTimeout = n.cfg.ElectionTimeout, n.cfg.ElectionTimeout, n.cfg.ElectionTimeout
	c.CommitTimeout = 500 * time.Millisecond // only a fallback: the transport announces commits
	c.MaxAppendEntries, c.BatchApplyCh = 512, true
	c.SnapshotThreshold, c.TrailingLogs = n.cfg.SnapshotEvery, n.cfg.SnapshotEvery
	c.SnapshotInterval = snapshotPause(n.cfg.SnapshotEvery)
	c.NoSnapshotRestoreOnStart = true // Open has done it
	c.ShutdownOnRemove = false
	c.NoLegacyTelemetry = true

	logs, err := raft.NewLogCache(logCacheSize, n.store)
	if err != nil {
		return err
	}
	trans := newTransport(n.network, n.store, n.cfg.ElectionTimeout/3, n.log, c.Logger)
	n.transport, n.applier.committed, n.store.trimTo = trans, trans.announceCommit, trans.trimTo
	if n.raft, err = raft.NewRaft(c, n.applier, logs, n.store, n.snapshots, trans); err != nil {
		return errors.Join(fmt.Errorf("starting Raft: %w", err), trans.Close())
	}
	trans.raft.Store(n.raft)
	calls := &inbox{raft: n.raft, log: logs, halt: n.applier.halt, out: trans.screened}
	n.background.Go(func() { calls.run(n.network.ctx, trans.NetworkTransport.Consumer()) })
	n.stopRaft = sync.OnceValue(func() raft.Future { // only Raft's first future waits
		defer trans.Close()
		return n.raft.Shutdown()
	})
	if members := len(n.servers()); n.pool == nil && members > 1 {
		return fmt.Errorf("the data folder belongs to a cluster of %d nodes, so the node needs IPF_CLUSTER_SECRET", members)
	}
	n.watchRaft()
	return nil
}

// logCacheSize is how many of the newest entries are kept in memory for replication.
const logCacheSize = 512

// watchRaft reports changes of leader, and leaves Raft if the applier gives up.
func (n *Node) watchRaft() {
	changes := make(chan raft.Observation, 1) // Raft drops one that finds this full, and one is enough
	n.raft.RegisterObserver(raft.NewObserver(changes, false, func(o *raft.Observation) bool {
		_, ok := o.Data.(raft.LeaderObservation)
		return ok
	}))
	const leaderless = "no leader; enforcing the rules held, refusing changes"
	n.background.Go(func() {
		overdue := time.After(leaderWait)
		for {
			select {
			case <-overdue:
				if n.State() != nil {
					n.log.Warn(leaderless)
				}
			case <-changes:
				overdue = nil
				n.newLeader.notify()
				if leader, ok := n.leader(); ok {
					n.log.Info("leader elected", "leader", leader.String(), "this_node", leader.id == n.self.id, "term", n.raft.CurrentTerm())
				} else {
					n.log.Warn(leaderless)
				}
			case <-n.applier.halted:
				n.log.Error("leaving Raft; enforcing the rules held, which will not change", "cause", n.applier.problem())
				n.stopRaft()
				n.newLeader.notify()
				return
			case <-n.ctx.Done():
				return
			}
		}
	})
}

// every calls f at intervals until the node closes.
func (n *Node) every(interval time.Duration, f func()) {
	n.background.Go(func() {
		for n.pause(interval, nil) {
			f()
		}
	})
}

// pause waits for d or for wake. It returns false if the node is closing.
func (n *Node) pause(d time.Duration, wake <-chan struct{}) bool {
	select {
	case <-time.After(d):
	case <-wake:
	case <-n.ctx.Done():
	}
	return n.ctx.Err() == nil
}

// ID returns the node's id, which lives as long as its data folder.
func (n *Node) ID() string { return n.store.nodeID }

// LogStore returns the store that the data folder has.
func (n *Node) LogStore() logstore.Kind { return n.store.kind }

// Addrs returns where other nodes reach this one for Raft and for gossip. Both
// are empty without a secret.
func (n *Node) Addrs() (cluster, gossip string) {
	if n.pool == nil {
		return "", ""
	}
	return n.self.addr, n.pool.Addr().String()
}

// Gossip returns the pool that carries messages to the other nodes, or nil
// without a secret.
func (n *Node) Gossip() *gossip.Pool { return n.pool }

// State returns the state to enforce. It is nil until the node has caught up
// with a leader for the first time; after that it only ever moves forward,
// across restarts too. State takes no lock.
func (n *Node) State() *fsm.State { return n.applier.enforced.Load() }

// Changed returns a channel that is closed when there is a newer state. Call it
// before [Node.State].
func (n *Node) Changed() <-chan struct{} { return n.applier.advanced.next() }

// Leading reports whether this node is the leader.
func (n *Node) Leading() bool { return n.raft.State() == raft.Leader }

// HasLeader reports whether this node knows of a leader.
func (n *Node) HasLeader() bool {
	_, ok := n.leader()
	return ok
}

// Initialized reports whether the node holds a cluster's first command.
func (n *Node) Initialized() bool { return n.applier.latest().State().ClusterID != "" }

// Ready is closed once [Node.State] is not nil.
func (n *Node) Ready() <-chan struct{} { return n.applier.ready }
