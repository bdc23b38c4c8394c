package netaddr

import "net/netip"

// In these networks an IPv6 address stands for an IPv4 client, so a /64 is not one subscriber.
var (
	nat64      = netip.MustParsePrefix("64:ff9b::/96")   // RFC 6052: the IPv4 address comes last
	localNAT64 = netip.MustParsePrefix("64:ff9b:1::/48") // RFC 8215: each site chooses its place
	embedded   = netip.MustParsePrefix("::/64")          // older forms, such as SIIT's ::ffff:0:a.b.c.d
	teredo     = netip.MustParsePrefix("2001::/32")      // RFC 4380: it comes last, inverted, after a port
)

// ClientOf is [Client] with the default lengths: an IPv4 address or an IPv6 /64.
func ClientOf(addr netip.Addr) netip.Prefix { return Client(Canonical(addr), 32, 64) }

// Client returns the addresses that count as one client with a canonical address,
// given how many leading bits make one in each family.
func Client(addr netip.Addr, ipv4Bits, ipv6Bits int) netip.Prefix {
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
