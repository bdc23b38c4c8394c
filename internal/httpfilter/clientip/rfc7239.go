package clientip

import (
	"net/netip"
	"net/textproto"
	"strings"

	"github.com/ipf-cluster/ipf/internal/util/errs"
)

// cutLastQuoted cuts s at the last sep outside a quoted string. It reads from the
// right, so a quote that a client left open cannot swallow what a proxy appended.
func cutLastQuoted(s string, sep byte) (before, last string, found bool) {
	quoted := false
	for i := len(s) - 1; i >= 0; i-- {
		switch {
		case s[i] == sep && !quoted:
			return s[:i], s[i+1:], true
		case s[i] == '"' && (!quoted || i > 0 && s[i-1] != '\\'):
			quoted = !quoted
		}
	}
	return "", s, false
}

// parseForwarded returns the client in one element of RFC 7239's header, such as
// for="[2001:db8::1]:4711";proto=https.
func parseForwarded(element string) (netip.Addr, error) {
	bad := func(cause string) (netip.Addr, error) {
		return netip.Addr{}, errs.BadValue("Forwarded element", textproto.TrimString(element), cause)
	}
	var node string
	found := 0
	for rest, more := element, true; more; {
		var pair string
		rest, pair, more = cutLastQuoted(rest, ';')
		if name, value, _ := strings.Cut(textproto.TrimString(pair), "="); strings.EqualFold(name, "for") {
			node, found = value, found+1
		}
	}
	if found != 1 {
		return bad("want one for=ADDRESS")
	}
	if len(node) > 1 && node[0] == '"' && node[len(node)-1] == '"' {
		node = node[1 : len(node)-1]
	}
	node, _, _ = strings.Cut(node, ":_") // an obfuscated port
	if !strings.HasPrefix(node, "[") && strings.Count(node, ":") > 1 {
		return bad("an IPv6 address needs brackets, or its last field could be a port")
	}
	return parseAddr(headerForwarded, node)
}
