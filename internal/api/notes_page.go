package api

import (
	"slices"

	"github.com/ipf-cluster/ipf/internal/format/sitefile"
	"github.com/ipf-cluster/ipf/internal/policy"
)

// onPageSettings says if the block page overrides a deny-body that has just been given, or
// if a contact or template is for a page that nobody is shown.
func (n *noteList) onPageSettings(state *policy.State, scope policy.Scope, given map[string]string) {
	var around []policy.Scope // with the page on: scope itself, and those that hold it
	var within bool
	for other := range state.Scopes() {
		if p, _ := state.Policy(other); p.DenyBody != policy.BodyPage {
			continue
		}
		if holds(other, scope) {
			around = append(around, other)
		}
		within = within || holds(scope, other)
	}
	if body := given["deny-body"]; body != "" && len(around) > 0 && !slices.Contains(around, scope) {
		n.add("deny-body %s in scope %s has no effect: scope %s has deny-body page, for all within it", body, scope, around[0])
	}
	for _, name := range []string{"contact", "page-template"} {
		if value := given[name]; value != "" && value != "none" && len(around) == 0 && !within {
			n.add("%s has no effect until scope %s has deny-body page", name, scope)
		}
	}
}

// holds reports whether inner is outer or lies within it.
func holds(outer, inner policy.Scope) bool {
	return outer == policy.Global || outer == inner || outer == inner.Parent()
}

// onAdoption says if a site file empties a deny-body that no file had set. A file does so
// by leaving the setting out, so its author may not expect it.
func (n *noteList) onAdoption(before *policy.State, changes []sitefile.Change) {
	for _, c := range changes {
		if c.What != "deny-body" || c.New != string(policy.BodyEmpty) || c.Scope == policy.Global {
			continue
		}
		if _, err := before.Policy(c.Scope); err == nil && !slices.Contains(before.Ownership(c.Scope).Settings, c.What) {
			n.add(`deny-body of scope %s goes from %s to empty, the default in a site file; to keep it, add "deny_body %[2]s" to its block`, c.Scope, c.Old)
		}
	}
}
