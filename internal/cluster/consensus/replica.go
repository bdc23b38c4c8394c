// Package consensus runs the state machine under hashicorp/raft, and is the only
// package that drives that library. A [Replica] is one copy of the log, with the
// state that it leads to. Who is a member is for package cluster to decide.
//
// DESIGN.md lists each departure from the library's usual use, with its reason and
// the test that guards it.
package consensus

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/raft"

	"github.com/ipf-cluster/ipf/internal/cluster/logstore"
	"github.com/ipf-cluster/ipf/internal/util/lograte"
)

// Defaults for [Config].
const (
	DefaultElectionTimeout = 400 * time.Millisecond
	DefaultSnapshotEvery   = 16_384
)

const (
	// RPCTimeout bounds one call between nodes, and the wait to hand Raft an entry.
	RPCTimeout = 5 * time.Second
	// LeaderWait is how long it is usual to have no leader.
	LeaderWait = 3 * time.Second

	closeTimeout = 10 * time.Second // for a snapshot under way, or a hung disk
)

// ErrStopping ends a wait on a replica that is being closed.
var ErrStopping = errors.New("the node is stopping")

// Config says how to run a [Replica].
type Config struct {
	DataDir string
	// LogStore is for a new data folder. If it is set, one that exists must have it.
	LogStore        logstore.Kind
	ElectionTimeout time.Duration
	SnapshotEvery   uint64 // log entries between snapshots, and kept behind one
	Log             *slog.Logger

	// WrapStore, if set, stands between the replica and its disk. Tests make that fail.
	WrapStore func(Store) Store
}

// A Network carries Raft's connections. Closing it ends them all.
type Network interface {
	Accept() (net.Conn, error)
	Dial(Member) (net.Conn, error)
	Close() error
}

// A Replica is safe for concurrent use.
type Replica struct {
	cfg       Config
	log       *slog.Logger
	throttled *slog.Logger // for what may repeat many times a second

	store     *store
	snapshots raft.SnapshotStore
	applier   *applier

	// Set by Start.
	self      Member
	raft      *raft.Raft
	transport *transport
	stopRaft  func() raft.Future // may be called more than once

	handingOver   atomic.Bool // and so taking no writes
	inFlight      chan struct{}
	leaderChanged signal
	background    sync.WaitGroup
	ctx           context.Context // ends with Close
	cancel        context.CancelFunc
}

// Open locks the data folder and rebuilds the last state that it enforced. It
// touches no network. Call [Replica.Start] next, and Close in the end.
func Open(cfg Config) (*Replica, error) {
	cfg.ElectionTimeout = cmp.Or(cfg.ElectionTimeout, DefaultElectionTimeout)
	cfg.SnapshotEvery = cmp.Or(cfg.SnapshotEvery, DefaultSnapshotEvery)
	r := &Replica{cfg: cfg, log: cfg.Log, throttled: lograte.Limit(cfg.Log, 30*time.Second), inFlight: make(chan struct{}, maxInFlight)}
	r.ctx, r.cancel = context.WithCancel(context.Background())
	if err := r.openDataDir(); err != nil {
		return nil, errors.Join(fmt.Errorf("data folder %s: %w", cfg.DataDir, err), r.Close(new(sync.WaitGroup)))
	}
	return r, nil
}

