package policy

import (
	"net/url"
	"slices"
	"strconv"
	"strings"
)

// An App is an application: the scope for some hosts, or a part of their paths.
// One that belongs to a [State] must not be changed.
type App struct {
	Name       string
	Hosts      []string
	PathPrefix string // empty for every path
	Upstream   string // empty for the node's own
	Users      Users
	Routes     []Route // in order of pattern
}

// A Route is the scope for the paths of an application that match a pattern.
type Route struct {
	Pattern  string
	Upstream string // empty for the application's
	Users    Users  // likewise

	key string // of its scope
}

// Route returns the route with the given canonical pattern, or nil.
func (a *App) Route(pattern string) *Route {
	if i, ok := a.routeIndex(pattern); ok {
		return &a.Routes[i]
	}
	return nil
}

func (a *App) routeIndex(pattern string) (int, bool) {
	return slices.BinarySearchFunc(a.Routes, pattern, func(r Route, pattern string) int {
		return strings.Compare(r.Pattern, pattern)
	})
}

// routeFor returns the route that matches a canonical path most closely, or nil.
func (a *App) routeFor(path string) (best *Route) {
	bestRank := 0
	for i := range a.Routes {
		if rank := patternRank(a.Routes[i].Pattern, path); rank > bestRank {
			best, bestRank = &a.Routes[i], rank
		}
	}
	return best
}

// WiderRoutes returns the routes that would apply to r's paths but for r, the nearest first.
func (a *App) WiderRoutes(r *Route) (wider []*Route) {
	for i := range a.Routes {
		if other := &a.Routes[i]; other.Pattern != r.Pattern && holds(other.Pattern, r.Pattern) {
			wider = append(wider, other)
		}
	}
	slices.SortFunc(wider, func(a, b *Route) int { return len(b.Pattern) - len(a.Pattern) })
	return wider
}

// Canonical checks all of a but its routes and users, and returns it in canonical form.
func (a App) Canonical() (App, error) {
	var err error
	if a.Name, err = ParseAppName(a.Name); err != nil {
		return App{}, err
	}
	if a.Hosts, err = parseList("hosts", a.Hosts, MaxHosts, ParseHost); err != nil {
		return App{}, err
	}
	if len(a.Hosts) == 0 {
		return App{}, ErrInvalid.Errorf("application %q needs at least one host", a.Name)
	}
	if a.PathPrefix, err = parsePathPrefix(a.PathPrefix); err != nil {
		return App{}, err
	}
	if a.Upstream, err = ParseUpstream(a.Upstream); err != nil {
		return App{}, err
	}
	return a, nil
}

// checkRoutes refuses a route that no request of a could match: its rules
// would seem to guard paths and guard none.
func (a *App) checkRoutes() error {
	for _, r := range a.Routes {
		base, subtree := patternBase(r.Pattern), strings.HasSuffix(r.Pattern, "*")
		coversPrefix := subtree && isUnder(a.PathPrefix, base)
		if !coversPrefix && !isUnder(base, a.PathPrefix) {
			return ErrInvalid.Errorf("route %s lies outside %s, the path prefix of application %q; a pattern names the whole path",
				r.Pattern, a.PathPrefix, a.Name)
		}
	}
	return nil
}

// ParseUpstream checks a backend's address and returns it as scheme://host,
// with the port if one was given. Empty stays empty.
func ParseUpstream(text string) (string, error) {
	full := strings.TrimSpace(text)
	if full == "" {
		return "", nil
	}
	if strings.Contains(full, "@") {
		return "", ErrInvalid.Errorf("invalid upstream: it must not hold a user name or password")
	}
	if !strings.Contains(full, "://") {
		full = "http://" + full
	}
	u, err := url.Parse(full)
	switch {
	case err != nil || u.Hostname() == "" || len(u.Hostname()) > MaxNameLen || strings.HasSuffix(u.Host, ":") || strings.Contains(u.Host, "%"):
		return "", BadValue("upstream", text, "want HOST:PORT, http://HOST:PORT or https://HOST:PORT")
	case u.Scheme != "http" && u.Scheme != "https":
		return "", BadValue("upstream", text, "the scheme must be http or https")
	case u.Port() != "" && !isPort(u.Port()):
		return "", BadValue("upstream", text, "the port must be from 1 to 65535")
	case (u.Path != "" && u.Path != "/") || u.RawQuery != "" || u.Fragment != "":
		return "", BadValue("upstream", text, "must have no path or query, since requests keep their own")
	}
	if host, err := ParseHost(u.Host); err != nil || strings.Contains(host, "*") || strings.Trim(host, "0123456789") == "" {
		return "", BadValue("upstream", text, "its host is neither a name nor an address")
	}
	return u.Scheme + "://" + strings.ToLower(u.Host), nil
}

func isPort(text string) bool {
	n, err := strconv.ParseUint(text, 10, 16)
	return err == nil && n > 0
}
