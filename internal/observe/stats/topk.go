package stats

import (
	"cmp"
	"hash/maphash"
	"slices"
)

// A topK estimates the most frequent keys in a fixed table. A key's hash chooses a
// bucket. If that is full, a new key decrements the lowest score and replaces that entry
// when it reaches zero, so many rare keys displace only each other.
type topK[K comparable] struct {
	seed    maphash.Seed
	buckets [512][4]topKEntry[K]
}

type topKEntry[K comparable] struct {
	key   K
	count uint32 // since it entered the table, so a lower bound
	score uint32 // the count, less the decrements
}

func newTopK[K comparable]() *topK[K] { return &topK[K]{seed: maphash.MakeSeed()} }

func (t *topK[K]) add(key K) {
	bucket := &t.buckets[maphash.Comparable(t.seed, key)%uint64(len(t.buckets))]
	lowest := &bucket[0]
	for i := range bucket {
		switch e := &bucket[i]; {
		case e.key == key:
			e.count++
			e.score++
			return
		case e.score < lowest.score:
			lowest = e
		}
	}
	if lowest.score > 1 {
		lowest.score--
	} else {
		*lowest = topKEntry[K]{key, 1, 1}
	}
}

// top returns the n most frequent keys, with their counts.
func (t *topK[K]) top(n int) map[K]uint64 {
	var entries []*topKEntry[K]
	for i := range t.buckets {
		for j := range t.buckets[i] {
			if e := &t.buckets[i][j]; e.count > 0 {
				entries = append(entries, e)
			}
		}
	}
	slices.SortFunc(entries, func(a, b *topKEntry[K]) int { return cmp.Compare(b.count, a.count) })
	counts := map[K]uint64{}
	for _, e := range entries[:min(n, len(entries))] {
		counts[e.key] = uint64(e.count)
	}
	return counts
}

func (t *topK[K]) clear() { clear(t.buckets[:]) }
