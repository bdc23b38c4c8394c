package cluster

import (
	"math"
	"sync"

	"github.com/hashicorp/raft"
)

// A backlog is the entries that a leader has taken and not yet written.
//
// Raft writes an entry and only then sends it, so a write would wait for two
// disks in turn. The store returns at once instead, and the transport has the
// entries written while it sends them. Three things keep that safe. The transport
// holds back a follower's answer until the entries are on this disk too, and with
// two voters or more nothing commits without an answer. A change of members is
// never put off. And every other write, such as the new term with which this node
// would follow or vote, waits for the backlog.
//
// It is bounded by maxInFlight: while this node leads, no operation ends before
// its entry has left the backlog, and to lead again it must write a term.
type backlog struct {
	write   func([]*raft.Log) error
	writing sync.Mutex

	mu      sync.Mutex
	entries []*raft.Log // oldest first
}

func (b *backlog) add(entries []*raft.Log) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.entries = append(b.entries, entries...)
}

// due returns the whole backlog if it has an entry up to index.
func (b *backlog) due(index uint64) []*raft.Log {
	b.mu.Lock()
	defer b.mu.Unlock()
	if len(b.entries) == 0 || index < b.entries[0].Index {
		return nil
	}
	return b.entries
}

// flushTo returns once the entries up to index are on the disk.
func (b *backlog) flushTo(index uint64) error {
	if b.due(index) == nil {
		return nil // without waiting for a write of later ones
	}
	b.writing.Lock()
	defer b.writing.Unlock()
	batch := b.due(index)
	if batch == nil {
		return nil
	}
	if err := b.write(batch); err != nil {
		return err
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	b.entries = append([]*raft.Log(nil), b.entries[len(batch):]...)
	return nil
}

func (b *backlog) flush() error { return b.flushTo(math.MaxUint64) }
