package counter

import (
	"math"
	"slices"
	"sort"
	"sync"
	"time"
	"unsafe"

	"github.com/ipf-cluster/ipf/internal/policy"
)

const (
	maxShards = 32
	ways      = 9 // entries in a set; nine fill an allocator size class

	// How the memory is divided. The rest covers the counter itself, its
	// buffers, and the moment between storing a report and making room for it.
	tablePercent = 60
	hotPercent   = 37

	pointerBytes = int64(unsafe.Sizeof(uintptr(0)))
)

var setBytes = allocated(unsafe.Sizeof(set{}))

// allocated returns what the allocator rounds a size up to.
func allocated(size uintptr) int64 { return int64(cap(slices.Grow([]byte(nil), int(size)))) }

// An entry is this node's own count of a client.
type entry struct {
	client   id
	hot      int32       // 1 + its index in shard.hot, or 0
	rate     policy.Rate // the latest seen
	admitted history
}

// A set is one bucket of the set-associative table. It holds no pointers, so the garbage
// collector does not scan it.
type set struct {
	len     int32
	tags    [ways]uint32 // part of each hash, to search without reading entries
	entries [ways]entry
}

// A shard is an independent part of the table. Its methods need mu held.
type shard struct {
	mu     sync.Mutex
	outbox *outbox

	sets       []*set // nil until first used, as is each set
	maxSets    int64
	tableBytes int64

	hot         []*hotClient
	hotBytes    int64
	maxHotBytes int64

	clients   int
	evictions uint64
}

func tagOf(hash uint64) uint32 { return uint32(hash >> 24) }

func (s *shard) find(hash uint64, client *id) *entry {
	if s.sets == nil {
		return nil
	}
	st := s.sets[hash%uint64(len(s.sets))]
	if st == nil {
		return nil
	}
	for i, tag := range st.tags[:st.len] {
		if tag == tagOf(hash) && st.entries[i].client == *client {
			return &st.entries[i]
		}
	}
	return nil
}

// insert adds a client, and evicts the lightest in its set if that is full.
func (s *shard) insert(hash uint64, client *id, now time.Duration) *entry {
	if s.sets == nil {
		s.sets = make([]*set, s.maxSets)
		s.tableBytes += s.maxSets * pointerBytes
	}
	place := &s.sets[hash%uint64(len(s.sets))]
	if *place == nil {
		*place = new(set)
		s.tableBytes += setBytes
	}
	st := *place

	i := int(st.len)
	if i < ways {
		st.len++
		s.clients++
	} else {
		i = s.evict(st, now)
	}
	st.tags[i] = tagOf(hash)
	e := &st.entries[i]
	e.client, e.admitted.len = *client, 0
	return e
}

// evict frees the lightest entry of a full set and returns its index. Among
// equals it takes the longest idle, so a newcomer has time to gain weight.
func (s *shard) evict(st *set, now time.Duration) int {
	victim, least := 0, math.Inf(1)
	for i := range st.entries {
		e := &st.entries[i]
		w := s.weight(e, now)
		if w < least || w == least && s.lastSeen(e) < s.lastSeen(&st.entries[victim]) {
			victim, least = i, w
		}
	}
	if least >= 0 {
		s.evictions++
	}
	if h := s.hotOf(&st.entries[victim]); h != nil {
		s.demote(h)
	}
	return victim
}

// weight is the part of its limit that a client has requested, or negative if it has no
// requests. The first request weighs nothing, so that a flood of new addresses under a
// small limit cannot evict clients under a large one.
func (s *shard) weight(e *entry, now time.Duration) float64 {
	n := s.admitted(e, now)
	if h := s.hotOf(e); h != nil {
		n += h.refusals(now)
	}
	return float64(n-1) / float64(e.rate.Count)
}

// lastSeen returns when a client was last admitted here or reported by a peer.
func (s *shard) lastSeen(e *entry) time.Duration {
	last := time.Duration(math.MinInt64)
	if n := e.admitted.len; n > 0 {
		last = e.admitted.buf[n-1].last
	}
	if h := s.hotOf(e); h != nil {
		for i := range h.peers {
			last = max(last, h.peers[i].received)
		}
	}
	return last
}

// admitted returns the requests or offences, on all nodes, in the window that ends then.
func (s *shard) admitted(e *entry, then time.Duration) int64 {
	cutoff := then - e.rate.Window
	n := countAfter(e.admitted.runs(), cutoff)
	if h := s.hotOf(e); h != nil {
		n += int64(len(h.offences.after(cutoff)))
		for i := range h.peers {
			n += countAfter(h.peers[i].admitted, cutoff)
		}
	}
	return n
}

// retryAfter returns how long it will take for a client to fall below its limit.
func (s *shard) retryAfter(e *entry, now time.Duration) time.Duration {
	longest := int((e.rate.Window + time.Millisecond - 1) / time.Millisecond)
	return time.Millisecond * time.Duration(sort.Search(longest, func(ms int) bool {
		return s.admitted(e, now+time.Duration(ms)*time.Millisecond) < int64(e.rate.Count)
	}))
}
