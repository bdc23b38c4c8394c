package sitefile

import (
	"cmp"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/ipf-cluster/ipf/internal/policy"
	"github.com/ipf-cluster/ipf/internal/util/errs"
)

// Apply makes the state that e edits match a file, and returns the differences.
//
// It removes only what a site file owns: its rules, the settings that it was the last
// to set, the members that it was the last to add, and the routes that it created. With
// prune, it also removes the unlisted applications and lists that a file created.
// A removed scope's other rules are detached.
func Apply(e *policy.Editor, f *File, prune bool, author string) ([]Change, error) {
	a := reconciler{Editor: e, author: author}
	for _, name := range slices.Sorted(maps.Keys(f.Lists)) {
		if err := a.applyList(name, f.Lists[name]); err != nil {
			return nil, err
		}
	}
	if f.Global != nil {
		if err := a.applyDeclaration(policy.Global, *f.Global); err != nil {
			return nil, err
		}
	}
	listed := map[string]bool{}
	for _, site := range f.Sites {
		if listed[site.App.Name] {
			return nil, errs.Invalid.Errorf("site %q is listed twice", site.App.Name)
		}
		listed[site.App.Name] = true
		if err := a.applySite(site); err != nil {
			return nil, err
		}
	}
	for _, app := range slices.Collect(e.View().Apps()) {
		if scope := (policy.Scope{App: app.Name}); prune && !listed[app.Name] && e.View().Ownership(scope).Created {
			if err := a.removeScope(scope, app.Routes); err != nil {
				return nil, err
			}
		}
	}
	for l := range e.View().Lists() {
		if _, listed := f.Lists[l.Name]; prune && !listed && l.FromFile {
			if err := a.pruneList(l); err != nil {
				return nil, err
			}
		}
	}
	return a.changes, nil
}

// A reconciler applies one file.
type reconciler struct {
	*policy.Editor
	author  string
	changes []Change
}

// recordChange records a change, unless the value is the same.
func (a *reconciler) recordChange(scope policy.Scope, what, old, value string) {
	op := Updated
	switch {
	case old == value:
		return
	case old == "":
		op = Added
	case value == "":
		op = Removed
	}
	a.changes = append(a.changes, Change{Op: op, Scope: scope, What: what, Old: old, New: value})
}

func (a *reconciler) applySite(site Site) error {
	app, err := site.App.Canonical()
	if err != nil {
		return err
	}
	scope := policy.Scope{App: app.Name}
	old, err := a.App(app.Name)
	if err != nil {
		a.recordChange(scope, "site", "", app.Name)
		if err := cmp.Or(a.CreateApp(app), a.SetOwnership(scope, policy.Ownership{Created: true})); err != nil {
			return err
		}
	}
	a.recordChange(scope, "hosts", strings.Join(old.Hosts, ","), strings.Join(app.Hosts, ","))
	a.recordChange(scope, "path-prefix", old.PathPrefix, app.PathPrefix)
	a.recordChange(scope, "upstream", old.Upstream, app.Upstream)
	if err := a.applyUsers(scope, old.Users, app.Users); err != nil {
		return err
	}
	if err := a.applyDeclaration(scope, site.Declared); err != nil {
		return err
	}

	// Old routes go first and new ones last, since each must lie under the path prefix.
	for _, r := range old.Routes {
		if _, listed := site.RouteDeclarations[r.Pattern]; !listed {
			if err := a.applyUnlistedRoute(policy.Scope{App: app.Name, Route: r.Pattern}, r); err != nil {
				return err
			}
		}
	}
	if err := a.UpdateApp(app); err != nil {
		return err
	}
	for _, r := range site.App.Routes {
		if err := a.applyRoute(policy.Scope{App: app.Name, Route: r.Pattern}, r, site.RouteDeclarations[r.Pattern]); err != nil {
			return err
		}
	}
	return nil
}

