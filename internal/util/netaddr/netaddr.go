// Package netaddr reads addresses, prefixes, hosts and upstream URLs, gives each its
// one canonical form, and says which addresses are one client.
package netaddr

import (
	"fmt"
	"net/netip"
	"strconv"
	"strings"

	"github.com/ipf-cluster/ipf/internal/util/errs"
	"github.com/ipf-cluster/ipf/internal/util/parse"
)

// Canonical returns addr as rules match it: unmapped and without a zone.
func Canonical(addr netip.Addr) netip.Addr {
	return addr.Unmap().WithZone("")
}

// HostPrefix returns the prefix that holds only addr.
func HostPrefix(addr netip.Addr) netip.Prefix { return netip.PrefixFrom(addr, addr.BitLen()) }

// ParseAddr reads one address and returns its [Canonical] form.
func ParseAddr(text string) (netip.Addr, error) {
	s := strings.TrimSpace(text)
	addr, problem := parseAddr(s)
	switch {
	case strings.Contains(s, "/"):
		return netip.Addr{}, errs.BadValue("address", text, "want one address, not a prefix")
	case problem != "":
		return netip.Addr{}, errs.BadValue("address", text, problem)
	}
	return Canonical(addr), nil
}

// ParsePrefix reads a prefix, or a bare address as a host route. It unmaps
// IPv4, drops a zone and clears host bits; masked reports whether any were set.
func ParsePrefix(text string) (p netip.Prefix, masked bool, err error) {
	bad := func(cause string) (netip.Prefix, bool, error) {
		return netip.Prefix{}, false, errs.BadValue("prefix", text, cause)
	}
	host, length, hasLength := strings.Cut(strings.TrimSpace(text), "/")
	addr, problem := parseAddr(host)
	if problem != "" {
		return bad(problem)
	}
	bits := addr.BitLen()
	if hasLength {
		n, err := strconv.ParseUint(length, 10, 8)
		if err != nil || int(n) > bits || (len(length) > 1 && length[0] == '0') {
			return bad(fmt.Sprintf("the length after the slash must be a number from 0 to %d", bits))
		}
		bits = int(n)
	}
	if addr.Is4In6() {
		if bits < 96 {
			return bad("an IPv4-mapped prefix needs a length of 96 or more; write it as IPv4 instead")
		}
		bits -= 96
	}
	p = netip.PrefixFrom(Canonical(addr), bits)
	return p.Masked(), p != p.Masked(), nil
}

// parseAddr returns the address in s, or says what is wrong with it.
func parseAddr(s string) (_ netip.Addr, problem string) {
	addr, err := netip.ParseAddr(s)
	if err == nil {
		// netip takes all that follows a % for the zone, even more addresses.
		if strings.ContainsFunc(addr.Zone(), parse.NotNameRune) {
			return netip.Addr{}, "what follows the % is not the name of a zone"
		}
		return addr, ""
	}
	problem = strings.TrimPrefix(err.Error(), "ParseAddr("+strconv.Quote(s)+"): ")
	if problem == "unable to parse IP" {
		problem = "not an IPv4 or IPv6 address"
	}
	return netip.Addr{}, fmt.Sprintf("%.160s", problem)
}

// WideBits is the length of a very wide prefix of p's family.
func WideBits(p netip.Prefix) int {
	if p.Addr().Is4() {
		return 8
	}
	return 16
}
