package stats

import (
	"cmp"
	"hash/maphash"
	"iter"
	"slices"
)

// hitters finds the most frequent keys in a fixed table. A key's hash chooses a
// bucket. In a full one, a newcomer wears down the weakest key and takes its
// place once that is spent, so a crowd of rare keys only displaces itself.
type hitters[K comparable] struct {
	seed    maphash.Seed
	buckets [512][4]hitter[K]
}

type hitter[K comparable] struct {
	key      K
	count    uint32 // since it took its place, and so a lower bound
	strength uint32 // the count, less what newcomers wore off
}

func newHitters[K comparable]() *hitters[K] { return &hitters[K]{seed: maphash.MakeSeed()} }

func (h *hitters[K]) add(key K) {
	bucket := &h.buckets[maphash.Comparable(h.seed, key)%uint64(len(h.buckets))]
	weakest := &bucket[0]
	for i := range bucket {
		switch e := &bucket[i]; {
		case e.key == key:
			e.count++
			e.strength++
			return
		case e.strength < weakest.strength:
			weakest = e
		}
	}
	if weakest.strength > 1 {
		weakest.strength--
	} else {
		*weakest = hitter[K]{key, 1, 1}
	}
}

// top yields up to n keys with their counts, the most frequent first.
func (h *hitters[K]) top(n int) iter.Seq2[K, uint64] {
	var held []*hitter[K]
	for i := range h.buckets {
		for j := range h.buckets[i] {
			if e := &h.buckets[i][j]; e.count > 0 {
				held = append(held, e)
			}
		}
	}
	slices.SortFunc(held, func(a, b *hitter[K]) int { return cmp.Compare(b.count, a.count) })
	return func(yield func(K, uint64) bool) {
		for _, e := range held[:min(n, len(held))] {
			if !yield(e.key, uint64(e.count)) {
				return
			}
		}
	}
}

func (h *hitters[K]) clear() { clear(h.buckets[:]) }
