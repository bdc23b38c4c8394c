package api

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"time"

	"google.golang.org/protobuf/types/known/durationpb"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/ipf-cluster/ipf/internal/format/iplist"
	"github.com/ipf-cluster/ipf/internal/fsm/wire"
	"github.com/ipf-cluster/ipf/internal/policy"
	"github.com/ipf-cluster/ipf/internal/util/errs"
	"github.com/ipf-cluster/ipf/internal/util/parse"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

// AddRules adds a manual rule for each prefix or set, all or none.
func (s *Service) AddRules(ctx context.Context, req *ipfv1.AddRulesRequest) (*ipfv1.AddRulesResponse, error) {
	meta, err := wire.ParseRuleMeta(&ipfv1.Rule{
		Scope: req.GetScope(), Action: req.GetAction(), Source: string(policy.Manual), Reason: req.GetReason(), Author: Caller(ctx).Name,
	})
	if err != nil {
		return nil, err
	}
	var notes noteList
	entries, err := parseEntries(req.GetPrefixes(), policy.Set.CheckForRule, &notes)
	if err != nil {
		return nil, err
	}
	if entries.Len() == 0 {
		return nil, errs.Invalid.Errorf("no address or prefix given")
	}
	add := addCommand(meta)
	add.Prefixes, add.Sets = wire.PackPrefixes(entries.Prefixes), wire.Sets(entries.Sets)
	if err := setLifetime(add, req.GetTtl(), req.GetExpiresAt()); err != nil {
		return nil, err
	}
	result, err := s.write(ctx, req, &ipfv1.Command{Change: &ipfv1.Command_AddRules_{AddRules: add}})
	if err != nil {
		return nil, err
	}

	state, now := s.state(), time.Now()
	meta.Created, meta.Expires = wire.Time(result.GetTime()), wire.Time(result.GetExpiresAt())
	resp := &ipfv1.AddRulesResponse{Added: result.GetCount()}
	for asked := range meta.RulesFor(entries.Prefixes, entries.Sets) {
		asked.ID = result.GetRuleIds()[len(resp.Rules)]
		rule := state.Rule(asked.ID)
		if rule == nil { // deleted since the write
			rule = &asked
		} else {
			notes.onNewRule(state.State, rule, now)
		}
		resp.Rules = append(resp.Rules, describeRule(state, rule))
	}
	notes.onAddition(state.State, meta)
	resp.Notes = notes.list()
	return resp, nil
}

// parseEntries returns the distinct prefixes, in order, and the sets among texts. It takes
// addresses in any spelling that an import does.
func parseEntries(texts []string, check func(policy.Set) error, notes *noteList) (e policy.Entries, _ error) {
	if len(texts) > policy.MaxBatch {
		return e, errs.Invalid.Errorf("%d prefixes given, and the limit for one call is %d", len(texts), policy.MaxBatch)
	}
	seen := make(map[netip.Prefix]bool, len(texts))
	for _, text := range texts {
		if policy.NamesSet(text) {
			if _, err := e.Add(text, check); err != nil {
				return e, err
			}
			continue
		}
		prefixes, masked, err := iplist.ParseEntry(text)
		if err != nil {
			return e, err
		}
		if masked {
			notes.add("%.60q has host bits set, so it was read as %s", text, prefixes[0])
		}
		for _, p := range prefixes {
			if !seen[p] {
				seen[p], e.Prefixes = true, append(e.Prefixes, p)
			}
		}
		if e.Len() > policy.MaxBatch {
			return e, errs.Invalid.Errorf("the ranges make more than %d prefixes, which is the limit for one call", policy.MaxBatch)
		}
	}
	slices.SortFunc(e.Sets, policy.Set.Compare)
	e.Sets = slices.Compact(e.Sets)
	return e, nil
}

func addCommand(t *policy.RuleMeta) *ipfv1.Command_AddRules {
	return &ipfv1.Command_AddRules{Scope: wire.Scope(t.Scope), Action: string(t.Action), Source: string(t.Source), Reason: t.Reason}
}

func setLifetime(add *ipfv1.Command_AddRules, ttl string, at *timestamppb.Timestamp) error {
	switch {
	case ttl != "" && at != nil:
		return errs.Invalid.Errorf("give either a ttl or an expiry, not both")
	case at != nil:
		if !at.IsValid() || at.AsTime().IsZero() {
			return errs.BadValue("expiry", at.AsTime().String(), "out of range")
		}
		add.Lifetime = &ipfv1.Command_AddRules_ExpiresAt{ExpiresAt: at}
	case strings.EqualFold(ttl, "never"):
		add.Lifetime = &ipfv1.Command_AddRules_Forever{Forever: true}
	case ttl != "":
		d, err := parse.Duration(ttl)
		if err != nil {
			return err
		}
		add.Lifetime = &ipfv1.Command_AddRules_Ttl{Ttl: durationpb.New(d)}
	}
	return nil
}

// ListRules returns one page of the rules that a filter selects.
func (s *Service) ListRules(ctx context.Context, req *ipfv1.ListRulesRequest) (*ipfv1.ListRulesResponse, error) {
	filter, err := wire.ParseFilter(req.GetFilter())
	if err != nil {
		return nil, err
	}
	size, key, err := parsePage(req)
	if err != nil {
		return nil, err
	}
	window := ruleWindow{NewestFirst: req.GetNewestFirst(), Skip: int(min(req.GetSkip(), policy.MaxRules)), Size: size}
	if key != "" {
		if window.Skip != 0 {
			return nil, errs.Invalid.Errorf("give either skip or a page token, not both")
		}
		if window.After, err = strconv.ParseUint(key, 10, 64); err != nil || window.After == 0 {
			return nil, badPageToken(req)
		}
	}
	state, stale := s.read(ctx)
	page, err := pageOfRules(state.State, filter, window, time.Now())
	if err != nil {
		return nil, err
	}

	resp := &ipfv1.ListRulesResponse{Total: uint32(page.Total), Stale: stale, Index: state.Index}
	for _, r := range page.Rules {
		resp.Rules = append(resp.Rules, describeRule(state, r))
	}
	if page.More {
		resp.NextPageToken = pageToken(strconv.FormatUint(page.Rules[size-1].ID, 10))
	}
	return resp, nil
}

// DeleteRules deletes the rules that a filter selects.
func (s *Service) DeleteRules(ctx context.Context, req *ipfv1.DeleteRulesRequest) (*ipfv1.DeleteRulesResponse, error) {
	filter, err := wire.ParseFilter(req.GetFilter())
	if err != nil {
		return nil, err
	}
	if filter.IsZero() {
		return nil, errs.Invalid.Errorf("the filter is empty; name the ids, prefixes, source or scope to delete")
	}
	before := s.state()
	cmd := &ipfv1.Command{Change: &ipfv1.Command_DeleteRules_{DeleteRules: &ipfv1.Command_DeleteRules{
		Filter: req.GetFilter(), IgnoreMissing: req.GetIgnoreMissing(),
	}}}
	result, err := s.write(ctx, req, cmd)
	if errors.Is(err, errs.NotFound) && filter.Scope != nil && len(filter.Prefixes) == 1 {
		if by := s.state().DecidingRule(*filter.Scope, filter.Prefixes[0], time.Now()); by != nil {
			return nil, fmt.Errorf("%w; it is covered by %s", err, by)
		}
	}
	if err != nil {
		return nil, err
	}
	var notes noteList
	notes.onFormat(before, cmd)
	notes.onDeletion(before.State, s.state().State, filter, time.Now())
	return &ipfv1.DeleteRulesResponse{Deleted: result.GetCount(), Notes: notes.list()}, nil
}
