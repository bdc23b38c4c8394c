package api

import (
	"fmt"
	"iter"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/ipf-cluster/ipf/internal/format/sitefile"
	"github.com/ipf-cluster/ipf/internal/policy"
)

// Scopes nest in two ways that surprise people. Only the narrowest route applies to a
// request, so it escapes the guards of a wider one. But every outer scope applies, so an
// inner scope can never let more in. These notes point out both.

// sampledDenies is how many deny rules of each source are checked for a note.
const sampledDenies = 100

// A guard is a way in which a route keeps clients out. remedy says how to add it to
// another route.
type guard struct{ name, remedy string }

// lostGuards returns what keeps clients out of wider, and not out of route.
func lostGuards(state *policy.State, app string, wider, route *policy.Route) (lost []guard) {
	widerScope, scope := policy.Scope{App: app, Route: wider.Pattern}, policy.Scope{App: app, Route: route.Pattern}
	w, _ := state.Policy(widerScope) // cannot fail: the routes come from this state
	p, _ := state.Policy(scope)
	if enforced := p.Mode == policy.Enforce; w.Mode == policy.Enforce && !w.Exempts(route.Pattern) {
		if w.Default == policy.Deny && (p.Default != policy.Deny || !enforced) {
			lost = append(lost, guard{"allowlist", "set its default to deny and repeat the allow rules"})
		}
		if w.HasCountries() && (!p.HasCountries() || !enforced) {
			lost = append(lost, guard{"country list", "repeat the countries in its policy"})
		}
		if admitsDenied(state, widerScope, scope, p) {
			lost = append(lost, guard{"deny rules", "repeat the deny rules in it"})
		}
		if len(lost) > 0 && !enforced {
			lost[len(lost)-1].remedy += "; set its mode to enforce"
		}
	}
	if len(wider.Users) > 0 && len(route.Users) == 0 {
		lost = append(lost, guard{"password", "repeat basic_auth in its handle"})
	}
	if state.TakesEither(scope, p) && !state.TakesEither(widerScope, w) && (w.Default == policy.Deny || len(wider.Users) > 0) {
		lost = append(lost, guard{"satisfy all", "take satisfy any out of it"})
	}
	return lost
}

// admitsDenied reports whether a scope, whose policy is p, lets in a prefix that wider denies.
func admitsDenied(state *policy.State, wider, scope policy.Scope, p *policy.Policy) bool {
	now, byDefault := time.Now(), p.Default
	if state.TakesEither(scope, p) {
		byDefault = policy.Allow // with the password
	}
	for _, table := range state.Tables(wider, policy.Deny) {
		// A deny of a list or an autonomous system is kept only by the same rule, or by an allowlist.
		for _, r := range table.Sets[:min(len(table.Sets), sampledDenies)] {
			repeats, _ := state.Select(policy.Filter{Scope: &scope, Action: policy.Deny, Sets: []policy.Set{r.Set}}, 0, now) // the scope exists
			if !r.Expired(now) && (p.Mode != policy.Enforce || byDefault != policy.Deny && len(slices.Collect(repeats)) == 0) {
				return true
			}
		}
		seen := 0
		for prefix, r := range table.Prefixes.All() {
			action := byDefault
			if own := state.DecidingRule(scope, prefix, now); own != nil {
				action = own.Action
			}
			if !r.Expired(now) && (action != policy.Deny || p.Mode != policy.Enforce) {
				return true
			}
			if seen++; seen == sampledDenies {
				break
			}
		}
	}
	return false
}

// escapeNotes returns a note for each wider route with a guard that route lacks. It names
// each kind of guard once.
func escapeNotes(state *policy.State, app *policy.App, route *policy.Route) (texts []string) {
	seen := map[string]bool{}
	for _, wider := range app.WiderRoutes(route) {
		var names, remedies []string
		for _, g := range lostGuards(state, app.Name, wider, route) {
			if !seen[g.name] {
				seen[g.name], names, remedies = true, append(names, g.name), append(remedies, g.remedy)
			}
		}
		if len(names) > 0 {
			texts = append(texts, fmt.Sprintf("route %s of %s escapes the %s of %s, since only the narrowest route applies. To guard it too, %s.",
				route.Pattern, app.Name, strings.Join(names, " and "), wider.Pattern, strings.Join(remedies, "; ")))
		}
	}
	return texts
}

// onRoutes adds the escape notes of an application's routes. If scope is a route, it adds
// only those of that route and of the routes within it.
func (n *noteList) onRoutes(state *policy.State, scope policy.Scope) {
	app := state.App(scope.App)
	if app == nil {
		return
	}
	named := func(r *policy.Route) bool { return r.Pattern == scope.Route }
	for i := range app.Routes {
		if r := &app.Routes[i]; scope.Route == "" || named(r) || slices.ContainsFunc(app.WiderRoutes(r), named) {
			for _, text := range escapeNotes(state, app, r) {
				n.add("%s", text)
			}
		}
	}
}

