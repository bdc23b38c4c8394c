package httpfilter

import (
	"net/http"
	"net/netip"
	"slices"
	"strconv"
	"strings"

	"github.com/ipf-cluster/ipf/internal/util/netaddr"
)

// ownHeaders are never passed on as they came. Forwarded is among them because
// most proxies let a client's copy through, and it can name another host.
var ownHeaders = []string{
	headerForwarded, headerForwardedFor, headerForwardedHost, headerForwardedProto,
	headerRealIP, headerToken, headerHops,
}

// proxyHeaders are those, besides X-Forwarded-*, that backends believe about a
// request's client, host or path.
var proxyHeaders = []string{
	headerCloudflare, headerCloudFront, "Client-Ip", "Fastly-Client-Ip", "Forwarded-For", "True-Client-Ip",
	"X-Client-Ip", "X-Cluster-Client-Ip", "X-Forwarded", "X-Original-Forwarded-For",
	"X-Host", "X-Original-Host", "X-Original-Url", "X-Rewrite-Url",
}

// setForwarding makes out, a copy of the headers that came in, tell an upstream
// the client and host that were judged.
func (c *ClientIP) setForwarding(out, in http.Header, peer, client netip.Addr, proto, host string) {
	peer = netaddr.Canonical(peer)
	trusted := c.Trusts(peer)
	for name := range out {
		if c.mustDrop(name, trusted) {
			delete(out, name)
		}
	}

	chain := peer.String()
	if trusted {
		// A proxy that writes Forwarded may let a client's own X-Forwarded-For through.
		if prior := in[headerForwardedFor]; !isBlank(prior) && c.header != headerForwarded {
			chain = strings.Join(prior, ", ") + ", " + chain
		} else if client != peer {
			chain = client.String() + ", " + chain
		}
		if prior := in[headerForwardedProto]; !isBlank(prior) {
			proto = strings.Join(prior, ", ")
		}
		// A proxy may know the port better, but must not change the host.
		if prior := first(in[headerForwardedHost]); isSameHost(prior, host) {
			host = prior
		}
	}
	out[headerForwardedFor] = []string{chain}
	out[headerForwardedHost] = []string{host}
	out[headerForwardedProto] = []string{proto}
	out[headerRealIP] = []string{client.String()}
	out[headerHops] = []string{strconv.Itoa(hops(in) + 1)}
}

// withoutClaims returns r without the headers that only a trusted proxy is
// believed in, for when they may come from a client behind one.
func (c *ClientIP) withoutClaims(r *http.Request) *http.Request {
	r = r.Clone(r.Context())
	for name := range r.Header {
		if name != headerToken && name != headerHops && c.mustDrop(name, false) {
			delete(r.Header, name)
		}
	}
	return r
}

// mustDrop reports whether an upstream must not get the header with this
// canonical name from a peer.
func (c *ClientIP) mustDrop(name string, trusted bool) bool {
	if trusted && name == c.header && name != headerForwarded {
		return false // setForwarding overwrites it if it is one of ownHeaders
	}
	// CGI and its heirs read X_Real_IP as X-Real-IP. A proxy would not spell it
	// so, but would let it through.
	usual := name
	if strings.ContainsAny(name, "_.") {
		usual = withDashes(name)
		trusted = false
	}
	if slices.Contains(ownHeaders, usual) {
		return true
	}
	return !trusted && (strings.HasPrefix(usual, "X-Forwarded-") || slices.Contains(proxyHeaders, usual) ||
		c.header != "" && usual == withDashes(c.header))
}

var dashes = strings.NewReplacer("_", "-", ".", "-")

func withDashes(name string) string { return http.CanonicalHeaderKey(dashes.Replace(name)) }

func isSameHost(claimed, judged string) bool {
	return claimed != "" && checkHost(claimed) == nil && netaddr.CanonicalHost(claimed) == netaddr.CanonicalHost(judged)
}

// hops returns how many ipf proxies a request has passed. A client that lies
// can only get its own request refused.
func hops(h http.Header) int {
	text := first(h[headerHops])
	if text == "" {
		return 0
	}
	n, _ := strconv.ParseUint(text, 10, 8)
	return int(n)
}
