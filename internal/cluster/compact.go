package cluster

import "time"

// snapshotPause is the least time between two snapshots that are due by the count
// of entries; Raft waits up to twice as long. A snapshot costs as much as the whole
// state, so a flood of writes must not bring one on every few seconds. A larger
// count would do that too, but then every start would have more to replay.
func snapshotPause(every uint64) time.Duration {
	return time.Duration(min(max(every/1000, 1), 10)) * time.Second
}

// snapshotBytes is how much may be written to the log between snapshots, and is
// about what stays in it behind one. Raft itself counts only entries, and 16,384
// large ones are gigabytes.
const snapshotBytes = 64 << 20

// compactIfLarge takes a snapshot and trims the log, if that has grown large.
func (n *Node) compactIfLarge() {
	if n.store.appendedBytes.Load() < snapshotBytes {
		return
	}
	n.store.appendedBytes.Store(0)
	usual := n.raft.ReloadableConfig()
	short := usual
	short.TrailingLogs = max(min(usual.TrailingLogs, n.store.appendedEntries.Swap(0)), 1)
	if n.raft.ReloadConfig(short) != nil {
		return
	}
	done := make(chan struct{})
	go func() {
		defer close(done)
		_ = n.raft.Snapshot().Error() // Raft logs a failure
	}()
	select {
	case <-done:
	case <-n.ctx.Done():
	}
	_ = n.raft.ReloadConfig(usual) // it was valid before
}
