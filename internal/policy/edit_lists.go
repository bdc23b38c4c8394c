package policy

import (
	"cmp"
	"maps"
	"slices"
	"strings"

	"github.com/ipf-cluster/ipf/internal/trie"
	"github.com/ipf-cluster/ipf/internal/util/errs"
)

// CreateList adds an empty list.
func (e *Editor) CreateList(name string, fromFile bool) error {
	switch canonical, err := ParseListName(name); {
	case err != nil || canonical != name:
		return cmp.Or(err, errs.BadValue("list name", name, "not in canonical form"))
	case e.next.lists[name] != nil:
		return errs.Exists.Errorf("list %q already exists", name)
	case len(e.next.lists) >= MaxLists:
		return errs.Limit.Errorf("there are %d lists, which is the limit", MaxLists)
	}
	e.openLists()[name] = &List{Name: name, FromFile: fromFile}
	e.trail.addMembers(name, Entries{})
	return nil
}

// DeleteList removes a list that no rule refers to.
func (e *Editor) DeleteList(name string) error {
	if _, err := e.next.FindList(name); err != nil {
		return err
	}
	e.closeTables()
	for _, r := range e.next.ListRules()[name] {
		if !r.Expired(e.now) {
			return errs.InUse.Errorf("list %q is in use by %s; delete its rules first", name, r)
		}
		e.remove(r)
	}
	e.trail.addMembers(name, Entries{})
	for _, part := range e.next.lists[name].Parts {
		e.trail.addMembers(name, part.Entries())
	}
	delete(e.openLists(), name)
	return nil
}

// ChangeList removes and then adds members of one source, and returns by how many the
// list shrank and grew. For [Manual] and [File] it takes both sets of members from the
// other of those two.
func (e *Editor) ChangeList(name string, source Source, add, remove Entries) (added, removed int, err error) {
	old, err := e.next.FindList(name)
	if err != nil {
		return 0, 0, err
	}
	if err := e.checkEntries(add, Set.CheckForList); err != nil {
		return 0, 0, err
	}
	var other ListPart
	switch source {
	case Manual:
		other = old.Part(File)
	case File:
		other = old.Part(Manual)
	}
	part := old.Part(source)
	before := part.Len() + other.Len()
	part, other = part.without(remove), other.without(remove)
	between := part.Len() + other.Len()
	part, other = part.with(add), other.without(add)
	added, removed = part.Len()+other.Len()-between, before-between
	if added+removed == 0 && part.Len() == old.Part(source).Len() {
		return 0, 0, nil // the same *List shows that nothing has changed
	}

	l := *old
	l.setPart(part)
	l.setPart(other)
	if len(add.Sets)+len(remove.Sets) > 0 {
		l.resolve(nil)
	}
	e.openLists()[name] = &l
	e.trail.addMembers(name, add)
	e.trail.addMembers(name, remove)
	return added, removed, e.checkListLimits()
}

// SetResolutions records what host names resolve to, in every list that has them.
func (e *Editor) SetResolutions(hosts map[string]Resolution) {
	for l := range e.next.Lists() {
		e.SetListResolutions(l.Name, hosts)
	}
}

// SetListResolutions is [Editor.SetResolutions] for one list, which exists.
func (e *Editor) SetListResolutions(name string, hosts map[string]Resolution) {
	if l := *e.next.lists[name]; len(l.Hosts) > 0 {
		l.resolve(hosts)
		e.openLists()[name] = &l
	}
}

// openLists returns the next state's lists, to be changed in place.
func (e *Editor) openLists() map[string]*List {
	if !e.listsCopied {
		e.next.lists, e.listsCopied = maps.Clone(e.next.lists), true
	}
	return e.next.lists
}

func (e *Editor) checkListLimits() error {
	var members, hosts int
	for _, l := range e.next.lists {
		members, hosts = members+l.Len(), hosts+len(l.Hosts)
	}
	switch {
	case members > MaxMembers:
		return errs.Limit.Errorf("the lists would hold %d members, and the limit is %d", members, MaxMembers)
	case hosts > MaxListHosts:
		return errs.Limit.Errorf("the lists would hold %d host names, and the limit is %d", hosts, MaxListHosts)
	}
	return nil
}

func (p ListPart) with(e Entries) ListPart {
	edit := p.Prefixes.Edit()
	for _, prefix := range e.Prefixes {
		edit.Set(prefix, uint8(prefix.Bits()))
	}
	if p.Prefixes = edit.Table(); len(e.Sets) > 0 {
		p.Sets = slices.Compact(slices.SortedFunc(slices.Values(slices.Concat(p.Sets, e.Sets)), Set.Compare))
	}
	return p
}

func (p ListPart) without(e Entries) ListPart {
	edit := p.Prefixes.Edit()
	for _, prefix := range e.Prefixes {
		edit.Delete(prefix)
	}
	if p.Prefixes = edit.Table(); len(e.Sets) > 0 {
		p.Sets = setsMinus(p.Sets, slices.SortedFunc(slices.Values(e.Sets), Set.Compare))
	}
	return p
}

func (l *List) setPart(part ListPart) {
	l.Parts = slices.DeleteFunc(slices.Clone(l.Parts), func(p ListPart) bool { return p.Source == part.Source })
	if part.Len() == 0 {
		return
	}
	l.Parts = append(l.Parts, part)
	slices.SortFunc(l.Parts, func(a, b ListPart) int {
		// Only a feed's source has a colon.
		return cmp.Or(strings.Count(string(a.Source), ":")-strings.Count(string(b.Source), ":"), cmp.Compare(a.Source, b.Source))
	})
}

// resolve rebuilds l.Hosts and l.resolved for the members that l has now. A name that is
// not in fresh keeps its resolution.
func (l *List) resolve(fresh map[string]Resolution) {
	hosts, resolved := map[string]Resolution{}, trie.Table[Member]{}.Edit()
	for _, part := range l.Parts {
		for _, set := range part.Sets {
			if set.Host == "" {
				break // autonomous systems come last
			}
			r, ok := fresh[set.HostName()]
			if !ok {
				r = l.Hosts[set.HostName()]
			}
			hosts[set.HostName()] = r
			for _, addr := range r.Addrs {
				resolved.Set(set.hostPrefix(addr), Member{set.hostPrefix(addr), set})
			}
		}
	}
	l.Hosts, l.resolved = hosts, resolved.Table()
}
