package netaddr

import "net/netip"

// firstIPv6Tag is the tag of ::/0. Smaller tags are the lengths of IPv4 prefixes.
const firstIPv6Tag = 33

// AppendPacked packs p after b: a tag for its family and length, then the significant
// bytes of the address. A /24 takes four bytes. This is part of the log format.
func AppendPacked(b []byte, p netip.Prefix) []byte {
	addr, size := p.Addr().As16(), (p.Bits()+7)/8
	if p.Addr().Is4() {
		return append(append(b, byte(p.Bits())), addr[12:12+size]...)
	}
	return append(append(b, byte(firstIPv6Tag+p.Bits())), addr[:size]...)
}

// PackedLen returns how many bytes a packed prefix with this tag takes.
func PackedLen(tag byte) int {
	if tag >= firstIPv6Tag {
		tag -= firstIPv6Tag
	}
	return 1 + (int(tag)+7)/8
}

// CutPacked reads the packed prefix at the start of b, which is not empty. A malformed one
// gives an invalid prefix.
func CutPacked(b []byte) (_ netip.Prefix, rest []byte) {
	tag, size := int(b[0]), PackedLen(b[0])
	if len(b) < size {
		return netip.Prefix{}, nil
	}
	var octets [16]byte
	copy(octets[:], b[1:size])
	if tag < firstIPv6Tag {
		return netip.PrefixFrom(netip.AddrFrom4([4]byte(octets[:4])), tag), b[size:]
	}
	return netip.PrefixFrom(netip.AddrFrom16(octets), tag-firstIPv6Tag), b[size:]
}
