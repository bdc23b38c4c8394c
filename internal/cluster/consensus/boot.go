package consensus

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"github.com/hashicorp/raft"

	"github.com/ipf-cluster/ipf/internal/cluster/logstore"
	"github.com/ipf-cluster/ipf/internal/fsm"
	"github.com/ipf-cluster/ipf/internal/util/errs"
)

// What a data folder holds.
const (
	snapshotDir   = "snapshots" // as Raft names it
	watermarkFile = "applied"
)

// openDataDir opens the stores and rebuilds the state up to the watermark.
//
// Raft later offers the same entries again, and the machine skips them by
// index. So there is one machine, and it never passes through an older state.
func (r *Replica) openDataDir() (err error) {
	defer func() {
		if errors.Is(err, errs.ErrDamaged) {
			err = fmt.Errorf("%w; move the folder aside and start the node empty, to copy the rules from the others, or if it was alone to restore a backup", err)
		}
	}()
	dir := r.cfg.DataDir
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return err
	}
	if err := checkNotHalfWiped(dir); err != nil {
		return err
	}
	if r.store, err = openStore(r.cfg, r.throttled); err != nil {
		return err
	}
	if err := checkSnapshotMeta(filepath.Join(dir, snapshotDir)); err != nil {
		return err
	}
	if r.snapshots, err = openSnapshots(dir, r.throttled); err != nil {
		return err
	}
	mark, enforced, err := openWatermark(filepath.Join(dir, watermarkFile), r.throttled)
	if err != nil {
		return err
	}
	machine, err := r.rebuild(enforced)
	if err != nil {
		return errors.Join(err, mark.close())
	}
	r.applier = newApplier(machine, mark, r.log)
	if enforced > 0 {
		r.applier.enforce()
	}
	return nil
}

// checkNotHalfWiped refuses a folder that has lost its log but not the rest.
func checkNotHalfWiped(dir string) error {
	if found, err := logstore.Find(dir); found != "" || err != nil {
		return err
	}
	if _, err := os.Stat(filepath.Join(dir, watermarkFile)); err == nil {
		return errors.New("the log is missing; put raft.db or the files of log/ back, or empty the folder to start afresh")
	}
	return nil
}

// rebuild returns the machine at the newest snapshot or at upTo, whichever is
// later. Entries beyond upTo may never have been committed.
func (r *Replica) rebuild(upTo uint64) (*fsm.Machine, error) {
	machine, from, err := r.newestSnapshot()
	if err != nil {
		return nil, err
	}
	for index := max(from, machine.State().Index) + 1; index <= upTo; index++ {
		var entry raft.Log
		if err := r.store.GetLog(index, &entry); err != nil {
			return nil, fmt.Errorf("log entry %d: %w: %w", index, errs.ErrDamaged, err)
		}
		r.store.countAppended(&entry) // or a node that restarts often would never trim its log
		if entry.Type != raft.LogCommand {
			continue
		}
		if _, err := machine.Apply(index, entry.Data); err != nil {
			return nil, err
		}
	}
	return machine, nil
}

// newestSnapshot returns the snapshot that Raft will resume from, and its index.
func (r *Replica) newestSnapshot() (*fsm.Machine, uint64, error) {
	list, err := r.snapshots.List()
	if err != nil || len(list) == 0 {
		return fsm.New(), 0, err
	}
	meta, data, err := r.snapshots.Open(list[0].ID)
	if err != nil {
		return nil, 0, fmt.Errorf("snapshot %s: %w: %w", list[0].ID, errs.ErrDamaged, err)
	}
	defer data.Close()
	machine, err := fsm.Restore(data)
	if err != nil {
		return nil, 0, fmt.Errorf("snapshot %s: %w", meta.ID, err)
	}
	// The node may have died just after it was sent this snapshot.
	return machine, meta.Index, logstore.DropSuperseded(r.store.Store, meta.Index, meta.Term)
}

// ReplayAll returns the machine with the whole log applied, committed or not, and the
// term and index of the log's end. It is for a replica that has not been started.
func (r *Replica) ReplayAll() (machine *fsm.Machine, term, index uint64, err error) {
	var last raft.Log
	if index, err = r.store.LastIndex(); err == nil && index > 0 {
		err = r.store.GetLog(index, &last)
	}
	snapshots, listErr := r.snapshots.List()
	if err := cmp.Or(err, listErr); err != nil {
		return nil, 0, 0, err
	}
	if term = last.Term; len(snapshots) > 0 && snapshots[0].Index > index {
		term, index = snapshots[0].Term, snapshots[0].Index
	}
	machine, err = r.rebuild(index)
	return machine, term, index, err
}

// Reset replaces the log with a snapshot of machine, whose only member is this node
// under a new id. Only Close may follow.
func (r *Replica) Reset(machine *fsm.Machine, term uint64) error {
	self, index := Member{newNodeID(), LocalAddr}, machine.State().Index // a real address replaces LocalAddr at the next start
	_, encoder := raft.NewInmemTransport("")
	sink, err := r.snapshots.Create(raft.SnapshotVersionMax, index, term, self.asOnlyVoter(), index, encoder)
	if err != nil {
		return err
	}
	if err := (snapshotWriter{machine.Snapshot()}).Persist(sink); err != nil {
		return err
	}
	r.applier.watermark.set(index)
	return errors.Join(r.store.Store.Set(keyNodeID, []byte(self.ID)), r.store.DeleteRange(0, index))
}
