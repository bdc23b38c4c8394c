package policy

import (
	"maps"
	"math"
	"net/netip"
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"
)

func TestIDIndex_AgreesWithAMap(t *testing.T) {
	metas := []*RuleMeta{{Detached: true}, {Detached: true, Reason: "b"}, {Detached: true, Set: Set{ASN: 7}}}
	prefixes := []string{"0.0.0.0/0", "::/0", "10.1.0.0/17", "192.0.2.1/32", "2001:db8::1/128"}
	drawID := func(t *rapid.T) uint64 {
		return pick[uint64](t, "base", 1, 60, 1020, 1<<14-3, 1<<40, math.MaxUint64-140) + rapid.Uint64Range(0, 130).Draw(t, "offset")
	}
	rapid.Check(t, func(t *rapid.T) {
		s, held := NewState(), map[uint64]Rule{}
		var checks []func()
		for range 4 {
			e := s.Edit(time.Time{})
			e.ReserveRuleIDs(math.MaxUint64)
			for range rapid.IntRange(0, 80).Draw(t, "edits") {
				r := Rule{ID: drawID(t), RuleMeta: pick(t, "meta", metas...)}
				if r.Set == (Set{}) {
					r.Prefix = netip.MustParsePrefix(pick(t, "prefix", prefixes...))
				}
				if old, ok := held[r.ID]; ok {
					e.unlink(&old)
					delete(held, r.ID)
				} else {
					e.insert(r)
					held[r.ID] = r
				}
			}
			s, _ = e.Commit()
			s, held, after := s, maps.Clone(held), drawID(t)
			checks = append(checks, func() { // run last, so that later edits must have left s alone
				ids, rest := slices.Sorted(maps.Keys(held)), slices.Collect(s.Rules(after))
				for i, id := range ids {
					if *s.Rule(id) != held[id] || *s.RuleAt(i) != held[id] || id > after && *rest[len(rest)-len(ids)+i] != held[id] {
						t.Fatalf("wrong about rule %d, the %dth", id, i)
					}
				}
				before, found := slices.BinarySearch(ids, after+1)
				if s.RuleCount() != len(ids) || s.RuleAt(len(ids)) != nil || len(rest) != len(ids)-before || found != (s.Rule(after+1) != nil) {
					t.Fatalf("%d rules, %d after %d; want the ids %v", s.RuleCount(), len(rest), after, ids)
				}
			})
		}
		for _, check := range checks {
			check()
		}
	})
}
