package consensus

import (
	"io"
	"time"

	"github.com/hashicorp/raft"
)

// snapshotInterval is the least time between two snapshots that are due by the count
// of entries; Raft waits up to twice as long. A snapshot costs as much as the whole
// state, so a flood of writes must not bring one on every few seconds. A larger
// count would do that too, but then every start would have more to replay.
func snapshotInterval(every uint64) time.Duration {
	return time.Duration(min(max(every/1000, 1), 10)) * time.Second
}

// snapshotBytes is how much may be written to the log between snapshots, and is
// about what stays in it behind one. Raft itself counts only entries, and 16,384
// large ones are gigabytes.
const snapshotBytes = 64 << 20

// compactIfLarge takes a snapshot and trims the log, if that has grown large.
func (r *Replica) compactIfLarge() {
	if r.store.appendedBytes.Load() < snapshotBytes {
		return
	}
	r.store.appendedBytes.Store(0)
	usual := r.raft.ReloadableConfig()
	short := usual
	short.TrailingLogs = max(min(usual.TrailingLogs, r.store.appendedEntries.Swap(0)), 1)
	if r.raft.ReloadConfig(short) != nil {
		return
	}
	done := make(chan struct{})
	go func() {
		defer close(done)
		_ = r.raft.Snapshot().Error() // Raft logs a failure
	}()
	select {
	case <-done:
	case <-r.ctx.Done():
	}
	_ = r.raft.ReloadConfig(usual) // it was valid before
}

// How long the log is kept for a follower while it is sent a snapshot, and after
// that. Raft trims the log regardless, so one that needs longer for a snapshot than
// the leader for SnapshotEvery entries would be sent one after another.
const (
	holdDuringSnapshot = 10 * time.Minute
	holdAfterSnapshot  = time.Minute
)

func (t *transport) InstallSnapshot(id raft.ServerID, to raft.ServerAddress, req *raft.InstallSnapshotRequest, resp *raft.InstallSnapshotResponse, data io.Reader) error {
	f := t.follower(id)
	hold := func(d time.Duration) {
		t.mu.Lock()
		defer t.mu.Unlock()
		f.snapshot, f.heldUntil = req.LastLogIndex, time.Now().Add(d)
	}
	hold(holdDuringSnapshot)
	if err := t.NetworkTransport.InstallSnapshot(id, to, req, resp, data); err != nil {
		hold(0)
		t.waitReachable(id, to, req.Term)
		return err
	}
	hold(holdAfterSnapshot)
	return nil
}

// trimTo returns how far to delete the log when Raft asks for all up to an index.
// A leader keeps that entry too, which may be the last of its snapshot: an append
// that follows the snapshot must name its term.
func (t *transport) trimTo(index uint64) uint64 {
	if r := t.raft.Load(); r == nil || r.State() != raft.Leader {
		return index
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, f := range t.followers {
		if time.Now().Before(f.heldUntil) {
			index = min(index, max(f.snapshot, f.tail.PrevLogEntry))
		}
	}
	return index - 1
}
