package api

import (
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/ipf-cluster/ipf/internal/format/sitefile"
	"github.com/ipf-cluster/ipf/internal/policy"
)

const maxNotes = 10

// A noteList collects notes for the author of a change that may not do what was meant.
type noteList struct {
	texts    []string
	more     int
	asnWalks int // through the whole ASN table, which take long
}

func (n *noteList) add(format string, args ...any) {
	if len(n.texts) == maxNotes {
		n.more++
		return
	}
	n.texts = append(n.texts, fmt.Sprintf(format, args...))
}

func (n *noteList) list() []string {
	if n.more > 0 {
		return append(n.texts, fmt.Sprintf("and %d more notes", n.more))
	}
	return n.texts
}

// onNewRule says which rule shadows r, if any, and what to do instead.
func (n *noteList) onNewRule(state *policy.State, r *policy.Rule, now time.Time) {
	if !r.Prefix.IsValid() {
		n.onSetRule(state, r, now)
		return
	}
	by := state.Shadowing(r, now)
	if by == nil {
		if r.Action != policy.Deny {
			n.onAllowOrTrust(state, r, now)
		}
		return
	}
	remove := fmt.Sprintf("delete rule %d", by.ID)
	var why, instead string
	switch {
	case by.Action == policy.Trust:
		why, instead = "trust skips the whole scope", remove+" or narrow it"
	case by.Scope != r.Scope:
		why, instead = "a refusal in an outer scope is final", fmt.Sprintf("trust %s in scope %s, or %s", r.Prefix, by.Scope, remove)
	case by.Prefix == r.Prefix || isLongestPrefix(state, r.Scope):
		why, instead = "at equal length deny wins", fmt.Sprintf("%s, or trust %s instead", remove, r.Prefix)
	default:
		why = "under precedence deny-wins any covering deny beats an allow"
		instead = fmt.Sprintf("trust %s instead, or set the scope's precedence to longest-prefix", r.Prefix)
	}
	n.add("%s %s is shadowed by %s: %s. To change that, %s.", r.Action, r.Prefix, by, why, instead)
}

func isLongestPrefix(state *policy.State, scope policy.Scope) bool {
	p, err := state.Policy(scope)
	return err == nil && p.Precedence == policy.LongestPrefix
}

// onSiteChanges says which of a file's routes escape a guard, and which of its settings
// and new rules cannot take effect.
func (n *noteList) onSiteChanges(state *policy.State, file *sitefile.File, changes []sitefile.Change, now time.Time) {
	for _, site := range file.Sites {
		n.onRoutes(state, policy.Scope{App: site.App.Name})
	}
	for _, site := range file.Sites {
		n.onDeclaration(state, policy.Scope{App: site.App.Name}, site.Declared)
		for _, r := range site.App.Routes {
			n.onDeclaration(state, policy.Scope{App: site.App.Name, Route: r.Pattern}, site.RouteDeclarations[r.Pattern])
		}
	}
	for _, c := range changes {
		if p, err := state.Policy(c.Scope); err == nil && (c.What == "allow-countries" || c.What == "default") {
			n.onPolicy(state, c.Scope, p)
		}
		action := policy.Action(c.What)
		if c.Op == sitefile.Removed && slices.Contains(policy.Actions, action) {
			n.onTwin(state, c.Scope, action, c.Old, now)
		}
		if c.New != "" && slices.Contains(policy.Actions, action) {
			p, _ := netip.ParsePrefix(c.New) // it is one or the other
			set, _ := policy.ParseSet(c.New)
			n.onNewRule(state, &policy.Rule{Prefix: p, RuleMeta: &policy.RuleMeta{Set: set, Scope: c.Scope, Action: action}}, now)
		}
	}
	n.onDeclaredLists(state, file.Lists)
}

// onTwin says if a rule from another source does what a removed one did.
func (n *noteList) onTwin(state *policy.State, scope policy.Scope, action policy.Action, target string, now time.Time) {
	var entries policy.Entries
	if _, err := entries.Add(target, policy.Set.CheckForRule); err != nil {
		return
	}
	twins, err := state.Select(policy.Filter{Scope: &scope, Action: action, Prefixes: entries.Prefixes, Sets: entries.Sets}, 0, now)
	if err != nil {
		return // the scope has gone too
	}
	for r := range twins {
		n.add("%s stays, since its source is %s and not a file", r, r.Source)
	}
}

// onAddition warns if the scope's policy makes the new rules pointless.
func (n *noteList) onAddition(state *policy.State, t *policy.RuleMeta) {
	p, err := state.Policy(t.Scope)
	if t.Action == policy.Deny && t.Scope.Route != "" {
		n.onRoutes(state, t.Scope)
	}
	switch {
	case err != nil: // the scope has since been deleted
	case p.Mode != policy.Enforce:
		n.add("scope %s is in mode %s, so it refuses nothing", t.Scope, p.Mode)
	case t.Action == policy.Allow && p.Default == policy.Allow && !state.HasRules(t.Scope, policy.Deny) && !state.TakesEither(t.Scope, p):
		n.add("scope %s allows every address anyway; to allow only those listed, set its default to deny", t.Scope)
	}
}

// onDeletion says if a deny that was deleted by id or prefix is still covered by another.
func (n *noteList) onDeletion(before, after *policy.State, f policy.Filter, now time.Time) {
	if !f.NamesRules() {
		return
	}
	deleted, err := before.Select(f, 0, now)
	if err != nil {
		return
	}
	for r := range deleted {
		if r.Action != policy.Deny || r.Detached {
			continue
		}
		if by := after.DecidingRule(r.Scope, r.Prefix, now); by != nil && by.Action == policy.Deny {
			n.add("%s is still denied by %s", r.Prefix, by)
		}
	}
}

// onPolicy warns of a scope that lets nobody in, or less than was meant, or cannot ban.
func (n *noteList) onPolicy(state *policy.State, scope policy.Scope, p *policy.Policy) {
	if p.Mode == policy.Enforce && p.Default == policy.Deny && !state.TakesEither(scope, p) &&
		!state.HasRules(scope, policy.Allow) && !state.HasRules(scope, policy.Trust) {
		n.add("scope %s now refuses every address, until it has an allow or trust rule", scope)
	}
	if len(p.AllowCountries) > 0 && !slices.Contains(p.AllowCountries, policy.NoCountry) {
		n.add("allow-countries lacks ZZ, so scope %s will refuse private addresses and any others that have no country", scope)
	}
	if p.BanAfter > 0 && p.RateLimit.Count == 0 {
		n.add("ban-after has no effect until scope %s has a rate-limit", scope)
	}
}
