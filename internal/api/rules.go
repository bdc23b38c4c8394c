package api

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strconv"
	"time"

	"github.com/ipf-cluster/ipf/internal/fsm/wire"
	"github.com/ipf-cluster/ipf/internal/policy"
	"github.com/ipf-cluster/ipf/internal/util/errs"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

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
	if errors.Is(err, errs.NotFound) {
		return nil, fmt.Errorf("%w%s", err, nearMisses(s.state().State, filter, time.Now()))
	}
	if err != nil {
		return nil, err
	}
	var notes noteList
	notes.onFormat(before, cmd)
	notes.onDeletion(before.State, s.state().State, filter, time.Now())
	return &ipfv1.DeleteRulesResponse{Deleted: result.GetCount(), Notes: notes.list()}, nil
}

// EditRule changes what is given of one rule.
func (s *Service) EditRule(ctx context.Context, req *ipfv1.EditRuleRequest) (*ipfv1.EditRuleResponse, error) {
	edit := &ipfv1.Command_EditRule{Id: req.GetId(), Reason: req.Reason, Terms: new(ipfv1.Command_AddRules)}
	if err := cmp.Or(setLifetime(edit.Terms, req.GetTtl(), req.GetExpiresAt()), policy.CheckReason(req.GetReason())); err != nil {
		return nil, err
	}
	if edit.Reason == nil && edit.Terms.Lifetime == nil {
		return nil, errs.Invalid.Errorf("nothing to change; give a reason, a ttl or an expiry")
	}
	cmd := &ipfv1.Command{Change: &ipfv1.Command_EditRule_{EditRule: edit}}
	var notes noteList
	notes.onFormat(s.state(), cmd)
	result, err := s.write(ctx, req, cmd)
	if err != nil {
		return nil, err
	}
	state := s.state()
	notes.onOverwrites(state, result.GetIndex(), false)
	return &ipfv1.EditRuleResponse{Rule: describeRule(state, state.Rule(req.GetId())), Notes: notes.list()}, nil
}
