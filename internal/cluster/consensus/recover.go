package consensus

import (
	"cmp"
	"errors"

	"github.com/hashicorp/raft"

	"github.com/ipf-cluster/ipf/internal/fsm"
)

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
	self, index := Member{newNodeID(), LocalAddr}, machine.State().Index // it corrects its address when it starts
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
