package httpfilter

import (
	"errors"
	"net/http"
	"net/url"
	"strings"
)

// originForm returns a request's path and query as they were sent, or "*" for
// "OPTIONS *". Of an absolute target net/http has made the authority r.Host.
func originForm(r *http.Request) (string, error) {
	target := r.RequestURI
	if strings.HasPrefix(target, "/") || target == "*" && r.Method == http.MethodOptions {
		return target, nil
	}
	if u := r.URL; u.Scheme != "http" && u.Scheme != "https" || u.Host == "" || u.User != nil {
		return "", errors.New("the target must be a path, or an http or https URL with a host and no user name")
	}
	_, target = cutOrigin(target)
	return target, nil
}

// cutOrigin splits an http or https URL into its host and its path and query, as
// they were sent. Any other target has no host.
func cutOrigin(target string) (host, rest string) {
	if strings.HasPrefix(target, "/") {
		return "", target
	}
	scheme, rest, _ := strings.Cut(target, "://")
	end := strings.IndexAny(rest, "/?")
	switch {
	case !strings.EqualFold(scheme, "http") && !strings.EqualFold(scheme, "https") || rest == "" || end == 0:
		return "", target
	case end < 0:
		return rest, "/"
	case rest[end] == '?':
		return rest[:end], "/" + rest[end:]
	}
	return rest[:end], rest[end:]
}

// upstreamURL returns a URL that a [transport] requests with exactly this target.
func upstreamURL(upstream, target string) *url.URL {
	scheme, host, _ := strings.Cut(upstream, "://")
	if strings.HasPrefix(target, "//") {
		// Such an Opaque needs a connection of its own, so try to do without.
		if u, err := url.ParseRequestURI(target); err == nil && u.RequestURI() == target {
			u.Scheme, u.Host = scheme, host
			return u
		}
	}
	return &url.URL{Scheme: scheme, Host: host, Opaque: target}
}
