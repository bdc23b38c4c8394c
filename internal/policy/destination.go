package policy

import (
	"cmp"
	"slices"

	"github.com/ipf-cluster/ipf/internal/util/netaddr"
)

// A Destination is the upstream and logins for one request. Modes, exempt paths and
// rules affect it only through satisfy any.
type Destination struct {
	// Upstream is "" if neither the route nor the application has one.
	Upstream string
	// Transport is that of the scope that names the upstream, or nil.
	Transport *Transport
	// Logins are the credentials to ask for: the route's users, else the application's. A
	// request must satisfy each; there are several if the variants of its path lead to
	// different scopes, or if an application admits the client only by its own password.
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
		var appStep, routeStep Step
		if app != nil {
			appStep = s.skippedStep(app.Name)
			if route != nil {
				routeStep = s.skippedStep(route.key)
			}
			d.add(i, app, route, appStep, routeStep)
		}
		d.PassesPreflight = d.PassesPreflight && (s.global.policy.Preflight == PreflightPass || passesPreflight(appStep) || passesPreflight(routeStep))
	}
	if d.PassesPreflight {
		d.Logins = nil
	}
	return d
}

// skippedStep returns the step of a scope that does not look at the client.
func (s *State) skippedStep(key string) Step {
	scope, _ := s.scopes.Get(key)
	return Step{Scope: scope.scope, Policy: &scope.policy, Cause: ByModeOff}
}

func passesPreflight(s Step) bool { return s.Policy != nil && s.Policy.Preflight == PreflightPass }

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
// Without a route, routeStep is zero.
func (d *Destination) add(variant int, app *App, route *Route, appStep, routeStep Step) {
	switch {
	case variant > 0:
	case route != nil && route.Upstream != "":
		d.Upstream, d.Transport = route.Upstream, &routeStep.Policy.Transport
	case app.Upstream != "":
		d.Upstream, d.Transport = app.Upstream, &appStep.Policy.Transport
	}

	login, proof := Login{appStep.Scope, app.Users}, cmp.Or(routeStep.Proof, appStep.Proof)
	if appStep.OnlyByPassword() { // nothing that a route says lifts its application's allowlist
		d.require(login)
	}
	if route != nil && len(route.Users) > 0 {
		login, proof = Login{routeStep.Scope, route.Users}, routeStep.Proof
	}
	if proof != ByAddress {
		d.require(login)
	}
}

func (d *Destination) require(login Login) {
	if len(login.Users) > 0 && !slices.ContainsFunc(d.Logins, func(l Login) bool { return l.Scope == login.Scope }) {
		d.Logins = append(d.Logins, login)
	}
}
