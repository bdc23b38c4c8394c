package wire

import (
	"net/netip"

	"github.com/ipf-cluster/ipf/internal/policy"
	"github.com/ipf-cluster/ipf/internal/trie"
	"github.com/ipf-cluster/ipf/internal/util/errs"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

// Countries converts a country table.
func Countries(table trie.Table[policy.Country], info *ipfv1.GeoIP) *ipfv1.Countries {
	out := &ipfv1.Countries{Info: info}
	for p, country := range table.All() {
		AppendCountry(out, p, country)
	}
	return out
}

// AppendCountry adds one prefix to a table.
func AppendCountry(to *ipfv1.Countries, p netip.Prefix, country policy.Country) {
	to.Prefixes, to.Codes = AppendPrefix(to.Prefixes, p), append(to.Codes, country[:]...)
}

// ParseCountries reads a table, or a part of one, into an editor.
func ParseCountries(in *ipfv1.Countries, into *trie.Editor[policy.Country]) error {
	prefixes, err := ParsePrefixes(in.GetPrefixes())
	if err != nil {
		return err
	}
	codes := in.GetCodes()
	if len(codes) != 2*len(prefixes) {
		return errs.Invalid.Errorf("%d bytes of country codes for %d prefixes", len(codes), len(prefixes))
	}
	for i, p := range prefixes {
		if _, err := policy.ParseCountry(string(codes[2*i : 2*i+2])); err != nil {
			return err
		}
		into.Set(p, policy.Country(codes[2*i:]))
	}
	return nil
}
