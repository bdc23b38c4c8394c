package policy

import (
	"cmp"
	"net/netip"
	"slices"
	"strconv"
	"strings"

	"github.com/ipf-cluster/ipf/internal/util/errs"
	"github.com/ipf-cluster/ipf/internal/util/netaddr"
	"github.com/ipf-cluster/ipf/internal/util/parse"
)

// A Set names addresses that can change: an autonomous system, a list or a host name.
// At most one field is set. A rule can be for the first two, and a list can hold the
// first and the last.
type Set struct {
	ASN  ASN
	List string
	// Host is a DNS name. After it, "/64" widens each IPv6 address to that prefix.
	Host string
}

func (s Set) String() string {
	if s.List != "" {
		return "@" + s.List
	}
	return cmp.Or(s.Host, s.ASN.String())
}

// Compare orders lists first, then hosts, then autonomous systems.
func (s Set) Compare(other Set) int {
	return cmp.Or(cmp.Compare(s.ASN, other.ASN), strings.Compare(s.Host, other.Host), strings.Compare(s.List, other.List))
}

// NamesSet reports whether text is meant as a [Set], valid or not, rather than as addresses.
func NamesSet(text string) bool {
	text = strings.TrimSpace(text)
	return strings.HasPrefix(text, "@") || looksLikeASN(text) || looksLikeHost(text)
}

// looksLikeHost wants a dot, so that a list's name without its "@" is no host. Nor is a
// mistyped address, such as 192.0.2.xx.
func looksLikeHost(text string) bool {
	name, _, _ := strings.Cut(text, "/")
	name = strings.TrimSuffix(name, ".")
	dot := strings.LastIndexByte(name, '.')
	isLetter := func(r rune) bool { return 'a' <= r|0x20 && r|0x20 <= 'z' }
	likeAddress := dot > 0 && strings.Count(name, ".") > 1 && strings.Trim(name[:dot], "0123456789.xX") == ""
	return dot > 0 && len(name)-dot > 2 && isLetter(rune(name[dot+1])) && !strings.ContainsFunc(name, parse.NotNameRune) && !likeAddress
}

// ParseSet reads "@LIST", "AS64500" or a host name.
func ParseSet(text string) (s Set, err error) {
	switch text = strings.TrimSpace(text); {
	case strings.HasPrefix(text, "@"):
		s.List, err = ParseListName(text)
	case looksLikeHost(text):
		s.Host, err = parseHostMember(text)
	default:
		s.ASN, err = ParseASN(text)
	}
	return s, err
}

// ParseListName reads a list's name, with or without its "@".
func ParseListName(text string) (string, error) {
	return parse.Name("list name", strings.TrimPrefix(text, "@"))
}

// widestHostPrefix is the most that a provider gives one customer.
const widestHostPrefix = 48

func parseHostMember(text string) (string, error) {
	name, length, widened := strings.Cut(text, "/")
	name, err := netaddr.ParseHost(name)
	if err != nil || !widened {
		return name, err
	}
	bits, err := strconv.Atoi(length)
	if err != nil || bits < widestHostPrefix || bits > 128 {
		return "", errs.BadValue("host", text, "the length after the slash is for its IPv6 addresses, and must be from 48 to 128")
	}
	return name + "/" + strconv.Itoa(bits), nil
}

// HostName returns the name to look up for s.Host.
func (s Set) HostName() string {
	name, _, _ := strings.Cut(s.Host, "/")
	return name
}

// hostPrefix returns what one of s.Host's addresses stands for.
func (s Set) hostPrefix(addr netip.Addr) netip.Prefix {
	bits := addr.BitLen()
	if _, length, widened := strings.Cut(s.Host, "/"); widened && addr.Is6() {
		bits, _ = strconv.Atoi(length) // parseHostMember has checked it
	}
	return netip.PrefixFrom(addr, bits).Masked()
}

// CheckForRule refuses a set that no rule can be for.
func (s Set) CheckForRule() error {
	if s.Host != "" {
		return errs.BadValue("prefix", s.Host, `not an IP address; to use a host name, put it in a list ("ipfctl list create NAME HOST") and give the rule @NAME`)
	}
	return nil
}

// CheckForList refuses a set that no list can hold.
func (s Set) CheckForList() error {
	if s.List != "" {
		return errs.BadValue("member", s.String(), "a list cannot hold another list")
	}
	return nil
}

// Entries are what some rules are for, or some of a list's members.
type Entries struct {
	Prefixes []netip.Prefix
	Sets     []Set
}

// Add reads a prefix as [ParseRulePrefix] does, or a set that must pass check.
func (e *Entries) Add(text string, check func(Set) error) (masked bool, err error) {
	if NamesSet(text) {
		set, err := ParseSet(text)
		if err = cmp.Or(err, check(set)); err == nil {
			e.Sets = append(e.Sets, set)
		}
		return false, err
	}
	p, masked, err := ParseRulePrefix(text)
	if err == nil {
		e.Prefixes = append(e.Prefixes, p)
	}
	return masked, err
}

// Len counts the entries.
func (e Entries) Len() int { return len(e.Prefixes) + len(e.Sets) }

// Sort puts the entries in order, and drops repeats.
func (e *Entries) Sort() {
	slices.SortFunc(e.Prefixes, netip.Prefix.Compare)
	slices.SortFunc(e.Sets, Set.Compare)
	e.Prefixes, e.Sets = slices.Compact(e.Prefixes), slices.Compact(e.Sets)
}

// Strings returns the entries as text, the prefixes first.
func (e Entries) Strings() (texts []string) {
	for _, p := range e.Prefixes {
		texts = append(texts, p.String())
	}
	for _, s := range e.Sets {
		texts = append(texts, s.String())
	}
	return texts
}

// minus returns the entries that are not in other, which is sorted.
func (e Entries) minus(other Entries) Entries {
	prefixes := slices.DeleteFunc(slices.Clone(e.Prefixes), func(p netip.Prefix) bool {
		_, found := slices.BinarySearchFunc(other.Prefixes, p, netip.Prefix.Compare)
		return found
	})
	return Entries{prefixes, setsMinus(e.Sets, other.Sets)}
}

// setsMinus returns the sets of a that are not in b, which is sorted.
func setsMinus(a, b []Set) []Set {
	return slices.DeleteFunc(slices.Clone(a), func(s Set) bool { return hasSet(b, s) })
}

func hasSet(sorted []Set, s Set) bool {
	_, found := slices.BinarySearchFunc(sorted, s, Set.Compare)
	return found
}
