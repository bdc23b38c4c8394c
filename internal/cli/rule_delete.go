package cli

import (
	"context"
	"errors"
	"slices"

	"github.com/spf13/cobra"
	"google.golang.org/protobuf/proto"

	"github.com/ipf-cluster/ipf/internal/util/errs"
	"github.com/ipf-cluster/ipf/internal/util/netaddr"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

func (p *program) ruleDelete() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "delete [ID | CIDR]...",
		Aliases: []string{"rm", "remove"},
		Short:   "Delete rules by id, prefix, source or scope",
		Long: `Delete rules by id or by exact prefix. A prefix is in the global scope unless
--app is given. If an id or prefix has no rule, nothing is deleted.

With no arguments, delete in bulk all that --source, --detached or a scope
selects. Emptying a whole scope needs --all.`,
		Example: `  ipfctl rule delete 12 13
  ipfctl rule delete 203.0.113.0/24 --app shop --action deny
  ipfctl rule delete --source auto
  ipfctl rule delete --app shop --route '/admin/*' --all`,
	}
	selector := p.ruleSelector(cmd)
	req := &ipfv1.DeleteRulesRequest{}
	all := cmd.Flags().Bool("all", false, "confirm deleting every rule of the scope")
	cmd.Flags().BoolVar(&req.IgnoreMissing, "ignore-missing", false, "pass over ids and prefixes that have no rule")

	cmd.RunE = func(cmd *cobra.Command, args []string) (err error) {
		if req.Filter, err = selector.filter(args); err != nil {
			return err
		}
		if err := checkReach(req.Filter, *all); err != nil {
			return err
		}
		if err := p.placePrefixes(cmd.Context(), req); err != nil {
			return err
		}
		return run(cmd, p, api.DeleteRules, req, func(resp *ipfv1.DeleteRulesResponse) {
			p.say("Deleted %s.", count(resp.GetDeleted(), "rule"))
		})
	}
	return cmd
}

// checkReach refuses a deletion that may be wider than was meant.
func checkReach(f *ipfv1.RuleFilter, all bool) error {
	named := len(f.Ids)+len(f.Prefixes) > 0
	switch {
	case named && all:
		return usagef("--all cannot go with ids or prefixes")
	case named, f.Source != "", f.Detached:
		return nil
	case f.Scope == nil:
		return usagef("say which rules: give ids, prefixes, --source, --detached, --app or --global")
	case f.Action == "" && !all:
		return usagef("this would delete every rule in scope %s; add --all if you mean that", formatScope(f.Scope))
	}
	return nil
}

// placePrefixes gives req's prefixes their default scope. A filter with both ids
// and prefixes selects only what they have in common, so it then trades the
// prefixes for their rules' ids, which keeps the deletion one write.
func (p *program) placePrefixes(ctx context.Context, req *ipfv1.DeleteRulesRequest) error {
	f := req.Filter
	if len(f.Prefixes) == 0 {
		return nil
	}
	byPrefix := proto.CloneOf(f)
	byPrefix.Ids = nil
	if f.Scope == nil && !f.Detached { // no global rule is ever detached
		byPrefix.Scope = &ipfv1.Scope{}
	}
	if len(f.Ids) == 0 {
		req.Filter = byPrefix
		return nil
	}

	found := map[string]bool{}
	_, stale, err := p.eachRule(ctx, byPrefix, 0, func(r *ipfv1.Rule) error {
		f.Ids, found[r.GetPrefix()] = append(f.Ids, r.GetId()), true
		return nil
	})
	if err != nil {
		return err
	}
	if stale {
		return errors.New("the node cannot reach a leader, so nothing was deleted")
	}
	for _, text := range f.Prefixes {
		if prefix, _, _ := netaddr.ParsePrefix(text); !found[prefix.String()] && !req.IgnoreMissing {
			return errs.NotFound.Errorf("no matching rule is for exactly %s", prefix)
		}
	}
	slices.Sort(f.Ids)
	f.Ids, f.Prefixes = slices.Compact(f.Ids), nil
	return nil
}
