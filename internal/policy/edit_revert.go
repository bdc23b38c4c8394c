package policy

import "iter"

// FindRule returns the rule, expired or not, with the same scope, target, action and
// source as like, or nil. Those do not identify a detached rule, which must equal like
// in all but its id.
func (e *Editor) FindRule(like *Rule) (found *Rule) {
	if like.Detached {
		e.next.detached.Ascend(&Rule{Prefix: like.Prefix}, func(r *Rule) bool {
			if r.Prefix == like.Prefix && *r.RuleMeta == *like.RuleMeta {
				found = r
			}
			return r.Prefix == like.Prefix && found == nil
		})
	} else if e.next.HasScope(like.Scope) {
		found, _ = e.openTable(like.RuleMeta).get(*like)
	}
	return found
}

// TakeRule removes a rule that the state has, for [Editor.PutRule] to replace. Unlike
// [Editor.DeleteRule] it unbans nobody.
func (e *Editor) TakeRule(r *Rule) { e.remove(r) }

// PutRule adds a rule as it once was, author and all, in a place that is free. Its id is
// that of a rule that was just taken, or 0 for a new one. Unless it is detached, its scope must exist.
func (e *Editor) PutRule(r Rule) error {
	if r.ID == 0 {
		e.next.lastRuleID++
		r.ID = e.next.lastRuleID
	}
	e.insert(r)
	if !r.Detached && !r.Prefix.IsValid() {
		if len(e.openTable(r.RuleMeta).sets) > MaxSetRules {
			return errTooManySets(r.Scope)
		}
		if err := e.checkEntries(r.Entries(), Set.CheckForRule); err != nil {
			return err
		}
	}
	return e.checkRuleCount()
}

// ScopeRules yields a scope's rules as edited so far, expired ones included.
func (e *Editor) ScopeRules(scope Scope) iter.Seq[*Rule] {
	e.closeTables()
	tables := e.next.tablesOf(scope)
	return func(yield func(*Rule) bool) {
		for _, t := range tables {
			for r := range t.All() {
				if !yield(r) {
					return
				}
			}
		}
	}
}