// outerScopes yields the enforcing scopes around scope, except those that exempt its whole
// route.
func outerScopes(state *policy.State, scope policy.Scope) iter.Seq2[policy.Scope, *policy.Policy] {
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

// exemptHint says how to add a path to an outer scope's exempt paths, which are set as a whole.
func exemptHint(outer *policy.Policy, path string) string {
	return fmt.Sprintf("set exempt-paths there to '%s'", strings.Join(append(slices.Clone(outer.ExemptPaths), path), ","))
}

// onDeclaration says which of a site file's settings for a scope cannot take effect.
func (n *noteList) onDeclaration(state *policy.State, scope policy.Scope, d sitefile.Declaration) {
	for _, name := range slices.Sorted(maps.Keys(d.Settings)) {
		if name != "default" { // every site file block sets this, if only implicitly
			n.onSetting(state, scope, name)
		}
	}
	n.onUpstream(state, scope)
}

// onSetting says if a setting that has just been given cannot take effect.
func (n *noteList) onSetting(state *policy.State, scope policy.Scope, name string) {
	p, err := state.Policy(scope)
	if err != nil {
		return // the scope has since been deleted
	}
	if name == "exempt-paths" {
		n.onExemptions(state, scope, p)
	}
	if name == "satisfy" && p.Satisfy == policy.SatisfyAny && !state.TakesEither(scope, p) {
		n.add("satisfy any has no effect in scope %s, which asks for no password; set it beside basic_auth", scope)
	}
	if name == "trap-paths" {
		n.onTraps(scope, p)
	}
	for outer, o := range outerScopes(state, scope) {
		opens := scope.Route != "" && scope.Route != "/*" && (name == "mode" && p.Mode == policy.Off || name == "default" && p.Default == policy.Allow && o.Default == policy.Deny)
		refused := slices.DeleteFunc(slices.Clone(p.AllowCountries), o.AllowsCountry)
		switch {
		case name == "rate-limit" && o.RateLimit.Count > 0 && (p.RateLimit.Count == 0 || neverReached(p, o)):
			n.add("rate-limit %s in scope %s loosens nothing: the limit of %s in scope %s counts the same requests. "+
				"Raise that one, or exempt these paths there, which also lifts its other guards.", p.RateLimit, scope, o.RateLimit, outer)
		case opens && restrictions(o) != "":
			n.add("%s %s in scope %s does not lift the %s of scope %s. To open the route to everyone, %s.",
				name, p.Values()[name], scope, restrictions(o), outer, exemptHint(o, scope.Route))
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

func (n *noteList) onTraps(scope policy.Scope, p *policy.Policy) {
	for _, trap := range p.TrapPaths {
		switch {
		case scope.Route != "" && scope.Route != "/*" && !policy.Overlap(scope.Route, trap):
			n.add("the trap %s lies outside route %s, so it has no effect; a path is written in full", trap, scope.Route)
		case p.Exempts(trap):
			n.add("the trap %s is also an exempt path, so it has no effect", trap)
		}
	}
}

func (n *noteList) onExemptions(state *policy.State, scope policy.Scope, p *policy.Policy) {
	for _, path := range p.ExemptPaths {
		if scope.Route != "" && !policy.Overlap(scope.Route, path) {
			n.add("the exempt path %s lies outside route %s, so it has no effect; a path is written in full", path, scope.Route)
			continue
		}
		for outer, o := range outerScopes(state, scope) {
			if restrictions(o) != "" && !o.Exempts(path) {
				n.add("exempting %s in scope %s does not lift the %s of scope %s. To open it to everyone, %s.", path, scope, restrictions(o), outer, exemptHint(o, path))
			}
		}
	}
}

// onAllowOrTrust says if an outer scope's policy holds back what an allow or trust rule lets in.
func (n *noteList) onAllowOrTrust(state *policy.State, r *policy.Rule, now time.Time) {
	// A wider prefix may span countries, and is too wide to suggest trusting.
	narrow := r.Prefix.Bits() >= 16
	for outer, o := range outerScopes(state, r.Scope) {
		by, effective := state.DecidingRule(outer, r.Prefix, now), *o // o, less what does not restrict this prefix
		if by != nil {
			effective.Default = policy.Allow
		}
		if narrow && o.AllowsCountry(state.Country(r.Prefix.Addr())) {
			effective.AllowCountries, effective.BlockCountries = nil, nil
		}
		if r.Action != policy.Trust || r.Scope.Route == "" {
			effective.RateLimit = policy.Rate{}
		}
		if restrictions(&effective) == "" || by != nil && by.Action == policy.Trust {
			continue
		}
		hint := ""
		if r.Scope.Route != "" && r.Scope.Route != "/*" {
			hint = " To open the route to everyone, " + exemptHint(o, r.Scope.Route) + "."
		}
		if narrow {
			hint += " Trusting the prefix there lets it past all of that scope."
		}
		n.add("%s %s in scope %s does not lift the %s of scope %s, which comes first.%s", r.Action, r.Prefix, r.Scope, restrictions(&effective), outer, hint)
	}
}
