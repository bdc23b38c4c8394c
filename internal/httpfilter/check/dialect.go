package check

import (
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/ipf-cluster/ipf/internal/httpfilter"
	"github.com/ipf-cluster/ipf/internal/httpfilter/clientip"
)

// A dialect is the headers in which one kind of proxy describes a request. A proxy
// passes on its client's other headers, so another dialect's could be forged.
type dialect struct {
	uri, method header
	// only403 is set if the proxy turns any refusal but 401 and 403 into a 500,
	// and drops the body.
	only403 bool
}

// A header has its usual spelling, for messages, and its canonical one, for lookups.
type header struct{ name, canonical string }

func newHeader(name string) header { return header{name, http.CanonicalHeaderKey(name)} }

var (
	forwardedHost = newHeader("X-Forwarded-Host")
	forwardAuth   = &dialect{uri: newHeader("X-Forwarded-Uri"), method: newHeader("X-Forwarded-Method")}

	dialects = map[string]*dialect{
		"nginx":   {uri: newHeader("X-Original-URI"), method: newHeader("X-Original-Method"), only403: true},
		"caddy":   forwardAuth,
		"traefik": forwardAuth,
	}
)

var noEndpoint = httpfilter.BadCheck(http.StatusNotFound, "want /check/nginx, /check/caddy or /check/traefik, with an optional /APP")

// parseCheckURL reads /check/DIALECT[/APP] as it was sent, with no regard to dot
// segments or the query. The dialect is nil if there is no such endpoint.
func parseCheckURL(target string) (_ *dialect, app string) {
	_, target = httpfilter.CutOrigin(target)
	path, _, _ := strings.Cut(target, "?")
	rest, isCheck := strings.CutPrefix(path, "/check/")
	name, app, hasApp := strings.Cut(rest, "/")
	app, err := url.PathUnescape(app)
	// An empty application name is most likely an unset variable in the proxy's
	// configuration.
	if !isCheck || err != nil || hasApp && app == "" {
		return nil, ""
	}
	return dialects[name], app
}

// describe fills in the host and target of a check from its headers. It requires the
// header that names the client, so the caller is never judged in the client's place.
func (d *dialect) describe(req *httpfilter.Request, c *clientip.Resolver) httpfilter.Refusal {
	client := header{c.Header(), c.Header()}
	var values [4]string
	for i, h := range [...]header{client, forwardedHost, d.uri, d.method} {
		lines := req.Headers.Values(h.canonical)
		switch {
		case clientip.IsBlank(lines):
			return httpfilter.BadCheck(http.StatusBadRequest, "the header "+h.name+" is missing")
		case len(lines) > 1:
			return httpfilter.BadCheck(http.StatusBadRequest, fmt.Sprintf("the header %s appears %d times", h.name, len(lines)))
		}
		values[i] = lines[0]
	}
	host, target := httpfilter.CutOrigin(values[2])
	if host != "" && !clientip.SameHost(host, values[1]) {
		return httpfilter.BadCheck(http.StatusBadRequest, "the headers "+d.uri.name+" and "+forwardedHost.name+" name different hosts")
	}
	req.Host = values[1]
	req.SetTarget(values[3], target)
	if d.only403 && forgedThroughIngress(req) {
		return httpfilter.BadCheck(http.StatusBadRequest, "X-Original-URI and X-Forwarded-Host disagree with ingress-nginx's own X-Original-URL; set both with auth-proxy-set-headers")
	}
	return httpfilter.Refusal{}
}

// forgedThroughIngress detects a client that wrote the check's headers itself.
// ingress-nginx passes them on unless it is told to overwrite them.
func forgedThroughIngress(req *httpfilter.Request) bool {
	if !slices.Contains(req.Headers.Values("X-Sent-From"), "nginx-ingress-controller") {
		return false
	}
	// This is the client's Host, which may hold a "?", and then the target.
	_, own, _ := strings.Cut(clientip.First(req.Headers.Values("X-Original-Url")), "://")
	host, _, _ := strings.Cut(own, "/")
	return own[len(host):] != req.Target || !clientip.SameHost(host, req.Host)
}
