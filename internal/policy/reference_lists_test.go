package policy

import (
	"maps"
	"net/netip"
	"slices"
	"strings"
	"time"

	"pgregory.net/rapid"

	"github.com/ipf-cluster/ipf/internal/trie"
	"github.com/ipf-cluster/ipf/internal/util/errs"
)

var (
	someLists     = []string{"office", "tor"}
	someRuleSets  = []Set{{List: "office"}, {List: "tor"}, {ASN: 1}, {ASN: 64500}}
	someMembers   = []string{"10.1.0.0/16", "10.1.1.1/32", "10.1.1.0/24", "0.0.0.0/0", "2001:db8::/32", "AS1", "AS64500", "home.example", "home.example/64"}
	someASNTables = []map[string]ASN{
		{"10.1.1.0/24": 1, "10.2.0.0/15": 64500, "2001:db8::/48": 64500},
		{"10.0.0.0/8": 64500, "192.0.2.128/25": 1},
	}
	someAnswers = [][]string{{"10.1.1.1"}, {"10.1.1.200", "2001:db8::1"}, {"2001:db8::2"}, {}}
)

// A modelMember is one member of one list.
type modelMember struct {
	list, text string
	source     Source
}

// modelLists is the model's part for lists and autonomous systems.
type modelLists struct {
	lists   map[string][]string // by name: the addresses of its host
	members []modelMember
	asns    map[string]ASN // by prefix
}

func (m modelLists) clone() modelLists {
	return modelLists{maps.Clone(m.lists), slices.Clone(m.members), m.asns}
}

func (m *model) canUse(s Set) bool {
	_, exists := m.lists[s.List]
	return exists || s.Host != "" || s.ASN != 0 && m.asns != nil
}

// length returns the length with which a rule or member covers addr, or -1. That of an
// autonomous system lies between 0 and 1.
func (m *model) length(list, text string, addr netip.Addr) (best float64) {
	best = -1
	switch {
	case text[0] == '@':
		for _, member := range m.members {
			if member.list == text[1:] {
				best = max(best, m.length(member.list, member.text, addr))
			}
		}
	case text[0] == 'A':
		for p, n := range m.asns {
			if n.String() == text && netip.MustParsePrefix(p).Contains(addr) {
				best = 0.5
			}
		}
	case text[0] == 'h':
		for _, answer := range m.lists[list] {
			suffix := "/32"
			if strings.Contains(answer, ":") {
				suffix = map[string]string{"home.example": "/128", "home.example/64": "/64"}[text]
			}
			best = max(best, m.length(list, answer+suffix, addr))
		}
	case netip.MustParsePrefix(text).Contains(addr):
		best = float64(netip.MustParsePrefix(text).Bits())
	}
	return best
}

func (m *model) hasHost(list string) bool {
	return slices.ContainsFunc(m.members, func(o modelMember) bool { return o.list == list && o.text[0] == 'h' })
}

func (m *model) changeList(list string, source Source, add, remove []string) error {
	if _, exists := m.lists[list]; !exists {
		return errs.NotFound
	}
	if m.asns == nil && slices.ContainsFunc(add, looksLikeASN) {
		return errs.Invalid
	}
	drop := func(text string) {
		m.members = slices.DeleteFunc(m.members, func(o modelMember) bool {
			return o.list == list && o.text == text && (o.source == "feed:x") == (source == "feed:x")
		})
	}
	for _, text := range remove {
		drop(text)
	}
	for _, text := range add {
		drop(text)
		m.members = append(m.members, modelMember{list, text, source})
	}
	if !m.hasHost(list) {
		m.lists[list] = nil
	}
	return nil
}

func (m *model) deleteList(list string, now time.Time) error {
	uses := func(r flatRule) bool { return r.Set.List == list && !r.Detached }
	if _, exists := m.lists[list]; !exists {
		return errs.NotFound
	}
	if slices.ContainsFunc(m.rules, func(r flatRule) bool { return uses(r) && r.liveAt(now) }) {
		return errs.InUse
	}
	m.rules = slices.DeleteFunc(m.rules, uses)
	m.members = slices.DeleteFunc(m.members, func(o modelMember) bool { return o.list == list })
	delete(m.lists, list)
	return nil
}

