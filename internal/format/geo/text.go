package geo

import (
	"bufio"
	"context"
	"encoding/csv"
	"errors"
	"fmt"
	"io"
	"math/big"
	"net/netip"
	"slices"
	"strings"

	"go4.org/netipx"

	"github.com/ipf-cluster/ipf/internal/format/textfile"
	"github.com/ipf-cluster/ipf/internal/policy"
	"github.com/ipf-cluster/ipf/internal/util/errs"
	"github.com/ipf-cluster/ipf/internal/util/netaddr"
)

// A layout says which column of a CSV or TSV database has what, or -1. Without a last
// address, the first column is a prefix.
type layout struct {
	width                        int
	first, last                  int
	continent, country, asn, org int
}

// A row is the cells that a layout names.
type row struct{ country, asn, org string }

// layoutOfHeader reads the column names of MaxMind's and IPinfo's files, and plain ones.
func layoutOfHeader(cells []string) layout {
	find := func(names ...string) int {
		for _, name := range names {
			if i := slices.IndexFunc(cells, func(cell string) bool { return strings.EqualFold(strings.ReplaceAll(cell, " ", "_"), name) }); i >= 0 {
				return i
			}
		}
		return -1
	}
	l := layout{
		width: len(cells), continent: -1,
		first:   find("start_ip", "ip_start", "ip_range_start", "range_start", "ip_from", "first_ip", "first", "start", "from"),
		last:    find("end_ip", "ip_end", "ip_range_end", "range_end", "ip_to", "last_ip", "last", "end", "to"),
		country: find("country_code", "country_iso_code", "country"),
		asn:     find("asn", "autonomous_system_number", "as_number"),
		org:     find("as_name", "autonomous_system_organization", "as_description", "name"),
	}
	if l.first < 0 || l.last < 0 {
		l.first, l.last = find("network", "cidr", "prefix"), -1
	}
	return l
}

var continents = []string{"AF", "AN", "AS", "EU", "NA", "OC", "SA", "ZZ"}

// layoutOfRow recognises the files that have no header by their first row.
func layoutOfRow(cells []string) layout {
	l := layout{width: len(cells), first: 0, last: 1, continent: -1, country: -1, asn: -1, org: -1}
	at := 2 // the first column after the addresses
	switch {
	case strings.Contains(cells[0], "/"):
		l.last, at = -1, 1
	case len(cells) == 5 && strings.Contains(cells[2], "/"): // IP2Location's ASNs
		l.asn, l.org = 3, 4
		return l
	}
	rest := cells[min(at, len(cells)):]
	switch {
	case len(rest) == 0:
		l.first = -1
	case rest[0] != "" && strings.Trim(strings.TrimPrefix(rest[0], "AS"), "0123456789") == "" && rest[0] != "AS":
		if l.asn = at; len(rest) > 2 && (len(rest[1]) == 2 || rest[1] == "None" || rest[1] == "Unknown") { // iptoasn
			l.country, l.org = at+1, at+2
		} else if len(rest) > 1 {
			l.org = at + 1
		}
	case len(rest) > 1 && slices.Contains(continents, rest[0]) && len(rest[1]) == 2: // DB-IP's cities
		l.continent, l.country = at, at+1
	default:
		l.country = at
	}
	return l
}

// parse reads one line's cells.
func (l layout) parse(cells []string) (r netipx.IPRange, _ row, err error) {
	cell := func(i int) string {
		if i < 0 {
			return ""
		}
		return cells[i]
	}
	switch {
	case len(cells) != l.width:
		err = fmt.Errorf("it has %d columns, and the first line has %d", len(cells), l.width)
	case l.continent >= 0 && !slices.Contains(continents, cells[l.continent]):
		err = errors.New("it is unclear which column has the country; add a header that calls it country_code")
	case l.last < 0:
		p, _, _ := netaddr.ParsePrefix(cells[l.first])
		if r = netipx.RangeOfPrefix(p); !r.IsValid() {
			err = errors.New("its network is not a prefix")
		}
	default:
		r, err = parseRange(cells[l.first], cells[l.last])
	}
	if err != nil {
		return r, row{}, err
	}
	return r, row{cell(l.country), cell(l.asn), cell(l.org)}, nil
}

// parseRange reads two addresses, or two numbers as IP2Location writes them.
func parseRange(first, last string) (netipx.IPRange, error) {
	from, _ := netip.ParseAddr(first)
	to, _ := netip.ParseAddr(last)
	if !from.IsValid() && len(first)+len(last) < 80 {
		a, okA := new(big.Int).SetString(first, 10)
		b, okB := new(big.Int).SetString(last, 10)
		if okA && okB && a.Sign() >= 0 && a.Cmp(b) <= 0 && b.BitLen() <= 128 {
			size := 16
			if b.BitLen() <= 32 {
				size = 4
			}
			from, _ = netip.AddrFromSlice(a.FillBytes(make([]byte, size)))
			to, _ = netip.AddrFromSlice(b.FillBytes(make([]byte, size)))
		}
	}
	if from.Is4In6() && to.Is4In6() {
		from, to = from.Unmap(), to.Unmap()
	}
	if r := netipx.IPRangeFrom(from, to); r.IsValid() {
		return r, nil
	}
	return netipx.IPRange{}, errors.New("it does not start with a first and a last address, in that order")
}

