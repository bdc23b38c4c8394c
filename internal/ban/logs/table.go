package logs

import (
	"hash/maphash"
	"net/netip"
)

// maxTracked is the most entries in a table.
const maxTracked = 16_384

var seed = maphash.MakeSeed()

// A key has hashes in place of strings, which would keep whole lines in memory.
type key struct {
	source uint64 // the host, and for a process its pid
	client netip.AddrPort
}

// A table forgets its older half when it has maxTracked entries.
type table[V any] struct{ newer, older map[key]V }

// take removes and returns k's value, or returns the zero value.
func (t *table[V]) take(k key) V {
	v, ok := t.newer[k]
	if ok {
		delete(t.newer, k)
		return v
	}
	v = t.older[k]
	delete(t.older, k)
	return v
}

// put adds a key that is not in the table.
func (t *table[V]) put(k key, v V) {
	if t.newer == nil || len(t.newer) >= maxTracked/2 {
		t.newer, t.older = map[key]V{}, t.newer
	}
	t.newer[k] = v
}
