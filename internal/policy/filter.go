package policy

import (
	"iter"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/ipf-cluster/ipf/internal/util/errs"
)

// A Filter selects the unexpired rules that meet every field that is set.
type Filter struct {
	IDs      []uint64
	Scope    *Scope         // that scope alone, without its routes
	Prefixes []netip.Prefix // exactly these
	Sets     []Set          // or these
	Overlaps netip.Prefix   // covering this or inside it; never a rule for a set
	Action   Action
	Source   Source
	Text     string // in the reason, in any letter case
	Detached bool   // detached rules only; Scope is then the one they were in
}

// IsZero reports whether f selects every rule.
func (f *Filter) IsZero() bool {
	return !f.NamesRules() && !f.Overlaps.IsValid() &&
		f.Scope == nil && f.Action == "" && f.Source == "" && f.Text == "" && !f.Detached
}

// NamesRules reports whether f has ids, prefixes or sets.
func (f *Filter) NamesRules() bool { return len(f.IDs)+len(f.Prefixes)+len(f.Sets) > 0 }

// Select yields, in order of id, the rules that f selects and whose id is above after.
func (s *State) Select(f Filter, after uint64, now time.Time) (iter.Seq[*Rule], error) {
	candidates, err := s.candidates(&f, after)
	if err != nil {
		return nil, err
	}
	prefixes := make(map[netip.Prefix]bool, len(f.Prefixes))
	for _, p := range f.Prefixes {
		prefixes[p] = true
	}
	sets := slices.SortedFunc(slices.Values(f.Sets), Set.Compare)
	f.Text = strings.ToLower(f.Text)

	return func(yield func(*Rule) bool) {
		var meta *RuleMeta // consecutive rules mostly share it, so test it once
		var metaMatches bool
		for r := range candidates {
			if r.RuleMeta != meta {
				meta, metaMatches = r.RuleMeta, f.matchesMeta(r.RuleMeta) && !r.Expired(now)
			}
			selected := metaMatches && r.ID > after &&
				(len(prefixes)+len(sets) == 0 || prefixes[r.Prefix] || hasSet(sets, r.Set)) &&
				(!f.Overlaps.IsValid() || f.Overlaps.Overlaps(r.Prefix))
			if selected && !yield(r) {
				return
			}
		}
	}, nil
}

func (f *Filter) matchesMeta(t *RuleMeta) bool {
	return (f.Scope == nil || (*f.Scope == t.Scope && f.Detached == t.Detached)) &&
		(!f.Detached || t.Detached) &&
		(f.Action == "" || f.Action == t.Action) && (f.Source == "" || f.Source == t.Source) &&
		(f.Text == "" || strings.Contains(strings.ToLower(t.Reason), f.Text))
}

func (f *Filter) matchesTable(l tableKey) bool {
	return (f.Action == "" || f.Action == l.action) && (f.Source == "" || f.Source.Kind() == l.source)
}

// checkAllFound fails on the first of f's ids, prefixes or sets that matched no rule.
func (f *Filter) checkAllFound(rules []*Rule) error {
	if !f.NamesRules() {
		return nil
	}
	ids, targets := map[uint64]bool{}, map[string]bool{}
	for _, r := range rules {
		ids[r.ID], targets[r.Target()] = true, true
	}
	where := ""
	if f.Scope != nil {
		where = " in scope " + f.Scope.String()
	}
	for _, id := range f.IDs {
		if !ids[id] {
			return errs.NotFound.Errorf("no matching rule has the id %d%s", id, where)
		}
	}
	for _, target := range (Entries{f.Prefixes, f.Sets}).Strings() {
		if !targets[target] {
			return errs.NotFound.Errorf("no matching rule is for exactly %s%s", target, where)
		}
	}
	return nil
}
