package wire

import (
	"encoding/binary"
	"iter"
	"net/netip"

	"github.com/ipf-cluster/ipf/internal/policy"
	"github.com/ipf-cluster/ipf/internal/trie"
	"github.com/ipf-cluster/ipf/internal/util/errs"
	"github.com/ipf-cluster/ipf/internal/util/netaddr"
)

// A LabelCodec stores a table from prefixes to labels, such as countries, as two
// byte strings: the packed prefixes, and their labels in the same order.
type LabelCodec[L comparable] struct {
	name   string // plural, for errors
	size   int    // bytes in one label
	encode func([]byte, L) []byte
	decode func([]byte) (L, error)
}

// CountryCodec stores a country as its two letters.
var CountryCodec = LabelCodec[policy.Country]{
	name: "country codes", size: 2,
	encode: func(b []byte, c policy.Country) []byte { return append(b, c[:]...) },
	decode: func(b []byte) (policy.Country, error) {
		_, err := policy.ParseCountry(string(b))
		return policy.Country(b), err
	},
}

// ASNCodec stores an ASN as four bytes.
var ASNCodec = LabelCodec[policy.ASN]{
	name: "ASNs", size: 4,
	encode: func(b []byte, n policy.ASN) []byte { return binary.BigEndian.AppendUint32(b, uint32(n)) },
	decode: func(b []byte) (policy.ASN, error) {
		if n := binary.BigEndian.Uint32(b); n != 0 {
			return policy.ASN(n), nil
		}
		return 0, errs.Invalid.Errorf("0 is not the number of an autonomous system")
	},
}

// ASNames converts the owners of autonomous systems.
func ASNames(names map[policy.ASN]string) map[uint32]string { return convertKeys[uint32](names) }

// ParseASNames is the inverse of [ASNames].
func ParseASNames(names map[uint32]string) map[policy.ASN]string {
	return convertKeys[policy.ASN](names)
}

func convertKeys[To, From ~uint32](in map[From]string) map[To]string {
	out := make(map[To]string, len(in))
	for n, name := range in {
		out[To(n)] = name
	}
	return out
}

// Append packs one more entry.
func (c LabelCodec[L]) Append(prefixes, labels []byte, p netip.Prefix, label L) (_, _ []byte) {
	return netaddr.AppendPacked(prefixes, p), c.encode(labels, label)
}

// Pack yields a table's prefixes and labels in chunks of at most limit entries.
func (c LabelCodec[L]) Pack(table trie.Table[L], limit int) iter.Seq2[[]byte, []byte] {
	return func(yield func(_, _ []byte) bool) {
		var prefixes, labels []byte
		count := 0
		for p, label := range table.All() {
			prefixes, labels = c.Append(prefixes, labels, p, label)
			if count++; count%limit == 0 || count == table.Len() {
				if !yield(prefixes, labels) {
					return
				}
				prefixes, labels = nil, nil
			}
		}
	}
}

// Unpack adds one chunk to a table.
func (c LabelCodec[L]) Unpack(packed, labels []byte, into *trie.Editor[L]) error {
	prefixes, err := ParsePrefixes(packed)
	if err != nil {
		return err
	}
	if len(labels) != c.size*len(prefixes) {
		return errs.Invalid.Errorf("%d bytes of %s for %d prefixes", len(labels), c.name, len(prefixes))
	}
	for i, p := range prefixes {
		label, err := c.decode(labels[i*c.size:][:c.size])
		if err != nil {
			return err
		}
		into.Set(p, label)
	}
	return nil
}
