package api

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/ipf-cluster/ipf/internal/policy"
)

// Scopes nest in two ways that surprise people. A request meets only the narrowest
// route, so that escapes a wider one's guards. But it meets every outer scope, so an
// inner one can never let more in. These notes point out both.

// guards are the ways in which a route keeps clients out, with how to give it each.
var guards = []struct {
	name, remedy string
	has          func(*policy.State, policy.Scope, *policy.Policy) bool
}{
	{"allowlist", "set its default to deny and repeat the allow rules", func(_ *policy.State, _ policy.Scope, p *policy.Policy) bool {
		return p.Default == policy.Deny
	}},
	{"country list", "repeat the countries in its policy", func(_ *policy.State, _ policy.Scope, p *policy.Policy) bool {
		return p.HasCountries()
	}},
	{"deny rules", "repeat the deny rules in it", func(s *policy.State, scope policy.Scope, p *policy.Policy) bool {
		return p.Default == policy.Deny || s.HasRules(scope, policy.Deny)
	}},
}

// escapes returns a note for each wider route with a guard that route lacks.
func escapes(state *policy.State, app *policy.App, route *policy.Route) (texts []string) {
	enforces := func(r *policy.Route, guard int) bool {
		scope := policy.Scope{App: app.Name, Route: r.Pattern}
		p, err := state.Policy(scope)
		return err == nil && p.Mode == policy.Enforce && (r == route || !p.Exempts(route.Pattern)) && guards[guard].has(state, scope, p)
	}
	told := map[string]bool{}
	for _, wider := range app.WiderRoutes(route) {
		var lost, remedies []string
		lose := func(name, remedy string) {
			if !told[name] {
				told[name], lost, remedies = true, append(lost, name), append(remedies, remedy)
			}
		}
		for i, g := range guards {
			if enforces(wider, i) && !enforces(route, i) {
				lose(g.name, g.remedy)
				told["deny rules"] = told["deny rules"] || g.name == "allowlist" // which says more
			}
		}
		if len(wider.Users) > 0 && len(route.Users) == 0 {
			lose("password", "repeat basic_auth in its handle")
		}
		if len(lost) > 0 {
			texts = append(texts, fmt.Sprintf("route %s of %s escapes the %s of %s, since only the narrowest route applies. To guard it too, %s.",
				route.Pattern, app.Name, strings.Join(lost, " and "), wider.Pattern, strings.Join(remedies, "; ")))
		}
	}
	return texts
}

// onRoutes passes on what the routes of an application escape. If one is named, only
// what concerns it.
func (n *notes) onRoutes(state *policy.State, scope policy.Scope) {
	app := state.App(scope.App)
	if app == nil {
		return
	}
	named := func(r *policy.Route) bool { return r.Pattern == scope.Route }
	for i := range app.Routes {
		if r := &app.Routes[i]; scope.Route == "" || named(r) || slices.ContainsFunc(app.WiderRoutes(r), named) {
			for _, text := range escapes(state, app, r) {
				n.add("%s", text)
			}
		}
	}
}

// outerScopes yields the enforced scopes around one, but for any that exempt all of its route.
func outerScopes(state *policy.State, scope policy.Scope) func(func(policy.Scope, *policy.Policy) bool) {
	return func(yield func(policy.Scope, *policy.Policy) bool) {
		for outer := scope; outer != policy.Global; {
			outer = outer.Parent()
			if p, err := state.Policy(outer); err == nil && p.Mode == policy.Enforce && !p.Exempts(scope.Route) && !yield(outer, p) {
				return
			}
		}
	}
}

// restrictions names the settings by which p holds clients back, or is empty.
func restrictions(p *policy.Policy) string {
	var names []string
	if p.Default == policy.Deny {
		names = append(names, "allowlist")
	}
	if p.HasCountries() {
		names = append(names, "country list")
	}
	if p.RateLimit.Count > 0 {
		names = append(names, "rate limit")
	}
	return strings.Join(names, " and ")
}

// onSetting says if a setting that has just been given cannot take effect.
func (n *notes) onSetting(state *policy.State, scope policy.Scope, name string) {
	p, err := state.Policy(scope)
	if err != nil {
		return // the scope is gone again
	}
	if name == "exempt-paths" {
		n.onExemptions(state, scope, p)
	}
	for outer, o := range outerScopes(state, scope) {
		opens := scope.Route != "" && (name == "mode" && p.Mode == policy.Off || name == "default" && p.Default == policy.Allow && o.Default == policy.Deny)
		refused := slices.DeleteFunc(slices.Clone(p.AllowCountries), o.Admits)
		switch {
		case name == "rate-limit" && o.RateLimit.Count > 0 && (p.RateLimit.Count == 0 || neverReached(p, o)):
			n.add("rate-limit %s in scope %s loosens nothing: the limit of %s in scope %s counts the same requests. "+
				"Raise that one, or exempt these paths there.", p.RateLimit, scope, o.RateLimit, outer)
		case opens && restrictions(o) != "":
			n.add("%s %s in scope %s does not lift the %s of scope %s; to open the route, add it to exempt-paths there",
				name, p.Values()[name], scope, restrictions(o), outer)
		case name == "allow-countries" && len(refused) > 0:
			n.add("allow-countries in scope %s cannot let in %v: scope %s refuses that first", scope, refused, outer)
		case name == "preflight" && p.Preflight == policy.PreflightCheck && o.Preflight == policy.PreflightPass:
			n.add("preflight check in scope %s has no effect: scope %s passes preflights for all within it", scope, outer)
		}
	}
}

// neverReached reports whether outer's limit refuses every request that inner's would.
func neverReached(inner, outer *policy.Policy) bool {
	windows := int((inner.RateLimit.Window + outer.RateLimit.Window - 1) / outer.RateLimit.Window)
	return inner.RateLimit.Count >= windows*outer.RateLimit.Count &&
		inner.RateIPv4Prefix >= outer.RateIPv4Prefix && inner.RateIPv6Prefix >= outer.RateIPv6Prefix
}

func (n *notes) onExemptions(state *policy.State, scope policy.Scope, p *policy.Policy) {
	for _, path := range p.ExemptPaths {
		if scope.Route != "" && !policy.Overlap(scope.Route, path) {
			n.add("the exempt path %s lies outside route %s, so it has no effect; a path is written in full", path, scope.Route)
			continue
		}
		for outer, o := range outerScopes(state, scope) {
			if restrictions(o) != "" && !o.Exempts(path) {
				n.add("exempting %s in scope %s does not lift the %s of scope %s; add it to exempt-paths there too", path, scope, restrictions(o), outer)
			}
		}
	}
}

// onAdmission says if an outer scope's policy holds back all that an allow or trust rule lets in.
func (n *notes) onAdmission(state *policy.State, r *policy.Rule, now time.Time) {
	for outer, o := range outerScopes(state, r.Scope) {
		var held string
		country := state.Country(r.Prefix.Addr())
		switch by := state.DecidingRule(outer, r.Prefix, now); {
		case by != nil && by.Action == policy.Trust:
			continue
		case by == nil && o.Default == policy.Deny && !state.AdmitsWithin(outer, r.Prefix):
			held = "allowlist"
		case r.Prefix.Bits() >= 16 && !o.Admits(country): // a wider prefix is not in one country
			held = "country list"
		case r.Action == policy.Trust && r.Scope.Route != "" && o.RateLimit.Count > 0:
			held = "rate limit"
		default:
			continue
		}
		n.add("%s %s in scope %s does not lift the %s of scope %s, which comes first. To change that, trust it there too.", r.Action, r.Prefix, r.Scope, held, outer)
	}
}
