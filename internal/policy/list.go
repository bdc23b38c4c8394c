package policy

import (
	"iter"
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/ipf-cluster/ipf/internal/trie"
	"github.com/ipf-cluster/ipf/internal/util/errs"
)

// A List is a named set of addresses, stored once however many rules refer to it. It
// belongs to a [State] and must not be changed.
type List struct {
	Name     string
	FromFile bool       // a site file created it
	Parts    []ListPart // none is empty; its own members first, then each feed's
	// Hosts has an entry for each host name among the members.
	Hosts map[string]Resolution

	resolved trie.Table[Member] // what the host names stand for
}

// A ListPart is a list's members from one source. A member that is the list's own, and
// no feed's, has the source [Manual] or [File], whichever added it last.
type ListPart struct {
	Source   Source
	Prefixes trie.Table[uint8] // to their own lengths
	Sets     []Set             // sorted
}

// Len counts the members.
func (p ListPart) Len() int { return p.Prefixes.Len() + len(p.Sets) }

// Entries returns the members in order.
func (p ListPart) Entries() Entries {
	_, all := p.Diff(Entries{})
	return all
}

// Diff returns what to add and to remove so that p holds exactly want, which is sorted.
func (p ListPart) Diff(want Entries) (add, remove Entries) {
	add.Prefixes, remove.Prefixes = p.Prefixes.Diff(want.Prefixes)
	add.Sets, remove.Sets = setsMinus(want.Sets, p.Sets), setsMinus(p.Sets, want.Sets)
	return add, remove
}

// Missing returns those of the entries that p does not hold.
func (p ListPart) Missing(e Entries) Entries {
	return Entries{Sets: setsMinus(e.Sets, p.Sets), Prefixes: slices.DeleteFunc(slices.Clone(e.Prefixes), func(prefix netip.Prefix) bool {
		_, ok := p.Prefixes.Get(prefix)
		return ok
	})}
}

// Holding returns those of the entries, which are sorted, that p holds and other does not.
func (p ListPart) Holding(e Entries, other ListPart) Entries {
	e = other.Missing(e)
	return Entries{Sets: setsMinus(e.Sets, setsMinus(e.Sets, p.Sets)), Prefixes: slices.DeleteFunc(e.Prefixes, func(prefix netip.Prefix) bool {
		_, ok := p.Prefixes.Get(prefix)
		return !ok
	})}
}

// A Resolution is what a host name resolves to. It is zero before the first lookup.
type Resolution struct {
	Addrs        []netip.Addr // sorted
	Error        string       // why lookups fail; Addrs are then from earlier ones
	FailingSince time.Time
}

// Equal reports whether two resolutions say the same.
func (r Resolution) Equal(other Resolution) bool {
	return slices.Equal(r.Addrs, other.Addrs) && r.Error == other.Error && r.FailingSince.Equal(other.FailingSince)
}

// Pending reports whether the name has yet to be looked up.
func (r Resolution) Pending() bool { return len(r.Addrs) == 0 && r.Error == "" }

// List returns the list with the given name, or nil.
func (s *State) List(name string) *List { return s.lists[name] }

// FindList is [State.List] with an error in place of nil.
func (s *State) FindList(name string) (*List, error) {
	if l := s.lists[name]; l != nil {
		return l, nil
	}
	return nil, errs.NotFound.Errorf("there is no list %q", name)
}

// Lists yields the lists in order of name.
func (s *State) Lists() iter.Seq[*List] {
	return func(yield func(*List) bool) {
		for _, name := range slices.Sorted(maps.Keys(s.lists)) {
			if !yield(s.lists[name]) {
				return
			}
		}
	}
}

// Hosts returns, for each host name in any list, what it resolves to in each of those.
func (s *State) Hosts() map[string][]Resolution {
	hosts := map[string][]Resolution{}
	for _, l := range s.lists {
		for name, r := range l.Hosts {
			hosts[name] = append(hosts[name], r)
		}
	}
	return hosts
}

// ListRules returns, by the list's name, the enforced rules that refer to each list. It
// includes those that have expired and await removal.
func (s *State) ListRules() map[string][]*Rule {
	rules := map[string][]*Rule{}
	s.scopes.Scan(func(_ string, scope *scopeState) bool {
		for _, t := range scope.tables {
			for _, r := range t.listRules() {
				rules[r.Set.List] = append(rules[r.Set.List], r)
			}
		}
		return true
	})
	return rules
}

