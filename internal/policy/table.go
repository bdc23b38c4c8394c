package policy

import (
	"iter"
	"slices"

	"github.com/ipf-cluster/ipf/internal/trie"
)

// A Table holds a scope's rules of one action and source, expired ones included. Within
// it a prefix or a set identifies a rule, and a large feed is kept apart from the bans.
type Table struct {
	Prefixes trie.Table[*Rule]
	Sets     []*Rule // sorted by their Set
}

// Len counts the rules.
func (t Table) Len() int { return t.Prefixes.Len() + len(t.Sets) }

// All yields the rules for prefixes and then those for sets, each in order.
func (t Table) All() iter.Seq[*Rule] {
	return func(yield func(*Rule) bool) {
		for _, r := range t.Prefixes.All() {
			if !yield(r) {
				return
			}
		}
		slices.Values(t.Sets)(yield)
	}
}

// Diff returns what to add and to remove so that t has rules for exactly want, which is sorted.
func (t Table) Diff(want Entries) (add, remove Entries) {
	var have []Set
	for _, r := range t.Sets {
		have = append(have, r.Set)
	}
	add.Prefixes, remove.Prefixes = t.Prefixes.Diff(want.Prefixes)
	add.Sets, remove.Sets = setsMinus(want.Sets, have), setsMinus(have, want.Sets)
	return add, remove
}

// listRules returns the rules for lists, which sort before those for autonomous systems.
func (t Table) listRules() []*Rule {
	n, _ := findSet(t.Sets, Set{ASN: 1})
	return t.Sets[:n]
}

func findSet(rules []*Rule, s Set) (int, bool) {
	return slices.BinarySearchFunc(rules, s, func(r *Rule, s Set) int { return r.Set.Compare(s) })
}

type tableKey struct {
	action Action
	source Source
}

type keyedTable struct {
	tableKey
	Table
}

// A tableEditor is a [Table] that is being changed.
type tableEditor struct {
	tableKey
	prefixes   *trie.Editor[*Rule]
	sets       []*Rule
	setsCopied bool // so no Table shares them
}

// get returns the rule for the same prefix or set as like.
func (t *tableEditor) get(like Rule) (*Rule, bool) {
	if like.Prefix.IsValid() {
		return t.prefixes.Get(like.Prefix)
	}
	if i, ok := findSet(t.sets, like.Set); ok {
		return t.sets[i], true
	}
	return nil, false
}

// insert adds r, whose prefix or set has no rule.
func (t *tableEditor) insert(r *Rule) {
	if r.Prefix.IsValid() {
		t.prefixes.Set(r.Prefix, r)
		return
	}
	i, _ := findSet(t.sets, r.Set)
	t.sets = slices.Insert(t.ownSets(), i, r)
}

func (t *tableEditor) delete(r *Rule) {
	if r.Prefix.IsValid() {
		t.prefixes.Delete(r.Prefix)
	} else if i, ok := findSet(t.sets, r.Set); ok {
		t.sets = slices.Delete(t.ownSets(), i, i+1)
	}
}

func (t *tableEditor) ownSets() []*Rule {
	if !t.setsCopied {
		t.sets, t.setsCopied = slices.Clone(t.sets), true
	}
	return t.sets
}

// table returns the result so far, which later edits do not affect.
func (t *tableEditor) table() Table {
	t.setsCopied = false
	return Table{t.prefixes.Table(), t.sets}
}
