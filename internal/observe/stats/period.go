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

// A period is the requests of some span of time. One in a [history] never changes.
type period struct {
	start     int64 // Unix seconds
	total     Counts
	countries map[string]Counts
	apps      map[string]Counts

	// By what a rule would name: an address, a prefix or "AS64500".
	busyClients, busyNetworks, busyASNs ranking[string]

	// These count refusals only.
	clients ranking[string]
	rules   ranking[uint64]
	asns    ranking[policy.ASN]
}

func newPeriod(start int64) *period {
	return &period{
		start: start, countries: map[string]Counts{}, apps: map[string]Counts{},
		busyClients: ranking[string]{}, busyNetworks: ranking[string]{}, busyASNs: ranking[string]{},
		clients: ranking[string]{}, rules: ranking[uint64]{}, asns: ranking[policy.ASN]{},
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
	p.busyClients.add(other.busyClients)
	p.busyNetworks.add(other.busyNetworks)
	p.busyASNs.add(other.busyASNs)
	p.clients.add(other.clients)
	p.rules.add(other.rules)
	p.asns.add(other.asns)
}

// trim brings the tables within their bounds.
func (p *period) trim() {
	p.busyClients, p.busyNetworks, p.busyASNs = p.busyClients.trimmed(), p.busyNetworks.trimmed(), p.busyASNs.trimmed()
	p.clients, p.rules, p.asns = p.clients.trimmed(), p.rules.trimmed(), p.asns.trimmed()
	if len(p.apps) <= maxApps {
		return
	}
	rest := p.apps[otherApps]
	delete(p.apps, otherApps)
	for _, name := range ranked(p.apps)[maxApps:] {
		rest = rest.plus(p.apps[name])
		delete(p.apps, name)
	}
	p.apps[otherApps] = rest
}

// ranked returns the names, the busiest first.
func ranked(m map[string]Counts) []string {
	return slices.SortedFunc(maps.Keys(m), func(a, b string) int {
		return cmp.Or(cmp.Compare(m[b].sum(), m[a].sum()), cmp.Compare(a, b))
	})
}
