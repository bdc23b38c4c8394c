package stats

import (
	"cmp"
	"hash/maphash"
	"slices"
)

// A topK estimates the most frequent keys in a fixed table. A key's hash chooses a
// bucket. If that is full, a new key decrements the lowest score and replaces that entry
// when it reaches zero, so many rare keys displace only each other.
type topK[K comparable] [512][4]topKEntry[K]

type topKEntry[K comparable] struct {
	key      K
	requests uint32 // since it entered the table, so a lower bound
	refused  uint32 // of those
	score    uint32 // the requests, less the decrements
}

// seed keeps clients from choosing their buckets.
var seed = maphash.MakeSeed()

// add counts a request. refused is 1 or 0.
func (t *topK[K]) add(key K, refused uint32) {
	bucket := &t[maphash.Comparable(seed, key)%uint64(len(t))]
	lowest := &bucket[0]
	for i := range bucket {
		switch e := &bucket[i]; {
		case e.key == key:
			e.requests++
			e.refused += refused
			e.score++
			return
		case e.score < lowest.score:
			lowest = e
		}
	}
	if lowest.score > 1 {
		lowest.score--
	} else {
		*lowest = topKEntry[K]{key, 1, refused, 1}
	}
}

// rank returns the [MaxTop] most frequent keys of t, each under its name.
func rank[K comparable, N cmp.Ordered](t *topK[K], name func(K) N) ranking[N] {
	var entries []*topKEntry[K]
	for i := range t {
		for j := range t[i] {
			if e := &t[i][j]; e.requests > 0 {
				entries = append(entries, e)
			}
		}
	}
	slices.SortFunc(entries, func(a, b *topKEntry[K]) int { return cmp.Compare(b.requests, a.requests) })
	top := ranking[N]{}
	for _, e := range entries[:min(MaxTop, len(entries))] {
		top[name(e.key)] = volume{uint64(e.requests), uint64(e.refused)}
	}
	return top
}
