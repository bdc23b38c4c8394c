package egress

import (
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"strings"
)

const maxRedirects = 5

// ErrRedirect is a redirect that is not followed.
var ErrRedirect = errors.New("refused a redirect")

// checkRedirect refuses an unsafe redirect, and strips credentials from one to another server.
func checkRedirect(next *http.Request, via []*http.Request, authName string) error {
	if err := checkURL(next.URL); err != nil {
		return fmt.Errorf("%w: %w", ErrRedirect, err)
	}
	switch {
	case len(via) > maxRedirects:
		return fmt.Errorf("%w: more than %d redirects", ErrRedirect, maxRedirects)
	case next.URL.Scheme == "http" && via[len(via)-1].URL.Scheme == "https":
		return fmt.Errorf("%w from https to plain http", ErrRedirect)
	}
	next.Header.Del("Referer") // it has the query
	for hop := next; hop.Response != nil; hop = hop.Response.Request {
		if !sameServer(via[0].URL, hop.URL) {
			next.Header.Del("Authorization")
			next.Header.Del(authName)
		}
	}
	return nil
}

// SameServer reports whether credentials for one URL may be sent to another.
func SameServer(from, to string) bool {
	a, errA := url.Parse(from)
	b, errB := url.Parse(to)
	return errA == nil && errB == nil && sameServer(a, b)
}

// sameServer reports whether to has the host and port of from, or is its
// counterpart under https.
func sameServer(from, to *url.URL) bool {
	upgrade := port(from) == "80" && port(to) == "443" && to.Scheme == "https"
	return strings.EqualFold(from.Hostname(), to.Hostname()) && (port(from) == port(to) || upgrade)
}

func port(u *url.URL) string {
	switch {
	case u.Port() != "":
		return u.Port()
	case u.Scheme == "https":
		return "443"
	}
	return "80"
}
