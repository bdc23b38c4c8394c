package api

import (
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/ipf-cluster/ipf/internal/fsm"
	"github.com/ipf-cluster/ipf/internal/policy"
)

// sampledMembers is how many of a list's members are tried against other rules.
const sampledMembers = 100

// onSetRule says if a new rule for a list or an autonomous system covers nobody, or is
// overridden for some of a list's members.
func (n *noteList) onSetRule(state *policy.State, r *policy.Rule, now time.Time) {
	l := state.List(r.Set.List)
	switch {
	case l == nil:
		n.onASNs(state, []policy.Set{r.Set})
	case l.Len() == 0:
		n.add("list %s is empty, so %s %s covers nobody yet", l.Name, r.Action, r.Set)
	default:
		var sample policy.Entries
		for _, member := range l.Members(0) {
			if sample.Len() == sampledMembers {
				break
			}
			if member.Prefix.IsValid() {
				sample.Prefixes = append(sample.Prefixes, member.Prefix)
			}
		}
		n.onMembers(state, r, sample, now)
	}
}

// onMembers gives the note of the first member for which a list's rule does not take effect.
func (n *noteList) onMembers(state *policy.State, r *policy.Rule, members policy.Entries, now time.Time) {
	before := len(n.texts)
	for _, p := range members.Prefixes[:min(len(members.Prefixes), sampledMembers)] {
		if n.onNewRule(state, &policy.Rule{Prefix: p, RuleMeta: r.RuleMeta}, now); len(n.texts) > before {
			n.texts[before] = "in list " + r.Set.List + ": " + n.texts[before]
			return
		}
	}
}

// onASNs says which autonomous systems the table does not know, as after a typo. Those
// with a name are known, which mostly spares the walk through the table.
func (n *noteList) onASNs(state *policy.State, sets []policy.Set) {
	if slices.ContainsFunc(sets, func(s policy.Set) bool { return s.ASN != 0 }) {
		n.onASNTable(state)
	}
	unknown := map[policy.ASN]bool{}
	for _, set := range sets {
		if set.ASN != 0 && state.ASNs().Names[set.ASN] == "" && len(n.texts)+len(unknown) < maxNotes && n.asnWalks < maxNotes {
			unknown[set.ASN] = true
		}
	}
	if len(unknown) == 0 {
		return
	}
	n.asnWalks++
	for _, asn := range state.ASNs().Prefixes.All() {
		delete(unknown, asn)
	}
	for _, asn := range slices.Sorted(maps.Keys(unknown)) {
		n.add("the ASN table has no address in %s, so that covers nobody", asn)
	}
}

// onASNTable says, once, if the table lacks a whole family.
func (n *noteList) onASNTable(state *policy.State) {
	for _, family := range []struct{ name, all string }{{"IPv4", "0.0.0.0/0"}, {"IPv6", "::/0"}} {
		text := "the ASN table has no " + family.name + " addresses, so no rule for an autonomous system covers any"
		covered := false
		for range state.ASNs().Prefixes.Within(netip.MustParsePrefix(family.all)) {
			covered = true
			break
		}
		if !covered && !slices.Contains(n.texts, text) {
			n.add("%s", text)
		}
	}
}

// onListEdit says where an edit does not do all that it seems to. before may be nil.
func (n *noteList) onListEdit(state *fsm.State, before, l *policy.List, add, remove policy.Entries) {
	n.onASNs(state.State, add.Sets)
	for _, set := range add.Sets {
		switch r, isHost := l.Hosts[set.HostName()]; {
		case isHost && r.Pending():
			n.add("%s has not been looked up yet, and covers nobody until it has", set)
		case isHost && r.Error != "":
			n.add("cannot resolve %s: %s", set, r.Error)
		case isHost && set.Host == set.HostName() && slices.ContainsFunc(r.Addrs, netip.Addr.Is6):
			n.add("%s covers only its own IPv6 address; for every device of a home, use %s/64", set, set)
		}
	}
	for _, p := range remove.Prefixes {
		if member, ok := state.Member(l.Name, p); ok {
			n.add("%s is still in the list, through its member %s", p, member)
		}
	}
	if fromFile := remove.Len() - before.Part(policy.File).Missing(remove).Len(); fromFile > 0 {
		n.add("a site file declares what was removed, so applying that file brings it back")
	}
	for _, r := range state.ListRules()[l.Name] {
		if len(n.texts) < maxNotes && !r.Expired(time.Now()) {
			n.onMembers(state.State, r, add, time.Now())
		}
	}
	if remove.Len() > 0 {
		n.onEmptyList(state, l.Name)
	}
}

// onEmptyList warns if a list that is relied on has no member left.
func (n *noteList) onEmptyList(state *fsm.State, name string) {
	if l := state.List(name); l != nil && l.Len() > 0 {
		return
	}
	if rules := state.ListRules()[name]; len(rules) > 0 {
		n.add("list %s is now empty, so %s covers nobody", name, rules[0])
	}
	if len(state.TrustedBy(name)) > 0 {
		n.add("a node has @%s in --trusted-proxies, and now trusts nobody through it", name)
	}
}

// onDeclaredLists says which of a file's lists have members that it does not show.
func (n *noteList) onDeclaredLists(state *policy.State, lists map[string]policy.Entries) {
	for _, name := range slices.Sorted(maps.Keys(lists)) {
		n.onASNs(state, lists[name].Sets)
		if manual := state.List(name).Part(policy.Manual); manual.Len() > 0 {
			n.add(`list %s keeps the members that were added by hand (%d); see "ipfctl list show %s"`, name, manual.Len(), name)
		}
	}
}