// Part returns the members from one source. l may be nil.
func (l *List) Part(source Source) ListPart {
	if l != nil {
		if i := slices.IndexFunc(l.Parts, func(p ListPart) bool { return p.Source == source }); i >= 0 {
			return l.Parts[i]
		}
	}
	return ListPart{Source: source}
}

// Len counts the members of every source.
func (l *List) Len() (n int) {
	for _, p := range l.Parts {
		n += p.Len()
	}
	return n
}

// A Member is one member of a list.
type Member struct {
	Prefix netip.Prefix // for a host name that covers an address, what it stands for there
	Set    Set          // zero for a prefix
}

func (m Member) String() string {
	if m.Set == (Set{}) {
		return m.Prefix.String()
	}
	return m.Set.String()
}

// Members yields the members with their sources, in the order of l.Parts, less the first skip.
func (l *List) Members(skip int) iter.Seq2[Source, Member] {
	return func(yield func(Source, Member) bool) {
		left := skip
		for _, part := range l.Parts {
			visit := func(m Member) bool {
				left--
				return left >= 0 || yield(part.Source, m)
			}
			for _, set := range part.Sets {
				if !visit(Member{Set: set}) {
					return
				}
			}
			for p := range part.Prefixes.All() {
				if !visit(Member{Prefix: p}) {
					return
				}
			}
		}
	}
}

// Member returns the narrowest member of a list that covers all of p. It does not allocate.
func (s *State) Member(list string, p netip.Prefix) (_ Member, ok bool) {
	q := s.newQuery(p, time.Time{})
	return s.lists[list].covering(&q)
}

// covering returns the narrowest member that covers all of q's prefix. l may be nil.
func (l *List) covering(q *query) (best Member, found bool) {
	if l == nil {
		return best, false
	}
	best, found = longest(l.resolved, q.prefix)
	for i := range l.Parts {
		part := &l.Parts[i]
		if bits, ok := longest(part.Prefixes, q.prefix); ok && (!found || bitsRank(int(bits)) > best.rank()) {
			best, found = Member{Prefix: netip.PrefixFrom(q.prefix.Addr(), int(bits)).Masked()}, true
		}
		if len(part.Sets) > 0 && (!found || best.rank() < asnRank) && hasSet(part.Sets, Set{ASN: q.asn()}) {
			best, found = Member{Set: Set{ASN: q.asn()}}, true
		}
	}
	return best, found
}

// ListOverlaps reports whether any address of p is in a list.
func (s *State) ListOverlaps(list string, p netip.Prefix) bool {
	l, q := s.lists[list], s.newQuery(p, time.Time{})
	if _, covered := l.covering(&q); covered || l == nil || p.IsSingleIP() {
		return covered
	}
	for range l.resolved.Within(p) {
		return true
	}
	for _, part := range l.Parts {
		for range part.Prefixes.Within(p) {
			return true
		}
		for _, n := range s.asns.Prefixes.Within(p) {
			if hasSet(part.Sets, Set{ASN: n}) {
				return true
			}
		}
	}
	return false
}

// Expand returns a rule for each prefix that overlaps p and that the rules cover now, be they
// for prefixes, lists or autonomous systems. Each has the id and the [Rule.Rank] that decide in
// that prefix. They are in no order.
func (s *State) Expand(rules []*Rule, p netip.Prefix) (expanded []*Rule) {
	byASN := map[ASN][]*Rule{}
	for _, r := range rules {
		l := s.lists[r.Set.List]
		if r.Prefix.Overlaps(p) {
			expanded = append(expanded, r)
		} else if r.Set.ASN != 0 {
			byASN[r.Set.ASN] = append(byASN[r.Set.ASN], r)
		}
		if l == nil {
			continue
		}
		for member := range l.resolved.Overlapping(p) {
			expanded = append(expanded, &Rule{r.ID, member, r.RuleMeta})
		}
		for _, part := range l.Parts {
			for member := range part.Prefixes.Overlapping(p) {
				expanded = append(expanded, &Rule{r.ID, member, r.RuleMeta})
			}
			for _, set := range part.Sets {
				if set.ASN != 0 {
					byASN[set.ASN] = append(byASN[set.ASN], &Rule{ID: r.ID, RuleMeta: r.withSet(set)})
				}
			}
		}
	}
	if len(byASN) == 0 {
		return expanded
	}
	for announced, n := range s.asns.Prefixes.Overlapping(p) {
		for _, r := range byASN[n] {
			expanded = append(expanded, &Rule{r.ID, announced, r.RuleMeta})
		}
	}
	return expanded
}
