package api

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/ipf-cluster/ipf/internal/fsm/wire"
	"github.com/ipf-cluster/ipf/internal/policy"
	"github.com/ipf-cluster/ipf/internal/util/errs"
	"github.com/ipf-cluster/ipf/internal/util/parse"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

// ImportRules adds a stream's rules with one command.
func (s *Service) ImportRules(stream ipfv1.ManagementService_ImportRulesServer) error {
	imp := new(ipfv1.Command_ImportRules)
	first, key, err := receive(s, stream, func(first, next *ipfv1.ImportRulesRequest) (size int, err error) {
		for _, run := range next.GetRuns() {
			add, err := parseRun(first.GetScope(), run)
			if err != nil {
				return 0, err
			}
			imp.Runs, size = append(imp.Runs, add), size+proto.Size(add)
		}
		return size, nil
	})
	if err != nil {
		return err
	}
	ctx := stream.Context()
	scope, err := wire.ParseScope(first.GetScope())
	if err != nil {
		return err
	}
	state, stale := s.read(ctx)
	if _, err := state.Policy(scope); err != nil && (!stale || first.GetDryRun()) {
		return err
	}

	imp.Name = fmt.Sprintf("%.255s", first.GetName())
	cmd := &ipfv1.Command{Change: &ipfv1.Command_ImportRules_{ImportRules: imp}}
	var result *ipfv1.Result
	if first.GetDryRun() {
		state, result, err = dryRun(ctx, state, cmd)
	} else {
		result, err = s.commit(ctx, uploadTimeout, cmd, key)
		state, stale = s.state(), false
	}
	if err != nil {
		return err
	}
	var notes noteList
	imported := &policy.RuleMeta{Scope: scope}
	if slices.ContainsFunc(imp.GetRuns(), func(run *ipfv1.Command_AddRules) bool { return run.GetAction() == string(policy.Allow) }) {
		imported.Action = policy.Allow
	}
	if _, kept := state.History.Patch(result.GetIndex()); !kept && result.GetCount()+result.GetUpdated() > 0 {
		notes.add("the import is too large to be undone")
	}
	notes.onImportedAllows(state.State, scope, imp.GetRuns())
	notes.onAddition(state.State, imported)
	if result.GetUpdated() > 0 {
		notes.onOverwrites(state, result.GetIndex(), true)
	}
	return stream.SendAndClose(&ipfv1.ImportRulesResponse{
		Added: result.GetCount(), Updated: result.GetUpdated(), Unchanged: result.GetUnchanged(), Expired: result.GetExpired(),
		Notes: notes.list(), Stale: stale,
	})
}

// onImportedAllows says which rules shadow the allows of an import. It looks at the first 1,000.
func (n *noteList) onImportedAllows(state *policy.State, scope policy.Scope, runs []*ipfv1.Command_AddRules) {
	meta, now, left := &policy.RuleMeta{Scope: scope, Action: policy.Allow}, time.Now(), 1000
	for _, run := range runs {
		if run.GetAction() != string(policy.Allow) || left == 0 {
			continue
		}
		prefixes, _ := wire.ParsePrefixes(run.GetPrefixes()) // parseRun packed them
		for _, p := range prefixes[:min(left, len(prefixes))] {
			if rule := (&policy.Rule{Prefix: p, RuleMeta: meta}); state.Shadowing(rule, now) != nil {
				n.onNewRule(state, rule, now)
			}
			left--
		}
	}
}

func parseRun(scope *ipfv1.Scope, run *ipfv1.RuleRun) (*ipfv1.Command_AddRules, error) {
	meta, err := wire.ParseRuleMeta(&ipfv1.Rule{
		Scope: scope, Action: run.GetAction(), Source: cmp.Or(run.GetSource(), string(policy.Manual)), Reason: run.GetReason(),
	})
	if err != nil {
		return nil, err
	}
	add := addCommand(meta)
	if add.CreatedAt = run.GetCreatedAt(); add.CreatedAt != nil && !add.CreatedAt.IsValid() {
		return nil, errs.BadValue("creation time", add.CreatedAt.AsTime().String(), "out of range")
	}
	if run.GetAuthor() != "" {
		if add.Author, err = parse.Name("author", run.GetAuthor()); err != nil {
			return nil, err
		}
	}
	var entries policy.Entries
	for _, text := range run.GetPrefixes() {
		if _, err := entries.Add(text, policy.Set.CheckForRule); err != nil {
			return nil, err
		}
	}
	add.Prefixes, add.Sets = wire.PackPrefixes(entries.Prefixes), wire.Sets(entries.Sets)
	return add, setLifetime(add, run.GetTtl(), run.GetExpiresAt())
}
