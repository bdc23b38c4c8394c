package cli

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"google.golang.org/protobuf/proto"

	"github.com/ipf-cluster/ipf/internal/format/iplist"
	"github.com/ipf-cluster/ipf/internal/policy"
	"github.com/ipf-cluster/ipf/internal/util/errs"
	"github.com/ipf-cluster/ipf/internal/util/netaddr"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

func (p *program) ruleCommand() *cobra.Command {
	cmd := group("rule", "List, edit and delete rules", "ipfctl rule list", p.ruleList(), p.ruleEdit(), p.ruleDelete())
	cmd.Long = "List, edit and delete rules. The commands " + listActions("and") + " add them."
	return cmd
}

var ruleColumns = []string{"ID", "ACTION", "PREFIX", "SCOPE", "SOURCE", "EXPIRES", "AUTHOR", "REASON"}

func ruleRow(r *ipfv1.Rule) []string {
	scope := formatScope(r.GetScope())
	if r.GetDetached() {
		scope += " (detached)"
	}
	return []string{
		formatNumber(r.GetId()), r.GetAction(), withOwner(r.GetPrefix(), r.GetAsName()), scope, r.GetSource(),
		formatExpiry(r.GetExpiresAt(), time.Now()), r.GetAuthor(), r.GetReason(),
	}
}

func (p *program) showRules(rules []*ipfv1.Rule) {
	t := p.table(ruleColumns...)
	for _, r := range rules {
		t.row(ruleRow(r)...)
	}
	t.flush()
}

// ruleSelector is the flags that choose rules.
type ruleSelector struct {
	scope          *scopeFlags
	action, source string
	search         string
	detached       bool
}

func (p *program) ruleSelector(cmd *cobra.Command) *ruleSelector {
	s := &ruleSelector{scope: p.scopeFlags(cmd)}
	actionFlag(cmd, &s.action, "only rules with this `ACTION`: "+listActions("or"))
	singleFlag(cmd, &s.source, "source", "only rules from this `SOURCE`: manual, auto, file or feed:NAME")
	singleFlag(cmd, &s.search, "search", "only rules whose reason holds this `TEXT`, in any letter case")
	cmd.Flags().BoolVar(&s.detached, "detached", false, "only rules that were kept when their application or route was deleted")
	completeFlag(cmd, "source", oneOf(policy.Manual, policy.Auto, policy.File))
	return s
}

// filter returns what the flags select, with the ids and prefixes in args. Its
// scope is nil, for every scope, unless the flags give one.
func (s *ruleSelector) filter(args []string) (f *ipfv1.RuleFilter, err error) {
	f = &ipfv1.RuleFilter{Action: s.action, Source: s.source, Text: s.search, Detached: s.detached}
	if s.scope.given() {
		if f.Scope, err = s.scope.parse(); err != nil {
			return nil, err
		}
	}
	if _, err := policy.ParseAction(s.action); err != nil && s.action != "" {
		return nil, err
	}
	if _, err := policy.ParseSource(s.source); err != nil && s.source != "" {
		return nil, err
	}
	f.Ids, f.Prefixes, err = parseIDsAndPrefixes(args)
	return f, err
}

func parseIDsAndPrefixes(args []string) (ids []uint64, prefixes []string, _ error) {
	items, err := splitItems("rule id or prefix", args)
	if err != nil {
		return nil, nil, err
	}
	for _, item := range joinSpaced(items) {
		if policy.NamesSet(item) || strings.ContainsAny(item, ".:/") {
			var entries policy.Entries
			if _, err = entries.Add(item, policy.Set.CheckForRule); err != nil && !policy.NamesSet(item) {
				entries.Prefixes, err = parseAnyPrefix(item)
			}
			if err != nil {
				return nil, nil, err
			}
			prefixes = append(prefixes, entries.Strings()...)
			continue
		}
		id, err := strconv.ParseUint(item, 10, 64)
		if err != nil || id == 0 {
			return nil, nil, errs.BadValue("rule id or prefix", item, "want a number from 1, an address, a prefix, @LIST or AS64500")
		}
		ids = append(ids, id)
	}
	return ids, prefixes, nil
}

// parseAnyPrefix also takes the spellings of a /0 that no new rule may have, and ranges.
func parseAnyPrefix(text string) ([]netip.Prefix, error) {
	if p, _, err := netaddr.ParsePrefix(text); err == nil {
		return []netip.Prefix{p}, nil
	}
	prefixes, _, err := iplist.ParseEntry(text)
	return prefixes, err
}

