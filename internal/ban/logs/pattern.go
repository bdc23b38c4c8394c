package logs

import (
	"cmp"
	"net/netip"
	"regexp"
	"regexp/syntax"
	"slices"
	"strings"
	"time"

	"github.com/ipf-cluster/ipf/internal/util/errs"
)

const (
	// addressShape matches what looks like an address, with any brackets, zone and port.
	addressShape = `\[?(?:\d+(?:\.\d+){3}|[[:xdigit:]]*:[[:xdigit:]]*:[[:xdigit:]:.]*(?:%[\w.-]+)?)\]?(?::\d+)?`
	// maxRematches is how often a line is searched for another client before it is ambiguous.
	maxRematches = 8
)

// addressGroups are the names of the group with the address, the best first.
var addressGroups = []string{"ip", "addr", "address", "client", "host"}

// A pattern is an operator's regexp for failures.
type pattern struct {
	re    *regexp.Regexp
	rival *regexp.Regexp // re with addressShape in its group, so that it passes over a masked address
	group string
}

func compilePattern(text string) (*pattern, error) {
	re, err := regexp.Compile(text)
	if err != nil {
		return nil, errs.BadValue("pattern", text, strings.TrimPrefix(err.Error(), "error parsing regexp: "))
	}
	group := addressGroup(re.SubexpNames())
	if group == "" {
		return nil, errs.BadValue("pattern", text, `it needs a group named ip for the address, as in: login failed from (?P<ip>\S+)$`)
	}
	tree, _ := syntax.Parse(text, syntax.Perl)
	shape, _ := syntax.Parse(addressShape, syntax.Perl)
	replaceGroup(tree, group, shape)
	rival, err := regexp.Compile(tree.String())
	if err != nil {
		return nil, errs.BadValue("pattern", text, "it is too complex")
	}
	return &pattern{re: re, rival: rival, group: group}, nil
}

// addressGroup returns the name of the group with the address, or "".
func addressGroup(names []string) string {
	names = slices.DeleteFunc(slices.Clone(names), func(name string) bool { return name == "" || name == "time" })
	for _, want := range addressGroups {
		if i := slices.IndexFunc(names, func(name string) bool { return strings.EqualFold(name, want) }); i >= 0 {
			return names[i]
		}
	}
	if names = slices.Compact(names); len(names) == 1 {
		return names[0]
	}
	return ""
}

func replaceGroup(tree *syntax.Regexp, name string, with *syntax.Regexp) {
	if tree.Op == syntax.OpCapture && tree.Name == name {
		tree.Sub[0] = with
	}
	for _, sub := range tree.Sub {
		replaceGroup(sub, name, with)
	}
}

// span returns where a named group matched, or 0, 0. Alternatives may each have a group of that name.
func span(re *regexp.Regexp, match []int, name string) (start, end int) {
	for i, n := range re.SubexpNames() {
		if n == name && match[2*i] >= 0 {
			return match[2*i], match[2*i+1]
		}
	}
	return 0, 0
}

func (p *pattern) parse(line string, now time.Time) (Event, Result) {
	match := p.re.FindStringSubmatchIndex(line)
	if match == nil {
		return Event{}, Ignored
	}
	start, end := span(p.re, match, p.group)
	client := parseAddr(line[start:end])
	if !client.IsValid() {
		return Event{}, Unknown
	}
	// A greedy ".*" before the group leaves it only 2.0.2.1 of 192.0.2.1.
	partial := isNumber(line[max(start-1, 0):start]) || countDigits(line[end:]) > 0
	if partial || p.matchesAnother(line, start, end, client) {
		return Event{}, Ambiguous
	}
	start, end = span(p.re, match, "time")
	at := parseTime(strings.TrimPrefix(line[start:cmp.Or(end, len(line))], "["), now)
	if at.IsZero() && end > 0 {
		return Event{}, Unknown
	}
	return Event{Time: at, Clients: []netip.Addr{client}, Failures: 1}, Found
}

// matchesAnother reports whether the pattern finds another client once line[start:end] is masked.
func (p *pattern) matchesAnother(line string, start, end int, client netip.Addr) bool {
	for range maxRematches {
		line = line[:start] + strings.Repeat("x", end-start) + line[end:]
		match := p.rival.FindStringSubmatchIndex(line)
		if match == nil {
			return false
		}
		start, end = span(p.rival, match, p.group)
		if end == 0 { // the group is optional
			return false
		}
		if other := parseAddr(line[start:end]); other.IsValid() && other != client {
			return true
		}
	}
	return true
}
