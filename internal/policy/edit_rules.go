package policy

import (
	"cmp"
	"iter"
	"net/netip"
	"slices"
	"time"

	"github.com/ipf-cluster/ipf/internal/util/errs"
	"github.com/ipf-cluster/ipf/internal/util/parse"
)

// An Addition describes the rules to add, apart from their prefixes or sets.
type Addition struct {
	Scope   Scope
	Action  Action
	Source  Source
	Reason  string
	Author  string
	Created time.Time // if zero, now
	Expires time.Time // if zero, a manual deny gets the scope's retention
	Forever bool      // no retention
}

// AddRules gives each prefix, as from [netaddr.ParsePrefix], and each set a rule. One that
// exists keeps its id, author and creation time, and takes the new reason and expiry.
// It returns the rules' ids in the order of the arguments, and how many are new.
// An error other than [errs.Limit] leaves the editor as it was.
func (e *Editor) AddRules(a Addition, prefixes []netip.Prefix, sets ...Set) (ids []uint64, added int, err error) {
	meta, err := e.metaFor(a)
	if err != nil {
		return nil, 0, err
	}
	if err := e.checkEntries(Entries{prefixes, sets}, Set.CheckForRule); err != nil {
		return nil, 0, err
	}
	table := e.openTable(meta)
	updated := map[*RuleMeta]*RuleMeta{} // so that rules which shared metadata still do
	ids = make([]uint64, 0, len(prefixes)+len(sets))
	for r := range meta.RulesFor(prefixes, sets) {
		old, exists := table.get(r)
		if exists && old.Expired(e.now) {
			e.remove(old)
			exists = false
		}
		switch {
		case !exists:
			e.next.lastRuleID++
			r.ID = e.next.lastRuleID
			added++
		case old.Reason == meta.Reason && old.Expires.Equal(meta.Expires):
			ids = append(ids, old.ID)
			continue
		default:
			if updated[old.RuleMeta] == nil {
				t := *old.RuleMeta
				t.Reason, t.Expires = meta.Reason, meta.Expires
				updated[old.RuleMeta] = &t
			}
			r.ID, r.RuleMeta = old.ID, updated[old.RuleMeta]
			e.unlink(old)
		}
		ids = append(ids, r.ID)
		e.insert(r)
		if len(table.sets) > MaxSetRules {
			return nil, 0, errTooManySets(a.Scope)
		}
	}
	if err := e.checkRuleCount(); err != nil {
		return nil, 0, err
	}
	return ids, added, nil
}

func errTooManySets(scope Scope) error {
	return errs.Limit.Errorf("scope %s would have over %d such rules for lists and autonomous systems; put the autonomous systems in a list", scope, MaxSetRules)
}

func (e *Editor) checkRuleCount() error {
	if e.next.RuleCount() > MaxRules {
		return errs.Limit.Errorf("the cluster would hold %d rules, and the limit is %d", e.next.RuleCount(), MaxRules)
	}
	return nil
}

// RulesFor yields a rule with no id for each prefix and set.
func (t *RuleMeta) RulesFor(prefixes []netip.Prefix, sets []Set) iter.Seq[Rule] {
	return func(yield func(Rule) bool) {
		for _, p := range prefixes {
			if !yield(Rule{Prefix: p, RuleMeta: t}) {
				return
			}
		}
		for _, s := range sets {
			if !yield(Rule{RuleMeta: t.withSet(s)}) {
				return
			}
		}
	}
}

// checkEntries refuses a prefix that [netaddr.ParsePrefix] would not have returned, and a
// set that fails check or could cover nobody.
func (e *Editor) checkEntries(entries Entries, check func(Set) error) error {
	for _, p := range entries.Prefixes {
		if !p.IsValid() || p != p.Masked() || p.Addr().Is4In6() {
			return errs.BadValue("prefix", p.String(), "not in canonical form")
		}
	}
	for _, s := range entries.Sets {
		switch err := check(s); {
		case err != nil:
			return err
		case s.List != "" && e.next.lists[s.List] == nil:
			return errs.BadValue("list", s.String(), "there is no list of that name")
		case s.ASN != 0 && e.next.asns.Prefixes.Len() == 0:
			return errs.Invalid.Errorf("%s needs an ASN table, and none is loaded; see ipfctl asn load", s)
		}
	}
	return nil
}

