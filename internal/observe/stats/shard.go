package stats

import (
	"net/netip"
	"sync"

	"github.com/ipf-cluster/ipf/internal/policy"
	"github.com/ipf-cluster/ipf/internal/util/netaddr"
)

// How many leading bits make a network.
const ipv4NetworkBits, ipv6NetworkBits = 24, 48

// A shard counts some of the requests of the step in progress. Each processor keeps to
// one, so requests do not wait for each other.
type shard struct {
	mu    sync.Mutex
	total Counts             // since the process started
	apps  map[string]*Counts // as many as there are applications
	tables
}

// tables have a fixed size and no pointers, so they are quick to copy.
type tables struct {
	countries [1 + 26*26]Counts // by countryIndex

	busyClients, busyNetworks topK[prefixKey]
	busyASNs                  topK[policy.ASN]

	// These count refusals only.
	clients topK[[16]byte]
	rules   topK[uint64]
	asns    topK[policy.ASN]
}

// add needs the lock.
func (s *shard) add(req *Request) {
	s.total[req.Outcome]++
	s.countries[countryIndex(req.Country)][req.Outcome]++
	app := s.apps[req.App]
	if app == nil {
		app = new(Counts)
		s.apps[req.App] = app
	}
	app[req.Outcome]++
	if !req.Client.IsValid() {
		return
	}

	var refused uint32
	if req.Outcome == Denied || req.Outcome == Limited {
		refused = 1
		s.clients.add(req.Client.As16(), refused)
		if req.Rule != 0 {
			s.rules.add(req.Rule, refused)
		}
		if req.ASN != 0 {
			s.asns.add(req.ASN, refused)
		}
	}
	s.busyClients.add(keyOf(req.Client, 32, 64), refused)
	s.busyNetworks.add(keyOf(req.Client, ipv4NetworkBits, ipv6NetworkBits), refused)
	if req.ASN != 0 {
		s.busyASNs.add(req.ASN, refused)
	}
}

// addTo adds the shard's requests to p, and with reset forgets them. It holds the lock
// only while it copies the tables to scratch.
func (s *shard) addTo(p *period, scratch *tables, reset bool) {
	s.mu.Lock()
	if len(s.apps) == 0 {
		s.mu.Unlock()
		return
	}
	*scratch = s.tables
	for name, counts := range s.apps {
		p.apps[name] = p.apps[name].plus(*counts)
	}
	if reset {
		s.tables = tables{}
		clear(s.apps)
	}
	s.mu.Unlock()
	scratch.addTo(p)
}

func (t *tables) addTo(p *period) {
	for i, counts := range t.countries {
		if counts != (Counts{}) {
			name := countryAt(i).String()
			p.countries[name] = p.countries[name].plus(counts)
			p.total = p.total.plus(counts)
		}
	}
	p.busyClients.add(rank(&t.busyClients, prefixKey.String))
	p.busyNetworks.add(rank(&t.busyNetworks, prefixKey.String))
	p.busyASNs.add(rank(&t.busyASNs, policy.ASN.String))
	p.clients.add(rank(&t.clients, func(addr [16]byte) string { return netip.AddrFrom16(addr).Unmap().String() }))
	p.rules.add(rank(&t.rules, itself))
	p.asns.add(rank(&t.asns, itself))
}

func itself[K comparable](key K) K { return key }

// A prefixKey is a prefix in a form that is quick to hash.
type prefixKey struct {
	addr [16]byte
	bits uint8
}

// keyOf groups addresses as rate limits do. ipv4Bits must be whole bytes.
func keyOf(addr netip.Addr, ipv4Bits, ipv6Bits int) prefixKey {
	if addr.Is4() { // the same, in far fewer steps
		key := prefixKey{addr.As16(), uint8(ipv4Bits)}
		clear(key.addr[12+ipv4Bits/8:])
		return key
	}
	p := netaddr.Client(addr, ipv4Bits, ipv6Bits)
	return prefixKey{p.Addr().As16(), uint8(p.Bits())}
}

// String writes a single address without its length.
func (k prefixKey) String() string {
	p := netip.PrefixFrom(netip.AddrFrom16(k.addr).Unmap(), int(k.bits))
	if p.IsSingleIP() {
		return p.Addr().String()
	}
	return p.String()
}

func countryIndex(c policy.Country) int {
	first, second := c[0]-'A', c[1]-'A'
	if first >= 26 || second >= 26 {
		return 0
	}
	return 1 + 26*int(first) + int(second)
}

func countryAt(index int) policy.Country {
	if index == 0 {
		return policy.Country{}
	}
	return policy.Country{'A' + byte((index-1)/26), 'A' + byte((index-1)%26)}
}
