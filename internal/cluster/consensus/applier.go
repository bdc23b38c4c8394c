package consensus

import (
	"errors"
	"fmt"
	"io"
	"log/slog"
	"sync"
	"sync/atomic"

	"github.com/hashicorp/raft"

	"github.com/ipf-cluster/ipf/internal/fsm"
	"github.com/ipf-cluster/ipf/internal/util/errs"
)

// An applier is the [raft.BatchingFSM] around the machine. It publishes each
// batch's state, and records the watermark first.
type applier struct {
	watermark *watermark
	log       *slog.Logger
	committed func() // told that Raft has committed more

	machine *fsm.Machine // for Raft's FSM goroutine alone

	publishing sync.Mutex // keeps the watermark and the enforced state in step
	snapshot   atomic.Pointer[fsm.Snapshot]
	enforced   atomic.Pointer[fsm.State] // nil until enforce
	changed    signal
	ready      chan struct{} // closed by enforce

	haltCause atomic.Pointer[string]
	halted    chan struct{} // closed when an entry cannot be applied
}

func newApplier(machine *fsm.Machine, mark *watermark, log *slog.Logger) *applier {
	a := &applier{machine: machine, watermark: mark, log: log, ready: make(chan struct{}), halted: make(chan struct{})}
	a.snapshot.Store(machine.Snapshot())
	return a
}

// latest returns what has been applied, whether or not it is enforced yet.
func (a *applier) latest() *fsm.Snapshot { return a.snapshot.Load() }

func (a *applier) enforce() {
	a.publishing.Lock()
	defer a.publishing.Unlock()
	if a.enforced.Load() == nil {
		state := a.latest().State()
		a.watermark.set(state.Index)
		a.enforced.Store(state)
		close(a.ready)
	}
}

func (a *applier) publish() {
	a.publishing.Lock()
	defer a.publishing.Unlock()
	state := a.machine.State()
	if state == a.latest().State() {
		return
	}
	if a.enforced.Load() != nil {
		a.watermark.set(state.Index)
		a.enforced.Store(state)
	}
	a.snapshot.Store(a.machine.Snapshot())
	a.changed.notify()
}

// problem says what keeps the node from following the log, or returns "".
func (a *applier) problem() string {
	if p := a.haltCause.Load(); p != nil {
		return *p
	}
	return ""
}

func (a *applier) isHalted() bool { return a.haltCause.Load() != nil }

// halt stops applying for good. Skipping an entry would let this node drift
// from the others, and a panic would take the filter down at every start.
func (a *applier) halt(err error) {
	if a.haltCause.CompareAndSwap(nil, new(err.Error())) {
		close(a.halted)
	}
}

func (a *applier) Apply(entry *raft.Log) any { return a.ApplyBatch([]*raft.Log{entry})[0] }

// ApplyBatch answers each command with its *ipfv1.Result, or nil once halted.
func (a *applier) ApplyBatch(entries []*raft.Log) []any {
	a.committed()
	results := make([]any, len(entries))
	for i, entry := range entries {
		if entry.Type != raft.LogCommand || a.isHalted() {
			continue
		}
		if result, err := a.machine.Apply(entry.Index, entry.Data); err != nil {
			a.halt(err)
		} else {
			results[i] = result
		}
	}
	a.publish()
	return results
}

// Snapshot may hold more than the index that Raft labels it with, while Raft
// catches up with a rebuilt machine. That is safe: all of it is committed, and
// whoever restores it skips the entries that it holds.
func (a *applier) Snapshot() (raft.FSMSnapshot, error) {
	if a.isHalted() {
		return nil, errors.New(a.problem())
	}
	return snapshotWriter{a.machine.Snapshot()}, nil
}

func (a *applier) Restore(data io.ReadCloser) error {
	machine, err := fsm.Restore(data)
	if errors.Is(err, errs.ErrNewerFormat) {
		a.halt(fmt.Errorf("the leader's snapshot: %w", err))
	}
	if err != nil || a.isHalted() {
		return errors.Join(err, errors.New("snapshot not restored"))
	}
	a.log.Info("snapshot installed", "index", machine.State().Index, "rules", machine.State().RuleCount())
	if machine.State().Index > a.machine.State().Index {
		a.machine = machine
		a.publish()
	}
	return nil
}

type snapshotWriter struct{ snapshot *fsm.Snapshot }

func (w snapshotWriter) Persist(sink raft.SnapshotSink) error {
	if err := w.snapshot.Write(sink); err != nil {
		return errors.Join(err, sink.Cancel())
	}
	return sink.Close()
}

func (snapshotWriter) Release() {}

// A signal wakes all who wait for something to change. Take the channel first,
// then look at the thing, then wait. The zero value is ready for use.
type signal struct {
	mu sync.Mutex
	ch chan struct{}
}

// next returns a channel that the next notify closes.
func (s *signal) next() <-chan struct{} {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.ch == nil {
		s.ch = make(chan struct{})
	}
	return s.ch
}

func (s *signal) notify() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.ch != nil {
		close(s.ch)
		s.ch = nil
	}
}
