package policy

import (
	"slices"
	"strings"

	"github.com/ipf-cluster/ipf/internal/util/errs"
	"github.com/ipf-cluster/ipf/internal/util/netaddr"
)

// An App is an application: the scope for some hosts, or for a path prefix on them.
// One that belongs to a [State] must not be changed.
type App struct {
	Name       string
	Hosts      []string
	PathPrefix string // empty for every path
	Upstream   string // empty for the node's own
	Users      Users
	Routes     []Route // in order of pattern
}

// Scopes returns the application's scope and its routes'. a may be nil.
func (a *App) Scopes() (scopes []Scope) {
	if a != nil {
		scopes = append(scopes, Scope{App: a.Name})
		for _, r := range a.Routes {
			scopes = append(scopes, Scope{App: a.Name, Route: r.Pattern})
		}
	}
	return scopes
}

// A Route is the scope for the paths of an application that match a pattern.
type Route struct {
	Pattern  string
	Upstream string // empty for the application's
	Users    Users  // empty for the application's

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

// routeFor returns the route for a canonical path, or nil: an exact pattern, or
// else the longest with a wildcard.
func (a *App) routeFor(path string) (best *Route) {
	for i := range a.Routes {
		switch r := &a.Routes[i]; {
		case r.Pattern == trimSlash(path): // most backends serve /login/ as /login
			return r
		case wildcardCovers(r.Pattern, path) && (best == nil || len(r.Pattern) > len(best.Pattern)):
			best = r
		}
	}
	return best
}

// WiderRoutes returns the other routes that contain r, the narrowest first.
func (a *App) WiderRoutes(r *Route) (wider []*Route) {
	for i := range a.Routes {
		if other := &a.Routes[i]; other.Pattern != r.Pattern && wildcardCovers(other.Pattern, r.Pattern) {
			wider = append(wider, other)
		}
	}
	slices.SortFunc(wider, func(a, b *Route) int { return len(b.Pattern) - len(a.Pattern) })
	return wider
}

// Canonical validates a, except for its routes and users, and returns it in canonical form.
func (a App) Canonical() (App, error) {
	var err error
	if a.Name, err = ParseAppName(a.Name); err != nil {
		return App{}, err
	}
	if a.Hosts, err = parseList("hosts", a.Hosts, MaxHosts, netaddr.ParseHost); err != nil {
		return App{}, err
	}
	if len(a.Hosts) == 0 {
		return App{}, errs.Invalid.Errorf("application %q needs at least one host", a.Name)
	}
	if a.PathPrefix, err = parsePathPrefix(a.PathPrefix); err != nil {
		return App{}, err
	}
	if a.Upstream, err = netaddr.ParseUpstream(a.Upstream); err != nil {
		return App{}, err
	}
	return a, nil
}

// CheckRoute refuses a canonical pattern that lies outside a's path prefix. No
// request could match it, so its rules would protect nothing.
func (a App) CheckRoute(pattern string) error {
	if !wildcardCovers(pattern, a.PathPrefix) && !isUnder(patternBase(pattern), a.PathPrefix) {
		return errs.Invalid.Errorf("route %s lies outside %s, the path prefix of application %q; a pattern names the whole path",
			pattern, a.PathPrefix, a.Name)
	}
	return nil
}
