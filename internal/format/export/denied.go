package export

import (
	"iter"
	"net/netip"
	"slices"
	"time"

	"go4.org/netipx"

	"github.com/ipf-cluster/ipf/internal/policy"
	"github.com/ipf-cluster/ipf/internal/trie"
)

// denied is the addresses that a scope's rules deny. It holds one pointer for
// each rule, and works out the prefixes as they are written.
type denied struct {
	scope    policy.Scope
	denyWins bool
	v4, v6   []*policy.Rule // by address, then shorter first
}

// mapped is how a dual-stack socket shows IPv4 clients. IPv6 rules do not apply
// to them, but nginx and HAProxy would match them against a prefix such as ::/0.
var mapped = netip.MustParsePrefix("::ffff:0:0/96")

func newDenied(state *policy.State, o Options, precedence policy.Precedence, now time.Time) *denied {
	var tables []policy.Table
	for _, action := range policy.Actions {
		for source, table := range state.Tables(o.Scope, action) {
			if action != policy.Deny || o.Source == "" || o.Source == source {
				tables = append(tables, table)
			}
		}
	}
	if o.Scope != policy.Global {
		for _, table := range state.Tables(policy.Global, policy.Trust) {
			tables = append(tables, table)
		}
	}
	var sets []*policy.Rule
	for _, table := range tables {
		sets = append(sets, table.Sets...)
	}
	rules := state.Expand(slices.DeleteFunc(sets, func(r *policy.Rule) bool { return r.Expired(now) }))
	rules = append(rules, &policy.Rule{Prefix: mapped, RuleMeta: &policy.RuleMeta{Scope: o.Scope, Action: policy.Trust}})
	slices.SortFunc(rules, func(a, b *policy.Rule) int { return a.Prefix.Compare(b.Prefix) })
	// Short tables go first, so that the long ones are copied least.
	slices.SortFunc(tables, func(a, b policy.Table) int { return a.Len() - b.Len() })
	for _, table := range tables {
		rules = merge(rules, table.Prefixes, now)
	}
	split := slices.IndexFunc(rules, func(r *policy.Rule) bool { return r.Prefix.Addr().Is6() })
	return &denied{scope: o.Scope, denyWins: precedence == policy.DenyWins, v4: rules[:split], v6: rules[split:]}
}

// merge returns sorted rules together with a list's unexpired ones.
func merge(rules []*policy.Rule, list trie.Table[*policy.Rule], now time.Time) []*policy.Rule {
	merged := make([]*policy.Rule, 0, len(rules)+list.Len())
	for p, r := range list.All() {
		for len(rules) > 0 && rules[0].Prefix.Compare(p) < 0 {
			merged, rules = append(merged, rules[0]), rules[1:]
		}
		if !r.Expired(now) {
			merged = append(merged, r)
		}
	}
	return append(merged, rules...)
}

// A coverage is a rule's prefix, with the combined effect of it and the rules that enclose it.
type coverage struct {
	last             netip.Addr
	deny, ban, allow int // the highest rank of such a rule, or noRule
	trusted          bool
	banExempt        bool // by a global trust rule, in another scope
}

const noRule = -1

// inside returns the coverage of r, which lies within c.
func (d *denied) inside(c coverage, r *policy.Rule) coverage {
	c.last = netipx.PrefixLastIP(r.Prefix)
	switch {
	case r.Action == policy.Trust && r.Scope != d.scope:
		c.banExempt = true
	case r.Action == policy.Trust:
		c.trusted = true
	case r.Action == policy.Allow:
		c.allow = max(c.allow, r.Rank())
	case r.Source == policy.Auto:
		c.ban = max(c.ban, r.Rank())
	default:
		c.deny = max(c.deny, r.Rank())
	}
	return c
}

// denies decides as [policy.State.DecidingRule] does for addresses whose innermost coverage is c.
func (d *denied) denies(c coverage) bool {
	deny := c.deny
	if !c.banExempt {
		deny = max(deny, c.ban)
	}
	return !c.trusted && deny != noRule && (d.denyWins || deny >= c.allow)
}

// ranges yields the denied ranges of one family's rules in order. Prefixes are nested
// or disjoint, so one pass with a stack meets every boundary.
func (d *denied) ranges(rules []*policy.Rule) iter.Seq[netipx.IPRange] {
	return func(yield func(netipx.IPRange) bool) {
		stack := []coverage{{deny: noRule, ban: noRule, allow: noRule}}
		var next netip.Addr // the first address not yet decided; invalid past the family's end
		// emitUpTo decides the addresses up to last by the top of the stack.
		emitUpTo := func(last netip.Addr) bool {
			r := netipx.IPRangeFrom(next, last)
			if !r.IsValid() {
				return true
			}
			next = last.Next()
			return !d.denies(stack[len(stack)-1]) || yield(r)
		}
		// popBefore finishes the prefixes that end before addr, or all if that is invalid.
		popBefore := func(addr netip.Addr) bool {
			for ; len(stack) > 1; stack = stack[:len(stack)-1] {
				last := stack[len(stack)-1].last
				if addr.IsValid() && !last.Less(addr) {
					break
				}
				if !emitUpTo(last) {
					return false
				}
			}
			return true
		}

		for _, r := range rules {
			first := r.Prefix.Addr()
			if !popBefore(first) || !emitUpTo(first.Prev()) {
				return
			}
			next, stack = first, append(stack, d.inside(stack[len(stack)-1], r))
		}
		popBefore(netip.Addr{})
	}
}

// prefixes yields the fewest prefixes that hold what one family's rules deny.
func (d *denied) prefixes(rules []*policy.Rule) iter.Seq[netip.Prefix] {
	return func(yield func(netip.Prefix) bool) {
		var run netipx.IPRange // adjacent ranges, joined
		var parts []netip.Prefix
		flush := func() bool {
			parts = run.AppendPrefixes(parts[:0])
			return !slices.ContainsFunc(parts, func(p netip.Prefix) bool { return !yield(p) })
		}
		for r := range d.ranges(rules) {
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
		{"_v4", "ipv4_addr", "inet", d.prefixes(d.v4)},
		{"_v6", "ipv6_addr", "inet6", d.prefixes(d.v6)},
	}
}
