package wire

import (
	"net/netip"
	"slices"

	"github.com/ipf-cluster/ipf/internal/util/errs"
)

// firstIPv6Tag is the tag of ::/0. Smaller tags are the lengths of IPv4 prefixes.
const firstIPv6Tag = 33

// AppendPrefix packs p after b: a tag for its family and length, then the significant
// bytes of the address. A /24 takes four bytes.
func AppendPrefix(b []byte, p netip.Prefix) []byte {
	addr, size := p.Addr().As16(), (p.Bits()+7)/8
	if p.Addr().Is4() {
		return append(append(b, byte(p.Bits())), addr[12:12+size]...)
	}
	return append(append(b, byte(firstIPv6Tag+p.Bits())), addr[:size]...)
}

// PackPrefixes packs each prefix with [AppendPrefix].
func PackPrefixes(prefixes []netip.Prefix) (b []byte) {
	for _, p := range prefixes {
		b = AppendPrefix(b, p)
	}
	return b
}

// ParsePrefix is the inverse of one [AppendPrefix].
func ParsePrefix(b []byte) (netip.Prefix, error) {
	prefixes, err := ParsePrefixes(b)
	if err != nil || len(prefixes) != 1 {
		return netip.Prefix{}, errs.Invalid.Errorf("want one packed prefix")
	}
	return prefixes[0], nil
}

// ParsePrefixes is the inverse of [PackPrefixes].
func ParsePrefixes(b []byte) (prefixes []netip.Prefix, err error) {
	// Counted first, since growing a list of millions would take several times its size.
	count := 0
	for i := 0; i < len(b); count++ {
		_, _, size := parseTag(b[i])
		i += 1 + size
	}
	prefixes = slices.Grow(prefixes, count)

	for len(b) > 0 {
		bits, is6, size := parseTag(b[0])
		if bits > 128 || len(b) < 1+size {
			return nil, errs.Invalid.Errorf("packed prefix %d is malformed", len(prefixes)+1)
		}
		var octets [16]byte
		copy(octets[:], b[1:1+size])
		addr := netip.AddrFrom16(octets)
		if !is6 {
			addr = netip.AddrFrom4([4]byte(octets[:4]))
		}
		p := netip.PrefixFrom(addr, bits)
		if p != p.Masked() || addr.Is4In6() {
			return nil, errs.Invalid.Errorf("packed prefix %s is not canonical", p)
		}
		prefixes = append(prefixes, p)
		b = b[1+size:]
	}
	return prefixes, nil
}

// parseTag returns a prefix's length and family, and how many bytes follow.
func parseTag(tag byte) (bits int, is6 bool, size int) {
	if bits, is6 = int(tag), tag >= firstIPv6Tag; is6 {
		bits -= firstIPv6Tag
	}
	return bits, is6, (bits + 7) / 8
}
