package policy

import (
	"net/netip"
	"slices"
	"time"
)

// Shadowing returns a rule that covers all of r's prefix and overrules it, or
// nil. It is in r's scope, or is an enforced deny in a scope around it.
func (s *State) Shadowing(r *Rule, now time.Time) *Rule {
	if _, exists := s.scopes.Get(r.Scope.key()); !exists || r.Detached {
		return nil
	}
	own := s.DecidingRule(r.Scope, r.Prefix, now)
	if own != nil && (own.Action == Deny) != (r.Action == Deny) {
		return own
	}
	for scope := r.Scope; scope != Global && r.Action != Deny; {
		scope = scope.Parent()
		outer, _ := s.scopes.Get(scope.key())
		if by := s.decidingRule(outer, query{prefix: r.Prefix, now: now}); by != nil && by.Action == Deny && outer.policy.Mode == Enforce {
			return by
		}
	}
	return nil
}

// DecidingRule returns the rule that prevails in a scope among those that cover
// all of p, or nil.
func (s *State) DecidingRule(scope Scope, p netip.Prefix, now time.Time) *Rule {
	found, ok := s.scopes.Get(scope.key())
	if !ok {
		return nil
	}
	return s.decidingRule(found, query{prefix: p, now: now})
}

// HasRules reports whether a scope holds any rule with the given action.
func (s *State) HasRules(scope Scope, action Action) bool {
	found, ok := s.scopes.Get(scope.key())
	return ok && slices.ContainsFunc(found.lists, func(l ruleList) bool { return l.action == action })
}
