package stats

import (
	"cmp"
	"slices"
)

// A volume is some requests, and how many of them got 403 or 429.
type volume struct{ requests, refused uint64 }

// A ranking holds the volumes of the keys that had most requests.
type ranking[K cmp.Ordered] map[K]volume

func (r ranking[K]) add(other ranking[K]) {
	for key, t := range other {
		sum := r[key]
		r[key] = volume{sum.requests + t.requests, sum.refused + t.refused}
	}
}

type row[K cmp.Ordered] struct {
	key K
	volume
}

// top returns up to n rows, the one with most requests first.
func (r ranking[K]) top(n int) []row[K] {
	rows := make([]row[K], 0, len(r))
	for key, t := range r {
		rows = append(rows, row[K]{key, t})
	}
	slices.SortFunc(rows, func(a, b row[K]) int {
		if a.requests != b.requests {
			return cmp.Compare(b.requests, a.requests)
		}
		return cmp.Compare(a.key, b.key)
	})
	return rows[:min(n, len(rows))]
}

// trimmed returns the top [MaxTop]. It makes a new map, since deleting frees no memory.
func (r ranking[K]) trimmed() ranking[K] {
	if len(r) <= MaxTop {
		return r
	}
	kept := make(ranking[K], MaxTop)
	for _, row := range r.top(MaxTop) {
		kept[row.key] = row.volume
	}
	return kept
}