func (e *Editor) metaFor(a Addition) (*RuleMeta, error) {
	s, err := e.next.scope(a.Scope)
	if err != nil {
		return nil, err
	}
	if err := CheckReason(a.Reason); err != nil {
		return nil, err
	}
	t := &RuleMeta{Scope: a.Scope, Action: a.Action, Source: a.Source, Reason: a.Reason, Author: a.Author, Created: cmp.Or(a.Created.UTC(), e.now)}
	switch {
	case a.Expires.IsZero():
		if !a.Forever && a.Action == Deny && a.Source == Manual && s.policy.Retention > 0 {
			t.Expires = e.now.Add(s.policy.Retention)
		}
	case !a.Expires.After(e.now):
		return nil, errs.BadValue("expiry", a.Expires.UTC().Format(time.RFC3339), "it is in the past")
	case a.Expires.Sub(e.now) > parse.MaxDuration:
		return nil, errs.BadValue("expiry", a.Expires.UTC().Format(time.RFC3339), "more than 100 years away; use a ttl of never")
	default:
		t.Expires = a.Expires.UTC()
	}
	return t, nil
}

// DeleteRules removes the rules that f selects and returns them. Unless
// ignoreMissing, each id, prefix and set in f must select a rule. Deleting a ban
// unbans its prefix.
func (e *Editor) DeleteRules(f Filter, ignoreMissing bool) ([]*Rule, error) {
	e.closeTables()
	selected, err := e.next.Select(f, 0, e.now)
	if err != nil {
		return nil, err
	}
	rules := slices.Collect(selected)
	if !ignoreMissing {
		if err := f.checkAllFound(rules); err != nil {
			return nil, err
		}
	}
	for _, r := range rules {
		e.DeleteRule(r)
	}
	return rules, nil
}

// DeleteRule removes a rule that the state has. Deleting a ban unbans its prefix.
func (e *Editor) DeleteRule(r *Rule) {
	e.remove(r)
	if r.Source == Auto && !r.Detached && r.Prefix.IsValid() {
		e.recordUnban(r)
	}
}

// RemoveRules removes those of the prefixes and sets that have a rule in one table.
func (e *Editor) RemoveRules(scope Scope, action Action, source Source, prefixes []netip.Prefix, sets ...Set) {
	if _, err := e.next.scope(scope); err != nil {
		return
	}
	meta := &RuleMeta{Scope: scope, Action: action, Source: source}
	table := e.openTable(meta)
	for like := range meta.RulesFor(prefixes, sets) {
		if r, ok := table.get(like); ok {
			e.remove(r)
		}
	}
}

// ExpireRules removes up to limit rules that have expired and returns how many.
func (e *Editor) ExpireRules(limit int) (n int) {
	for ; n < limit; n++ {
		r, ok := e.next.byExpiry.Min()
		if !ok || !r.Expired(e.now) {
			break
		}
		e.remove(r)
	}
	return n
}

// RestoreRule puts back a rule from a snapshot, as it was. Rules must come in
// order of id.
func (e *Editor) RestoreRule(r Rule) error {
	if r.ID <= e.next.lastRuleID {
		return errs.Invalid.Errorf("rule %d is out of order", r.ID)
	}
	if !r.Detached && e.open[r.Scope] == nil {
		if _, err := e.next.scope(r.Scope); err != nil {
			return err
		}
	}
	e.next.lastRuleID = r.ID
	e.insert(r)
	return nil
}

// Rule is [State.Rule] with the changes so far.
func (e *Editor) Rule(id uint64) *Rule {
	e.ids()
	return e.next.Rule(id)
}

// ReserveRuleIDs keeps ids up to last from being given out again.
func (e *Editor) ReserveRuleIDs(last uint64) {
	e.next.lastRuleID = max(e.next.lastRuleID, last)
}

func (e *Editor) insert(r Rule) {
	if e.delta.PutCount++; e.delta.PutCount <= MaxBatch {
		e.delta.Put.Append(r)
	}
	e.trail.addRule(r.ID)
	*e.slot(r.ID) = r
	e.next.ruleCount++
	if !r.Expires.IsZero() {
		e.next.byExpiry.Load(new(r)) // like Set, but quicker for the latest
	}
	if r.Detached {
		e.next.detached.Set(new(r))
	} else {
		e.openTable(r.RuleMeta).insert(r)
	}
}

// remove deletes a rule that the state has, and records that in the delta.
func (e *Editor) remove(r *Rule) {
	if e.delta.RemovedCount++; e.delta.RemovedCount <= MaxBatch {
		e.delta.Removed.Append(*r)
	}
	e.unlink(r)
}

// unlink takes r out of every index.
func (e *Editor) unlink(r *Rule) {
	e.trail.addRule(r.ID)
	*e.slot(r.ID) = Rule{}
	e.next.ruleCount--
	if !r.Expires.IsZero() {
		e.next.byExpiry.Delete(r)
	}
	if r.Detached {
		e.next.detached.Delete(r)
	} else {
		e.openTable(r.RuleMeta).delete(r)
	}
}
