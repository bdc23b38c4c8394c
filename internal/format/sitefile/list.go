package sitefile

import (
	"slices"
	"strings"

	"github.com/ipf-cluster/ipf/internal/policy"
)

// isList reports whether a top-level statement declares a list. Without the "@" it would
// be a site with the host "list".
func isList(s *statement) bool {
	return len(s.words) > 1 && s.name() == "list" && !s.start.quoted && strings.HasPrefix(s.words[1].text, "@")
}

// list reads "list @NAME", whose members follow on its line or in a block.
func (p *parser) list(s *statement) {
	name, err := policy.ParseListName(s.words[1].text)
	if _, taken := p.file.Lists[name]; p.check(s.words[1], err) && taken {
		p.errorf(s.words[1], "list %q is declared twice", name)
	}
	words := slices.Clone(s.words[2:])
	for _, line := range s.block {
		if words = append(words, line.words...); line.hasBlock {
			p.errorf(line.brace, `unexpected "{": a list holds only prefixes, host names and autonomous systems`)
		}
	}
	p.refusePlaceholders(words)
	var members policy.Entries
	for _, t := range words {
		p.readEntry(t, &members, policy.Set.CheckForList)
	}
	members.Sort()
	p.file.Lists[name] = members
}

// applyList makes the members that a file owns those that it declares.
func (a *reconciler) applyList(name string, members policy.Entries) error {
	l := a.View().List(name)
	if l == nil {
		a.changes = append(a.changes, Change{Op: Added, List: "@" + name, What: "list", New: name})
		if err := a.CreateList(name, true); err != nil {
			return err
		}
	}
	add, remove := l.Part(policy.File).Diff(members)
	for _, member := range remove.Strings() {
		a.changes = append(a.changes, Change{Op: Removed, List: "@" + name, What: "member", Old: member})
	}
	for _, member := range l.Part(policy.Manual).Missing(add).Strings() {
		a.changes = append(a.changes, Change{Op: Added, List: "@" + name, What: "member", New: member})
	}
	_, _, err := a.ChangeList(name, policy.File, add, remove)
	return err
}

// pruneList deletes a list. If it has members from elsewhere, it loses only the file's.
func (a *reconciler) pruneList(l *policy.List) error {
	if l.Len() > l.Part(policy.File).Len() {
		return a.applyList(l.Name, policy.Entries{})
	}
	a.changes = append(a.changes, Change{Op: Removed, List: "@" + l.Name, What: "list", Old: l.Name})
	return a.DeleteList(l.Name)
}
