package iplist

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"

	"go4.org/netipx"

	"github.com/ipf-cluster/ipf/internal/policy"
	"github.com/ipf-cluster/ipf/internal/util/errs"
	"github.com/ipf-cluster/ipf/internal/util/netaddr"
)

// An entry is a prefix, the parts of a range, an autonomous system or a named list.
type entry struct {
	prefix netip.Prefix
	parts  []netip.Prefix
	list   string
	asn    uint32
	masked bool // host bits were cleared
}

func (e entry) prefixes() []netip.Prefix {
	if e.prefix.IsValid() {
		return []netip.Prefix{e.prefix}
	}
	return e.parts
}

var (
	errNoAddress   = errors.New("not an address, prefix or range")
	errWholeFamily = errors.New("it covers every address; if that is meant, write 0.0.0.0/0 or ::/0")
	errMask        = errors.New("the netmask is not a run of ones followed by zeros")
	errSeveral     = errors.New("it has several addresses that are not clearly a range; write one entry a line, or FIRST-LAST")
)

// dashes are what joins the ends of a range, before and after a word processor.
const dashes = "-–—"

// ParseEntry reads an address, a prefix or a range in any spelling that a list may
// use. masked reports whether host bits were cleared.
func ParseEntry(text string) (prefixes []netip.Prefix, masked bool, err error) {
	p, masked, ruleErr := policy.ParseRulePrefix(text)
	if ruleErr == nil {
		return []netip.Prefix{p}, masked, nil
	}
	first, rest := leadingEntry(strings.FieldsFunc(text, isBlank))
	if len(rest) == 1 && isNetmask(first, rest[0]) {
		first, rest = first+"/"+rest[0], nil
	}
	switch e, err := parseEntry(first); {
	case len(rest) > 0:
	case err == nil && e.prefix.Bits() != 0:
		return e.prefixes(), e.masked, nil
	case errors.Is(err, errMask), err != nil && addressLike(first) && strings.ContainsAny(first, "*"+dashes) && !strings.Contains(first, "/"):
		return nil, false, errs.BadValue("prefix", text, err.Error())
	}
	return nil, false, ruleErr
}

// parseEntry reads an address, a prefix or a range.
func parseEntry(s string) (entry, error) {
	// Most entries are of these two kinds.
	if !strings.Contains(s, "/") {
		if addr, err := netip.ParseAddr(s); err == nil && addr.Is4() {
			return entry{prefix: netip.PrefixFrom(addr, 32)}, nil
		}
	} else if p, err := netip.ParsePrefix(s); err == nil && p.Bits() > 0 && !p.Addr().Is4In6() {
		return entry{prefix: p.Masked(), masked: p != p.Masked()}, nil
	}
	s = refang(s)
	if i := strings.IndexAny(s, dashes); i > 0 && !strings.Contains(s[:i], "%") {
		return parseRange(trim(s[:i]), trim(strings.TrimLeft(s[i:], dashes)))
	}
	if host, length, ok := strings.Cut(s, "/"); ok {
		return parsePrefix(trim(host), trim(length))
	}
	if strings.HasSuffix(s, ".*") {
		return parseWildcard(s)
	}
	if i := strings.LastIndexByte(s, ':'); i > 0 && (s[i-1] == ']' || strings.IndexByte(s, ':') == i) {
		if _, err := strconv.ParseUint(s[i+1:], 10, 16); err == nil {
			s = s[:i] // without the port
		}
	}
	addr, err := parseAddr(s)
	return entry{prefix: netaddr.HostPrefix(addr)}, err
}

var defanged = strings.NewReplacer("[.]", ".", "(.)", ".", "{.}", ".", "[dot]", ".", "(dot)", ".", "[DOT]", ".", "[:]", ":", "[/]", "/")

// refang restores an address that a report has made unclickable.
func refang(s string) string {
	if strings.ContainsAny(s, "[({") {
		return defanged.Replace(s)
	}
	return s
}