func entriesOf(texts ...string) (e Entries) {
	for _, text := range texts {
		if NamesSet(text) {
			e.Sets = append(e.Sets, must(ParseSet(text)))
		} else {
			e.Prefixes = append(e.Prefixes, prefixes(text)...)
		}
	}
	return e
}

func asnTable(asns map[string]ASN) ASNTable {
	edit := trie.Table[ASN]{}.Edit()
	for p, n := range asns {
		edit.Set(netip.MustParsePrefix(p), n)
	}
	return ASNTable{Prefixes: edit.Table()}
}

func randomListOperation(t *rapid.T, e *Editor, m *model, now time.Time) (got, want error) {
	list := pick(t, "list", someLists...)
	_, exists := m.lists[list]
	switch call := pick(t, "call", "change", "asns", "resolve", "change", "resolve", "delete"); {
	case !exists && !oneIn(t, 10, "wrong call"):
		m.lists[list] = nil
		return e.CreateList(list, false), nil
	case call == "asns":
		m.asns = pick(t, "table", someASNTables...)
		return e.SetASNs(asnTable(m.asns)), nil
	case call == "delete":
		return e.DeleteList(list), m.deleteList(list, now)
	case call == "resolve":
		answer, r := pick(t, "answer", someAnswers...), Resolution{}
		for _, text := range answer {
			r.Addrs = append(r.Addrs, netip.MustParseAddr(text))
		}
		for list := range m.lists {
			if m.hasHost(list) {
				m.lists[list] = answer
			}
		}
		e.SetResolutions(map[string]Resolution{"home.example": r})
		return nil, nil
	}
	source := pick[Source](t, "source", Manual, File, "feed:x")
	add, remove := pickSome(t, "add", 3, someMembers), pickSome(t, "remove", 2, someMembers)
	_, _, err := e.ChangeList(list, source, entriesOf(add...), entriesOf(remove...))
	return err, m.changeList(list, source, add, remove)
}

// rebuildLists returns the changes that give a new state the lists and ASN table of s.
func rebuildLists(s *State) (changes []change) {
	if s.ASNs().Prefixes.Len() > 0 {
		changes = append(changes, func(e *Editor) error { return e.SetASNs(s.ASNs()) })
	}
	for l := range s.Lists() {
		changes = append(changes, func(e *Editor) error {
			err := e.CreateList(l.Name, l.FromFile)
			for i := 0; i < len(l.Parts) && err == nil; i++ {
				_, _, err = e.ChangeList(l.Name, l.Parts[i].Source, l.Parts[i].Entries(), Entries{})
			}
			e.SetListResolutions(l.Name, l.Hosts)
			return err
		})
	}
	return changes
}

// checkLists compares the members, and sees that a rule's expansion covers what it does.
func (v version) checkLists(t *rapid.T) {
	got, want := map[modelMember]bool{}, map[modelMember]bool{}
	for l := range v.state.Lists() {
		for _, part := range l.Parts {
			for _, text := range part.Entries().Strings() {
				got[modelMember{l.Name, text, part.Source}] = true
			}
		}
	}
	for _, member := range v.model.members {
		want[member] = true
	}
	same(t, "members", got, want)

	set, client := pick(t, "set", someRuleSets...), netip.MustParseAddr(pick(t, "client", someClients...)).WithZone("").Unmap()
	rank, length := -2, v.model.length("", set.String(), client)
	for _, r := range v.state.Expand([]*Rule{{RuleMeta: &RuleMeta{Set: set}}}, netip.PrefixFrom(client, pick(t, "length", 0, 20, 32)).Masked()) {
		if r.Prefix.Contains(client) {
			rank = max(rank, r.Rank())
		}
	}
	same(t, "rank in the expansion", rank, int(2*length))
	if set.List != "" && length >= 0 {
		around := netip.PrefixFrom(client, pick(t, "length", 4, 20, 32)).Masked()
		same(t, "overlap", v.state.ListOverlaps(set.List, around), true)
	}
}
