package iplist

import (
	"errors"
	"math/bits"
	"net/netip"
	"regexp"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"

	"go4.org/netipx"

	"github.com/ipf-cluster/ipf/internal/policy"
	"github.com/ipf-cluster/ipf/internal/util/errs"
	"github.com/ipf-cluster/ipf/internal/util/netaddr"
)

// An entry is a prefix, or else a range.
type entry struct {
	prefix netip.Prefix
	span   netipx.IPRange
	masked bool // host bits were cleared
	bare   bool // written as an address alone
}

var (
	errNoAddress   = errors.New("not an address, prefix or range")
	errLeadingZero = errors.New("a leading zero is ambiguous, since some programs read it as octal; remove it, or pad all four numbers to three digits")
	errWholeFamily = errors.New("it covers every address; if that is meant, write 0.0.0.0/0 or ::/0")
	errMask        = errors.New("the netmask is not a run of ones followed by zeros")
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
	fields := strings.FieldsFunc(refang(text), isBlank)
	if len(fields) == 0 {
		return nil, false, ruleErr
	}
	e, rest, err := leadingEntry(fields)
	switch {
	case err == nil && len(rest) == 0 && (e.prefix.Bits() != 0 || strings.HasSuffix(trim(text), "/0")):
		return e.prefixes(), e.masked, nil
	case err == nil && len(rest) == 0:
		err = errWholeFamily
	case err == nil || errors.Is(err, errNoAddress) || !otherSpelling.MatchString(text):
		return nil, false, ruleErr
	}
	return nil, false, errs.BadValue("prefix", text, err.Error())
}

// otherSpelling matches the start of a range, netmask, wildcard or defanged address.
var otherSpelling = regexp.MustCompile(`^\s*[\da-fA-F*]*([.:][\da-fA-F.:]*)?(\*|\[[.:]\]|[.:][\da-fA-F]*(\s*[-–—]\s*|\s+|/)[\da-fA-F]*[.:])`)

// refang restores an address that a report has made unclickable.
func refang(s string) string {
	if !strings.ContainsAny(s, "[({") {
		return s
	}
	return defanged.Replace(s)
}

var defanged = strings.NewReplacer("[.]", ".", "(.)", ".", "{.}", ".", "[dot]", ".", "(dot)", ".", "[DOT]", ".", "[:]", ":", "[/]", "/")

func (e entry) prefixes() []netip.Prefix {
	if e.prefix.IsValid() {
		return []netip.Prefix{e.prefix}
	}
	return e.span.Prefixes()
}

// parseEntry reads an address, a prefix or a range.
func parseEntry(s string) (entry, error) {
	// Most entries are of these two kinds.
	if !strings.Contains(s, "/") {
		if addr, err := parseIPv4(s); err == nil {
			return entry{prefix: netip.PrefixFrom(addr, 32), bare: true}, nil
		}
	} else if p, err := netip.ParsePrefix(s); err == nil && p.Bits() > 0 && !p.Addr().Is4In6() {
		return entry{prefix: p.Masked(), masked: p != p.Masked()}, nil
	}
	if i := strings.IndexAny(s, dashes); i > 0 && !strings.Contains(s[:i], "%") {
		first, err := parseAddr(trim(s[:i]))
		if err != nil {
			return entry{}, err
		}
		last, err := parseAddr(trim(strings.TrimLeft(s[i:], dashes)))
		if err != nil {
			return entry{}, errors.New("the end of the range: " + err.Error())
		}
		return rangeEntry(first, last)
	}
	if host, length, ok := strings.Cut(s, "/"); ok {
		return parsePrefix(trim(host), trim(length))
	}
	if strings.HasSuffix(s, ".*") {
		return parseWildcard(s)
	}
	addr, err := parseAddr(withoutPort(s))
	return entry{prefix: netip.PrefixFrom(addr, addr.BitLen()), bare: true}, err
}

// withoutPort takes the port off 192.0.2.1:80 and [2001:db8::1]:80.
func withoutPort(s string) string {
	i := strings.LastIndexByte(s, ':')
	if i > 0 && (s[i-1] == ']' || strings.IndexByte(s, ':') == i) {
		if _, err := strconv.ParseUint(s[i+1:], 10, 16); err == nil {
			return s[:i]
		}
	}
	return s
}

// parseAddr returns an address in its canonical form.
func parseAddr(s string) (netip.Addr, error) {
	if len(s) > 2 && s[0] == '[' && s[len(s)-1] == ']' {
		s = s[1 : len(s)-1]
	}
	if strings.Count(s, ":") < 2 {
		return parseIPv4(s)
	}
	addr, err := netaddr.ParseAddr(s)
	if err != nil {
		return addr, errors.New("not a valid IPv6 address")
	}
	return addr, nil
}

