package policy

import (
	"iter"
	"maps"
	"slices"

	"github.com/ipf-cluster/ipf/internal/trie"
)

// A Table holds a scope's rules of one action and source, expired ones included. So a ban
// never copies part of a large list.
//
// All feeds share a table, so that a decision costs the same with one feed as with hundreds.
// Where they repeat a prefix or a set, the rule that a decision prefers comes first.
type Table struct {
	Prefixes trie.Table[RuleRef] // the first rule for each prefix
	Sets     []*Rule             // sorted by their Set

	repeats []trie.Table[RuleRef] // the second rule for each prefix, the third, and so on
	counts  map[Source]int
}

// Tries returns Prefixes, and then the tries that hold further rules for those prefixes.
func (t Table) Tries() []trie.Table[RuleRef] {
	return append([]trie.Table[RuleRef]{t.Prefixes}, t.repeats...)
}

// Len counts the rules.
func (t Table) Len() (n int) {
	for _, count := range t.counts {
		n += count
	}
	return n
}

// All yields the rules for prefixes and then those for sets.
func (t Table) All() iter.Seq[*Rule] {
	return func(yield func(*Rule) bool) {
		for _, rules := range t.Tries() {
			for p, r := range rules.All() {
				if !yield(new(r.At(p))) {
					return
				}
			}
		}
		slices.Values(t.Sets)(yield)
	}
}

// From returns the rules of one of the table's sources.
func (t Table) From(source Source) SourceRules { return SourceRules{t, source} }

// SourceRules are a scope's rules of one action and exactly one source.
type SourceRules struct {
	table  Table
	source Source
}

// Len counts the rules.
func (s SourceRules) Len() int { return s.table.counts[s.source] }

// Diff returns what to add and to remove so that s has rules for exactly want, which is
// sorted. For a feed, it visits the other feeds' rules too.
func (s SourceRules) Diff(want Entries) (add, remove Entries) {
	var have Entries
	if s.Len() == 0 {
		return want, have
	}
	for _, rules := range s.table.Tries() {
		for p, r := range rules.All() {
			if r.Source == s.source {
				have.Prefixes = append(have.Prefixes, p)
			}
		}
	}
	for _, r := range s.table.Sets {
		if r.Source == s.source {
			have.Sets = append(have.Sets, r.Set)
		}
	}
	have.Sort()
	return want.minus(have), have.minus(want)
}

// listRules returns the rules for lists, which sort before those for autonomous systems.
func (t Table) listRules() []*Rule {
	n, _ := findSet(t.Sets, Set{ASN: 1})
	return t.Sets[:n]
}

// findSet returns the place of the first rule for s.
func findSet(rules []*Rule, s Set) (int, bool) {
	return slices.BinarySearchFunc(rules, s, func(r *Rule, s Set) int { return r.Set.Compare(s) })
}

type tableKey struct {
	action Action
	source Source // from [Source.Kind]
}

type keyedTable struct {
	tableKey
	Table
}

// A tableEditor is a [Table] that is being changed.
type tableEditor struct {
	tableKey
	tries  []*trie.Editor[RuleRef]
	sets   []*Rule
	counts map[Source]int

	setsCopied bool // so no Table shares them
}

func (t Table) edit(key tableKey) *tableEditor {
	e := &tableEditor{tableKey: key, sets: t.Sets, counts: map[Source]int{}}
	maps.Copy(e.counts, t.counts)
	for _, rules := range t.Tries() {
		e.tries = append(e.tries, rules.Edit())
	}
	return e
}

// get returns the rule with the same source as like, for the same prefix or set.
func (t *tableEditor) get(like Rule) (*Rule, bool) {
	if !like.Prefix.IsValid() {
		for i, _ := findSet(t.sets, like.Set); i < len(t.sets) && t.sets[i].Set == like.Set; i++ {
			if t.sets[i].Source == like.Source {
				return t.sets[i], true
			}
		}
		return nil, false
	}
	for _, rules := range t.tries {
		if r, ok := rules.Get(like.Prefix); !ok {
			break
		} else if r.Source == like.Source {
			return new(r.At(like.Prefix)), true
		}
	}
	return nil, false
}

// insert adds r, whose source has no rule for its prefix or set.
func (t *tableEditor) insert(r Rule) {
	t.counts[r.Source]++
	if !r.Prefix.IsValid() {
		i, _ := findSet(t.sets, r.Set)
		for i < len(t.sets) && t.sets[i].Set == r.Set && t.sets[i].Ref().outlasts(r.Ref()) {
			i++
		}
		t.sets = slices.Insert(t.ownSets(), i, new(r))
		return
	}
	ref := r.Ref()
	for _, rules := range t.tries {
		var other RuleRef
		if t.source == Feeds {
			other, _ = rules.Get(r.Prefix)
		}
		if other.RuleMeta == nil {
			rules.Set(r.Prefix, ref)
			return
		}
		if ref.outlasts(other) {
			rules.Set(r.Prefix, ref)
			ref = other
		}
	}
	t.tries = append(t.tries, trie.Table[RuleRef]{}.Edit())
	t.tries[len(t.tries)-1].Set(r.Prefix, ref)
}

func (t *tableEditor) delete(r *Rule) {
	if t.counts[r.Source]--; t.counts[r.Source] == 0 {
		delete(t.counts, r.Source)
	}
	if !r.Prefix.IsValid() {
		i, _ := findSet(t.sets, r.Set)
		i += slices.IndexFunc(t.sets[i:], func(other *Rule) bool { return other.Source == r.Source })
		t.sets = slices.Delete(t.ownSets(), i, i+1)
		return
	}
	// Each rule after r moves up by one.
	last, passed := t.tries[0], false
	for _, rules := range t.tries[1:] {
		next, ok := rules.Get(r.Prefix)
		if !ok {
			break
		}
		if at, _ := last.Get(r.Prefix); passed || at.Source == r.Source {
			last.Set(r.Prefix, next)
			passed = true
		}
		last = rules
	}
	last.Delete(r.Prefix)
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
	table := Table{Prefixes: t.tries[0].Table(), Sets: t.sets, counts: maps.Clone(t.counts)}
	for _, rules := range t.tries[1:] {
		if repeats := rules.Table(); repeats.Len() > 0 {
			table.repeats = append(table.repeats, repeats)
		}
	}
	return table
}
