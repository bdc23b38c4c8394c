package api

import (
	"context"
	"net/netip"
	"time"

	"github.com/ipf-cluster/ipf/internal/policy"
	"github.com/ipf-cluster/ipf/internal/util/netaddr"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

// Unban lifts every ban that covers an address, and says what still refuses it.
func (s *Service) Unban(ctx context.Context, req *ipfv1.UnbanRequest) (*ipfv1.UnbanResponse, error) {
	p, _, err := policy.ParseRulePrefix(req.GetAddress())
	if err != nil {
		return nil, err
	}
	before, _ := s.read(ctx)
	f := unbanFilter(before.State, p, time.Now())
	filter := &ipfv1.RuleFilter{Action: string(f.Action), Source: string(f.Source), Ids: f.IDs}
	if f.Overlaps.IsValid() {
		filter.Overlaps = f.Overlaps.String()
	}
	result, err := s.write(ctx, req, &ipfv1.Command{Change: &ipfv1.Command_DeleteRules_{
		DeleteRules: &ipfv1.Command_DeleteRules{Filter: filter, IgnoreMissing: true},
	}})
	if err != nil {
		return nil, err
	}

	pending := s.Limiter.Pending()
	state := s.state()
	standing := s.standing(state, policy.Request{Client: p.Addr(), Time: time.Now(), Pending: pending})
	resp := &ipfv1.UnbanResponse{Total: result.GetCount(), Scopes: standing.describeDenials(), Remedies: standing.remedies()}
	if e := state.History.Event(result.GetIndex()); e != nil {
		for _, r := range e.Removed.Slice()[:min(e.Removed.Len(), maxScopesListed)] {
			resp.Lifted = append(resp.Lifted, describeRule(state, &r))
		}
	}
	if line := standing.overLimit(nil); line != "" {
		resp.Notes = append(resp.Notes, line)
	}
	return resp, nil
}

// unbanFilter selects the bans that overlap p. A Teredo client is banned as its IPv4
// address, and since a filter takes one prefix, its bans are named by id.
func unbanFilter(state *policy.State, p netip.Prefix, now time.Time) policy.Filter {
	f := policy.Filter{Action: policy.Deny, Source: policy.Auto, Overlaps: p}
	inner := netaddr.Untunnel(p.Addr())
	if inner == p.Addr() || !p.IsSingleIP() {
		return f
	}
	var ids []uint64
	for _, overlaps := range []netip.Prefix{p, netaddr.HostPrefix(inner)} {
		bans, _ := state.Select(policy.Filter{Action: f.Action, Source: f.Source, Overlaps: overlaps}, 0, now) // only a scope can be wrong
		for r := range bans {
			ids = append(ids, r.ID)
		}
	}
	if len(ids) > 0 {
		f.IDs, f.Overlaps = ids, netip.Prefix{}
	}
	return f
}

// banned reports whether a ban covers all of p.
func banned(state *policy.State, p netip.Prefix, now time.Time) bool {
	bans, _ := state.Select(unbanFilter(state, p, now), 0, now) // only a scope can be wrong
	for r := range bans {
		if r.Prefix.Bits() <= p.Bits() && !r.Detached {
			return true
		}
	}
	return false
}
