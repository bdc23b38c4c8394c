// Package patch records what one change did to the state, and reverses it.
//
// A patch holds values, not the commands that set them. So one mechanism undoes every
// kind of change, and a later change is in the way exactly if a value is no longer
// the one that the patch left.
package patch

import (
	"cmp"
	"iter"
	"maps"
	"slices"

	"github.com/ipf-cluster/ipf/internal/policy"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

// A Patch is the difference between two states.
type Patch struct {
	Before, After Side
	Fields        []Field // those of one scope or list together; an application before its routes
}

// A Side is what only one of the two states had.
type Side struct {
	Rules   iter.Seq[policy.Rule] // in order of id
	Members []Members
	Feeds   []*ipfv1.StoredFeed
}

// Members are some of a list's members from one source.
type Members struct {
	List   string
	Source policy.Source
	policy.Entries
}

// New returns what the edit that left trail did. Feeds are for the caller to add.
func New(before, after *policy.State, trail *policy.Trail) *Patch {
	p := new(Patch)
	p.Before.Rules, p.After.Rules = trail.Rules()
	for _, name := range slices.Sorted(maps.Keys(trail.Apps)) {
		scopes := slices.Concat([]policy.Scope{{App: name}}, before.App(name).Scopes(), after.App(name).Scopes())
		slices.SortFunc(scopes, func(a, b policy.Scope) int { return cmp.Compare(a.Route, b.Route) })
		for _, scope := range slices.Compact(scopes) {
			p.addFields(Owner{Scope: scope}, before, after)
		}
	}
	for _, name := range slices.Sorted(maps.Keys(trail.Lists)) {
		p.addFields(Owner{List: name}, before, after)
		touched := trail.Lists[name]
		touched.Sort()
		p.Before.addMembers(before.List(name), after.List(name), touched)
		p.After.addMembers(after.List(name), before.List(name), touched)
	}
	return p
}

// addMembers adds those of the entries that own has and other lacks. Either may be nil.
func (s *Side) addMembers(own, other *policy.List, entries policy.Entries) {
	if own == nil {
		return
	}
	for _, part := range own.Parts {
		if only := part.Holding(entries, other.Part(part.Source)); only.Len() > 0 {
			s.Members = append(s.Members, Members{own.Name, part.Source, only})
		}
	}
}

// DropSource leaves out the rules and members from one source.
func (p *Patch) DropSource(source policy.Source) {
	for _, s := range []*Side{&p.Before, &p.After} {
		all := s.Rules
		s.Rules = func(yield func(policy.Rule) bool) {
			all(func(r policy.Rule) bool { return r.Source == source || yield(r) })
		}
		s.Members = slices.DeleteFunc(s.Members, func(m Members) bool { return m.Source == source })
	}
}

// Rules yields each rule as it was before and after, with nil where it did not exist.
func (p *Patch) Rules() iter.Seq2[*policy.Rule, *policy.Rule] {
	return func(yield func(before, after *policy.Rule) bool) {
		if p.Before.Rules == nil { // the zero patch
			return
		}
		for b, a := slices.Collect(p.Before.Rules), slices.Collect(p.After.Rules); len(b)+len(a) > 0; {
			var before, after *policy.Rule
			switch {
			case len(a) == 0 || (len(b) > 0 && b[0].ID < a[0].ID):
				before, b = &b[0], b[1:]
			case len(b) == 0 || a[0].ID < b[0].ID:
				after, a = &a[0], a[1:]
			default:
				before, b, after, a = &b[0], b[1:], &a[0], a[1:]
			}
			if !yield(before, after) {
				return
			}
		}
	}
}

// Feed returns the side's feed with the given name, or nil.
func (s *Side) Feed(name string) *ipfv1.StoredFeed {
	if i := slices.IndexFunc(s.Feeds, func(f *ipfv1.StoredFeed) bool { return f.GetFeed().GetName() == name }); i >= 0 {
		return s.Feeds[i]
	}
	return nil
}
