package audit

import (
	"encoding/base32"
	"encoding/binary"
	"hash/crc32"
	"net/netip"
	"strings"
	"time"
	"unicode"

	"github.com/ipf-cluster/ipf/internal/util/errs"
	"github.com/ipf-cluster/ipf/internal/util/netaddr"
)

// The parts of a reference, in bytes: the address, then these two.
const (
	secondSize   = 4 // Unix time without a sign, which lasts until 2106
	checksumSize = 2
)

// referenceGroup is how many characters stand between hyphens.
const referenceGroup = 4

// Crockford's base 32 has no two characters that look alike.
var (
	crockford  = base32.NewEncoding("0123456789ABCDEFGHJKMNPQRSTVWXYZ").WithPadding(base32.NoPadding)
	lookalikes = strings.NewReplacer("O", "0", "I", "1", "L", "1")
)

// Reference names a refusal for a visitor to quote: four groups of four characters for
// an IPv4 client, and nine for IPv6. It holds only the address and the second, so
// nothing is stored for it and any node can read it. It is no secret and proves nothing.
func Reference(client netip.Addr, at time.Time) string {
	b := binary.BigEndian.AppendUint32(netaddr.Canonical(client).AsSlice(), uint32(at.Unix()))
	code := crockford.EncodeToString(binary.BigEndian.AppendUint16(b, uint16(crc32.ChecksumIEEE(b))))
	var groups []string
	for ; len(code) > referenceGroup; code = code[referenceGroup:] {
		groups = append(groups, code[:referenceGroup])
	}
	return strings.Join(append(groups, code), "-")
}

// ParseReference reads a [Reference] as people pass it on: in any case, with any spaces
// and dashes, and with O for 0 and I or L for 1. It accepts no address or prefix.
func ParseReference(s string) (netip.Addr, time.Time, error) {
	code := bareReference(s)
	b, err := crockford.DecodeString(code)
	end := max(len(b)-secondSize-checksumSize, 0)
	client, ok := netip.AddrFromSlice(b[:end])
	if err != nil || !ok {
		return netip.Addr{}, time.Time{}, errs.BadValue("reference", s, "want the 16 or 36 letters and digits that the block page shows")
	}
	at := time.Unix(int64(binary.BigEndian.Uint32(b[end:])), 0).UTC()
	if bareReference(Reference(client, at)) != code {
		return netip.Addr{}, time.Time{}, errs.BadValue("reference", s, "a character is wrong; compare it with the block page")
	}
	return client, at, nil
}

// ParseAddressOrReference reads either. The time is zero for an address.
func ParseAddressOrReference(s string) (netip.Addr, time.Time, error) {
	if strings.ContainsAny(s, ".:") || len(bareReference(s)) < 2*referenceGroup {
		addr, err := netaddr.ParseAddr(s)
		return addr, time.Time{}, err
	}
	return ParseReference(s)
}

// bareReference returns s in the alphabet's own spelling, without separators.
func bareReference(s string) string {
	return lookalikes.Replace(strings.Map(func(r rune) rune {
		if unicode.In(r, unicode.White_Space, unicode.Dash) {
			return -1
		}
		return unicode.ToUpper(r)
	}, s))
}
