package policy

import (
	"strings"

	"github.com/ipf-cluster/ipf/internal/util/errs"
	"github.com/ipf-cluster/ipf/internal/util/netaddr"
	"github.com/ipf-cluster/ipf/internal/util/parse"
)

// A Scope names where rules and a policy apply: everywhere (the zero value), in
// an application, or in one route of an application.
type Scope struct {
	App   string
	Route string // a path pattern
}

// Global is the scope that every request passes first.
var Global Scope

// ParseScope checks a scope's name and returns its canonical form.
func ParseScope(app, route string) (Scope, error) {
	switch {
	case app == "" && route == "":
		return Global, nil
	case app == "":
		return Scope{}, errs.BadValue("scope", route, "a route needs its application")
	}
	app, err := ParseAppName(app)
	if err == nil && route != "" {
		route, err = ParsePattern(route)
	}
	return Scope{App: app, Route: route}, err
}

func (s Scope) String() string {
	switch {
	case s == Global:
		return "global"
	case s.Route == "":
		return "app " + s.App
	}
	return "app " + s.App + " route " + s.Route
}

// Parent returns the scope that holds s. The global scope is its own parent.
func (s Scope) Parent() Scope {
	if s.Route != "" {
		return Scope{App: s.App}
	}
	return Global
}

// key is unique because a pattern starts with a slash and a name has none.
func (s Scope) key() string { return s.App + s.Route }

// ParseAppName checks an application's name and returns it in lower case. Any host is
// a valid name too, since a site is named after its first host.
func ParseAppName(text string) (string, error) {
	if host, err := netaddr.ParseHost(text); err == nil && host == strings.ToLower(text) {
		return host, nil
	}
	return parse.Name("application name", text)
}

// Ownership is what a site file owns in a scope, and so may remove, besides the rules
// whose source is [File].
type Ownership struct {
	Created  bool     // a site file created the scope
	Settings []string // a file was the last to set these; sorted
}

// Ownership returns what site files own in a scope.
func (s *State) Ownership(scope Scope) Ownership {
	if found, err := s.scope(scope); err == nil {
		return found.owned
	}
	return Ownership{}
}

// SetOwnership records what site files own in a scope.
func (e *Editor) SetOwnership(scope Scope, owned Ownership) error {
	if _, err := e.next.scope(scope); err != nil {
		return err
	}
	e.trail.addApp(scope.App)
	e.changeScope(scope, func(s *scopeState) { s.owned = owned })
	return nil
}
