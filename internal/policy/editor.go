package policy

import (
	"slices"
	"time"

	"github.com/ipf-cluster/ipf/internal/auth"
	"github.com/ipf-cluster/ipf/internal/trie"
	"github.com/ipf-cluster/ipf/internal/util/errs"
)

// An Editor derives the next [State] from an earlier one, which it does not change. It
// is for one goroutine. After an error it may be half done: discard it.
type Editor struct {
	next        State
	now         time.Time
	open        map[Scope][]openList    // the rule lists being changed
	offenders   *trie.Editor[*Offender] // nil until they are changed
	appsChanged bool
	delta       Delta
}

type openList struct {
	listKey
	rules *trie.Editor[*Rule]
}

// Edit starts a change to s that takes place at now.
func (s *State) Edit(now time.Time) *Editor {
	// A tree's Copy writes to its receiver, so it must not be the shared one.
	scopes, apps, byID, byExpiry, detached := *s.scopes, *s.apps, *s.byID, *s.byExpiry, *s.detached
	e := &Editor{next: *s, now: now.UTC(), open: map[Scope][]openList{}}
	e.next.scopes, e.next.apps = scopes.Copy(), apps.Copy()
	e.next.byID, e.next.byExpiry, e.next.detached = byID.Copy(), byExpiry.Copy(), detached.Copy()
	return e
}

// Continue reuses the editor for another change, at now and with a new [Delta]. Nodes
// that earlier changes copied are not copied again.
func (e *Editor) Continue(now time.Time) { e.now, e.delta = now.UTC(), Delta{} }

// View returns the state as edited so far, for reading its applications, policies,
// ownership and count of rules. For the rules themselves use [Editor.List].
func (e *Editor) View() *State { return &e.next }

// List is [State.List] with the changes so far. The scope must exist.
func (e *Editor) List(scope Scope, action Action, source Source) trie.Table[*Rule] {
	return e.list(&RuleMeta{Scope: scope, Action: action, Source: source}).Table()
}

// Tokens returns the next state's tokens, to be changed in place.
func (e *Editor) Tokens() *auth.Tokens { return &e.next.Tokens }

// Commit returns the new state. The editor must not be used afterwards.
func (e *Editor) Commit() (*State, error) {
	e.closeLists()
	next := e.next
	next.global, _ = next.scopes.Get(Global.key())
	if e.offenders != nil {
		next.offenders = e.offenders.Table()
	}
	if e.appsChanged {
		// Checked last, so that one edit can move a host between applications.
		var err error
		if next.hosts, err = newHostIndex(next.Apps()); err != nil {
			return nil, err
		}
	}
	return &next, nil
}

// SetPolicy changes the named settings of a scope. A site file no longer owns them.
func (e *Editor) SetPolicy(scope Scope, values map[string]string) error {
	old, err := e.next.scope(scope)
	if err != nil {
		return err
	}
	policy, err := old.policy.With(values)
	if err != nil {
		return err
	}
	if policy.HasCountries() && e.next.countries.Len() == 0 {
		return errs.Invalid.Errorf("a country list needs a country table, and none is loaded; see ipfctl geoip load")
	}
	e.changeScope(scope, func(s *scopeState) {
		s.policy = policy
		s.owned.Settings = slices.DeleteFunc(slices.Clone(s.owned.Settings), func(name string) bool {
			_, set := values[name]
			return set
		})
	})
	return nil
}

// changeScope replaces a scope, which exists, with a changed copy.
func (e *Editor) changeScope(scope Scope, change func(*scopeState)) {
	old, _ := e.next.scopes.Get(scope.key())
	changed := *old
	change(&changed)
	e.next.scopes.Set(scope.key(), &changed)
}

// list opens the list that rules with this metadata belong in. Its scope must exist.
func (e *Editor) list(t *RuleMeta) *trie.Editor[*Rule] {
	name := listKey{t.Action, t.Source}
	for _, l := range e.open[t.Scope] {
		if l.listKey == name {
			return l.rules
		}
	}
	opened := e.next.List(t.Scope, t.Action, t.Source).Edit()
	e.open[t.Scope] = append(e.open[t.Scope], openList{name, opened})
	return opened
}

// closeLists writes the open lists back into their scopes.
func (e *Editor) closeLists() {
	for scope, opened := range e.open {
		e.changeScope(scope, func(s *scopeState) {
			s.lists = slices.Clone(s.lists)
			for _, o := range opened {
				s.lists = slices.DeleteFunc(s.lists, func(l ruleList) bool { return l.listKey == o.listKey })
				if rules := o.rules.Table(); rules.Len() > 0 {
					s.lists = append(s.lists, ruleList{o.listKey, rules})
				}
			}
		})
	}
	clear(e.open)
}

// A Delta is the rules that an edit has added or replaced, and removed. Each
// list has the first [MaxBatch] of them.
type Delta struct {
	Put, Removed           []*Rule
	PutCount, RemovedCount int
}

// Delta returns what the edit has done to rules so far.
func (e *Editor) Delta() Delta { return e.delta }