func (p *program) ruleList() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "list [ID... | CIDR | @LIST | ASN]",
		Aliases: []string{"ls"},
		Short:   "List rules",
		Long: `List unexpired rules in order of id, from every scope unless one is given. An
application's scope does not include its routes.

An address or prefix selects the rules that cover it or lie inside it, but none
for a list or an autonomous system: "ipfctl check" looks into those.`,
		Example: `  ipfctl rule list
  ipfctl rule list 203.0.113.7
  ipfctl rule list --app shop --action deny --search scraper
  ipfctl rule list --source manual -o json`,
	}
	selector := p.ruleSelector(cmd)
	var limitText string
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
		case len(f.Prefixes) == 1 && !policy.NamesSet(f.Prefixes[0]):
			f.Overlaps, f.Prefixes = f.Prefixes[0], nil
		}
		return p.listRules(cmd.Context(), f, limit)
	}
	return cmd
}

// listRules prints the rules that f selects, up to limit unless that is 0.
func (p *program) listRules(ctx context.Context, f *ipfv1.RuleFilter, limit int) error {
	var total uint32
	l := list[*ipfv1.Rule]{p: p, field: "rules", columns: ruleColumns, row: ruleRow, ifEmpty: "No rules.", total: &total}
	if proto.Size(f) > 0 {
		l.ifEmpty = "No rules match."
	}
	total, stale, err := p.eachRule(ctx, f, limit, func(r *ipfv1.Rule) error {
		if l.n == 0 && r.GetCountry() != "" { // the cluster has a country table
			const at = 3 // after the prefix
			l.columns = slices.Insert(slices.Clone(ruleColumns), at, "COUNTRY")
			l.row = func(r *ipfv1.Rule) []string { return slices.Insert(ruleRow(r), at, r.GetCountry()) }
		}
		return l.add(r)
	})
	if err := l.end(stale, err); err != nil {
		return err
	}
	if l.n == limit && int(total) > limit {
		p.printStderr(fmt.Sprintf("note: showing %d of %d rules", limit, total))
	}
	return nil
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

func (p *program) ruleDelete() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "delete [ID | CIDR | @LIST | ASN]...",
		Aliases: []string{"rm", "remove"},
		Short:   "Delete rules by id, prefix, source, reason or scope",
		Long: `Delete rules by id or by exact prefix. A prefix is in the global scope unless
--app is given. If an id or prefix has no rule, nothing is deleted.

With no arguments, delete in bulk all that --source, --search, --detached or a
scope selects. Emptying a whole scope needs --all.`,
		Example: `  ipfctl rule delete 12 13
  ipfctl rule delete 203.0.113.0/24 --app shop --action deny
  ipfctl rule delete --source auto
  ipfctl rule delete --search "old incident" --dry-run
  ipfctl rule delete --app shop --route '/admin/*' --all`,
	}
	selector := p.ruleSelector(cmd)
	req := &ipfv1.DeleteRulesRequest{}
	all := cmd.Flags().Bool("all", false, "confirm deleting every rule of the scope")
	dryRun := cmd.Flags().Bool("dry-run", false, "list the rules, and delete none")
	cmd.Flags().BoolVar(&req.IgnoreMissing, "ignore-missing", false, "pass over ids and prefixes that have no rule")

	cmd.RunE = func(cmd *cobra.Command, args []string) (err error) {
		if req.Filter, err = selector.filter(args); err != nil {
			return err
		}
		if err := checkDeletion(req.Filter, *all); err != nil {
			return err
		}
		if err := p.resolvePrefixes(cmd.Context(), req); err != nil {
			return err
		}
		if *dryRun {
			err := p.listRules(cmd.Context(), req.Filter, 0)
			p.printNotes([]string{"this is a dry run, so nothing was deleted"}, false)
			return err
		}
		return run(cmd, p, api.DeleteRules, req, func(resp *ipfv1.DeleteRulesResponse) {
			if p.printLine("Deleted %s.", count(resp.GetDeleted(), "rule")); resp.GetDeleted() > 1 {
				p.offerUndo()
			}
		})
	}
	return cmd
}

// checkDeletion refuses a deletion that may be wider than was meant.
func checkDeletion(f *ipfv1.RuleFilter, all bool) error {
	named := len(f.Ids)+len(f.Prefixes) > 0
	switch {
	case named && all:
		return usagef("--all cannot go with ids or prefixes")
	case named, f.Source != "", f.Text != "", f.Detached:
		return nil
	case f.Scope == nil:
		return usagef("say which rules: give ids, prefixes, --source, --search, --detached, --app or --global")
	case f.Action == "" && !all:
		return usagef("this would delete every rule in scope %s; add --all if you mean that", formatScope(f.Scope))
	}
	return nil
}

// resolvePrefixes gives req's prefixes their default scope. A filter with both ids and
// prefixes selects their intersection, so in that case it replaces the prefixes with their
// rules' ids, and the deletion stays one write.
func (p *program) resolvePrefixes(ctx context.Context, req *ipfv1.DeleteRulesRequest) error {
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
		if !found[text] && !req.IgnoreMissing {
			return errs.NotFound.Errorf("no matching rule is for exactly %s", text)
		}
	}
	slices.Sort(f.Ids)
	f.Ids, f.Prefixes = slices.Compact(f.Ids), nil
	return nil
}
