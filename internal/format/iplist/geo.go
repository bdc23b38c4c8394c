package iplist

import (
	"errors"
	"maps"
	"net/netip"
	"regexp"
	"slices"
	"strings"

	"go4.org/netipx"

	"github.com/ipf-cluster/ipf/internal/policy"
)

var geoLine = regexp.MustCompile(`^\s*["']?([^\s"';]+)["']?\s+("[01]?"|'[01]?'|[01]|no|off|false)\s*;\s*(#|$|\S+\s+\S+;)`)

var denyingName = regexp.MustCompile(`(?i)bad|block|black|ban|den[yi]|spam|abus|unwanted`)

// isGeoLine reports whether a line is "ADDRESS 0;" or "ADDRESS 1;".
func isGeoLine(line string) bool {
	if !strings.Contains(line, ";") {
		return false
	}
	m := geoLine.FindStringSubmatch(line)
	return m != nil && addressLike(m[1])
}

// A geoBlock is one of nginx's tables from addresses to values. The longest prefix
// decides, and of equal ones the last.
type geoBlock struct {
	variable  string
	defaultOn bool
	allows    bool                    // its name or its use says that 1 lets a client through
	entries   map[string][]entry      // by value: "1", "0", or "" for any other
	values    map[netip.Prefix]string // that decide
}

// geoValue reads a value as "1", "0", or "" if it is neither.
func geoValue(words []string) string {
	switch word := strings.ToLower(unquote(cell(words, 1))); {
	case len(words) != 2:
	case word == "1" || word == "true" || word == "yes" || word == "on" || actionWord(word) == policy.Deny:
		return "1"
	case word == "" || noWords[word] || letsThrough(actionWord(word)):
		return "0"
	}
	return ""
}

func (r *reader) readGeo(g *geoBlock, words []string) {
	if g.values == nil {
		g.entries, g.values = map[string][]entry{}, map[netip.Prefix]string{}
	}
	name, value := strings.ToLower(unquote(words[0])), geoValue(words)
	switch e, err := parseEntry(name); {
	case name == "default" || err == nil && e.prefix.Bits() == 0:
		g.defaultOn = value != "0"
	case name == "include":
		r.note("the files that a geo block names with include are not read, nor are the exceptions in them")
	case name == "proxy" || name == "proxy_recursive" || name == "ranges" || name == "hostnames" || name == "volatile":
	case name == "delete":
		if e, err = parseEntry(unquote(cell(words, 1))); err != nil {
			r.fail("line %d deletes what cannot be read: %w", r.n, err)
		}
		for _, p := range e.prefixes() {
			delete(g.values, p)
		}
	case err != nil && value != "1":
		r.fail("line %d may be an exception to the other entries, and cannot be read: %w", r.n, err)
	case err != nil:
		r.addBroken(err)
	default:
		if g.entries[value] = append(g.entries[value], e); value == "" {
			r.addBroken(errors.New("its value is neither 0 nor 1"))
		}
		for _, p := range e.prefixes() {
			g.values[p] = value
		}
		if r.geoSize += len(e.prefixes()); r.geoSize > MaxPrefixes {
			r.fail("the list has more than the limit of %d prefixes", MaxPrefixes)
		}
	}
}

// addGeo adds the entries of the one block that lists what is asked for.
func (r *reader) addGeo(blocks []*geoBlock) {
	var chosen []*geoBlock
	var exempt bool
	directives := r.list.Entries > 0 || r.Format == "nginx"
	for _, g := range blocks {
		ones, zeros := len(g.entries["1"]), len(g.entries["0"])
		switch {
		case ones+zeros == 0:
		case r.match("geo", g.variable)|r.match("geo", "$"+g.variable) != r.wantedKeys:
			r.list.Unselected += ones + zeros
		case directives:
			r.leaveOut(ones+zeros, "the entries of geo blocks, which --format nginx-geo reads,")
		case !letsThrough(r.action) && (ones == 0 || g.defaultOn) && !g.allows:
			r.leaveOut(ones+zeros, "entries with the value 0, which means do not block, and blocks that list only those")
			exempt = true
		default:
			chosen = append(chosen, g)
		}
	}
	switch {
	case len(chosen) > 1:
		r.fail("the geo blocks %.40q and %.40q may mean different things: choose one with --select geo=NAME", chosen[0].variable, chosen[1].variable)
	case len(chosen) == 1:
		r.addGeoBlock(chosen[0])
	case exempt:
		r.fail("the file lists the addresses that nginx does not block, with the value 0: import them with --action allow or --action trust")
	}
}

// addGeoBlock adds the entries that have the value that the block lists, less those within them that have another.
func (r *reader) addGeoBlock(g *geoBlock) {
	listed, other, allows := "1", "0", g.allows
	if len(g.entries["1"]) == 0 || g.defaultOn {
		listed, other = other, listed
	}
	switch {
	case allows && listed == "0":
		r.fail("in the geo block %.40q, 0 may mean blocked or exempt: import the addresses without their values", g.variable)
	case allows && !letsThrough(r.action):
		r.fail("the geo block %.40q seems to let its addresses through: import it with --action allow or --action trust", g.variable)
	case !allows && letsThrough(r.action) && listed == "1" && len(g.entries["0"]) > 0:
		r.fail("the file has the values 0 and 1, so it is unclear which to %s: import those lines alone", r.action)
	}
	if !allows && !letsThrough(r.action) && g.variable != "" && !denyingName.MatchString(g.variable) {
		r.note("1 in the geo block %.40q is read as deny; if it marks who may come in, give --action allow", g.variable)
	}
	r.list.Format = "nginx-geo"
	r.leaveOut(len(g.entries[other]), "entries with the value "+other+", which only make exceptions to wider ones,")
	holes := slices.SortedFunc(maps.Keys(g.values), netip.Prefix.Compare)
	holes = slices.DeleteFunc(holes, func(p netip.Prefix) bool { return g.values[p] == listed })
	for _, e := range g.entries[listed] {
		rest := entry{masked: e.masked}
		for _, p := range e.prefixes() {
			if g.values[p] == listed {
				rest.parts = append(rest.parts, subtract(p, holes)...)
				delete(g.values, p)
			}
		}
		if len(rest.parts) == 0 {
			r.leaveOut(1, "entries that other lines repeat or override")
		} else if r.err == nil {
			r.add(rest, entryMeta{})
		}
	}
}

// subtract returns what is left of p without those of the sorted holes that lie within it.
func subtract(p netip.Prefix, holes []netip.Prefix) []netip.Prefix {
	var b netipx.IPSetBuilder
	b.AddPrefix(p)
	i, _ := slices.BinarySearchFunc(holes, p, netip.Prefix.Compare)
	for ; i < len(holes) && p.Contains(holes[i].Addr()); i++ {
		b.RemovePrefix(holes[i])
	}
	set, _ := b.IPSet() // the prefixes are valid
	return set.Prefixes()
}
