package export

import (
	"iter"
	"maps"
	"net/netip"
	"slices"
	"time"

	"go4.org/netipx"

	"github.com/ipf-cluster/ipf/internal/policy"
	"github.com/ipf-cluster/ipf/internal/trie"
)

// Everything has the two prefixes that hold all addresses.
var Everything = []netip.Prefix{netip.MustParsePrefix("0.0.0.0/0"), netip.MustParsePrefix("::/0")}

// mapped is how a dual-stack socket shows IPv4 clients. IPv6 rules do not apply
// to them, but nginx and HAProxy would match them against a prefix such as ::/0.
var mapped = netip.MustParsePrefix("::ffff:0:0/96")

// denied is the addresses that a scope's rules deny at one moment.
type denied struct {
	state    *policy.State
	now      time.Time
	scope    policy.Scope
	source   policy.Source // if set, only its denies count
	denyWins bool
	tables   map[tableKey]trie.Table[policy.RuleRef]
	others   []*policy.Rule // for sets, or made up to spare a prefix
}

type tableKey struct {
	scope  policy.Scope
	action policy.Action
	source policy.Source
	nth    int // of [policy.Table.Tries]
}

func newDenied(state *policy.State, o Options, precedence policy.Precedence, now time.Time) *denied {
	d := &denied{state: state, now: now, scope: o.Scope, source: o.Source, denyWins: precedence == policy.DenyWins, tables: map[tableKey]trie.Table[policy.RuleRef]{}}
	for _, action := range policy.Actions {
		d.take(o.Scope, action)
	}
	if o.Scope != policy.Global {
		d.take(policy.Global, policy.Trust)
	}
	d.spare(policy.Entries{Prefixes: []netip.Prefix{mapped}}, "")
	return d
}

// take adds a scope's rules of one action.
func (d *denied) take(scope policy.Scope, action policy.Action) {
	for from, table := range d.state.Tables(scope, action) {
		if action != policy.Deny || d.source == "" || d.source.Kind() == from {
			for nth, rules := range table.Tries() {
				d.tables[tableKey{scope, action, from, nth}] = rules
			}
			d.others = append(d.others, table.Sets...)
		}
	}
}

// spare makes up trust rules, with a reason and no id.
func (d *denied) spare(e policy.Entries, reason string) {
	meta := &policy.RuleMeta{Scope: d.scope, Action: policy.Trust, Reason: reason}
	for r := range meta.RulesFor(e.Prefixes, e.Sets) {
		d.others = append(d.others, &r)
	}
}

// rules returns the unexpired rules that overlap p, by address and then shorter first.
func (d *denied) rules(p netip.Prefix) []*policy.Rule {
	rules := d.state.Expand(d.others, p)
	slices.SortFunc(rules, func(a, b *policy.Rule) int { return a.Prefix.Compare(b.Prefix) })
	// Short tables go first, so that the long ones are copied least.
	for _, table := range slices.SortedFunc(maps.Values(d.tables), func(a, b trie.Table[policy.RuleRef]) int { return a.Len() - b.Len() }) {
		rules = merge(rules, table.Overlapping(p))
	}
	return slices.DeleteFunc(rules, func(r *policy.Rule) bool {
		return r.Expired(d.now) || r.Action == policy.Deny && d.source != "" && r.Source != d.source
	})
}

// merge joins two sorted sequences of rules.
func merge(rules []*policy.Rule, more iter.Seq2[netip.Prefix, policy.RuleRef]) (merged []*policy.Rule) {
	for p, r := range more {
		for len(rules) > 0 && rules[0].Prefix.Compare(p) < 0 {
			merged, rules = append(merged, rules[0]), rules[1:]
		}
		merged = append(merged, new(r.At(p)))
	}
	if merged == nil {
		return rules
	}
	return append(merged, rules...)
}

// coverage yields, in order, the ranges that some of the sorted rules cover, each with
// those rules. Prefixes are nested or disjoint, so one pass with a stack meets every boundary.
func coverage(rules []*policy.Rule) iter.Seq2[netipx.IPRange, []*policy.Rule] {
	return func(yield func(netipx.IPRange, []*policy.Rule) bool) {
		var stack []*policy.Rule
		var next netip.Addr // the first address not yet yielded; invalid past the family's end
		yieldUpTo := func(last netip.Addr) bool {
			r := netipx.IPRangeFrom(next, last)
			if !r.IsValid() || len(stack) == 0 {
				return true
			}
			next = last.Next()
			return yield(r, stack)
		}
		// popBefore finishes the prefixes that end before addr, or all if that is invalid.
		popBefore := func(addr netip.Addr) bool {
			for ; len(stack) > 0 && !stack[len(stack)-1].Prefix.Contains(addr); stack = stack[:len(stack)-1] {
				if !yieldUpTo(netipx.PrefixLastIP(stack[len(stack)-1].Prefix)) {
					return false
				}
			}
			return true
		}

		for _, r := range rules {
			first := r.Prefix.Addr()
			if !popBefore(first) || !yieldUpTo(first.Prev()) {
				return
			}
			next, stack = first, append(stack, r)
		}
		popBefore(netip.Addr{})
	}
}

// denies decides as [policy.State.DecidingRule] does for the addresses that the rules cover.
// Of the deny rules that could decide, it returns the one that lasts longest, or nil.
func (d *denied) denies(covering []*policy.Rule) (longest *policy.Rule) {
	allowRank, banExempt := -1, false
	for _, r := range covering {
		switch {
		case r.Action == policy.Trust && r.Scope == d.scope:
			return nil
		case r.Action == policy.Trust:
			banExempt = true
		case r.Action == policy.Allow && !d.denyWins:
			allowRank = max(allowRank, r.Rank())
		}
	}
	for _, r := range covering {
		decides := r.Action == policy.Deny && r.Rank() >= allowRank && (r.Source != policy.Auto || !banExempt)
		if decides && (longest == nil || longest.Expired(r.Expires) || r.Expires.IsZero()) {
			longest = r
		}
	}
	return longest
}

// prefixes yields the fewest prefixes that hold what one family's rules deny.
func (d *denied) prefixes(family netip.Prefix) iter.Seq[netip.Prefix] {
	return func(yield func(netip.Prefix) bool) {
		var run netipx.IPRange // adjacent ranges, joined
		var parts []netip.Prefix
		flush := func() bool {
			parts = run.AppendPrefixes(parts[:0])
			return !slices.ContainsFunc(parts, func(p netip.Prefix) bool { return !yield(p) })
		}
		for r, covering := range coverage(d.rules(family)) {
			if d.denies(covering) == nil {
				continue
			}
			if run.To().Next() == r.From() {
				r = netipx.IPRangeFrom(run.From(), r.To())
			} else if !flush() {
				return
			}
			run = r
		}
		flush()
	}
}

// A family is the IPv4 or IPv6 part of an export.
type family struct {
	suffix               string // of its set's name
	nftType, ipsetFamily string
	prefixes             iter.Seq[netip.Prefix]
}

func (d *denied) families() []family {
	return []family{
		{"_v4", "ipv4_addr", "inet", d.prefixes(Everything[0])},
		{"_v6", "ipv6_addr", "inet6", d.prefixes(Everything[1])},
	}
}