// parseIPv4 reads four decimal numbers, which are all padded or none.
func parseIPv4(s string) (netip.Addr, error) {
	var b [4]byte
	var field, value, digits int
	var zero, large bool
	for i := 0; i <= len(s); i++ {
		if i < len(s) && isDigit(s[i]) && digits < 4 {
			zero = zero || digits == 1 && value == 0
			value, digits = 10*value+int(s[i]-'0'), digits+1
			continue
		}
		if i < len(s) && s[i] != '.' || digits == 0 || field == 4 {
			return netip.Addr{}, errNoAddress
		}
		large = large || value > 255 || digits > 3
		b[field] = byte(value)
		field, value, digits = field+1, 0, 0
	}
	switch {
	case field < 4:
		return netip.Addr{}, errNoAddress
	case large:
		return netip.Addr{}, errors.New("each number of an IPv4 address is at most 255, in at most three digits")
	case zero && len(s) != len("010.001.002.003"):
		return netip.Addr{}, errLeadingZero
	}
	return netip.AddrFrom4(b), nil
}

// parsePrefix reads an address with a length or a netmask.
func parsePrefix(host, length string) (entry, error) {
	addr, err := parseAddr(host)
	if err != nil {
		return entry{}, err
	}
	if addr.Is4() && strings.Contains(host, ":") {
		p, masked, err := netaddr.ParsePrefix(host + "/" + length)
		if err != nil {
			return entry{}, errors.New("an IPv4-mapped prefix needs a length from 97 to 128; write it as IPv4 instead")
		}
		if p.Bits() == 0 {
			return entry{}, errWholeFamily
		}
		return entry{prefix: p, masked: masked}, nil
	}
	return prefixEntry(addr, length)
}

func prefixEntry(addr netip.Addr, length string) (entry, error) {
	n, err := parseLength(addr, length)
	if err != nil {
		return entry{}, err
	}
	if n == 0 && !addr.IsUnspecified() {
		return entry{}, errWholeFamily
	}
	p := netip.PrefixFrom(addr, n)
	return entry{prefix: p.Masked(), masked: p != p.Masked()}, nil
}

// parseLength reads the length of addr's prefix, or its netmask.
func parseLength(addr netip.Addr, s string) (int, error) {
	if mask, err := parseIPv4(s); err == nil && addr.Is4() {
		return maskLength(mask)
	}
	n, err := strconv.ParseUint(s, 10, 8)
	if err != nil || int(n) > addr.BitLen() || len(s) > 1 && s[0] == '0' {
		return 0, errors.New("the length must be a number from 0 to " + strconv.Itoa(addr.BitLen()) + ", with no leading zero")
	}
	return int(n), nil
}

func maskLength(mask netip.Addr) (int, error) {
	b := mask.As4()
	m := uint32(b[0])<<24 | uint32(b[1])<<16 | uint32(b[2])<<8 | uint32(b[3])
	n := bits.LeadingZeros32(^m)
	if m<<n != 0 {
		return 0, errMask
	}
	return n, nil
}

// parseWildcard reads 10.1.*.* and 10.1.*.
func parseWildcard(s string) (entry, error) {
	fixed := s
	for strings.HasSuffix(fixed, ".*") {
		fixed = strings.TrimSuffix(fixed, ".*")
	}
	switch {
	case strings.Count(s, ".") > 3:
		return entry{}, errNoAddress
	case fixed == "*":
		return entry{}, errWholeFamily
	case strings.Contains(fixed, "*"):
		return entry{}, errors.New("a * may only stand for the last numbers of an address")
	}
	return parsePartial(fixed)
}

// parsePartial reads the first one to three numbers of an IPv4 address.
func parsePartial(s string) (entry, error) {
	n := strings.Count(s, ".") + 1
	if n > 3 {
		return entry{}, errNoAddress
	}
	zero := ".0"
	if len(s) == 4*n-1 && n > 1 {
		zero = ".000"
	}
	addr, err := parseIPv4(s + strings.Repeat(zero, 4-n))
	return entry{prefix: netip.PrefixFrom(addr, 8*n)}, err
}

func rangeEntry(first, last netip.Addr) (entry, error) {
	switch {
	case first.Is4() != last.Is4():
		return entry{}, errors.New("the range has an IPv4 and an IPv6 end")
	case last.Less(first):
		return entry{}, errors.New("the range ends before it starts")
	case first.IsUnspecified() && !last.Next().IsValid():
		return entry{}, errWholeFamily
	}
	span := netipx.IPRangeFrom(first, last)
	if first.Is6() && span.Overlaps(netipx.RangeOfPrefix(mapped)) {
		return entry{}, errors.New("the range spans the IPv4-mapped addresses, which would be all of IPv4; write it as prefixes")
	}
	p, _ := span.Prefix()
	return entry{prefix: p, span: span}, nil
}

var mapped = netip.MustParsePrefix("::ffff:0:0/96")

func isDigit(b byte) bool { return '0' <= b && b <= '9' }

// trim takes off spaces, and the invisible marks that come along in a paste.
func trim(s string) string { return strings.TrimFunc(s, isBlank) }

func isBlank(r rune) bool {
	if r < utf8.RuneSelf {
		return r == ' ' || r == '\t' || r == '\n' || r == '\r' || r == '\f' || r == '\x1a'
	}
	return unicode.IsSpace(r) || unicode.Is(unicode.Cf, r)
}