// Start runs Raft, as the member at addr.
func (r *Replica) Start(addr string, network Network) error {
	r.self = Member{r.ID(), addr}
	c := raft.DefaultConfig()
	c.LocalID = r.self.serverID()
	c.Logger = raftLogger(r.throttled)
	c.HeartbeatTimeout, c.ElectionTimeout, c.LeaderLeaseTimeout = r.cfg.ElectionTimeout, r.cfg.ElectionTimeout, r.cfg.ElectionTimeout
	c.CommitTimeout = 500 * time.Millisecond // only a fallback: the transport announces commits
	c.MaxAppendEntries, c.BatchApplyCh = 512, true
	c.SnapshotThreshold, c.TrailingLogs = r.cfg.SnapshotEvery, r.cfg.SnapshotEvery
	c.SnapshotInterval = snapshotInterval(r.cfg.SnapshotEvery)
	c.NoSnapshotRestoreOnStart = true // Open has done it
	c.ShutdownOnRemove = false
	c.NoLegacyTelemetry = true

	logs, err := newLogCache(r.store)
	if err != nil {
		return err
	}
	trans := newTransport(streamLayer{network, r.self}, r.store, r.cfg.ElectionTimeout/3, r.log, c.Logger)
	r.transport, r.applier.committed, r.store.trimTo = trans, trans.announceCommit, trans.trimTo
	if r.raft, err = raft.NewRaft(c, r.applier, logs, r.store, r.snapshots, trans); err != nil {
		return errors.Join(fmt.Errorf("starting Raft: %w", err), trans.Close())
	}
	trans.raft.Store(r.raft)
	receiving, stopReceiving := context.WithCancel(r.ctx)
	calls := &inbox{raft: r.raft, log: logs, halt: r.applier.halt, out: trans.toRaft}
	r.stopRaft = sync.OnceValue(func() raft.Future { // only Raft's first future waits
		defer stopReceiving()
		defer trans.Close()
		return r.raft.Shutdown()
	})
	r.background.Go(func() { calls.run(receiving, trans.NetworkTransport.Consumer()) })
	r.watchLeader()
	r.everySecond(r.compactIfLarge)
	r.everySecond(r.applier.watermark.sync)
	return nil
}

func (r *Replica) everySecond(f func()) {
	r.background.Go(func() {
		for {
			select {
			case <-time.After(time.Second):
				f()
			case <-r.ctx.Done():
				return
			}
		}
	})
}

// watchLeader reports changes of leader, and leaves Raft if the applier halts.
func (r *Replica) watchLeader() {
	changes := make(chan raft.Observation, 1) // Raft drops one that finds this full, and one is enough
	r.raft.RegisterObserver(raft.NewObserver(changes, false, func(o *raft.Observation) bool {
		_, ok := o.Data.(raft.LeaderObservation)
		return ok
	}))
	const leaderless = "no leader; enforcing the rules held, refusing changes"
	r.background.Go(func() {
		overdue := time.After(LeaderWait)
		for {
			select {
			case <-overdue:
				if r.State() != nil {
					r.log.Warn(leaderless)
				}
			case <-changes:
				overdue = nil
				r.leaderChanged.notify()
				if leader, ok := r.Leader(); ok {
					r.log.Info("leader elected", "leader", leader.String(), "this_node", leader.ID == r.self.ID, "term", r.raft.CurrentTerm())
				} else {
					r.log.Warn(leaderless)
				}
			case <-r.applier.halted:
				r.log.Error("leaving Raft; enforcing the rules held, which will not change", "cause", r.applier.problem())
				r.Stop()
				r.leaderChanged.notify()
				return
			case <-r.ctx.Done():
				return
			}
		}
	})
}

// Stop leaves Raft and closes the network, with no handover. The state stays readable.
func (r *Replica) Stop() {
	if r.raft != nil {
		r.stopRaft()
	}
}

// Close stops the replica, waits for the goroutines that use it, and unlocks the
// data folder. If that takes too long it gives up: it is safe to exit with the files open.
func (r *Replica) Close(users *sync.WaitGroup) error {
	r.Stop()
	r.cancel()
	if r.store == nil {
		return nil
	}
	r.store.stopRetrying()
	err := within(closeTimeout, func() (err error) {
		if r.raft != nil {
			err = r.stopRaft().Error()
		}
		users.Wait()
		r.background.Wait()
		if r.applier != nil {
			err = errors.Join(err, r.applier.watermark.close())
		}
		return errors.Join(err, r.store.Close())
	})
	if err != nil {
		return fmt.Errorf("closing the data folder: %w", err)
	}
	return nil
}

// within returns what f returns, unless that takes longer than timeout.
func within(timeout time.Duration, f func() error) error {
	done := make(chan error, 1)
	go func() { done <- f() }()
	select {
	case err := <-done:
		return err
	case <-time.After(timeout):
		return fmt.Errorf("not done after %s", timeout)
	}
}