// parseAddr returns an address in its canonical form. IPv4's numbers are all padded or none.
func parseAddr(s string) (netip.Addr, error) {
	if s = refang(s); len(s) > 2 && s[0] == '[' && s[len(s)-1] == ']' {
		s = s[1 : len(s)-1]
	}
	if strings.Count(s, ":") >= 2 {
		if addr, err := netaddr.ParseAddr(s); err == nil {
			return addr, nil
		}
		return netip.Addr{}, errors.New("not a valid IPv6 address")
	}
	b := make([]byte, 0, 4)
	for text := range strings.SplitSeq(s, ".") {
		switch {
		case !isDigits(text) || strings.Count(s, ".") != 3:
			return netip.Addr{}, errNoAddress
		case number(text) > 255 || len(text) > 3:
			return netip.Addr{}, errors.New("each number of an IPv4 address is at most 255, in at most three digits")
		case len(text) > 1 && text[0] == '0' && len(s) != len("010.001.002.003"):
			return netip.Addr{}, errors.New("a leading zero is ambiguous, since some programs read it as octal; remove it, or pad all four numbers to three digits")
		}
		b = append(b, byte(number(text)))
	}
	return netip.AddrFrom4([4]byte(b)), nil
}

// parsePrefix reads an address with a length or a netmask.
func parsePrefix(host, length string) (entry, error) {
	addr, err := parseAddr(host)
	if err != nil {
		return entry{}, err
	}
	n, mapped := number(length), addr.Is4() && strings.Contains(host, ":")
	switch mask, err := parseAddr(length); {
	case mapped && (n < 97 || n > 128):
		return entry{}, errors.New("an IPv4-mapped prefix needs a length from 97 to 128; write it as IPv4 instead")
	case mapped:
		n -= 96
	case err == nil && addr.Is4() && mask.Is4():
		var size int
		if n, size = net.IPMask(mask.AsSlice()).Size(); size == 0 {
			return entry{}, errMask
		}
	case !isDigits(length) || n > addr.BitLen() || len(length) > 1 && length[0] == '0':
		return entry{}, fmt.Errorf("the length must be a number from 0 to %d, with no leading zero", addr.BitLen())
	}
	if n == 0 && !addr.IsUnspecified() {
		return entry{}, errWholeFamily
	}
	p := netip.PrefixFrom(addr, n)
	return entry{prefix: p.Masked(), masked: p != p.Masked()}, nil
}

// parseWildcard reads 10.1.*.* and 10.1.*.
func parseWildcard(s string) (entry, error) {
	fixed := strings.TrimRight(s, ".*")
	n, zero := strings.Count(fixed, ".")+1, ".0"
	switch {
	case strings.Count(s, ".") > 3 || strings.Contains(s, ".."):
		return entry{}, errNoAddress
	case fixed == "":
		return entry{}, errWholeFamily
	case strings.Contains(fixed, "*") || s[len(fixed)] == '*':
		return entry{}, errors.New("a * may only stand for the last numbers of an address")
	case len(fixed) == 4*n-1 && n > 1:
		zero = ".000"
	}
	return parsePrefix(fixed+strings.Repeat(zero, 4-n), strconv.Itoa(8*n))
}

var mappedRange = netipx.RangeOfPrefix(netip.MustParsePrefix("::ffff:0:0/96"))

func parseRange(from, to string) (entry, error) {
	first, err := parseAddr(from)
	switch last, endErr := parseAddr(to); {
	case err != nil:
		return entry{}, err
	case endErr != nil:
		return entry{}, fmt.Errorf("the end of the range: %w", endErr)
	case first.Is4() != last.Is4():
		return entry{}, errors.New("the range has an IPv4 and an IPv6 end")
	case last.Less(first):
		return entry{}, errors.New("the range ends before it starts")
	case first.IsUnspecified() && !last.Next().IsValid():
		return entry{}, errWholeFamily
	case netipx.IPRangeFrom(first, last).Overlaps(mappedRange):
		return entry{}, errors.New("the range spans the IPv4-mapped addresses, which would be all of IPv4; write it as prefixes")
	default:
		return entry{parts: netipx.IPRangeFrom(first, last).Prefixes()}, nil
	}
}

