package consensus

import (
	"time"

	"github.com/hashicorp/raft"
)

// announceGap is the least time between two commits that a follower is told of.
// While writes follow each other closely, each append tells of the one before,
// and an announcement in between would double the calls.
const announceGap = 3 * time.Millisecond

// announceCommit tells followers that entries they hold are committed. Raft
// would wait for the next append, which on a quiet cluster is a timer away. What
// is sent is the empty append that the timer would send.
func (t *transport) announceCommit() {
	r := t.raft.Load()
	if r == nil || r.State() != raft.Leader {
		return
	}
	// In this order: if the term still matches, no later leader set the index.
	commit, term := r.CommitIndex(), r.CurrentTerm()

	t.mu.Lock()
	defer t.mu.Unlock()
	for id, f := range t.followers {
		known := min(commit, f.tail.PrevLogEntry)
		if f.busy || f.tail.Term != term || known <= f.tail.LeaderCommitIndex {
			continue
		}
		if wait := t.announceGap - time.Since(f.announcedAt); wait > 0 && t.awaited <= f.tail.LeaderCommitIndex {
			f.announceTimer.Reset(wait)
			continue
		}
		f.tail.LeaderCommitIndex, f.announcedAt = known, time.Now()
		go func(to raft.ServerAddress, req raft.AppendEntriesRequest) {
			// If it is lost, the timer makes up for it.
			_ = t.send(id, to, &req, new(raft.AppendEntriesResponse))
		}(f.address, f.tail)
	}
}

// announceNow announces the commit of index with no gap, for a node whose caller waits for it.
func (t *transport) announceNow(index uint64) {
	t.mu.Lock()
	t.awaited = max(t.awaited, index)
	t.mu.Unlock()
	t.announceCommit()
}
