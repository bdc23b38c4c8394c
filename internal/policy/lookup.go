package policy

import (
	"net/netip"
	"time"

	"github.com/ipf-cluster/ipf/internal/trie"
	"github.com/ipf-cluster/ipf/internal/util/netaddr"
)

// A query asks for the rules that cover all of a prefix at one time.
type query struct {
	prefix  netip.Prefix
	now     time.Time
	pending trie.Table[*Rule] // further bans
	noBans  bool
}

// decidingRule returns the rule that prevails in a scope, or nil. No ban holds
// against a globally trusted address, even one that was trusted afterwards.
func (s *State) decidingRule(scope *scopeState, q query) *Rule {
	r := scope.prevailing(q)
	if r != nil && r.Action == Deny && r.Source == Auto && s.Trusted(q.prefix, q.now) {
		q.noBans = true
		return scope.prevailing(q)
	}
	return r
}

func (s *scopeState) prevailing(q query) *Rule {
	if trust := s.longest(Trust, q); trust != nil {
		return trust
	}
	deny := s.longest(Deny, q)
	if deny != nil && s.policy.Precedence == DenyWins {
		return deny
	}
	allow := s.longest(Allow, q)
	if deny != nil && (allow == nil || deny.Prefix.Bits() >= allow.Prefix.Bits()) {
		return deny
	}
	return allow
}

// longest returns the longest unexpired rule with this action, or nil.
func (s *scopeState) longest(action Action, q query) (best *Rule) {
	noBans := q.noBans && action == Deny
	for i := range s.lists {
		if l := &s.lists[i]; l.action == action && (l.source != Auto || !noBans) {
			if r := q.longestIn(l.rules); r != nil && r.outranks(best) {
				best = r
			}
		}
	}
	if action == Deny && !noBans {
		if r := q.longestIn(q.pending); r != nil && r.outranks(best) {
			best = r
		}
	}
	return best
}

func (q *query) longestIn(rules trie.Table[*Rule]) *Rule {
	if q.prefix.IsSingleIP() {
		// The quick way, which fails only while an expired rule awaits removal.
		if r, ok := rules.Lookup(q.prefix.Addr()); !ok || !r.Expired(q.now) {
			return r
		}
	}
	for _, r := range rules.Covering(q.prefix) {
		if !r.Expired(q.now) {
			return r
		}
	}
	return nil
}

// tunnelBan returns the ban of a Teredo client's IPv4 address, or nil. As any ban
// does, it yields to trust and, under longest-prefix, to an allow of that one address.
func (s *State) tunnelBan(scope *scopeState, q query, own *Rule) *Rule {
	end := netaddr.Untunnel(q.prefix.Addr())
	if end == q.prefix.Addr() || s.Trusted(q.prefix, q.now) {
		return nil
	}
	if own != nil && (own.Action != Allow || own.Prefix.IsSingleIP() && scope.policy.Precedence == LongestPrefix) {
		return nil
	}
	if q.prefix = netip.PrefixFrom(end, end.BitLen()); s.Trusted(q.prefix, q.now) {
		return nil
	}
	for _, bans := range [...]trie.Table[*Rule]{s.List(scope.scope, Deny, Auto), q.pending} {
		if ban := q.longestIn(bans); ban != nil {
			return ban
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
