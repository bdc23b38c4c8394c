package wire

import (
	"bytes"
	"errors"
	"net/netip"
	"testing"

	"github.com/ipf-cluster/ipf/internal/util/errs"
	"github.com/ipf-cluster/ipf/internal/util/netaddr"
)

// Logs and snapshots hold these bytes, so they must never change.
var packedPrefixes = map[string]string{
	"0.0.0.0/0":       "\x00",
	"10.128.0.0/9":    "\x09\x0a\x80",
	"203.0.113.7/32":  "\x20\xcb\x00\x71\x07",
	"::/0":            "\x21",
	"2001:db8::/32":   "\x41\x20\x01\x0d\xb8",
	"2001:db8::1/128": "\xa1\x20\x01\x0d\xb8\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x01",
}

func TestPackedPrefixes(t *testing.T) {
	for text, packed := range packedPrefixes {
		p := netip.MustParsePrefix(text)
		if got := netaddr.AppendPacked(nil, p); string(got) != packed {
			t.Errorf("%s packs as %x, want %x", p, got, packed)
		}
		if got, err := ParsePrefixes([]byte(packed + packed)); err != nil || len(got) != 2 || got[0] != p || got[1] != p {
			t.Errorf("%s twice unpacks as %v, %v", p, got, err)
		}
	}
	for name, packed := range map[string][]byte{
		"cut off":   {24, 10, 0},
		"host bits": {9, 10, 1},
		"too long":  append([]byte{33 + 129}, make([]byte, 17)...),
		"mapped":    netaddr.AppendPacked(nil, netip.MustParsePrefix("::ffff:10.0.0.0/104")),
	} {
		if got, err := ParsePrefixes(packed); !errors.Is(err, errs.Invalid) {
			t.Errorf("%s: got %v, %v", name, got, err)
		}
	}
}

func FuzzParsePrefixes(f *testing.F) {
	for _, packed := range packedPrefixes {
		f.Add([]byte(packed))
	}
	f.Fuzz(func(t *testing.T, packed []byte) {
		prefixes, err := ParsePrefixes(packed)
		if err != nil {
			return
		}
		if again := PackPrefixes(prefixes); !bytes.Equal(again, packed) {
			t.Fatalf("%x packs again as %x", packed, again)
		}
		for _, p := range prefixes {
			if parsed, _, err := netaddr.ParsePrefix(p.String()); err != nil || parsed != p {
				t.Fatalf("%s is not canonical: it reads as %s, %v", p, parsed, err)
			}
		}
	})
}
