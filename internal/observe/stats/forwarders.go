package stats

import (
	"net/netip"
	"slices"
	"sync"
	"time"
)

// A client that names manyClients others within the window is probably a proxy.
const (
	manyClients     = 5
	forwarderWindow = 10 * time.Minute
	forwarderMemory = time.Hour // how long it is then reported
	maxForwarders   = 4096
)

// Forwarders notices proxies that the operator has forgotten to trust. Anyone can
// pose as one, so this is only ever advice. The zero value is ready to use.
type Forwarders struct {
	mu   sync.Mutex
	seen map[netip.Addr]forwarder
}

type forwarder struct {
	since time.Time // when the window began
	named [manyClients - 1]netip.Addr
	until time.Time // when it stops being reported
}

// Record notes that a request which was judged as client named another in a
// forwarding header. It returns true when client begins to look like a proxy.
func (f *Forwarders) Record(client, named netip.Addr, now time.Time) (begins bool) {
	f.mu.Lock()
	defer f.mu.Unlock()
	e, known := f.seen[client]
	if !known {
		f.makeRoom()
	}
	if now.Sub(e.since) > forwarderWindow {
		e = forwarder{since: now, until: e.until}
	}
	switch free := slices.Index(e.named[:], netip.Addr{}); {
	case slices.Contains(e.named[:], named):
	case free >= 0:
		e.named[free] = named
	default:
		begins, e.until = now.After(e.until), now.Add(forwarderMemory)
	}
	f.seen[client] = e
	return begins
}

// makeRoom evicts at random. A real proxy is detected again after a few requests.
func (f *Forwarders) makeRoom() {
	if f.seen == nil {
		f.seen = map[netip.Addr]forwarder{}
	}
	for addr := range f.seen {
		if len(f.seen) < maxForwarders {
			return
		}
		delete(f.seen, addr)
	}
}

// Has reports whether a client looks like a proxy.
func (f *Forwarders) Has(client netip.Addr, now time.Time) bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	return now.Before(f.seen[client].until)
}

// list returns up to [MaxTop] of the clients that look like proxies.
func (f *Forwarders) list(now time.Time) (clients []string) {
	f.mu.Lock()
	defer f.mu.Unlock()
	for addr, e := range f.seen {
		if now.Before(e.until) {
			clients = append(clients, addr.String())
		}
	}
	return sortAndCap(clients)
}

func sortAndCap(clients []string) []string {
	slices.Sort(clients)
	clients = slices.Compact(clients)
	return clients[:min(len(clients), MaxTop)]
}