// A splitter cuts lines into cells at the separator that the first line has.
type splitter struct {
	separator rune
	buffer    bufio.Reader
}

func (s *splitter) split(line string) (cells []string, err error) {
	if i := strings.IndexAny(line, "\t,;"); s.separator == 0 && i >= 0 {
		s.separator = rune(line[i])
	}
	// In a TSV file a quote within a line is part of a name.
	if cells = strings.Split(line, string(s.separator)); line[0] == '"' || s.separator != '\t' && strings.Contains(line, `"`) {
		s.buffer.Reset(strings.NewReader(line))
		r := csv.NewReader(&s.buffer)
		r.Comma, r.LazyQuotes, r.TrimLeadingSpace = s.separator, true, s.separator != '\t'
		cells, err = r.Read()
	}
	for i, cell := range cells {
		cells[i] = strings.TrimFunc(cell, textfile.IsBlank)
	}
	return cells, err
}

// A span is a range of addresses with one label.
type span[L comparable] struct {
	netipx.IPRange
	label L
	line  int32
}

// readSpans reads a CSV or TSV database. Its errors quote no line, since a feed's are
// shown to readers.
func readSpans[L comparable](ctx context.Context, r io.Reader, kind labelKind[L]) (spans []span[L], _ error) {
	var l layout
	var split splitter
	lines := bufio.NewScanner(textfile.NewReader(r))
	for n := int32(1); lines.Scan() && ctx.Err() == nil; n++ {
		line := lines.Text()
		if bare := strings.Trim(line, " \t,;\r"); bare == "" || bare[0] == '#' || l.width == 0 && strings.HasPrefix(line, "sep=") {
			continue
		}
		cells, err := split.split(line)
		if l.width == 0 && err == nil {
			if l = layoutOfHeader(cells); l.first >= 0 && kind.hasColumn(l) {
				continue
			}
			if l = layoutOfRow(cells); l.first < 0 || !kind.hasColumn(l) {
				return nil, notDatabase(fmt.Sprintf("it is text, but line %d is neither a row of addresses and %s nor a header for them", n, kind.name))
			}
		}
		s := span[L]{line: n}
		var rest row
		if err == nil {
			s.IPRange, rest, err = l.parse(cells)
		}
		if err == nil {
			s.label, err = kind.ofRow(rest)
		}
		switch {
		case err != nil && len(spans) == 0:
			return nil, notDatabase(fmt.Sprintf("it is text, but in line %d %v", n, err))
		case err != nil:
			return nil, errs.Invalid.Errorf("line %d: %v", n, err)
		case len(spans) == MaxPrefixes:
			return nil, errTooManyPrefixes
		default:
			spans = append(spans, s)
		}
	}
	if errors.Is(lines.Err(), bufio.ErrTooLong) {
		return nil, notDatabase("it is text, with a line of over 64 KiB")
	}
	if err := lines.Err(); err != nil {
		return nil, errs.Invalid.Errorf("%v", err)
	}
	return spans, ctx.Err()
}

// mergeSpans adds spans to m in order of address. Where they overlap, as iptoasn's do, the
// one that starts later wins, or else the narrower. Equal ranges must agree.
func mergeSpans[L comparable](m *merger[L], spans []span[L]) error {
	slices.SortStableFunc(spans, func(a, b span[L]) int {
		if a.From() == b.From() {
			return b.To().Compare(a.To())
		}
		return a.From().Compare(b.From())
	})
	var open []span[L]  // each inside the one before
	var next netip.Addr // the first address not yet added; invalid past a family's end
	addUpTo := func(last netip.Addr) {
		if r := netipx.IPRangeFrom(next, last); r.IsValid() && len(open) > 0 && len(*m) <= MaxPrefixes {
			for _, p := range r.Prefixes() {
				m.add(p, open[len(open)-1].label)
			}
			next = last.Next()
		}
	}
	for i, s := range spans {
		for ; len(open) > 0 && open[len(open)-1].To().Less(s.From()); open = open[:len(open)-1] {
			addUpTo(open[len(open)-1].To())
		}
		if i > 0 && spans[i-1].IPRange == s.IPRange && spans[i-1].label != s.label {
			return errs.Invalid.Errorf("lines %d and %d give different answers for %s", spans[i-1].line, s.line, s.From())
		}
		addUpTo(s.From().Prev())
		for len(open) > 0 && !s.To().Less(open[len(open)-1].To()) {
			open = open[:len(open)-1] // s hides the rest of it
		}
		next, open = s.From(), append(open, s)
	}
	for ; len(open) > 0; open = open[:len(open)-1] {
		addUpTo(open[len(open)-1].To())
	}
	return nil
}

// countryOfRow treats a code that is not a country's, such as EU, as none. UK is an
// error, since a person who wrote that meant a country.
func countryOfRow(r row) (policy.Country, error) {
	country, err := policy.ParseCountry(r.country)
	switch code := strings.ToUpper(r.country); {
	case err == nil && country != policy.NoCountry:
		return country, nil
	case code == "UK":
		return policy.Country{}, err
	case len(code) == 2 || slices.Contains([]string{"", "-", "NONE", "UNKNOWN"}, code):
		return policy.Country{}, nil
	}
	return policy.Country{}, errors.New("its country is not a two-letter code")
}
