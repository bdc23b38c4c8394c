// Package clientip handles forwarding headers. It reads them to find the client behind
// trusted proxies, and rewrites them so that an upstream sees the client and host that
// were judged.
package clientip

import (
	"cmp"
	"fmt"
	"net/netip"
	"net/textproto"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/net/http/httpguts"

	"github.com/ipf-cluster/ipf/internal/policy"
	"github.com/ipf-cluster/ipf/internal/util/errs"
	"github.com/ipf-cluster/ipf/internal/util/netaddr"
)

// Header names, in the form that [textproto.CanonicalMIMEHeaderKey] gives.
const (
	headerForwarded      = "Forwarded"
	headerForwardedFor   = "X-Forwarded-For"
	headerForwardedHost  = "X-Forwarded-Host"
	headerForwardedProto = "X-Forwarded-Proto"
	HeaderRealIP         = "X-Real-Ip"
	headerCloudflare     = "Cf-Connecting-Ip"
	headerCloudFront     = "Cloudfront-Viewer-Address"
	HeaderToken          = "X-Ipf-Token"
	headerHops           = "X-Ipf-Hops"
)

// maxChain is the most entries of a list that are read to find a client.
const maxChain = 64

// Headers are a request's header fields. A net/http Header is one.
type Headers interface {
	// Values returns every line of the named field, in order.
	Values(canonicalName string) []string
}

// A Resolver knows which peers are trusted proxies, and how they name the
// client. The zero value trusts none.
type Resolver struct {
	trusted  []netip.Prefix
	lists    []string // whose members are trusted too
	state    func() *policy.State
	leftmost bool
	header   string // if set, the only header that is read
}

// New returns a Resolver for a mode of "rightmost" (or ""), "leftmost",
// "forwarded" or "header:NAME".
func New(trusted []netip.Prefix, mode string) (*Resolver, error) {
	c := &Resolver{}
	for _, p := range trusted {
		p, _, err := netaddr.ParsePrefix(p.String()) // unmaps it
		if err != nil {
			return nil, fmt.Errorf("trusted proxies: %w", err)
		}
		c.trusted = append(c.trusted, p)
	}

	bad := func(cause string) (*Resolver, error) {
		return nil, errs.BadValue("client address mode", mode, cause)
	}
	word := strings.ToLower(strings.TrimSpace(mode))
	name, isHeader := strings.CutPrefix(word, "header:")
	c.leftmost = word == "leftmost"
	switch {
	case word == "" || word == "rightmost" || c.leftmost:
		return c, nil
	case word == "forwarded":
		c.header = headerForwarded
		return c, nil
	case !isHeader:
		return bad("want rightmost, leftmost, forwarded or header:NAME")
	}
	c.header = textproto.CanonicalMIMEHeaderKey(strings.TrimSpace(name))
	switch {
	case !httpguts.ValidHeaderFieldName(c.header):
		return bad("want a header's name after the colon, as in header:CF-Connecting-IP")
	case c.header == headerForwardedFor:
		return bad("that header holds a list; use rightmost or leftmost")
	case c.header == headerForwarded:
		return bad("that header holds a list; use forwarded")
	case c.header == "Host" || c.header == HeaderToken:
		return bad("that header does not hold a plain address")
	}
	return c, nil
}

// Find returns the client behind a socket's peer, in canonical form. If a trusted
// proxy's header is malformed or ambiguous, it fails rather than guess.
func (c *Resolver) Find(peer netip.Addr, h Headers) (netip.Addr, error) {
	peer = netaddr.Canonical(peer)
	if !c.Trusts(peer) {
		return peer, nil
	}
	name := c.Header()
	chain := h.Values(name)
	switch {
	case name == headerForwarded && !IsBlank(chain):
	case c.header != "":
		return singleAddr(name, chain, peer)
	case IsBlank(chain):
		return singleAddr("X-Real-IP", h.Values(HeaderRealIP), peer)
	case c.leftmost:
		first, _, _ := strings.Cut(chain[0], ",")
		return parseAddr(headerForwardedFor, first)
	}
	return c.rightmost(name, chain)
}

// OtherClient returns an address other than client that a forwarding header names,
// whether or not the peer is trusted.
func OtherClient(client netip.Addr, h Headers) (netip.Addr, bool) {
	for _, name := range [...]string{headerForwardedFor, headerCloudflare, headerCloudFront, HeaderRealIP, headerForwarded} {
		entry, _, _ := strings.Cut(First(h.Values(name)), ",")
		if entry == "" {
			continue // parsing would allocate an error
		}
		if addr, err := parseEntry(name, entry); err == nil && addr != client {
			return addr, true
		}
	}
	return netip.Addr{}, false
}

// Header returns the canonical name of the header that names the client.
func (c *Resolver) Header() string { return cmp.Or(c.header, headerForwardedFor) }

