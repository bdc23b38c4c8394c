package export

import (
	"cmp"
	"fmt"
	"iter"
	"maps"
	"net/netip"
	"slices"
	"time"

	"go4.org/netipx"

	"github.com/ipf-cluster/ipf/internal/policy"
	"github.com/ipf-cluster/ipf/internal/util/netaddr"
)

// maxChanges is how many prefixes are worth updating one by one.
const maxChanges = 10_000

// A Guard is addresses that a firewall must not drop.
type Guard struct {
	policy.Entries
	// Note says so, for when a rule denies some of them.
	Note string
}

// Dropped is what a firewall drops for a scope: an export, less the guarded addresses and
// those that any scope around it trusts. It is for one goroutine.
type Dropped struct {
	*denied
	policy   *policy.Policy
	keepWide bool
	notes    map[string]string // with an example, if any, to end each
}

// NewDropped prepares for the rules that are unexpired at now. Without keepWide, denies of
// more than a /8 (IPv6: a /16) are left out.
func NewDropped(state *policy.State, o Options, guards []Guard, keepWide bool, now time.Time) (*Dropped, error) {
	p, err := state.Policy(o.Scope)
	if err != nil {
		return nil, err
	}
	d := &Dropped{denied: newDenied(state, o, p.Precedence, now), policy: p, keepWide: keepWide, notes: map[string]string{}}
	if o.Scope.Route != "" {
		d.take(o.Scope.Parent(), policy.Trust)
	}
	for _, g := range guards {
		d.spare(g.Entries, g.Note)
	}
	if p.Mode == policy.Off {
		d.tables, d.others = nil, nil
	}
	for _, n := range []struct {
		applies bool
		text    string
	}{
		{p.Mode == policy.Off, "is in mode off, so nothing is dropped"},
		{p.Mode == policy.Observe, "is in mode observe, so packets are counted and none is dropped"},
		{p.Default == policy.Deny, "denies by default, but only what its rules deny is dropped"},
		{p.HasCountries(), "filters by country, which the firewall does not"},
		{len(p.ExemptPaths) > 0, "has exempt paths, which a dropped client cannot reach either"},
		{p.RateLimit.Count > 0, "has a rate limit, of which the firewall enforces only the bans"},
		{o.Scope != policy.Global, "is enforced without the denies of the scopes around it, and whatever a packet is for"},
		{o.Source != "" && o.Source != policy.Auto && state.SourceRuleCount(o.Scope, o.Source) == 0, "has no rules from the source " + string(o.Source)},
	} {
		if n.applies {
			d.notes[fmt.Sprintf("scope %s %s", o.Scope, n.text)] = ""
		}
	}
	return d, nil
}

// Mode returns the scope's mode.
func (d *Dropped) Mode() policy.Mode { return d.policy.Mode }

// Notes says what the firewall does not enforce, and what [Dropped.Ranges] has left out so far.
func (d *Dropped) Notes() (notes []string) {
	for _, note := range slices.Sorted(maps.Keys(d.notes)) {
		notes = append(notes, note+d.notes[note])
	}
	return notes
}

// Ranges yields the dropped parts of p in order, each with its expiry, which is zero for never.
func (d *Dropped) Ranges(p netip.Prefix) iter.Seq2[netipx.IPRange, time.Time] {
	return func(yield func(netipx.IPRange, time.Time) bool) {
		rules := slices.DeleteFunc(d.rules(p), func(r *policy.Rule) bool {
			wide := r.Action == policy.Deny && !d.keepWide && r.Prefix.Bits() < netaddr.WideBits(r.Prefix)
			if wide {
				d.noteExample("denies of more than a /8 (IPv6: a /16) are left out without --keep-wide", r.Prefix)
			}
			return wide
		})
		first, last := p.Addr(), netipx.PrefixLastIP(p)
		for r, covering := range coverage(rules) {
			if r.From().Less(first) {
				r = netipx.IPRangeFrom(first, r.To())
			}
			if last.Less(r.To()) {
				r = netipx.IPRangeFrom(r.From(), last)
			}
			if !r.IsValid() {
				continue
			}
			if by := d.drops(covering); by != nil && !yield(r, by.Expires) {
				return
			}
		}
	}
}

// drops is [denied.denies], but any trust spares an address.
func (d *Dropped) drops(covering []*policy.Rule) *policy.Rule {
	isTrust := func(r *policy.Rule) bool { return r.Action == policy.Trust }
	i := slices.IndexFunc(covering, isTrust)
	if i < 0 {
		return d.denies(covering)
	}
	if guard := covering[i]; guard.ID == 0 && guard.Reason != "" && d.denies(slices.DeleteFunc(slices.Clone(covering), isTrust)) != nil {
		d.noteExample(guard.Reason, guard.Prefix)
	}
	return nil
}

func (d *Dropped) noteExample(note string, p netip.Prefix) {
	d.notes[note] = cmp.Or(d.notes[note], " (as in "+p.String()+")")
}

// Changes returns prefixes, in order and disjoint, outside which d drops what old does, but
// for what has expired. old may be nil.
func (d *Dropped) Changes(old *Dropped) []netip.Prefix {
	if old == nil || old.denyWins != d.denyWins || old.state.ASNs().Prefixes != d.state.ASNs().Prefixes {
		return Everything
	}
	changed := slices.Concat(d.othersMissingFrom(old), old.othersMissingFrom(d))
	keys := map[tableKey]bool{}
	for _, side := range []*Dropped{d, old} {
		for key := range side.tables {
			keys[key] = true
		}
	}
	for key := range keys {
		for p := range d.tables[key].Changes(old.tables[key]) {
			if changed = append(changed, p); len(changed) > maxChanges {
				return Everything
			}
		}
	}
	// Each prefix takes a pass over the other rules.
	if len(changed) > maxChanges || len(changed)*len(d.others) > 100*maxChanges {
		return Everything
	}
	slices.SortFunc(changed, netip.Prefix.Compare)
	var outermost []netip.Prefix
	for _, p := range changed {
		if n := len(outermost); n == 0 || !outermost[n-1].Overlaps(p) {
			outermost = append(outermost, p)
		}
	}
	return outermost
}

// othersMissingFrom returns what is covered by those of d.others that are not alike in other.
func (d *Dropped) othersMissingFrom(other *Dropped) (covered []netip.Prefix) {
	// While nothing changes, the rules stand in the same order.
	alike := func(a, b *policy.Rule) bool {
		return a.Prefix == b.Prefix && *a.RuleMeta == *b.RuleMeta && d.state.List(a.Set.List) == other.state.List(a.Set.List)
	}
	var missing []*policy.Rule
	rest := other.others
	for _, r := range d.others {
		if i := slices.IndexFunc(rest, func(o *policy.Rule) bool { return alike(r, o) }); i >= 0 {
			rest = rest[i+1:]
		} else {
			missing = append(missing, r)
		}
	}
	for _, family := range Everything {
		for _, r := range d.state.Expand(missing, family) {
			covered = append(covered, r.Prefix)
		}
	}
	return covered
}
