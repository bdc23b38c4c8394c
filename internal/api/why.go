package api

import (
	"cmp"
	"context"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"time"

	"golang.org/x/sync/errgroup"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/ipf-cluster/ipf/internal/fsm"
	"github.com/ipf-cluster/ipf/internal/fsm/patch"
	"github.com/ipf-cluster/ipf/internal/fsm/wire"
	"github.com/ipf-cluster/ipf/internal/observe/audit"
	"github.com/ipf-cluster/ipf/internal/policy"
	"github.com/ipf-cluster/ipf/internal/util/netaddr"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

// Limits on the lists in an answer about one address.
const (
	maxScopesListed = 100
	maxLatest       = 10 // bans, offences or refusals
)

// Why gives all that is known of one address.
func (s *Service) Why(ctx context.Context, req *ipfv1.WhyRequest) (*ipfv1.WhyResponse, error) {
	client, shown, err := audit.ParseAddressOrReference(req.GetAddress())
	if err != nil {
		return nil, err
	}
	var offences *ipfv1.ListAuditResponse
	var reading errgroup.Group // in parallel, so that a silent node is waited for only once
	reading.Go(func() (err error) {
		offences, err = s.ListAudit(ctx, &ipfv1.ListAuditRequest{EventAction: audit.Offence.String(), Prefix: client.String(), Limit: maxLatest})
		return err
	})
	latest, err := s.ListAudit(ctx, &ipfv1.ListAuditRequest{EventType: audit.Security, Prefix: client.String()})
	if err := cmp.Or(err, reading.Wait()); err != nil {
		return nil, err
	}
	refusals := slices.DeleteFunc(latest.GetItems(), isOffence)
	pending := s.Limiter.Pending()
	state, now := s.state(), time.Now() // ListAudit has brought it up to date
	standing := s.standing(state, policy.Request{Client: client, Time: now, Pending: pending})
	resp := &ipfv1.WhyResponse{
		Address: client.String(), Country: state.Country(client).String(), Refused: standing.refused(),
		Scopes: standing.describeDenials(), Limits: standing.listedLimits(), Remedies: standing.remedies(),
		EarlierBans: earlierBans(state, client, now), Refusals: refusals[:min(len(refusals), maxLatest)], Offences: offences.GetItems(),
		Unanswered: latest.GetUnanswered(), Stale: latest.GetStale(),
	}
	resp.Asn, resp.AsName = describeASN(state, state.ASN(client))
	for _, scope := range standing.passwords[:min(len(standing.passwords), maxScopesListed)] {
		resp.Passwords = append(resp.Passwords, wire.Scope(scope))
	}
	resp.Notes = otherDenies(state, standing.listedDenials(), client, now)
	if more := len(standing.denials) - maxScopesListed; more > 0 {
		resp.Notes = append(resp.Notes, fmt.Sprintf("%d more scopes refuse it", more))
	}
	if s.FilterDisabled {
		resp.Notes = append(resp.Notes, noteFilterDisabled)
	}
	if !shown.IsZero() {
		resp.ReferenceTime = timestamppb.New(shown)
		resp.Referenced, err = s.refusalsAt(ctx, client, shown)
	}
	return resp, err
}

// otherDenies names the rules for prefixes that deny a client behind those that decide.
func otherDenies(state *fsm.State, denials []policy.Step, client netip.Addr, now time.Time) []string {
	var n noteList
	for _, step := range denials {
		rules, err := state.Select(policy.Filter{Scope: &step.Scope, Action: policy.Deny, Overlaps: netaddr.HostPrefix(client)}, 0, now)
		if err != nil || step.Rule.IsZero() {
			continue
		}
		for r := range rules {
			if r.ID != step.Rule.ID {
				n.add("%s from the source %s also covers it: %s", r, r.Source, patch.Terms(r))
			}
		}
	}
	return n.list()
}

func isOffence(r *ipfv1.AuditRecord) bool { return r.GetEventAction() == audit.Offence.String() }

// refusalsAt returns a client's refusals in the second that starts at start.
func (s *Service) refusalsAt(ctx context.Context, client netip.Addr, start time.Time) ([]*ipfv1.AuditRecord, error) {
	const folded = 5 * time.Second // more than one record spans
	end := start.Add(time.Second)
	page, err := s.ListAudit(ctx, &ipfv1.ListAuditRequest{
		EventType: audit.Security, Prefix: client.String(), Since: timestamppb.New(start), Until: timestamppb.New(end.Add(folded)), Limit: audit.MaxLimit,
	})
	records := slices.DeleteFunc(page.GetItems(), func(r *ipfv1.AuditRecord) bool {
		return !r.GetFirstTime().AsTime().Before(end) || strings.HasPrefix(r.GetEventAction(), "would_") || isOffence(r)
	})
	return records[:min(len(records), maxLatest)], err
}

// earlierBans returns the latest bans of a client that are over, as far as the history has them.
func earlierBans(state *fsm.State, client netip.Addr, now time.Time) (bans []*ipfv1.Rule) {
	inner := netaddr.Untunnel(client)
	covers := func(r policy.Rule) bool {
		return r.Source == policy.Auto && r.Action == policy.Deny && (r.Prefix.Contains(client) || r.Prefix.Contains(inner))
	}
	removedAt, listed := map[uint64]time.Time{}, map[uint64]bool{}
	for e := range state.History.Backward(state.Index) {
		for r := range e.Removed.All {
			if covers(r) {
				removedAt[r.ID] = e.Summary.GetTime().AsTime()
			}
		}
		for r := range e.Put.All {
			if !covers(r) || listed[r.ID] {
				continue
			}
			listed[r.ID] = true
			if current := state.Rule(r.ID); current != nil && !current.Expired(now) {
				continue
			}
			ban := describeRule(state, new(r))
			if at, ok := removedAt[r.ID]; ok && !r.Expired(at) {
				ban.ExpiresAt = timestamppb.New(at)
			}
			if bans = append(bans, ban); len(bans) == maxLatest {
				return bans
			}
		}
	}
	return bans
}
