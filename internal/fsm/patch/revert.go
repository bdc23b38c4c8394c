package patch

import (
	"maps"
	"slices"
	"time"

	"github.com/ipf-cluster/ipf/internal/policy"
)

// maxConflicts is how many conflicts are named.
const maxConflicts = 10

// Conflicts are the things that are no longer as a patch left them.
type Conflicts struct {
	First []string // each is the Item of a [Difference]
	Total int
}

// Add records a conflict.
func (c *Conflicts) Add(item string) {
	if slices.Contains(c.First, item) {
		return
	}
	if c.Total++; len(c.First) < maxConflicts {
		c.First = append(c.First, item)
	}
}

// Revert makes the state that e edits as it was before p. It overwrites what has changed
// since and adds that to conflicts, so a caller who wants none must discard e. Rules
// that would have expired by now stay out.
//
// Feeds are the caller's. It calls putFeeds when both their old and new lists exist.
func (p *Patch) Revert(e *policy.Editor, now time.Time, conflicts *Conflicts, putFeeds func() error) error {
	r := reverter{Editor: e, patch: p, now: now, conflicts: conflicts}
	// What was added goes before what holds it, and what was removed comes after.
	returning := r.takeRules()
	if err := r.changeMembers(p.After.Members, false); err != nil {
		return err
	}
	goneLists, err := r.revertFields()
	if err != nil {
		return err
	}
	if err := r.changeMembers(p.Before.Members, true); err != nil {
		return err
	}
	if err := r.putRules(returning); err != nil {
		return err
	}
	if err := putFeeds(); err != nil {
		return err
	}
	for _, name := range goneLists {
		if err := r.deleteList(name); err != nil {
			return err
		}
	}
	return nil
}

type reverter struct {
	*policy.Editor
	patch     *Patch
	now       time.Time
	conflicts *Conflicts
}

func (r *reverter) live(rule *policy.Rule) bool { return rule != nil && !rule.Expired(r.now) }

// takeRules removes the rules that the patch left, and returns those to put back. One that
// is still there keeps its id.
func (r *reverter) takeRules() (returning []policy.Rule) {
	for before, after := range r.patch.Rules() {
		var id uint64
		if after != nil {
			current := r.FindRule(after)
			// Ids are not compared, since an undo in between gives new ones.
			if r.live(current) && *current.RuleMeta != *after.RuleMeta || !r.live(current) && r.live(after) {
				r.conflicts.Add(ruleItem(after))
			}
			switch {
			case r.live(current) && r.live(before):
				id = current.ID
				r.TakeRule(current)
			case r.live(current):
				r.DeleteRule(current)
			}
		}
		if r.live(before) {
			returning = append(returning, policy.Rule{ID: id, Prefix: before.Prefix, RuleMeta: before.RuleMeta})
		}
	}
	return returning
}

func (r *reverter) putRules(rules []policy.Rule) error {
	for _, rule := range rules {
		if !rule.Detached {
			if !r.View().HasScope(rule.Scope) {
				r.conflicts.Add(Owner{Scope: rule.Scope}.String())
				continue
			}
			if current := r.FindRule(&rule); current != nil {
				if r.TakeRule(current); r.live(current) {
					r.conflicts.Add(ruleItem(current))
				}
			}
		}
		if err := r.PutRule(rule); err != nil {
			return err
		}
	}
	return nil
}

// changeMembers adds or removes members.
func (r *reverter) changeMembers(all []Members, add bool) error {
	for _, m := range all {
		l := r.View().List(m.List)
		if l == nil {
			r.conflicts.Add(Owner{List: m.List}.String())
			continue
		}
		held := l.Part(m.Source).Holding(m.Entries, policy.ListPart{})
		in, out, changed := policy.Entries{}, held, l.Part(m.Source).Missing(m.Entries)
		if add {
			in, out, changed = m.Entries, policy.Entries{}, held
		}
		r.addMemberConflicts(m.List, m.Source, changed)
		if _, _, err := r.ChangeList(m.List, m.Source, in, out); err != nil {
			return err
		}
	}
	return nil
}

func (r *reverter) addMemberConflicts(list string, source policy.Source, members policy.Entries) {
	for _, member := range members.Strings() {
		r.conflicts.Add(memberItem(list, source, member))
	}
}

// A target is the fields that an owner is to have.
type target struct {
	Owner
	values map[string]string
}

// revertFields creates, changes and deletes scopes, and creates lists. It returns the
// lists to delete, which rules may still refer to.
func (r *reverter) revertFields() (goneLists []string, _ error) {
	var kept []target
	// Routes go first, since each must lie under its application's path prefix.
	for _, t := range slices.Backward(r.targets()) {
		switch {
		case t.values[existence] != "":
			kept = append(kept, t)
		case t.List != "":
			goneLists = append(goneLists, t.List)
		default:
			if err := r.deleteScope(t); err != nil {
				return nil, err
			}
		}
	}
	for _, t := range slices.Backward(kept) {
		var err error
		switch {
		case t.List != "" && r.View().List(t.List) == nil:
			err = r.CreateList(t.List, t.values[existence] == byFile)
		case t.List != "":
		case t.Scope.Route != "" && !r.View().HasScope(t.Scope.Parent()):
			r.conflicts.Add(Owner{Scope: t.Scope.Parent()}.String())
		default:
			err = putScope(r.Editor, t.Scope, t.values)
		}
		if err != nil {
			return nil, err
		}
	}
	return goneLists, nil
}

// targets returns the present fields of each owner in the patch, with the patch's put
// back. It leaves out owners that have been deleted since.
func (r *reverter) targets() (targets []target) {
	for fields := r.patch.Fields; len(fields) > 0; {
		t := target{fields[0].Owner, fields[0].fields(r.View())}
		n := 1
		for n < len(fields) && fields[n].Owner == t.Owner {
			n++
		}
		own := fields[:n]
		fields = fields[n:]
		if len(t.values) == 0 && !slices.ContainsFunc(own, func(f Field) bool { return f.Name == existence && f.After == "" }) {
			r.conflicts.Add(t.String())
			continue
		}
		for _, f := range own {
			if t.values[f.Name] != f.After {
				r.conflicts.Add(t.item(f.Name))
			}
			if t.values[f.Name] = f.Before; f.Before == "" {
				delete(t.values, f.Name)
			}
		}
		targets = append(targets, t)
	}
	return targets
}

// deleteScope counts all that the scope has gained as conflicts, except for bans.
func (r *reverter) deleteScope(t target) error {
	for _, name := range slices.Sorted(maps.Keys(t.values)) {
		r.conflicts.Add(t.item(name))
	}
	if t.Scope.Route == "" {
		for _, route := range r.View().App(t.Scope.App).Scopes()[1:] {
			r.conflicts.Add(Owner{Scope: route}.String())
		}
	}
	for rule := range r.ScopeRules(t.Scope) {
		if r.live(rule) && rule.Source != policy.Auto {
			r.conflicts.Add(ruleItem(rule))
		}
	}
	_, err := r.DeleteScope(t.Scope, false)
	return err
}

func (r *reverter) deleteList(name string) error {
	for _, part := range r.View().List(name).Parts {
		r.addMemberConflicts(name, part.Source, part.Entries())
	}
	return r.DeleteList(name)
}
