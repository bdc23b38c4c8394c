package counter

import (
	"math"
	"math/rand/v2"
	"slices"
	"time"
	"unsafe"
)

const (
	// samples is how many hot clients are compared to choose one to demote.
	samples = 8
	// maxWeight outweighs every client, so promotion with it always succeeds.
	maxWeight = math.MaxFloat64
)

// hotBytes allows for the allocator's header, and for shard.hot's spare room.
var hotBytes = allocated(unsafe.Sizeof(hotClient{})+8) + 2*pointerBytes

// A hotClient is the extra state of a client that has been refused or that several nodes
// count. The shard's lock guards all but link.
type hotClient struct {
	shard    *shard
	entry    *entry // nil once demoted
	refused  history
	peers    []peerCount
	offences *offences // only under a key for [Counter.Offend]
	bytes    int64     // charged to the shard

	unsent   bool   // the entry has changed since it was last reported
	queue    queue  // where it waits to be reported
	sequence uint64 // of the message that last reported it
	link     link
}

// A peerCount is a peer's newest report of a client, on this node's clock.
type peerCount struct {
	sender, sequence  uint64
	received          time.Duration
	admitted, refused []run
}

func (s *shard) hotOf(e *entry) *hotClient {
	if e.hot == 0 {
		return nil
	}
	return s.hot[e.hot-1]
}

// promote makes a client hot. It returns nil if that would displace a client heavier
// than the given weight.
func (s *shard) promote(e *entry, now time.Duration, weight float64) *hotClient {
	if h := s.hotOf(e); h != nil {
		return h
	}
	if !s.makeRoom(hotBytes, now, weight) {
		return nil
	}
	h := &hotClient{shard: s, entry: e, bytes: hotBytes, unsent: true, queue: unqueued}
	s.hot = append(s.hot, h)
	s.hotBytes += h.bytes
	e.hot = int32(len(s.hot))
	return h
}

// demote drops a client's hot state, and keeps this node's own count.
func (s *shard) demote(h *hotClient) {
	i, last := h.entry.hot-1, len(s.hot)-1
	s.hot[i] = s.hot[last]
	s.hot[i].entry.hot = i + 1
	s.hot[last] = nil
	s.hot = s.hot[:last]

	s.hotBytes -= h.bytes
	h.entry.hot, h.entry = 0, nil
	s.outbox.move(h, unqueued, 0)
}

// makeRoom demotes clients of at most the given weight until n bytes are free.
func (s *shard) makeRoom(n int64, now time.Duration, weight float64) bool {
	for s.hotBytes+n > s.maxHotBytes {
		var victim *hotClient
		least := math.Inf(1)
		for range samples {
			h := s.hot[rand.N(len(s.hot))]
			if w := s.weight(h.entry, now); w < least {
				victim, least = h, w
			}
		}
		if least > weight {
			return false
		}
		if least >= 0 {
			s.evictions++
		}
		s.demote(victim)
	}
	return true
}

// refusals returns the refusals within the window, on all nodes.
func (h *hotClient) refusals(now time.Duration) int64 {
	return h.refusalsAfter(now - h.entry.rate.Window)
}

func (h *hotClient) refusalsAfter(cutoff time.Duration) int64 {
	n := countAfter(h.refused.runs(), cutoff)
	for i := range h.peers {
		n += countAfter(h.peers[i].refused, cutoff)
	}
	return n
}

// storeReport keeps a peer's report, unless it has a newer one. It reports whether this
// is the peer's first for the client.
func (h *hotClient) storeReport(from header, r *report, now time.Duration) (isNew bool) {
	cutoff := now - h.entry.rate.Window
	h.peers = slices.DeleteFunc(h.peers, func(p peerCount) bool { return p.received <= cutoff && p.sender != from.sender })

	i := slices.IndexFunc(h.peers, func(p peerCount) bool { return p.sender == from.sender })
	if isNew = i < 0; isNew {
		i, h.peers = len(h.peers), append(h.peers, peerCount{sender: from.sender})
	}
	if p := &h.peers[i]; isNew || from.sequence > p.sequence {
		p.sequence, p.received = from.sequence, now
		p.admitted = appendShifted(p.admitted[:0], r.admitted.runs(), now)
		p.refused = appendShifted(p.refused[:0], r.refused.runs(), now)
	}

	bytes := hotBytes + int64(cap(h.peers)+1)*int64(unsafe.Sizeof(peerCount{}))
	for i := range h.peers {
		bytes += int64(cap(h.peers[i].admitted)+cap(h.peers[i].refused)) * int64(unsafe.Sizeof(run{}))
	}
	h.charge(bytes)
	return isNew
}

// charge sets the memory that h takes.
func (h *hotClient) charge(bytes int64) {
	h.shard.hotBytes += bytes - h.bytes
	h.bytes = bytes
}

func appendShifted(dst, runs []run, by time.Duration) []run {
	dst = slices.Grow(dst, len(runs))
	for _, r := range runs {
		dst = append(dst, run{first: r.first + by, last: r.last + by, n: r.n})
	}
	return dst
}

// markChanged schedules a report in queue q, unless one waits in a more urgent queue.
func (h *hotClient) markChanged(q queue, now time.Duration) {
	h.unsent = true
	if q < h.queue {
		h.enqueue(q, now)
	}
}

func (h *hotClient) enqueue(q queue, now time.Duration) {
	h.queue = q
	h.shard.outbox.move(h, q, now)
}
