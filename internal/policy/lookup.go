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
	pending trie.Table[*Rule] // bans not yet in the log
	noBans  bool
}

// decidingRule returns the rule that wins in a scope, or nil. Bans are ignored for a
// globally trusted address, even if the trust rule came after the ban.
func (s *State) decidingRule(scope *scopeState, q query) *Rule {
	r := scope.winningRule(q)
	if r != nil && r.Action == Deny && r.Source == Auto && s.Trusted(q.prefix, q.now) {
		q.noBans = true
		return scope.winningRule(q)
	}
	return r
}

func (s *scopeState) winningRule(q query) *Rule {
	if trust := s.longestMatch(Trust, q); trust != nil {
		return trust
	}
	deny := s.longestMatch(Deny, q)
	if deny != nil && s.policy.Precedence == DenyWins {
		return deny
	}
	allow := s.longestMatch(Allow, q)
	if deny != nil && (allow == nil || deny.Prefix.Bits() >= allow.Prefix.Bits()) {
		return deny
	}
	return allow
}

// longestMatch returns the longest unexpired rule with this action, or nil.
func (s *scopeState) longestMatch(action Action, q query) (best *Rule) {
	noBans := q.noBans && action == Deny
	for i := range s.lists {
		if l := &s.lists[i]; l.action == action && (l.source != Auto || !noBans) {
			if r := q.longestMatchIn(l.rules); r != nil && r.betterThan(best) {
				best = r
			}
		}
	}
	if action == Deny && !noBans {
		if r := q.longestMatchIn(q.pending); r != nil && r.betterThan(best) {
			best = r
		}
	}
	return best
}

func (q *query) longestMatchIn(rules trie.Table[*Rule]) *Rule {
	if q.prefix.IsSingleIP() {
		// Fast path. It falls through only if the match has expired and is not yet removed.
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

// teredoBan returns the ban of a Teredo client's IPv4 address, or nil. Like any ban,
// it loses to a trust rule and, under longest-prefix, to an allow of that one address.
func (s *State) teredoBan(scope *scopeState, q query, own *Rule) *Rule {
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
		if ban := q.longestMatchIn(bans); ban != nil {
			return ban
		}
	}
	return nil
}

// DecidingRule returns the rule that wins in a scope among those that cover all of p,
// or nil.
func (s *State) DecidingRule(scope Scope, p netip.Prefix, now time.Time) *Rule {
	found, ok := s.scopes.Get(scope.key())
	if !ok {
		return nil
	}
	return s.decidingRule(found, query{prefix: p, now: now})
}

// Shadowing returns a rule that covers all of r's prefix and overrides it, or nil. It
// is in r's scope, or is an enforced deny in an enclosing scope.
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
