package clientip

import (
	"net/http"
	"net/netip"
	"slices"
	"strconv"
	"strings"

	"github.com/ipf-cluster/ipf/internal/util/errs"
	"github.com/ipf-cluster/ipf/internal/util/netaddr"
	"github.com/ipf-cluster/ipf/internal/util/parse"
)

// ownHeaders are always dropped or rewritten. Forwarded is among them because most
// proxies let a client's copy through, and it can name another host.
var ownHeaders = []string{
	headerForwarded, headerForwardedFor, headerForwardedHost, headerForwardedProto,
	HeaderRealIP, HeaderToken, headerHops,
}

// proxyHeaders are those, besides X-Forwarded-*, that backends believe about a
// request's client, host or path.
var proxyHeaders = []string{
	headerCloudflare, headerCloudFront, "Client-Ip", "Fastly-Client-Ip", "Forwarded-For", "True-Client-Ip",
	"X-Client-Ip", "X-Cluster-Client-Ip", "X-Forwarded", "X-Original-Forwarded-For",
	"X-Host", "X-Original-Host", "X-Original-Url", "X-Rewrite-Url",
}

// SetForwarding rewrites out, a copy of the incoming headers, to tell an upstream the
// client and host that were judged. The peer must be canonical.
func (c *Resolver) SetForwarding(out, in http.Header, peer, client netip.Addr, proto, host string) {
	trusted := c.Trusts(peer)
	for name := range out {
		if c.mustDrop(name, trusted) {
			delete(out, name)
		}
	}

	chain := peer.String()
	if trusted {
		// A proxy that writes Forwarded may let a client's own X-Forwarded-For through.
		if prior := in[headerForwardedFor]; !IsBlank(prior) && c.header != headerForwarded {
			chain = strings.Join(prior, ", ") + ", " + chain
		} else if client != peer {
			chain = client.String() + ", " + chain
		}
		if prior := in[headerForwardedProto]; !IsBlank(prior) {
			proto = strings.Join(prior, ", ")
		}
		// A proxy may know the port better, but must not change the host.
		if prior := First(in[headerForwardedHost]); SameHost(prior, host) {
			host = prior
		}
	}
	out[headerForwardedFor] = []string{chain}
	out[headerForwardedHost] = []string{host}
	out[headerForwardedProto] = []string{proto}
	out[HeaderRealIP] = []string{client.String()}
	out[headerHops] = []string{strconv.Itoa(Hops(in) + 1)}
}

// StripForwarding returns a copy of r without forwarding headers. It is for a trusted
// peer that relays a client's bytes unchanged.
func (c *Resolver) StripForwarding(r *http.Request) *http.Request {
	r = r.Clone(r.Context())
	for name := range r.Header {
		if name != HeaderToken && name != headerHops && c.mustDrop(name, false) {
			delete(r.Header, name)
		}
	}
	return r
}

// mustDrop reports whether an upstream must not get the header with this
// canonical name from a peer.
func (c *Resolver) mustDrop(name string, trusted bool) bool {
	if trusted && name == c.header && name != headerForwarded {
		return false // SetForwarding overwrites it if it is one of ownHeaders
	}
	// CGI-style backends read X_Real_IP as X-Real-IP. A trusted proxy never writes that
	// spelling but does pass it on, so it comes from the client.
	dashed := name
	if strings.ContainsAny(name, "_.") {
		dashed = withDashes(name)
		trusted = false
	}
	if slices.Contains(ownHeaders, dashed) {
		return true
	}
	return !trusted && (strings.HasPrefix(dashed, "X-Forwarded-") || slices.Contains(proxyHeaders, dashed) ||
		c.header != "" && dashed == withDashes(c.header))
}

var dashes = strings.NewReplacer("_", "-", ".", "-")

func withDashes(name string) string { return http.CanonicalHeaderKey(dashes.Replace(name)) }

// SameHost reports whether claimed is a well-formed spelling of the judged host.
func SameHost(claimed, judged string) bool {
	return claimed != "" && CheckHost(claimed) == nil && netaddr.CanonicalHost(claimed) == netaddr.CanonicalHost(judged)
}

// Hops returns how many ipf proxies a request has passed. A client that lies
// can only get its own request refused.
func Hops(h http.Header) int {
	text := First(h[headerHops])
	if text == "" {
		return 0
	}
	n, _ := strconv.ParseUint(text, 10, 8)
	return int(n)
}

// CheckHost refuses a host that a backend could take for another, such as
// "a.example,b.example" or "a.example:b.example".
func CheckHost(text string) error {
	host, bracketed, ok := cutPort(strings.TrimSuffix(text, ":")) // a port may be empty
	if bracketed {
		addr, err := netip.ParseAddr(host)
		ok = ok && err == nil && addr.Is6() && addr.Zone() == ""
	} else {
		ok = ok && len(host) <= parse.MaxNameLen+len(".") && !strings.ContainsFunc(host, notInHostName)
	}
	if !ok {
		return errs.BadValue("host", text, "want a name or an address, with an optional port")
	}
	return nil
}

func notInHostName(r rune) bool {
	isAlphanumeric := 'a' <= r && r <= 'z' || 'A' <= r && r <= 'Z' || '0' <= r && r <= '9'
	return !isAlphanumeric && r != '.' && r != '-' && r != '_'
}
