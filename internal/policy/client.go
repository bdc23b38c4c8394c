package policy

import (
	"net/netip"

	"github.com/ipf-cluster/ipf/internal/trie"
	"github.com/ipf-cluster/ipf/internal/util/netaddr"
)

// RateClient returns the prefix whose requests are counted with a canonical address's.
func (p *Policy) RateClient(addr netip.Addr) netip.Prefix {
	return netaddr.Client(addr, p.RateIPv4Prefix, p.RateIPv6Prefix)
}

// tunnelBan returns the ban of a Teredo client's IPv4 address, or nil. As any ban
// does, it yields to trust and, under longest-prefix, to an allow of that one address.
func (s *State) tunnelBan(scope *scopeState, q query, own *Rule) *Rule {
	end := netaddr.Untunnel(q.prefix.Addr())
	if end == q.prefix.Addr() || s.Trusted(q.prefix, q.now) {
		return nil
	}
	if own != nil && (own.Action != Allow || own.Prefix.IsSingleIP() && scope.policy.Precedence == LongestPrefix) {
		return nil
	}
	if q.prefix = netip.PrefixFrom(end, end.BitLen()); s.Trusted(q.prefix, q.now) {
		return nil
	}
	for _, bans := range [...]trie.Table[*Rule]{s.List(scope.scope, Deny, Auto), q.pending} {
		if ban := q.longestIn(bans); ban != nil {
			return ban
		}
	}
	return nil
}
