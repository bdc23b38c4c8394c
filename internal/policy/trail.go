package policy

import (
	"cmp"
	"iter"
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

	editor *Editor
	before idIndex
	ids    []idRange // of the rules that were added or removed
}

type idRange struct{ first, last uint64 }

// StartTrail returns a trail that the editor keeps from now on.
func (e *Editor) StartTrail() *Trail {
	e.trail = &Trail{Apps: map[string]bool{}, Lists: map[string]Entries{}, editor: e, before: e.ids()}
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

func (t *Trail) addRule(id uint64) {
	switch {
	case t == nil:
	case len(t.ids) > 0 && t.ids[len(t.ids)-1].last == id-1:
		t.ids[len(t.ids)-1].last = id
	default:
		t.ids = append(t.ids, idRange{id, id})
	}
}

// Rules yields, in order of id, the rules that only the state before the edit had, and only
// the one after it. A rule that was altered is in both, under one id.
func (t *Trail) Rules() (before, after iter.Seq[Rule]) {
	slices.SortFunc(t.ids, func(a, b idRange) int { return cmp.Compare(a.first, b.first) })
	return t.touched(t.before), t.touched(t.editor.ids())
}

func (t *Trail) touched(index idIndex) iter.Seq[Rule] {
	return func(yield func(Rule) bool) {
		done, more := uint64(0), true // ranges may overlap
		for _, ids := range t.ids {
			if more && ids.last > done {
				index.scan(max(ids.first, done+1), 0, func(r Rule) bool {
					more = r.ID > ids.last || yield(r)
					return more && r.ID < ids.last
				})
				done = ids.last
			}
		}
	}
}
