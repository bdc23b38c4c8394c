package audit

import (
	"bytes"
	"cmp"
	"hash/maphash"
	"math"
	"slices"
)

const (
	// batchBytes is the most that waits in memory, and so the longest burst of
	// distinct refusals: some 18,000.
	batchBytes = 2 << 20
	// batchSlots keeps the index of a full batch under half full.
	batchSlots = 1 << 17
)

// A batch merges equal refusals into records, in a fixed amount of memory.
//
// Once half of the room that was left at the last write is used, new records drop the
// host and path. A client that asks for endless new paths then takes a single record,
// and leaves room for the others.
type batch struct {
	seed    maphash.Seed
	room    int      // bytes that records may take
	records []byte   // one after the other
	starts  []uint32 // of each record
	index   []uint32 // by a key's hash, with linear probing: 1 + the record's start
}

func newBatch() *batch {
	return &batch{
		seed:    maphash.MakeSeed(),
		records: make([]byte, 0, batchBytes+maxRecord),
		starts:  make([]uint32, 0, batchSlots/2),
		index:   make([]uint32, batchSlots),
	}
}

// reset empties b and gives it room. A batch with little room uses little of
// its index, which then stays in the processor's cache.
func (b *batch) reset(room int) {
	slots := batchSlots
	for slots > 1024 && batchBytes/(batchSlots/slots)/2 >= room {
		slots /= 2
	}
	b.room, b.records, b.starts, b.index = room, b.records[:0], b.starts[:0], b.index[:slots]
	clear(b.index)
}

// add reports whether there was room for r.
func (b *batch) add(r *Refusal) bool {
	at := r.Time.UnixNano()
	base := appendBase(b.records[len(b.records):], r) // in the spare capacity
	return b.merge(appendHostAndPath(base, r), at, b.room/2) || b.merge(base, at, b.room)
}

// merge counts r into an equal record, or else keeps it if the batch stays within room.
// r must lie in b.records' spare capacity, directly after the last record.
func (b *batch) merge(r record, at int64, room int) bool {
	mask := uint64(len(b.index) - 1)
	slot := maphash.Bytes(b.seed, r[atKey:]) & mask
	for ; b.index[slot] != 0; slot = (slot + 1) & mask {
		old := firstRecord(b.records[b.index[slot]-1:])
		if bytes.Equal(old[atKey:], r[atKey:]) && old.count() < math.MaxUint32 {
			old.set(old.count()+1, min(old.first(), at), max(old.last(), at))
			return true
		}
	}
	start := len(b.records)
	if start+len(r) > room {
		return false
	}
	r.set(1, at, at)
	b.records, b.starts = b.records[:start+len(r)], append(b.starts, uint32(start))
	b.index[slot] = uint32(start) + 1
	return true
}

// appendTo appends the records, oldest first, and returns how many refusals they stand for.
func (b *batch) appendTo(out []byte) (_ []byte, refusals uint64) {
	slices.SortFunc(b.starts, func(i, j uint32) int {
		return cmp.Or(cmp.Compare(record(b.records[i:]).last(), record(b.records[j:]).last()), cmp.Compare(i, j))
	})
	out = slices.Grow(out, len(b.records))
	for _, start := range b.starts {
		r := firstRecord(b.records[start:])
		out, refusals = append(out, r...), refusals+uint64(r.count())
	}
	return out, refusals
}
