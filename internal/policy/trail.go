package policy

import (
	"cmp"
	"slices"
)

// A Trail is where an edit has been, so that what it did can be found without
// comparing two whole states.
type Trail struct {
	// Apps has the applications that may have changed in more than their rules, with
	// their routes. The global scope is "".
	Apps map[string]bool
	// Lists has the lists that may have changed, each with the members that may have.
	Lists map[string]Entries

	inserted, unlinked chunks
}

// chunks hold rules in order. Growing one slice to a million would copy it five times over.
type chunks [][]*Rule

func (c *chunks) add(r *Rule) {
	if n := len(*c); n == 0 {
		*c = append(*c, nil)
	} else if len((*c)[n-1]) == MaxBatch {
		*c = append(*c, make([]*Rule, 0, MaxBatch))
	}
	last := &(*c)[len(*c)-1]
	*last = append(*last, r)
}

// StartTrail returns a trail that the editor keeps from now on.
func (e *Editor) StartTrail() *Trail {
	e.trail = &Trail{Apps: map[string]bool{}, Lists: map[string]Entries{}}
	return e.trail
}

func (t *Trail) addApp(name string) {
	if t != nil {
		t.Apps[name] = true
	}
}

func (t *Trail) addMembers(list string, e Entries) {
	if t != nil {
		t.Lists[list] = Entries{append(t.Lists[list].Prefixes, e.Prefixes...), append(t.Lists[list].Sets, e.Sets...)}
	}
}

// Rules returns, in order of id, the rules that only the state before the edit had, and
// only the one after it. A rule that was altered is in both, under one id.
func (t *Trail) Rules() (before, after []*Rule) {
	before, after = slices.Concat(t.unlinked...), slices.Concat(t.inserted...)
	if len(before) > 0 && len(after) > 0 { // a rule may have come and gone
		gone := make(map[Rule]bool, len(before))
		for _, r := range before {
			gone[*r] = true
		}
		after = slices.DeleteFunc(after, func(r *Rule) bool {
			passing := gone[*r]
			delete(gone, *r)
			return passing
		})
		before = slices.DeleteFunc(before, func(r *Rule) bool { return !gone[*r] })
	}
	byID := func(a, b *Rule) int { return cmp.Compare(a.ID, b.ID) }
	slices.SortFunc(before, byID)
	slices.SortFunc(after, byID)
	return before, after
}