func (a *reconciler) applyRoute(scope policy.Scope, r policy.Route, d Declaration) error {
	var old policy.Route
	if found := a.View().App(scope.App).Route(scope.Route); found != nil {
		old = *found
	} else {
		a.recordChange(scope, "route", "", scope.Route)
		if err := cmp.Or(a.CreateRoute(scope, ""), a.SetOwnership(scope, policy.Ownership{Created: true})); err != nil {
			return err
		}
	}
	if err := a.UpdateRoute(scope, r.Upstream); err != nil {
		return err
	}
	a.recordChange(scope, "upstream", old.Upstream, a.View().App(scope.App).Route(scope.Route).Upstream)
	if err := a.applyUsers(scope, old.Users, r.Users); err != nil {
		return err
	}
	return a.applyDeclaration(scope, d)
}

// applyUnlistedRoute removes a route that its site no longer lists, if a file created
// it. Otherwise it loses only its users and file rules. It keeps its settings, which
// may have restricted it before any file repeated them.
func (a *reconciler) applyUnlistedRoute(scope policy.Scope, r policy.Route) error {
	if a.View().Ownership(scope).Created {
		return a.removeScope(scope, nil)
	}
	if err := a.applyUsers(scope, r.Users, nil); err != nil {
		return err
	}
	return a.replaceRules(scope, nil)
}

// applyUsers sets a scope's users. The changes show names, never hashes.
func (a *reconciler) applyUsers(scope policy.Scope, old, users policy.Users) error {
	for _, name := range old.Names() {
		if users[name] == "" {
			a.recordChange(scope, "user", name, "")
		}
	}
	for _, name := range users.Names() {
		if old[name] == "" {
			a.recordChange(scope, "user", "", name)
		} else if old[name] != users[name] {
			a.changes = append(a.changes, Change{Op: Updated, Scope: scope, What: "user", Old: name, New: name})
		}
	}
	return a.SetUsers(scope, users)
}

// applyDeclaration replaces a scope's file-owned settings and rules with d's.
func (a *reconciler) applyDeclaration(scope policy.Scope, d Declaration) error {
	before, _ := a.View().Policy(scope) // the caller has created the scope
	owned := a.View().Ownership(scope)
	defaults, values := policy.DefaultPolicy(scope), map[string]string{}
	for _, name := range owned.Settings {
		values[name] = defaults.Values()[name]
	}
	maps.Copy(values, d.Settings)
	owned.Settings = slices.Sorted(maps.Keys(d.Settings))
	if err := cmp.Or(a.SetPolicy(scope, values), a.SetOwnership(scope, owned)); err != nil {
		return err
	}
	after, _ := a.View().Policy(scope)
	for _, setting := range policy.Settings {
		a.recordChange(scope, setting.Name, setting.Value(before), setting.Value(after))
	}
	return a.replaceRules(scope, d.Rules)
}

func (a *reconciler) replaceRules(scope policy.Scope, rules map[policy.Action]policy.Entries) error {
	for _, action := range policy.Actions {
		wanted := policy.Entries{Prefixes: slices.Clone(rules[action].Prefixes), Sets: slices.Clone(rules[action].Sets)}
		wanted.Sort()
		missing, extra := a.Table(scope, action, policy.File).From(policy.File).Diff(wanted)
		for _, target := range extra.Strings() {
			a.recordChange(scope, string(action), target, "")
		}
		a.RemoveRules(scope, action, policy.File, extra.Prefixes, extra.Sets...)
		for _, target := range missing.Strings() {
			a.recordChange(scope, string(action), "", target)
		}
		if _, _, err := a.AddRules(policy.Addition{Scope: scope, Action: action, Source: policy.File, Author: a.author}, missing.Prefixes, missing.Sets...); err != nil {
			return err
		}
	}
	return nil
}

// removeScope deletes a route, or an application with its routes.
func (a *reconciler) removeScope(scope policy.Scope, routes []policy.Route) error {
	for _, r := range routes {
		if err := a.removeScope(policy.Scope{App: scope.App, Route: r.Pattern}, nil); err != nil {
			return err
		}
	}
	what := "site"
	if scope.Route != "" {
		what = "route"
	}
	a.recordChange(scope, what, cmp.Or(scope.Route, scope.App), "")
	if err := a.replaceRules(scope, nil); err != nil {
		return err
	}
	detached, err := a.DeleteScope(scope, true)
	if detached > 0 {
		a.recordChange(scope, "other-rules", strconv.Itoa(detached), "")
	}
	return err
}
