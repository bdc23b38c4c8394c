package logs

import (
	"net"
	"net/netip"
	"slices"
	"strings"

	"github.com/ipf-cluster/ipf/internal/util/netaddr"
	"github.com/ipf-cluster/ipf/internal/util/parse"
)

// maxChain is the most addresses in [Event.Clients].
const maxChain = 8

// parseAddr reads an address that may have brackets, a zone or a port. It returns the
// zero address for anything else. It must accept all that Caddy does: see [caddyClients].
func parseAddr(s string) netip.Addr {
	s = strings.TrimSpace(s)
	if strings.Contains(s, ":") {
		if host, _, err := net.SplitHostPort(s); err == nil {
			s = host
		}
	}
	s, _, _ = strings.Cut(strings.Trim(s, "[] \t"), "%")
	addr, _ := netip.ParseAddr(strings.TrimSpace(s))
	return netaddr.Canonical(addr)
}

// parseChain returns the addresses at the end of a list with commas.
func parseChain(list string) (chain []netip.Addr) {
	for len(chain) < maxChain && list != "" {
		comma := strings.LastIndexByte(list, ',')
		addr := parseAddr(list[comma+1:])
		if !addr.IsValid() {
			break
		}
		chain, list = append(chain, addr), list[:max(comma, 0)]
	}
	slices.Reverse(chain)
	return chain
}

// request completes the event of a web request, whose Path is still the whole target.
func request(e Event) (Event, Result) {
	e.Path, _, _ = strings.Cut(e.Path, "?")
	if scheme, rest, ok := strings.Cut(e.Path, "://"); ok && isName(scheme) {
		_, path, _ := strings.Cut(rest, "/")
		e.Path = "/" + path
	}
	if len(e.Clients) == 0 || !isName(e.Method) || !strings.HasPrefix(e.Path, "/") || e.Status < 100 || e.Status > 999 {
		return Event{}, Ignored
	}
	return e, Found
}

func isName(s string) bool { return s != "" && !strings.ContainsFunc(s, parse.NotNameRune) }

func isNumber(s string) bool { return s != "" && countDigits(s) == len(s) }

// countDigits returns how many digits s starts with.
func countDigits(s string) (n int) {
	for n < len(s) && '0' <= s[n] && s[n] <= '9' {
		n++
	}
	return n
}

// cutLast is [strings.Cut] at the last sep. Without one, all of s is after it.
func cutLast(s, sep string) (before, after string) {
	if i := strings.LastIndex(s, sep); i >= 0 {
		return s[:i], s[i+len(sep):]
	}
	return "", s
}

// nextQuote returns the index of the first quote at or after from that no backslash escapes, or len(s).
func nextQuote(s string, from int) int {
	for i := from; i < len(s); i++ {
		switch s[i] {
		case '"':
			return i
		case '\\':
			i++
		}
	}
	return len(s)
}
