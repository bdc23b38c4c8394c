package api

import (
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/ipf-cluster/ipf/internal/fsm"
	"github.com/ipf-cluster/ipf/internal/fsm/patch"
	"github.com/ipf-cluster/ipf/internal/policy"
	"github.com/ipf-cluster/ipf/internal/util/netaddr"
)

// localNetworks are wide, and still ordinary in a rule.
var localNetworks = []string{"10.0.0.0/8", "127.0.0.0/8", "fc00::/7", "fd00::/8", "fe80::/10"}

// warnings names the prefixes for which a rule is probably a mistake.
func (s *Service) warnings(action policy.Action, prefixes []netip.Prefix) []string {
	var n noteList
	for _, p := range prefixes {
		family := "IPv6"
		if p.Addr().Is4() {
			family = "IPv4"
		}
		switch {
		case p.Bits() == 0:
			n.add("%s %s is very wide: it covers every %s address", action, p, family)
		case p.Bits() <= netaddr.WideBits(p) && !slices.Contains(localNetworks, p.String()):
			n.add("%s %s is very wide: it covers 1 in %d of all %s addresses", action, p, 1<<p.Bits(), family)
		case action == policy.Deny && s.Limiter.CoversProxy(p):
			n.add("%s holds a trusted proxy: this refuses the proxy's own requests, such as health checks, but not the clients that it forwards for", p)
		}
	}
	return n.list()
}

// onOverwrites says how the change at index altered rules that existed. With lifetimesOnly
// it passes over those whose reason or exact expiry alone changed.
func (n *noteList) onOverwrites(after *fsm.State, index uint64, lifetimesOnly bool) {
	for was, is := range patchAt(after, index).Rules() {
		if was == nil || is == nil {
			continue
		}
		shortened := !is.Expires.IsZero() && (was.Expires.IsZero() || is.Expires.Before(was.Expires))
		if !lifetimesOnly || shortened || is.Expires.IsZero() != was.Expires.IsZero() {
			n.add("%s was %s, and becomes %s", is, lazyTerms{was}, lazyTerms{is})
		}
	}
}

// lazyTerms saves describing the rules whose notes are only counted.
type lazyTerms struct{ *policy.Rule }

func (t lazyTerms) String() string { return patch.Terms(t.Rule) }

// onUndo warns of the scopes that an undo has changed, as setting them by hand would.
func (n *noteList) onUndo(state *policy.State, p *patch.Patch) {
	for _, f := range p.Fields {
		if settings, err := state.Policy(f.Scope); err == nil && f.Name == "default" {
			n.onPolicy(state, f.Scope, settings)
		}
	}
}

// nearMisses ends the error for a filter that found nothing with the rules that may have
// been meant: those in other scopes, and a wider one.
func nearMisses(state *policy.State, f policy.Filter, now time.Time) (text string) {
	if f.Scope == nil {
		return ""
	}
	scope, anywhere, found := *f.Scope, f, 0
	anywhere.Scope = nil
	rules, _ := state.Select(anywhere, 0, now) // only a scope can be wrong
	for r := range rules {
		if r.Scope != scope && !r.Detached && found < 3 {
			text, found = text+fmt.Sprintf("; scope %s has it as rule %d", r.Scope, r.ID), found+1
		}
	}
	if len(f.Prefixes) == 1 {
		if by := state.DecidingRule(scope, f.Prefixes[0], now); by != nil {
			text += fmt.Sprintf("; it is covered by %s", by)
		}
	}
	return text
}