// Peer returns the canonical address in a socket's "IP:PORT", or the zero address.
func Peer(remote string) netip.Addr {
	ap, _ := netip.ParseAddrPort(remote)
	return netaddr.Canonical(ap.Addr())
}

// TrustLists also trusts the members of some lists, as they are in the latest state, which
// may be nil. Call it before any other method.
func (c *Resolver) TrustLists(lists []string, state func() *policy.State) {
	c.lists, c.state = lists, state
}

// Trusted returns the trusted proxies, without those in lists.
func (c *Resolver) Trusted() []netip.Prefix { return c.trusted }

// Trusts reports whether a canonical address is a trusted proxy's.
func (c *Resolver) Trusts(addr netip.Addr) bool {
	return slices.ContainsFunc(c.trusted, func(p netip.Prefix) bool { return p.Contains(addr) }) || c.listed(netaddr.HostPrefix(addr))
}

// TrustsSome reports whether any address of p is a trusted proxy's.
func (c *Resolver) TrustsSome(p netip.Prefix) bool {
	return slices.ContainsFunc(c.trusted, p.Overlaps) || c.listed(p)
}

func (c *Resolver) listed(p netip.Prefix) bool {
	if len(c.lists) == 0 {
		return false
	}
	state := c.state()
	return state != nil && slices.ContainsFunc(c.lists, func(list string) bool { return state.ListOverlaps(list, p) })
}

// rightmost returns the last entry that is not a trusted proxy, or else the first. An
// empty entry is an error: skipping it would trust the entry before it, which the client
// may have written.
func (c *Resolver) rightmost(name string, chain []string) (addr netip.Addr, err error) {
	read := 0
	for _, line := range slices.Backward(chain) {
		for more := true; more; {
			if read++; read > maxChain {
				return netip.Addr{}, fmt.Errorf("%s names no client in its last %d entries", name, maxChain)
			}
			var entry string
			line, entry, more = cutLastQuoted(line, ',')
			if addr, err = parseEntry(name, entry); err != nil || !c.Trusts(addr) {
				return addr, err
			}
		}
	}
	return addr, nil
}

// singleAddr reads a header that holds one address. Without it the request is
// the proxy's own, such as a health check.
func singleAddr(name string, lines []string, peer netip.Addr) (netip.Addr, error) {
	switch {
	case IsBlank(lines):
		return peer, nil
	case len(lines) > 1:
		// One of them may come from the client, and there is no telling which.
		return netip.Addr{}, fmt.Errorf("%s appears %d times and must name one client", name, len(lines))
	}
	return parseEntry(name, lines[0])
}

// IsBlank reports whether a header is absent, or is one empty line.
func IsBlank(lines []string) bool {
	return len(lines) == 0 || len(lines) == 1 && textproto.TrimString(lines[0]) == ""
}

// parseEntry reads one entry of a header, in that header's own form.
func parseEntry(header, entry string) (netip.Addr, error) {
	entry = textproto.TrimString(entry)
	switch colon := strings.LastIndexByte(entry, ':'); {
	case header == headerForwarded:
		return parseForwarded(entry)
	case header == headerCloudFront && colon > 0 && entry[0] != '[':
		// The last field is always the port, and IPv6 has no brackets.
		return parseAddr(header, "["+entry[:colon]+"]"+entry[colon:])
	}
	return parseAddr(header, entry)
}

// parseAddr reads an address that may have brackets, a port or both.
func parseAddr(header, entry string) (netip.Addr, error) {
	entry = textproto.TrimString(entry)
	host, _, ok := cutPort(entry)
	addr, err := netip.ParseAddr(host)
	// A zone may be any text, so it could swallow the rest of a list.
	if !ok || err != nil || strings.ContainsAny(addr.Zone(), ", \t\"") {
		return netip.Addr{}, errs.BadValue(header+" entry", entry, "not an IP address")
	}
	return netaddr.Canonical(addr), nil
}

// cutPort returns s without its port and brackets, and whether those are well
// formed. A bare IPv6 address has no port.
func cutPort(s string) (host string, bracketed, ok bool) {
	host, rest := s, ""
	if inner, found := strings.CutPrefix(s, "["); found {
		bracketed = true
		if host, rest, found = strings.Cut(inner, "]"); !found {
			return "", false, false
		}
	} else if strings.Count(s, ":") == 1 {
		colon := strings.IndexByte(s, ':')
		host, rest = s[:colon], s[colon:]
	}
	if rest == "" {
		return host, bracketed, true
	}
	_, err := strconv.ParseUint(rest[1:], 10, 16)
	return host, bracketed, rest[0] == ':' && err == nil
}

// First returns the first line of a header, or "".
func First(lines []string) string {
	if len(lines) == 0 {
		return ""
	}
	return lines[0]
}
