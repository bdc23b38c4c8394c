package policy

import (
	"net/netip"
	"time"

	"github.com/ipf-cluster/ipf/internal/trie"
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
