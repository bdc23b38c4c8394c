package policy

import (
	"cmp"
	"slices"

	"github.com/ipf-cluster/ipf/internal/util/errs"
	"github.com/ipf-cluster/ipf/internal/util/netaddr"
)

// App returns the application as edited so far.
func (e *Editor) App(name string) (App, error) {
	app := e.next.App(name)
	if app == nil {
		return App{}, errs.NotFound.Errorf("there is no application %q", name)
	}
	return *app, nil
}

// CreateApp adds an application with the default policy and no routes.
func (e *Editor) CreateApp(app App) error {
	app, err := app.Canonical()
	switch {
	case err != nil:
		return err
	case e.next.App(app.Name) != nil:
		return errs.Exists.Errorf("application %q already exists", app.Name)
	case e.next.apps.Len() >= MaxApps:
		return errs.Limit.Errorf("there are %d applications, which is the limit", MaxApps)
	}
	app.Routes, app.Users = nil, nil
	e.createScope(Scope{App: app.Name})
	return e.putApp(app)
}

// UpdateApp replaces an application's hosts, path prefix and upstream.
func (e *Editor) UpdateApp(app App) error {
	app, err := app.Canonical()
	if err != nil {
		return err
	}
	old, err := e.App(app.Name)
	if err != nil {
		return err
	}
	app.Routes, app.Users = old.Routes, old.Users
	return e.putApp(app)
}

// CreateRoute adds a route with the default policy.
func (e *Editor) CreateRoute(scope Scope, upstream string) error {
	app, err := e.App(scope.App)
	if err != nil {
		return err
	}
	i, exists := app.routeIndex(scope.Route)
	switch {
	case scope.Route == "":
		return errs.Invalid.Errorf("the route pattern is missing")
	case exists:
		return errs.Exists.Errorf("application %q already has the route %s", app.Name, scope.Route)
	case len(app.Routes) >= MaxRoutes:
		return errs.Limit.Errorf("application %q has %d routes, which is the limit", app.Name, MaxRoutes)
	}
	if pattern, err := ParsePattern(scope.Route); err != nil || pattern != scope.Route {
		return cmp.Or(err, errs.BadValue("route pattern", scope.Route, "not in canonical form, so no path would match it"))
	}
	if upstream, err = netaddr.ParseUpstream(upstream); err != nil {
		return err
	}
	app.Routes = slices.Insert(slices.Clone(app.Routes), i, Route{Pattern: scope.Route, Upstream: upstream, key: scope.key()})
	e.createScope(scope)
	return e.putApp(app)
}

// UpdateRoute replaces a route's upstream.
func (e *Editor) UpdateRoute(scope Scope, upstream string) error {
	app, i, err := e.findRoute(scope)
	if err != nil {
		return err
	}
	if app.Routes[i].Upstream, err = netaddr.ParseUpstream(upstream); err != nil {
		return err
	}
	return e.putApp(app)
}

// DeleteScope removes a route, or an application with its routes. Their rules
// go too, or with keepRules are detached. It returns how many there were.
//
// Detached rules stay so for good: a later application of the same name does
// not inherit them.
func (e *Editor) DeleteScope(scope Scope, keepRules bool) (int, error) {
	if scope.Route != "" {
		app, i, err := e.findRoute(scope)
		if err != nil {
			return 0, err
		}
		app.Routes = slices.Delete(app.Routes, i, i+1)
		return e.dropScope(scope, keepRules), e.putApp(app)
	}
	app, err := e.App(scope.App)
	if err != nil {
		return 0, err
	}
	n := e.dropScope(scope, keepRules)
	for _, r := range app.Routes {
		n += e.dropScope(Scope{App: app.Name, Route: r.Pattern}, keepRules)
	}
	e.next.apps.Delete(app.Name)
	e.trail.addApp(app.Name)
	e.appsChanged = true
	return n, nil
}

// findRoute returns a copy of the route's application, safe to change, and the route's index.
func (e *Editor) findRoute(scope Scope) (App, int, error) {
	app, err := e.App(scope.App)
	if err != nil {
		return App{}, 0, err
	}
	i, ok := app.routeIndex(scope.Route)
	if !ok {
		return App{}, 0, errs.NotFound.Errorf("application %q has no route %q", app.Name, scope.Route)
	}
	app.Routes = slices.Clone(app.Routes)
	return app, i, nil
}

func (e *Editor) putApp(app App) error {
	e.next.apps.Set(app.Name, &app)
	e.trail.addApp(app.Name)
	e.appsChanged = true
	for _, r := range app.Routes {
		if err := app.CheckRoute(r.Pattern); err != nil {
			return err
		}
	}
	return nil
}

func (e *Editor) createScope(scope Scope) {
	e.next.scopes.Set(scope.key(), &scopeState{scope: scope, policy: DefaultPolicy(scope)})
}

func (e *Editor) dropScope(scope Scope, keepRules bool) (n int) {
	e.closeTables()
	s, _ := e.next.scopes.Get(scope.key())
	detached := map[*RuleMeta]*RuleMeta{}
	for i := range s.tables {
		for r := range s.tables[i].All() {
			e.remove(r)
			if r.Expired(e.now) {
				continue
			}
			n++
			if !keepRules {
				continue
			}
			if detached[r.RuleMeta] == nil {
				t := *r.RuleMeta
				t.Detached = true
				detached[r.RuleMeta] = &t
			}
			e.insert(Rule{ID: r.ID, Prefix: r.Prefix, RuleMeta: detached[r.RuleMeta]})
		}
	}
	delete(e.open, scope)
	e.next.scopes.Delete(scope.key())
	return n
}

// SetUsers replaces the users of an application or route.
func (e *Editor) SetUsers(scope Scope, users Users) error {
	if err := users.check(); err != nil {
		return err
	}
	if scope.Route == "" {
		app, err := e.App(scope.App)
		if err != nil {
			return err
		}
		app.Users = users
		return e.putApp(app)
	}
	app, i, err := e.findRoute(scope)
	if err != nil {
		return err
	}
	app.Routes[i].Users = users
	return e.putApp(app)
}
