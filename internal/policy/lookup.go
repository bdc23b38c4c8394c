package policy

import (
	"net/netip"
	"time"

	"github.com/ipf-cluster/ipf/internal/trie"
	"github.com/ipf-cluster/ipf/internal/util/netaddr"
)

// asnRank puts an autonomous system below every prefix but /0. The lengths in the ASN
// table would not do: they change with each edition.
const asnRank = 1

func bitsRank(bits int) int { return 2 * bits }

// Rank is higher for the rule that longest-prefix prefers. r must not be for a list,
// unless it is from [State.Expand].
func (r *Rule) Rank() int { return Member{r.Prefix, r.Set}.rank() }

func (m Member) rank() int {
	if m.Set.ASN != 0 {
		return asnRank
	}
	return bitsRank(m.Prefix.Bits())
}

// A match is a rule that covers a query, if there is one, with the rank that it has there.
type match struct {
	Rule
	rank int
}

func (m match) found() bool { return !m.IsZero() }

// consider makes r the match if it is the better one to report: the higher rank wins,
// then the later expiry, then the lower id.
func (m *match) consider(r Rule, rank int) {
	if !m.found() || rank > m.rank || rank == m.rank && r.Ref().outlasts(m.Ref()) {
		*m = match{r, rank}
	}
}

// A query asks for the rules that cover all of a prefix at one time.
type query struct {
	state   *State
	prefix  netip.Prefix
	now     time.Time
	pending trie.Table[RuleRef] // bans not yet in the log
	noBans  bool

	cachedASN ASN
	hasASN    bool
}

func (s *State) newQuery(p netip.Prefix, now time.Time) query {
	return query{state: s, prefix: p, now: now}
}

// asn returns the autonomous system that holds all of the prefix, or 0.
func (q *query) asn() ASN {
	if !q.hasASN {
		q.cachedASN, _ = longest(q.state.asns.Prefixes, q.prefix)
		q.hasASN = true
	}
	return q.cachedASN
}

// longest returns the value of the longest prefix that covers all of p.
func longest[V comparable](t trie.Table[V], p netip.Prefix) (v V, ok bool) {
	if p.IsSingleIP() {
		return t.Lookup(p.Addr())
	}
	for _, v := range t.Covering(p) {
		return v, true
	}
	return v, false
}

// decidingRule returns the rule that wins in a scope. Bans are ignored for a globally
// trusted address, even if the trust rule came after the ban.
func (s *State) decidingRule(scope *scopeState, q *query) match {
	m := scope.winningRule(q)
	if m.found() && m.Action == Deny && m.Source == Auto && s.Trusted(q.prefix, q.now) {
		q.noBans = true
		return scope.winningRule(q)
	}
	return m
}

func (s *scopeState) winningRule(q *query) match {
	if trust := s.bestMatch(Trust, q); trust.found() {
		return trust
	}
	deny := s.bestMatch(Deny, q)
	if deny.found() && s.policy.Precedence == DenyWins {
		return deny
	}
	allow := s.bestMatch(Allow, q)
	if deny.found() && (!allow.found() || deny.rank >= allow.rank) {
		return deny
	}
	return allow
}

// bestMatch returns the unexpired rule with this action that ranks highest.
func (s *scopeState) bestMatch(action Action, q *query) (best match) {
	noBans := q.noBans && action == Deny
	for i := range s.tables {
		if t := &s.tables[i]; t.action == action && (t.source != Auto || !noBans) {
			q.considerTrie(t.Prefixes, &best)
			if len(t.Sets) > 0 {
				q.considerSets(t.Table, &best)
			}
		}
	}
	if action == Deny && !noBans {
		q.considerTrie(q.pending, &best)
	}
	return best
}

func (q *query) considerSets(t Table, best *match) {
	lists := t.listRules()
	for _, r := range lists {
		if m, ok := q.state.lists[r.Set.List].covering(q); ok && !r.Expired(q.now) {
			best.consider(*r, m.rank())
		}
	}
	if asns := t.Sets[len(lists):]; len(asns) > 0 {
		if i, ok := findSet(asns, Set{ASN: q.asn()}); ok && !asns[i].Expired(q.now) {
			best.consider(*asns[i], asnRank)
		}
	}
}

func (q *query) considerTrie(rules trie.Table[RuleRef], best *match) {
	for p, r := range rules.Covering(q.prefix) {
		if !r.Expired(q.now) {
			best.consider(r.At(p), bitsRank(p.Bits()))
			return
		}
	}
}

// teredoBan returns the ban of a Teredo client's IPv4 address, if any. Like any ban,
// it loses to a trust rule and, under longest-prefix, to an allow of that one address.
func (s *State) teredoBan(scope *scopeState, q *query, own match) (ban match) {
	end := netaddr.Untunnel(q.prefix.Addr())
	if end == q.prefix.Addr() || s.Trusted(q.prefix, q.now) {
		return ban
	}
	if own.found() && (own.Action != Allow || own.rank == bitsRank(128) && scope.policy.Precedence == LongestPrefix) {
		return ban
	}
	inner := s.newQuery(netaddr.HostPrefix(end), q.now)
	if s.Trusted(inner.prefix, q.now) {
		return ban
	}
	for _, bans := range [...]trie.Table[RuleRef]{s.Table(scope.scope, Deny, Auto).Prefixes, q.pending} {
		if inner.considerTrie(bans, &ban); ban.found() {
			break
		}
	}
	return ban
}

// DecidingRule returns the rule that wins in a scope among those that cover all of p,
// or nil.
func (s *State) DecidingRule(scope Scope, p netip.Prefix, now time.Time) *Rule {
	found, ok := s.scopes.Get(scope.key())
	if !ok {
		return nil
	}
	q := s.newQuery(p, now)
	if m := s.decidingRule(found, &q); m.found() {
		return &m.Rule
	}
	return nil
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
		if by := s.DecidingRule(scope, r.Prefix, now); by != nil && by.Action == Deny && outer.policy.Mode == Enforce {
			return by
		}
	}
	return nil
}
