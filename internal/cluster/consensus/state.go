package consensus

import (
	"context"
	"errors"
	"time"

	"github.com/ipf-cluster/ipf/internal/cluster/logstore"
	"github.com/ipf-cluster/ipf/internal/fsm"
)

// ID returns the node's id, which lives as long as its data folder.
func (r *Replica) ID() string { return r.store.nodeID }

// LogStore returns the store that the data folder has.
func (r *Replica) LogStore() logstore.Kind { return r.store.kind }

// State returns the state to enforce, and takes no lock. It is nil until the first
// [Replica.Enforce]; after that it only ever moves forward, across restarts too.
func (r *Replica) State() *fsm.State { return r.applier.enforced.Load() }

// Latest returns what has been applied, whether or not it is enforced yet.
func (r *Replica) Latest() *fsm.Snapshot { return r.applier.latest() }

// Enforce starts to enforce the latest state and all that follow. A node that
// joins replays history first, and must not enforce that.
func (r *Replica) Enforce() { r.applier.enforce() }

// Ready is closed once [Replica.State] is not nil.
func (r *Replica) Ready() <-chan struct{} { return r.applier.ready }

// Changed returns a channel that is closed when there is a newer state. Call it
// before [Replica.State].
func (r *Replica) Changed() <-chan struct{} { return r.applier.changed.next() }

// WaitApplied returns once the command at index has been applied.
func (r *Replica) WaitApplied(ctx context.Context, index uint64) error {
	for {
		changed := r.Changed()
		if r.Latest().State().Index >= index {
			return nil
		}
		select {
		case <-changed:
		case <-r.applier.halted:
			return errors.New(r.HaltCause())
		case <-r.ctx.Done():
			return ErrStopping
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// HaltCause says why the replica has stopped applying the log for good, or is "".
func (r *Replica) HaltCause() string { return r.applier.problem() }

// DiskProblem says why the log cannot be written just now, or is "".
func (r *Replica) DiskProblem() string { return r.store.problem() }

// Progress is where a replica stands in Raft.
type Progress struct {
	Term         uint64
	LastIndex    uint64    // of its log
	CommitIndex  uint64    // as far as it has been told
	AppliedIndex uint64    // as far as Raft has handed entries on
	LastContact  time.Time // with a leader; zero if never
}

// Progress returns where the replica stands now.
func (r *Replica) Progress() Progress {
	return Progress{r.raft.CurrentTerm(), r.raft.LastIndex(), r.raft.CommitIndex(), r.raft.AppliedIndex(), r.raft.LastContact()}
}

// Local returns a value that [Replica.SetLocal] has stored, or nil.
func (r *Replica) Local(key string) []byte {
	value, _ := r.store.Get([]byte(key))
	return value
}

// SetLocal stores a value in this data folder alone. Unlike Raft's own writes, it
// does not wait for a failing disk to recover.
func (r *Replica) SetLocal(key string, value []byte) error {
	return r.store.Store.Set([]byte(key), value)
}
