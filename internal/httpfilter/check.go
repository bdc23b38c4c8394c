package httpfilter

import (
	"fmt"
	"net/http"
	"net/netip"
	"net/url"
	"slices"
	"strings"
	"time"
)

// A dialect is how one kind of proxy describes a request to a check endpoint.
// Each lets its clients' headers through, so one must never read another's.
type dialect struct {
	uri, method header
	// only403 is set if the proxy turns any refusal but 401 and 403 into a 500,
	// and drops the body.
	only403 bool
}

// A header has the name that people write and the one that [Headers] takes.
type header struct{ name, canonical string }

func named(name string) header { return header{name, http.CanonicalHeaderKey(name)} }

var (
	forwardedHost = named(headerForwardedHost)
	forwardAuth   = &dialect{uri: named("X-Forwarded-Uri"), method: named("X-Forwarded-Method")}

	dialects = map[string]*dialect{
		"nginx":   {uri: named("X-Original-URI"), method: named("X-Original-Method"), only403: true},
		"caddy":   forwardAuth,
		"traefik": forwardAuth,
	}
)

var noEndpoint = badCheck(http.StatusNotFound, "want /check/nginx, /check/caddy or /check/traefik, with an optional /APP")

// parseCheckURL reads /check/DIALECT[/APP] as it was sent, with no regard to dot
// segments or the query. The dialect is nil if there is no such endpoint.
func parseCheckURL(target string) (_ *dialect, app string) {
	_, target = cutOrigin(target)
	path, _, _ := strings.Cut(target, "?")
	rest, isCheck := strings.CutPrefix(path, "/check/")
	name, app, hasApp := strings.Cut(rest, "/")
	app, err := url.PathUnescape(app)
	// An empty name is more likely an unset variable than a wish for no application.
	if !isCheck || err != nil || hasApp && app == "" {
		return nil, ""
	}
	return dialects[name], app
}

// describe fills in the host and target of a check from its headers. It insists
// on the header that names the client, so [ClientIP.Find] has nothing to fall
// back for.
func (d *dialect) describe(req *Request, c *ClientIP) Refusal {
	client := header{headerForwardedFor, headerForwardedFor}
	if c.header != "" {
		client = header{c.header, c.header}
	}
	var values [4]string
	for i, h := range [...]header{client, forwardedHost, d.uri, d.method} {
		lines := req.Headers.Values(h.canonical)
		switch {
		case isBlank(lines):
			return badCheck(http.StatusBadRequest, "the header "+h.name+" is missing")
		case len(lines) > 1:
			return badCheck(http.StatusBadRequest, fmt.Sprintf("the header %s appears %d times", h.name, len(lines)))
		}
		values[i] = lines[0]
	}
	host, target := cutOrigin(values[2])
	if host != "" && !isSameHost(host, values[1]) {
		return badCheck(http.StatusBadRequest, "the headers "+d.uri.name+" and "+forwardedHost.name+" name different hosts")
	}
	req.Host, req.Target, req.Preflight = values[1], judgedTarget(values[3], target), isPreflight(values[3], req.Headers)
	if d.only403 && misleadsIngress(req) {
		return badCheck(http.StatusBadRequest, "X-Original-URI and X-Forwarded-Host disagree with ingress-nginx's own X-Original-URL; set both with auth-proxy-set-headers")
	}
	return Refusal{}
}

// misleadsIngress catches a client that describes its own request. Unless it is told
// to overwrite them, ingress-nginx passes on the very headers that a check is read from.
func misleadsIngress(req *Request) bool {
	if !slices.Contains(req.Headers.Values("X-Sent-From"), "nginx-ingress-controller") {
		return false
	}
	// This is the client's Host, which may hold a "?", and then the target.
	_, own, _ := strings.Cut(first(req.Headers.Values("X-Original-Url")), "://")
	host, _, _ := strings.Cut(own, "/")
	return own[len(host):] != req.Target || !isSameHost(host, req.Host)
}

// judgedTarget reads "OPTIONS *" as the proxy does.
func judgedTarget(method, target string) string {
	if method == http.MethodOptions && target == "*" {
		return "/"
	}
	return target
}

// check judges a request that another proxy, the caller, asks about. describe
// completes req, or says what the caller left out.
func (f *Filter) check(caller netip.Addr, req *Request, describe func() Refusal) (r Refusal) {
	switch {
	case !f.config.ClientIP.Trusts(caller):
		r = badCheck(http.StatusForbidden, "the caller "+caller.String()+" is not in --trusted-proxies")
	case f.config.State() == nil: // even with filtering off, since a password may be due
		r = notReady
	default:
		if r = describe(); r.Status == 0 {
			r = f.Judge(*req).Refusal
		}
	}
	if r.misasked {
		f.logBadCheck(caller, r.cause)
	}
	return r
}

// logBadCheck tells the operator, whose proxy may hide the response.
func (f *Filter) logBadCheck(caller netip.Addr, cause string) {
	if log, ok := f.misasked.admit(time.Now()); ok {
		log("bad check request", "caller", caller.String(), "cause", clip(cause))
	}
}