// parseEntryOrASN also reads AS64500.
func parseEntryOrASN(s string) (entry, error) {
	if !isASN(s) {
		return parseEntry(s)
	}
	n, err := strconv.ParseUint(s[2:], 10, 32)
	if err != nil || n == 0 {
		return entry{}, errors.New("the number of an autonomous system is from 1 to 4294967295")
	}
	return entry{asn: uint32(n)}, nil
}

func isASN(s string) bool { return len(s) > 2 && strings.EqualFold(s[:2], "AS") && isDigits(s[2:]) }

// isNetmask reports whether the second of two addresses is the first one's netmask.
func isNetmask(first, second string) bool {
	addr, err := parseAddr(first)
	return err == nil && addr.Is4() && addr.As4()[0] < 224 && strings.HasPrefix(second, "255.")
}

// likeRange reports whether two addresses could be the ends of a range, as a client's and
// a server's hardly could. It is unsure unless they span whole /24s: they may be two hosts.
func likeRange(first, last string) (like, unsure bool) {
	from, err1 := parseAddr(first)
	to, err2 := parseAddr(last)
	if err1 != nil || err2 != nil || from.Is4() != to.Is4() || to.Less(from) {
		return false, false
	}
	a, b := from.As16(), to.As16()
	like = a[15] <= 1 && b[15] >= 254 || [15]byte(a[:]) == [15]byte(b[:])
	return like, like && (a[15] != 0 || b[15] != 255)
}

// joinPair spells two addresses that nothing explains as one entry.
func (c *collector) joinPair(first, second string) (text string, unsure bool, err error) {
	like, unsure := likeRange(first, second)
	if isNetmask(first, second) {
		return first + "/" + second, false, nil
	} else if !like {
		err = errSeveral
	}
	c.notePair(unsure)
	return first + "-" + second, unsure, err
}

func (c *collector) notePair(unsure bool) {
	if unsure {
		c.note("two addresses side by side are read as the ends of a range")
	}
}

// addressLike reports whether s has the shape of an entry, valid or broken.
// Dates, times of day and most version numbers do not.
func addressLike(s string) bool {
	if len(s) < 2 || len(s) > 128 {
		return false
	}
	if s = refang(s); strings.Contains(s, "::") || strings.Count(s, ":") >= 6 {
		host, _, _ := strings.Cut(s, "%")
		return strings.Trim(host, "0123456789abcdefABCDEF:./[] "+dashes) == ""
	}
	return (strings.Count(s, ".") >= 3 || strings.HasSuffix(s, ".*")) && strings.Trim(s, "0123456789.*/: "+dashes) == "" && strings.Trim(s, ".") != ""
}

// hasAddress reports whether any word of a line is like an entry.
func hasAddress(line string) bool {
	_, _, p2p := cutP2P(line)
	return p2p || slices.ContainsFunc(splitWords(refang(line)), addressLike)
}

func splitWords(line string) []string {
	return strings.FieldsFunc(line, func(r rune) bool { return strings.ContainsRune(`,;|#"'{}`, r) || isBlank(r) })
}

func isDigits(s string) bool  { return s != "" && strings.Trim(s, "0123456789") == "" }
func isNumeric(s string) bool { return s != "" && strings.Trim(s, "0123456789.") == "" }
func unquote(s string) string { return strings.Trim(s, `"'`) }

// trim takes off spaces, and the invisible marks that come along in a paste.
func trim(s string) string { return strings.TrimFunc(s, isBlank) }

func isBlank(r rune) bool {
	if r < utf8.RuneSelf {
		return r == ' ' || r == '\t' || r == '\n' || r == '\r' || r == '\f' || r == '\x1a'
	}
	return unicode.IsSpace(r) || unicode.Is(unicode.Cf, r)
}
