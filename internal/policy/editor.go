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
	open        map[Scope][]*tableEditor
	page        *page                   // the one that was changed last
	offenders   *trie.Editor[*Offender] // nil until they are changed
	appsChanged bool
	listsCopied bool
	delta       Delta
	trail       *Trail // nil unless one was asked for
}

// Edit starts a change to s that takes place at now.
func (s *State) Edit(now time.Time) *Editor {
	// A tree's Copy writes to its receiver, so it must not be the shared one.
	scopes, apps, byExpiry, detached := *s.scopes, *s.apps, *s.byExpiry, *s.detached
	e := &Editor{next: *s, now: now.UTC(), open: map[Scope][]*tableEditor{}}
	e.next.scopes, e.next.apps = scopes.Copy(), apps.Copy()
	e.next.byExpiry, e.next.detached = byExpiry.Copy(), detached.Copy()
	return e
}

// Continue reuses the editor for another change, at now and with a new [Delta]. Nodes
// that earlier changes copied are not copied again.
func (e *Editor) Continue(now time.Time) { e.now, e.delta, e.trail = now.UTC(), Delta{}, nil }

// View returns the state as edited so far, for reading its applications, lists, policies,
// ownership and count of rules. For the rules themselves use [Editor.Table] or [Editor.Rule].
func (e *Editor) View() *State { return &e.next }

// Table is [State.Table] with the changes so far. The scope must exist.
func (e *Editor) Table(scope Scope, action Action, source Source) Table {
	return e.openTable(&RuleMeta{Scope: scope, Action: action, Source: source}).table()
}

// Tokens returns the next state's tokens, to be changed in place.
func (e *Editor) Tokens() *auth.Tokens { return &e.next.Tokens }

// Commit returns the new state. The editor must not be used afterwards.
func (e *Editor) Commit() (*State, error) {
	e.closeTables()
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
	e.trail.addApp(scope.App)
	e.next.pageUsed = e.next.pageUsed || policy.DenyBody == BodyPage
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

// openTable opens the table that rules with this metadata belong in. Its scope must exist.
func (e *Editor) openTable(t *RuleMeta) *tableEditor {
	key := tableKey{t.Action, t.Source.Kind()}
	for _, opened := range e.open[t.Scope] {
		if opened.tableKey == key {
			return opened
		}
	}
	opened := e.next.Table(t.Scope, t.Action, t.Source).edit(key)
	e.open[t.Scope] = append(e.open[t.Scope], opened)
	return opened
}

// slot returns where the rule with an id is, or belongs, until the next call.
func (e *Editor) slot(id uint64) *Rule {
	if e.page == nil || id/pageSize != e.page.first/pageSize {
		index := e.ids()
		if e.page == nil {
			e.page = new(page)
		}
		e.page.load(index, id)
	}
	e.page.changed = true
	return &e.page.rules[id%pageSize]
}

// ids writes the open page back, and returns the index.
func (e *Editor) ids() idIndex {
	if e.page != nil && e.page.changed {
		e.next.byID, e.page.changed = e.next.byID.with(e.page), false
	}
	return e.next.byID
}

// closeTables writes the open tables back into their scopes, and the open page into the index.
func (e *Editor) closeTables() {
	e.ids()
	for scope, opened := range e.open {
		e.changeScope(scope, func(s *scopeState) {
			s.tables = slices.Clone(s.tables)
			for _, o := range opened {
				s.tables = slices.DeleteFunc(s.tables, func(t keyedTable) bool { return t.tableKey == o.tableKey })
				if table := o.table(); table.Len() > 0 {
					s.tables = append(s.tables, keyedTable{o.tableKey, table})
				}
			}
		})
	}
	clear(e.open)
}

// A Delta is the rules that an edit has added or replaced, and removed. Each
// list has the first [MaxBatch] of them.
type Delta struct {
	Put, Removed           RuleList
	PutCount, RemovedCount int
}

// Delta returns what the edit has done to rules so far.
func (e *Editor) Delta() Delta { return e.delta }
