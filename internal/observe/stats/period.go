package stats

import (
	"cmp"
	"maps"
	"slices"

	"github.com/ipf-cluster/ipf/internal/policy"
)

const (
	// maxApps is how many applications a period tells apart.
	maxApps = 200
	// otherApps stands for the rest. No application can have this name.
	otherApps = "(other)"
)

// A period is the requests of some span of time. One that a [Recorder] holds
// never changes, so reports read it without the lock.
type period struct {
	start     int64 // Unix seconds
	total     Counts
	countries map[string]Counts
	apps      map[string]Counts
	clients   map[string]uint64
	rules     map[uint64]uint64
	asns      map[policy.ASN]uint64
}

func newPeriod(start int64) *period {
	return &period{
		start: start, countries: map[string]Counts{}, apps: map[string]Counts{}, clients: map[string]uint64{}, rules: map[uint64]uint64{},
		asns: map[policy.ASN]uint64{},
	}
}

func (p *period) add(other *period) {
	p.total = p.total.plus(other.total)
	for name, counts := range other.countries {
		p.countries[name] = p.countries[name].plus(counts)
	}
	for name, counts := range other.apps {
		p.apps[name] = p.apps[name].plus(counts)
	}
	for client, n := range other.clients {
		p.clients[client] += n
	}
	for id, n := range other.rules {
		p.rules[id] += n
	}
	for asn, n := range other.asns {
		p.asns[asn] += n
	}
}

// trim brings the tables within their bounds.
func (p *period) trim() {
	keepTop(p.clients)
	keepTop(p.rules)
	keepTop(p.asns)
	if len(p.apps) <= maxApps {
		return
	}
	rest := p.apps[otherApps]
	delete(p.apps, otherApps)
	for _, name := range ranked(p.apps, Counts.sum)[maxApps:] {
		rest = rest.plus(p.apps[name])
		delete(p.apps, name)
	}
	p.apps[otherApps] = rest
}

func keepTop[K cmp.Ordered](counts map[K]uint64) {
	if len(counts) > MaxTop {
		for _, key := range ranked(counts, identity)[MaxTop:] {
			delete(counts, key)
		}
	}
}

// ranked returns the keys, those of the heaviest values first.
func ranked[K cmp.Ordered, V Counts | uint64](m map[K]V, weight func(V) uint64) []K {
	return slices.SortedFunc(maps.Keys(m), func(a, b K) int {
		return cmp.Or(cmp.Compare(weight(m[b]), weight(m[a])), cmp.Compare(a, b))
	})
}

func identity(n uint64) uint64 { return n }
