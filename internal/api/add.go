package api

import (
	"context"
	"net/netip"
	"slices"
	"strings"
	"time"

	"google.golang.org/protobuf/types/known/durationpb"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/ipf-cluster/ipf/internal/format/iplist"
	"github.com/ipf-cluster/ipf/internal/fsm"
	"github.com/ipf-cluster/ipf/internal/fsm/wire"
	"github.com/ipf-cluster/ipf/internal/policy"
	"github.com/ipf-cluster/ipf/internal/util/errs"
	"github.com/ipf-cluster/ipf/internal/util/parse"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

// AddRules adds a manual rule for each prefix or set, all or none.
func (s *Service) AddRules(ctx context.Context, req *ipfv1.AddRulesRequest) (*ipfv1.AddRulesResponse, error) {
	a, err := s.parseAddition(ctx, req)
	if err != nil {
		return nil, err
	}
	result, err := s.write(ctx, req, a.cmd)
	if err != nil {
		return nil, err
	}
	state := s.state()
	resp := a.describe(state, result)
	if p := a.entries.Prefixes; a.meta.Action == policy.Trust && a.meta.Scope == policy.Global && len(p) == 1 && p[0].IsSingleIP() {
		if line := s.standing(state, policy.Request{Client: p[0].Addr(), Time: time.Now()}).stillStopped(); line != "" {
			resp.Notes = append(resp.Notes, "global trust does not reach into applications: "+line)
		}
	}
	return resp, nil
}

// PreviewRules says what AddRules would do. It is no field of that call, which a node that
// does not know the field would carry out.
func (s *Service) PreviewRules(ctx context.Context, req *ipfv1.PreviewRulesRequest) (*ipfv1.PreviewRulesResponse, error) {
	a, err := s.parseAddition(ctx, req.GetAdd())
	if err != nil {
		return nil, err
	}
	before, stale := s.read(ctx)
	after, result, err := dryRun(ctx, before, a.cmd)
	if err != nil {
		return nil, err
	}
	resp := &ipfv1.PreviewRulesResponse{Result: a.describe(after, result), Warnings: a.warnings, Stale: stale}
	for _, r := range resp.GetResult().GetRules() {
		if r.GetId() > before.LastRuleID() {
			r.Id = 0
		}
	}
	return resp, nil
}

// An addition is an AddRulesRequest that has been checked.
type addition struct {
	meta     *policy.RuleMeta
	entries  policy.Entries
	cmd      *ipfv1.Command
	notes    noteList // on the entries, so far
	warnings []string
}

func (s *Service) parseAddition(ctx context.Context, req *ipfv1.AddRulesRequest) (_ *addition, err error) {
	a := new(addition)
	a.meta, err = wire.ParseRuleMeta(&ipfv1.Rule{
		Scope: req.GetScope(), Action: req.GetAction(), Source: string(policy.Manual), Reason: req.GetReason(), Author: Caller(ctx).Name,
	})
	if err != nil {
		return nil, err
	}
	if a.entries, err = parseEntries(req.GetPrefixes(), policy.Set.CheckForRule, &a.notes); err != nil {
		return nil, err
	}
	if a.entries.Len() == 0 {
		return nil, errs.Invalid.Errorf("no address or prefix given")
	}
	a.warnings = s.warnings(a.meta.Action, a.entries.Prefixes)
	add := addCommand(a.meta)
	add.Prefixes, add.Sets = wire.PackPrefixes(a.entries.Prefixes), wire.Sets(a.entries.Sets)
	a.cmd = &ipfv1.Command{Change: &ipfv1.Command_AddRules_{AddRules: add}}
	return a, setLifetime(add, req.GetTtl(), req.GetExpiresAt())
}

// describe answers for the addition, which state has had.
func (a *addition) describe(state *fsm.State, result *ipfv1.Result) *ipfv1.AddRulesResponse {
	now := time.Now()
	a.meta.Created, a.meta.Expires = wire.Time(result.GetTime()), wire.Time(result.GetExpiresAt())
	resp := &ipfv1.AddRulesResponse{Added: result.GetCount()}
	if int(result.GetCount()) < a.entries.Len() {
		a.notes.onOverwrites(state, result.GetIndex(), false)
	}
	for asked := range a.meta.RulesFor(a.entries.Prefixes, a.entries.Sets) {
		asked.ID = result.GetRuleIds()[len(resp.Rules)]
		rule := state.Rule(asked.ID)
		if rule == nil { // deleted since the write
			rule = &asked
		} else {
			a.notes.onNewRule(state.State, rule, now)
		}
		resp.Rules = append(resp.Rules, describeRule(state, rule))
	}
	a.notes.onAddition(state.State, a.meta)
	resp.Notes = slices.Concat(a.warnings, a.notes.list())
	return resp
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
