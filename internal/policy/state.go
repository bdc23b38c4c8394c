package policy

import (
	"cmp"
	"iter"
	"slices"
	"time"

	"github.com/tidwall/btree"

	"github.com/ipf-cluster/ipf/internal/auth"
	"github.com/ipf-cluster/ipf/internal/trie"
	"github.com/ipf-cluster/ipf/internal/util/errs"
)

// A State is every scope, rule and token at one moment. It never changes.
type State struct {
	global *scopeState
	scopes *btree.Map[string, *scopeState] // by Scope.key, the global one included
	apps   *btree.Map[string, *App]        // by name
	hosts  hostIndex

	byID       idIndex // every rule, detached ones included
	ruleCount  int
	byExpiry   *btree.BTreeG[*Rule] // those that expire, soonest first
	detached   *btree.BTreeG[*Rule] // those that are in no scope's tables, by prefix
	lastRuleID uint64

	offenders      trie.Table[*Offender]
	offendersByAge *btree.BTreeG[*Offender]

	countries trie.Table[Country]
	asns      ASNTable
	lists     map[string]*List // by name

	// Tokens matter to the decision, since some skip the global scope.
	Tokens auth.Tokens

	// pageUsed is set once any scope has had deny-body page. Until then a refusal need not
	// look up the other scopes of its request.
	pageUsed bool
}

// scopeState is one scope's policy and enforced rules.
type scopeState struct {
	scope  Scope
	policy Policy
	tables []keyedTable
	owned  Ownership
}

// NewState returns a state with no rule, application or token.
func NewState() *State {
	unlocked := btree.Options{NoLocks: true, Degree: 16} // each write copies a node on every level
	s := &State{
		global: &scopeState{policy: DefaultPolicy(Global)},
		scopes: new(btree.Map[string, *scopeState]),
		apps:   new(btree.Map[string, *App]),
		lists:  map[string]*List{},
		byExpiry: btree.NewBTreeGOptions(func(a, b *Rule) bool {
			return a.Expires.Before(b.Expires) || (a.Expires.Equal(b.Expires) && a.ID < b.ID)
		}, unlocked),
		detached: btree.NewBTreeGOptions(func(a, b *Rule) bool {
			return cmp.Or(a.Prefix.Compare(b.Prefix), cmp.Compare(a.ID, b.ID)) < 0
		}, unlocked),
		offendersByAge: btree.NewBTreeGOptions(func(a, b *Offender) bool {
			return cmp.Or(a.Until.Compare(b.Until), a.Prefix.Compare(b.Prefix)) < 0
		}, unlocked),
	}
	s.scopes.Set(Global.key(), s.global)
	return s
}

func (s *State) scope(scope Scope) (*scopeState, error) {
	if found, ok := s.scopes.Get(scope.key()); ok && found.scope == scope {
		return found, nil
	}
	if s.App(scope.App) == nil {
		return nil, errs.BadValue("scope", scope.App, "there is no application of that name")
	}
	return nil, errs.BadValue("scope", scope.Route, "application "+scope.App+" has no such route")
}

// HasScope reports whether a scope exists.
func (s *State) HasScope(scope Scope) bool {
	found, ok := s.scopes.Get(scope.key())
	return ok && found.scope == scope
}

// Policy returns a scope's policy, which must not be changed.
func (s *State) Policy(scope Scope) (*Policy, error) {
	found, err := s.scope(scope)
	if err != nil {
		return nil, err
	}
	return &found.policy, nil
}

// App returns the application with the given name, or nil.
func (s *State) App(name string) *App {
	app, _ := s.apps.Get(name)
	return app
}

// Apps yields the applications in order of name.
func (s *State) Apps() iter.Seq[*App] {
	return func(yield func(*App) bool) {
		s.apps.Scan(func(_ string, app *App) bool { return yield(app) })
	}
}

// Rule returns the rule with the given id, expired or not, or nil.
func (s *State) Rule(id uint64) *Rule {
	if r := s.byID.first(id, 0); r != nil && r.ID == id {
		return r
	}
	return nil
}

// Rules yields every rule whose id is above after, expired or not, in order of id.
func (s *State) Rules(after uint64) iter.Seq[*Rule] {
	return func(yield func(*Rule) bool) {
		if after < s.lastRuleID {
			s.byID.scan(after+1, 0, func(r Rule) bool { return yield(&r) })
		}
	}
}

// AllRules is [State.Rules] from the start, without an allocation for each.
func (s *State) AllRules(yield func(Rule) bool) { s.byID.scan(0, 0, yield) }

// RuleAt returns the rule at a position in order of id, from 0 to [State.RuleCount].
func (s *State) RuleAt(i int) *Rule { return s.byID.first(0, i) }

// Expired returns the ids of the rules that have expired and await removal.
func (s *State) Expired(now time.Time) (ids []uint64) {
	for r := range s.byExpiry.Scan {
		if !r.Expired(now) {
			break
		}
		ids = append(ids, r.ID)
	}
	return ids
}

// RuleCount counts every rule, with those that are expired but not yet removed.
func (s *State) RuleCount() int { return s.ruleCount }

// tablesOf returns a scope's tables, or nil if there is no such scope.
func (s *State) tablesOf(scope Scope) []keyedTable {
	if found, ok := s.scopes.Get(scope.key()); ok {
		return found.tables
	}
	return nil
}

// ScopeRuleCount is like [State.RuleCount] for one scope, without its routes.
func (s *State) ScopeRuleCount(scope Scope) (n int) {
	for _, l := range s.tablesOf(scope) {
		n += l.Len()
	}
	return n
}

// Table returns the table that holds a scope's rules of one action and source.
func (s *State) Table(scope Scope, action Action, source Source) Table {
	for _, l := range s.tablesOf(scope) {
		if l.tableKey == (tableKey{action, source.Kind()}) {
			return l.Table
		}
	}
	return Table{}
}

// Tables yields each [State.Table] that a scope has for an action, with its [Source.Kind].
func (s *State) Tables(scope Scope, action Action) iter.Seq2[Source, Table] {
	return func(yield func(Source, Table) bool) {
		for _, l := range s.tablesOf(scope) {
			if l.action == action && !yield(l.source, l.Table) {
				return
			}
		}
	}
}

// SourceRuleCount is like [State.ScopeRuleCount] for one source.
func (s *State) SourceRuleCount(scope Scope, source Source) (n int) {
	for _, l := range s.tablesOf(scope) {
		n += l.counts[source]
	}
	return n
}

// HasRules reports whether a scope holds any rule with the given action.
func (s *State) HasRules(scope Scope, action Action) bool {
	return slices.ContainsFunc(s.tablesOf(scope), func(l keyedTable) bool { return l.action == action })
}

// Scopes yields every scope, the global one first.
func (s *State) Scopes() iter.Seq[Scope] {
	return func(yield func(Scope) bool) {
		s.scopes.Scan(func(_ string, found *scopeState) bool { return yield(found.scope) })
	}
}

// LastRuleID returns the highest id that a rule has ever had.
func (s *State) LastRuleID() uint64 { return s.lastRuleID }

// NextExpiry returns the earliest expiry of any rule, if one has an expiry.
func (s *State) NextExpiry() (time.Time, bool) {
	if r, ok := s.byExpiry.Min(); ok {
		return r.Expires, true
	}
	return time.Time{}, false
}
