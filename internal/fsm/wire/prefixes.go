package wire

import (
	"net/netip"
	"slices"

	"github.com/ipf-cluster/ipf/internal/util/errs"
	"github.com/ipf-cluster/ipf/internal/util/netaddr"
)

// PackPrefixes packs each prefix with [netaddr.AppendPacked].
func PackPrefixes(prefixes []netip.Prefix) (b []byte) {
	for _, p := range prefixes {
		b = netaddr.AppendPacked(b, p)
	}
	return b
}

// ParsePrefix is the inverse of one [netaddr.AppendPacked].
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
		i += netaddr.PackedLen(b[i])
	}
	prefixes = slices.Grow(prefixes, count)

	for len(b) > 0 {
		var p netip.Prefix
		if p, b = netaddr.CutPacked(b); !p.IsValid() {
			return nil, errs.Invalid.Errorf("packed prefix %d is malformed", len(prefixes)+1)
		}
		if p != p.Masked() || p.Addr().Is4In6() {
			return nil, errs.Invalid.Errorf("packed prefix %s is not canonical", p)
		}
		prefixes = append(prefixes, p)
	}
	return prefixes, nil
}
