package policy

import (
	"bytes"
	"math"
	"net/netip"
	"slices"
	"strings"

	"github.com/ipf-cluster/ipf/internal/trie"
	"github.com/ipf-cluster/ipf/internal/util/errs"
)

// A Country is an ISO 3166-1 code in capitals. The zero value means that no country
// table is loaded.
type Country [2]byte

// NoCountry is the country of an address that is not in the table, such as a private one.
var NoCountry = Country{'Z', 'Z'}

func (c Country) String() string {
	if c == (Country{}) {
		return ""
	}
	return string(c[:])
}

// countryCodes are the assigned codes, plus ZZ and XK, which databases use for Kosovo.
var countryCodes = strings.Fields(`
	AD AE AF AG AI AL AM AO AQ AR AS AT AU AW AX AZ BA BB BD BE BF BG BH BI BJ BL BM BN BO BQ BR BS BT BV BW BY
	BZ CA CC CD CF CG CH CI CK CL CM CN CO CR CU CV CW CX CY CZ DE DJ DK DM DO DZ EC EE EG EH ER ES ET FI FJ FK
	FM FO FR GA GB GD GE GF GG GH GI GL GM GN GP GQ GR GS GT GU GW GY HK HM HN HR HT HU ID IE IL IM IN IO IQ IR
	IS IT JE JM JO JP KE KG KH KI KM KN KP KR KW KY KZ LA LB LC LI LK LR LS LT LU LV LY MA MC MD ME MF MG MH MK
	ML MM MN MO MP MQ MR MS MT MU MV MW MX MY MZ NA NC NE NF NG NI NL NO NP NR NU NZ OM PA PE PF PG PH PK PL PM
	PN PR PS PT PW PY QA RE RO RS RU RW SA SB SC SD SE SG SH SI SJ SK SL SM SN SO SR SS ST SV SX SY SZ TC TD TF
	TG TH TJ TK TL TM TN TO TR TT TV TW TZ UA UG UM US UY UZ VA VC VE VG VI VN VU WF WS XK YE YT ZA ZM ZW ZZ`)

// countryHints explain codes that people often try and that are not valid.
var countryHints = map[string]string{
	"UK": "the United Kingdom is GB",
	"EL": "Greece is GR",
	"EN": "England is part of GB",
	"EU": "the European Union is no country; list its members",
}

// ParseCountry reads a country's code, in any letter case.
func ParseCountry(text string) (Country, error) {
	code := strings.ToUpper(strings.TrimSpace(text))
	if _, known := slices.BinarySearch(countryCodes, code); known {
		return Country([]byte(code)), nil
	}
	if hint, ok := countryHints[code]; ok {
		return Country{}, errs.BadValue("country", text, hint)
	}
	return Country{}, errs.BadValue("country", text, "want a two-letter ISO 3166 code such as DE, or ZZ for no country")
}

// Country looks up an address's country. It is zero if there is no table.
func (s *State) Country(addr netip.Addr) Country {
	if c, ok := s.countries.Lookup(addr); ok || s.countries.Len() == 0 {
		return c
	}
	return NoCountry
}

// RuleCountry is the country of a rule's first address. It is zero in a rule for a set.
func (s *State) RuleCountry(r *Rule) Country {
	if !r.Prefix.IsValid() {
		return Country{}
	}
	return s.Country(r.Prefix.Addr())
}

// Countries returns the country table, which may be empty.
func (s *State) Countries() trie.Table[Country] { return s.countries }

// SetCountries replaces the country table. An empty one is refused: every country list
// would then deny everyone or no one.
func (e *Editor) SetCountries(table trie.Table[Country]) error {
	if table.Len() == 0 {
		return errs.Invalid.Errorf("the database holds no countries")
	}
	e.next.countries = table
	return nil
}

// HasCountries reports whether p has a country list.
func (p *Policy) HasCountries() bool { return len(p.BlockCountries)+len(p.AllowCountries) > 0 }

// AllowsCountry reports whether p's country list, if any, allows a country.
func (p *Policy) AllowsCountry(c Country) bool {
	if len(p.AllowCountries) > 0 {
		return slices.Contains(p.AllowCountries, c)
	}
	return !slices.Contains(p.BlockCountries, c)
}

// parseCountries reads a list of any length, and sorts it.
func parseCountries(text string) ([]Country, error) {
	list, err := parseList("countries", splitList(text), math.MaxInt, ParseCountry)
	slices.SortFunc(list, func(a, b Country) int { return bytes.Compare(a[:], b[:]) })
	return list, err
}
