package policy

import (
	"iter"
	"net/netip"
	"strings"
	"time"

	"github.com/ipf-cluster/ipf/internal/util/errs"
)

// A Filter selects the unexpired rules that meet every field that is set.
type Filter struct {
	IDs      []uint64
	Scope    *Scope         // that scope alone, without its routes
	Prefixes []netip.Prefix // exactly these
	Overlaps netip.Prefix   // covering this or inside it
	Action   Action
	Source   Source
	Text     string // in the reason, in any letter case
	Detached bool   // detached rules only; Scope is then the one they were in
}

// IsZero reports whether f selects every rule.
func (f *Filter) IsZero() bool {
	return len(f.IDs) == 0 && len(f.Prefixes) == 0 && !f.Overlaps.IsValid() &&
		f.Scope == nil && f.Action == "" && f.Source == "" && f.Text == "" && !f.Detached
}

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
	f.Text = strings.ToLower(f.Text)

	return func(yield func(*Rule) bool) {
		var meta *RuleMeta // consecutive rules mostly share it, so test it once
		var metaMatches bool
		for r := range candidates {
			if r.RuleMeta != meta {
				meta, metaMatches = r.RuleMeta, f.matchesMeta(r.RuleMeta) && !r.Expired(now)
			}
			selected := metaMatches && r.ID > after &&
				(len(prefixes) == 0 || prefixes[r.Prefix]) &&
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
		f.matchesList(listKey{t.Action, t.Source}) &&
		(f.Text == "" || strings.Contains(strings.ToLower(t.Reason), f.Text))
}

func (f *Filter) matchesList(l listKey) bool {
	return (f.Action == "" || f.Action == l.action) && (f.Source == "" || f.Source == l.source)
}

// checkAllFound fails on the first of f's ids or prefixes that matched no rule.
func (f *Filter) checkAllFound(rules []*Rule) error {
	if len(f.IDs) == 0 && len(f.Prefixes) == 0 {
		return nil
	}
	ids, prefixes := map[uint64]bool{}, map[netip.Prefix]bool{}
	for _, r := range rules {
		ids[r.ID], prefixes[r.Prefix] = true, true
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
	for _, p := range f.Prefixes {
		if !prefixes[p] {
			return errs.NotFound.Errorf("no matching rule is for exactly %s%s", p, where)
		}
	}
	return nil
}
