package cli

import (
	"context"
	"fmt"
	"slices"
	"strconv"

	"github.com/spf13/cobra"
	"google.golang.org/protobuf/proto"

	"github.com/ipf-cluster/ipf/internal/util/errs"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

func (p *program) ruleList() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "list [ID... | CIDR]",
		Aliases: []string{"ls"},
		Short:   "List rules",
		Long: `List unexpired rules in order of id, from every scope unless one is given. An
application's scope does not include its routes.

An address or prefix selects the rules that cover it or lie inside it.`,
		Example: `  ipfctl rule list
  ipfctl rule list 203.0.113.7
  ipfctl rule list --app shop --action deny --search scraper
  ipfctl rule list --source manual -o json`,
	}
	selector := p.ruleSelector(cmd)
	var search, limitText string
	singleFlag(cmd, &search, "search", "only rules whose reason holds this `TEXT`, in any letter case")
	singleFlag(cmd, &limitText, "limit", "list at most `N` rules (default all)")

	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		limit, err := strconv.Atoi(limitText)
		if limitText != "" && (err != nil || limit < 0) {
			return errs.BadValue("--limit", limitText, "want a number of rules, or 0 for all")
		}
		f, err := selector.filter(args)
		switch {
		case err != nil:
			return err
		case len(f.Prefixes) > 1, len(f.Prefixes) == 1 && len(f.Ids) > 0:
			return usagef("give rule ids, or one address or prefix")
		case len(f.Prefixes) == 1:
			f.Overlaps, f.Prefixes = f.Prefixes[0], nil
		}
		f.Text = search

		var total uint32
		l := list[*ipfv1.Rule]{p: p, field: "rules", columns: ruleColumns, row: ruleRow, ifEmpty: "No rules.", total: &total}
		if proto.Size(f) > 0 {
			l.ifEmpty = "No rules match."
		}
		total, stale, err := p.eachRule(cmd.Context(), f, limit, func(r *ipfv1.Rule) error {
			if l.n == 0 && r.GetCountry() != "" { // the cluster has a country table
				l.columns, l.row = slices.Insert(slices.Clone(ruleColumns), countryColumn, "COUNTRY"), ruleRowWithCountry
			}
			return l.add(r)
		})
		if err := l.end(stale, err); err != nil {
			return err
		}
		if l.n == limit && int(total) > limit {
			p.tell(fmt.Sprintf("note: showing %d of %d rules", limit, total))
		}
		return nil
	}
	return cmd
}

// countryColumn follows the prefix.
const countryColumn = 3

func ruleRowWithCountry(r *ipfv1.Rule) []string {
	return slices.Insert(ruleRow(r), countryColumn, r.GetCountry())
}

// eachRule visits the rules that f selects, up to limit unless that is 0, and
// returns how many there are in all.
func (p *program) eachRule(ctx context.Context, f *ipfv1.RuleFilter, limit int, visit func(*ipfv1.Rule) error) (total uint32, stale bool, err error) {
	fetched := 0
	stale, err = eachItem(func(token string) (*ipfv1.ListRulesResponse, error) {
		size := pageSize
		if limit > 0 {
			size = min(size, limit-fetched)
		}
		resp, err := call(ctx, p, api.ListRules, &ipfv1.ListRulesRequest{Filter: f, PageSize: uint32(size), PageToken: token})
		if token == "" {
			total = resp.GetTotal()
		}
		if fetched += len(resp.GetRules()); err == nil && limit > 0 && fetched >= limit {
			resp.NextPageToken = ""
		}
		return resp, err
	}, (*ipfv1.ListRulesResponse).GetRules, visit)
	return total, stale, err
}
