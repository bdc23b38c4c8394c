package policy

import (
	"net/netip"

	"github.com/ipf-cluster/ipf/internal/trie"
)

// In these networks an IPv6 address stands for an IPv4 client, so a /64 is no subscriber.
var (
	nat64      = netip.MustParsePrefix("64:ff9b::/96")   // RFC 6052: the IPv4 address comes last
	localNAT64 = netip.MustParsePrefix("64:ff9b:1::/48") // RFC 8215: each site chooses its place
	embedded   = netip.MustParsePrefix("::/64")          // older forms, such as SIIT's ::ffff:0:a.b.c.d
	teredo     = netip.MustParsePrefix("2001::/32")      // RFC 4380: it comes last, inverted, after a port
)

// ClientOf returns the addresses that are taken to be one client with addr, where
// no policy says: an IPv4 address or an IPv6 /64.
func ClientOf(addr netip.Addr) netip.Prefix { return clientOf(Canonical(addr), 32, 64) }

// RateClient returns the prefix whose requests are counted with a canonical address's.
func (p *Policy) RateClient(addr netip.Addr) netip.Prefix {
	return clientOf(addr, p.RateIPv4Prefix, p.RateIPv6Prefix)
}

func clientOf(addr netip.Addr, ipv4Bits, ipv6Bits int) netip.Prefix {
	bits := ipv6Bits
	switch addr = Untunnel(addr); {
	case addr.Is4():
		bits = ipv4Bits
	case nat64.Contains(addr):
		bits = nat64.Bits() + ipv4Bits
	case localNAT64.Contains(addr), embedded.Contains(addr):
		bits = 128
	}
	return netip.PrefixFrom(addr, bits).Masked()
}

// Untunnel returns the IPv4 address of a Teredo client, and any other as it is.
// No IPv6 prefix holds just that client's addresses, so it is counted and banned as IPv4.
func Untunnel(addr netip.Addr) netip.Addr {
	if !teredo.Contains(addr) {
		return addr
	}
	b := addr.As16()
	return netip.AddrFrom4([4]byte{^b[12], ^b[13], ^b[14], ^b[15]})
}

// tunnelBan returns the ban of a Teredo client's IPv4 address, or nil. As any ban
// does, it yields to trust and, under longest-prefix, to an allow of that one address.
func (s *State) tunnelBan(scope *scopeState, q query, own *Rule) *Rule {
	end := Untunnel(q.prefix.Addr())
	if end == q.prefix.Addr() || s.Trusted(q.prefix, q.now) {
		return nil
	}
	if own != nil && (own.Action != Allow || own.Prefix.IsSingleIP() && scope.policy.Precedence == LongestPrefix) {
		return nil
	}
	if q.prefix = netip.PrefixFrom(end, end.BitLen()); s.Trusted(q.prefix, q.now) {
		return nil
	}
	for _, bans := range [...]trie.Table[*Rule]{s.List(scope.scope, Deny, Auto), q.held} {
		if ban := q.longestIn(bans); ban != nil {
			return ban
		}
	}
	return nil
}
