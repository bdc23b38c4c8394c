package policy

import (
	"slices"

	"github.com/ipf-cluster/ipf/internal/util/netaddr"
)

// A Destination is the upstream and logins for one request. Modes, exempt paths and
// trust rules do not affect it.
type Destination struct {
	// Upstream is "" if neither the route nor the application has one.
	Upstream string
	// Logins are the credentials to ask for: the route's users, else the application's. A
	// request must satisfy each; there are several only if the variants of its path lead
	// to different scopes.
	Logins []Login
	// PassesPreflight is set for a preflight if every variant of its path goes through a
	// scope set to "preflight pass". It then skips logins and rate limits.
	PassesPreflight bool
}

// A Login is one scope's basic authentication.
type Login struct {
	Scope Scope
	Users Users
}

// Destination returns where a request leads when nothing is filtered. It uses only the
// request's Host, Path, App and Preflight.
func (s *State) Destination(req Request) (d Destination) {
	host := netaddr.CanonicalHost(req.Host)
	d.PassesPreflight = req.Preflight
	for i, path := range req.Path.variants {
		app, route := s.resolve(req.App, host, path)
		d.add(i, app, route)
		d.PassesPreflight = d.PassesPreflight && s.passesPreflight(app, route)
	}
	if d.PassesPreflight {
		d.Logins = nil
	}
	return d
}

func (s *State) passesPreflight(app *App, route *Route) bool {
	passes := func(key string) bool {
		scope, _ := s.scopes.Get(key)
		return scope.policy.Preflight == PreflightPass
	}
	return s.global.policy.Preflight == PreflightPass || app != nil && passes(app.Name) || route != nil && passes(route.key)
}

// AppFor returns the application for a request's host and canonical path, or nil. It
// does not matter whether the request is allowed.
func (s *State) AppFor(req *Request) *App {
	if req.App != nil || len(s.hosts) == 0 {
		return req.App
	}
	return s.hosts.find(netaddr.CanonicalHost(req.Host), req.Path.String())
}

// resolve returns the application, unless one is given, and the route for a
// canonical host and path. Either may be nil.
func (s *State) resolve(app *App, host, path string) (*App, *Route) {
	if app == nil {
		app = s.hosts.find(host, path)
	}
	if app == nil {
		return nil, nil
	}
	return app, app.routeFor(path)
}

// add records where one variant of the path leads. The first chooses the upstream.
func (d *Destination) add(variant int, app *App, route *Route) {
	if app == nil {
		return
	}
	upstream, login := app.Upstream, Login{Scope{App: app.Name}, app.Users}
	if route != nil && route.Upstream != "" {
		upstream = route.Upstream
	}
	if route != nil && len(route.Users) > 0 {
		login = Login{Scope{App: app.Name, Route: route.Pattern}, route.Users}
	}
	if variant == 0 {
		d.Upstream = upstream
	}
	if len(login.Users) > 0 && !slices.ContainsFunc(d.Logins, func(l Login) bool { return l.Scope == login.Scope }) {
		d.Logins = append(d.Logins, login)
	}
}
