package sitefile

import (
	"fmt"
	"slices"
	"strings"

	"github.com/ipf-cluster/ipf/internal/policy"
	"github.com/ipf-cluster/ipf/internal/util/netaddr"
)

// privateRanges is what Caddy means by private_ranges.
const privateRanges = "10.0.0.0/8 172.16.0.0/12 192.168.0.0/16 127.0.0.0/8 fd00::/8 ::1"

// maxAdvised is the most prefixes or paths of a matcher that advice repeats.
const maxAdvised = 32

// A matcher is what one of Caddy's named matchers asks of a request.
type matcher struct {
	prefixes, paths []string
	outside         bool // the client must be in none of the prefixes
	hosts           bool
	other           bool // it asks for something else too, which advice must not leave out
}

// matcherAdvice says what to write in place of the named matcher that s defines.
func matcherAdvice(s *statement, siblings []statement) string {
	var m matcher
	m.read(s.args(), s.block, false)
	switch {
	case m.other, len(m.prefixes)+len(m.paths) > maxAdvised:
	case m.hosts:
		return "give each host a site of its own"
	case len(m.prefixes) > 0:
		filter := m.filter(useOf(s.name(), siblings))
		if filter == "" {
			break
		}
		if len(m.paths) > 0 {
			return fmt.Sprintf("in a handle for each of %s, write: %s", strings.Join(m.paths, " "), filter)
		}
		return "in place of it and its use, write: " + filter
	case len(m.paths) > 0:
		return `write "handle PATTERN { ... }" for each of ` + strings.Join(m.paths, " ")
	}
	return `ipf tells requests apart only by host, by path ("handle PATTERN { ... }") and by address ("ip_filter { ... }")`
}

// read adds the conditions of one line, and those of its block.
func (m *matcher) read(words []token, block []statement, negated bool) {
	if len(words) > 0 && words[0].text == "not" {
		m.other = m.other || len(block) > 1 // "not both" is no list of conditions
		words, negated = words[1:], !negated
	}
	if len(words) == 0 {
		for _, s := range block {
			m.read(s.words, s.block, negated)
		}
		return
	}
	switch kind := words[0].text; {
	case kind == "remote_ip" || kind == "client_ip":
		m.other = m.other || len(m.prefixes) > 0 && negated != m.outside
		m.outside = negated
		for _, t := range words[1:] {
			_, _, err := netaddr.ParsePrefix(t.text)
			m.other = m.other || err != nil && t.text != "private_ranges"
			m.prefixes = append(m.prefixes, strings.Replace(t.text, "private_ranges", privateRanges, 1))
		}
	case kind == "path" && !negated:
		for _, t := range words[1:] {
			pattern, err := policy.ParsePattern(t.text)
			m.other, m.paths = m.other || err != nil, append(m.paths, pattern)
		}
	case kind == "host" && !negated:
		m.hosts = true
	default:
		m.other = true
	}
}

// filter returns the directives that do what a use of m does, or "" if that is not certain.
func (m *matcher) filter(u use) string {
	prefixes := strings.Join(m.prefixes, " ")
	switch {
	case u == refuses && !m.outside:
		return "ip_filter { deny " + prefixes + " }"
	case u == refuses, u == serves && !m.outside, u == unused:
		return "ip_filter { allow " + prefixes + " } default deny"
	case u == asksPassword && m.outside:
		return "ip_filter { allow " + prefixes + " } basic_auth { USER HASH } satisfy any"
	}
	return ""
}

// A use is what is done with the requests that a matcher matches.
type use int

const (
	unused use = iota
	refuses
	serves
	asksPassword
	unclear
)

// useOf returns the use that all the statements which name a matcher make of it.
func useOf(name string, siblings []statement) (found use) {
	othersServed := false
	for _, s := range siblings {
		if mentions(s.block, name) {
			return unclear // it holds only within that block
		}
		if len(s.words) < 2 || s.words[1].text != name {
			othersServed = othersServed || mentions([]statement{s}, "reverse_proxy") || mentions([]statement{s}, "file_server")
			continue
		}
		if s.name() == "handle" && len(s.block) == 1 {
			s = s.block[0]
		}
		u := unclear
		switch s.name() {
		case "respond", "abort", "error":
			u = refuses
		case "reverse_proxy":
			u = serves
		case "basic_auth", "basicauth":
			u = asksPassword
		}
		if found != unused && found != u {
			return unclear
		}
		found = u
	}
	if found == serves && othersServed { // an allowlist would shut those clients out
		return unclear
	}
	return found
}

// mentions reports whether a word stands anywhere in some statements.
func mentions(statements []statement, word string) bool {
	return slices.ContainsFunc(statements, func(s statement) bool {
		return slices.ContainsFunc(s.words, func(t token) bool { return t.text == word }) || mentions(s.block, word)
	})
}
