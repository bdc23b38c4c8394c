package policy

import (
	"cmp"
	"iter"
	"net/netip"
	"slices"

	"github.com/ipf-cluster/ipf/internal/trie"
)

// sortLimit is the most rules to collect from the indexes and sort by id. Above it,
// scanning all rules in order is cheaper.
const sortLimit = 50_000

// candidates yields a superset of f's rules in order of id, using an index
// where there is one, so that deleting a few rules does not visit the rest. It
// applies f.IDs in full.
func (s *State) candidates(f *Filter, after uint64) (iter.Seq[*Rule], error) {
	var scope *scopeState
	if f.Scope != nil && !f.Detached {
		var err error
		if scope, err = s.scope(*f.Scope); err != nil {
			return nil, err
		}
	}
	c := collector{filter: f}
	withinLimit := true
	switch {
	case len(f.IDs) > 0:
		for _, id := range f.IDs {
			if r := s.Rule(id); r != nil {
				c.found = append(c.found, r)
			}
		}
	case scope != nil:
		withinLimit = c.addScope(scope)
	case f.Detached:
		withinLimit = c.addDetached(s)
	case f.NamesRules() || f.Overlaps.IsValid() || f.Action != "" || f.Source != "":
		s.scopes.Scan(func(_ string, scope *scopeState) bool {
			withinLimit = c.addScope(scope)
			return withinLimit
		})
		withinLimit = withinLimit && c.addDetached(s)
	default:
		withinLimit = false
	}
	if !withinLimit {
		return s.Rules(after), nil
	}
	slices.SortFunc(c.found, func(a, b *Rule) int { return cmp.Compare(a.ID, b.ID) })
	return slices.Values(slices.CompactFunc(c.found, func(a, b *Rule) bool { return a.ID == b.ID })), nil
}

// A collector gathers the rules that a filter might select. Its methods give up
// and return false once there are more than sortLimit.
type collector struct {
	filter *Filter
	found  []*Rule
}

func (c *collector) add(r *Rule) bool {
	c.found = append(c.found, r)
	return len(c.found) <= sortLimit
}

func (c *collector) addScope(s *scopeState) bool {
	for i := range s.tables {
		if l := &s.tables[i]; c.filter.matchesTable(l.tableKey) && !c.addTable(l) {
			return false
		}
	}
	return true
}

func (c *collector) addTable(t *keyedTable) bool {
	for _, rules := range t.Tries() {
		if !c.addTrie(rules) {
			return false
		}
	}
	c.found = append(c.found, t.Sets...)
	return len(c.found) <= sortLimit
}

func (c *collector) addTrie(rules trie.Table[RuleRef]) bool {
	switch f := c.filter; {
	case f.NamesRules() && len(f.Prefixes) < rules.Len():
		for _, p := range f.Prefixes {
			if r, ok := rules.Get(p); ok && !c.add(new(r.At(p))) {
				return false
			}
		}
		return true
	case f.Overlaps.IsValid():
		return c.addAll(rules.Covering(f.Overlaps)) && c.addAll(rules.Within(f.Overlaps))
	}
	return len(c.found)+rules.Len() <= sortLimit && c.addAll(rules.All())
}

func (c *collector) addAll(rules iter.Seq2[netip.Prefix, RuleRef]) bool {
	for p, r := range rules {
		if !c.add(new(r.At(p))) {
			return false
		}
	}
	return true
}

func (c *collector) addDetached(s *State) bool {
	if len(c.filter.Prefixes) == 0 || len(c.filter.Sets) > 0 {
		if len(c.found)+s.detached.Len() > sortLimit {
			return false
		}
		s.detached.Scan(c.add)
	}
	for _, p := range c.filter.Prefixes {
		s.detached.Ascend(&Rule{Prefix: p}, func(r *Rule) bool { return r.Prefix == p && c.add(r) })
	}
	return len(c.found) <= sortLimit
}
