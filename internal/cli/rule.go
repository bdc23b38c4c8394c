package cli

import (
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/ipf-cluster/ipf/internal/policy"
	"github.com/ipf-cluster/ipf/internal/util/errs"
	"github.com/ipf-cluster/ipf/internal/util/netaddr"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

func (p *program) ruleCommand() *cobra.Command {
	cmd := group("rule", "List and delete rules", "ipfctl rule list", p.ruleList(), p.ruleDelete())
	cmd.Long = "List and delete rules. The commands " + listActions("and") + " add them."
	return cmd
}

var ruleColumns = []string{"ID", "ACTION", "PREFIX", "SCOPE", "SOURCE", "EXPIRES", "AUTHOR", "REASON"}

func ruleRow(r *ipfv1.Rule) []string {
	scope := formatScope(r.GetScope())
	if r.GetDetached() {
		scope += " (detached)"
	}
	return []string{
		formatNumber(r.GetId()), r.GetAction(), r.GetPrefix(), scope, r.GetSource(),
		formatExpiry(r.GetExpiresAt(), time.Now()), r.GetAuthor(), r.GetReason(),
	}
}

// ruleSelector is the flags that choose rules.
type ruleSelector struct {
	scope          *scopeFlags
	action, source string
	detached       bool
}

func (p *program) ruleSelector(cmd *cobra.Command) *ruleSelector {
	s := &ruleSelector{scope: p.scopeFlags(cmd)}
	actionFlag(cmd, &s.action, "only rules with this `ACTION`: "+listActions("or"))
	singleFlag(cmd, &s.source, "source", "only rules from this `SOURCE`: manual, auto, file or feed:NAME")
	cmd.Flags().BoolVar(&s.detached, "detached", false, "only rules that were kept when their application or route was deleted")
	completeFlag(cmd, "source", oneOf(policy.Manual, policy.Auto, policy.File))
	return s
}

// filter returns what the flags select, with the ids and prefixes in args. Its
// scope is nil, for every scope, unless the flags give one.
func (s *ruleSelector) filter(args []string) (f *ipfv1.RuleFilter, err error) {
	f = &ipfv1.RuleFilter{Action: s.action, Source: s.source, Detached: s.detached}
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
	for _, item := range items {
		if strings.ContainsAny(item, ".:/") {
			if _, _, err := netaddr.ParsePrefix(item); err != nil {
				return nil, nil, err
			}
			prefixes = append(prefixes, item)
			continue
		}
		id, err := strconv.ParseUint(item, 10, 64)
		if err != nil || id == 0 {
			return nil, nil, errs.BadValue("rule id or prefix", item, "want a number from 1, an address or a prefix")
		}
		ids = append(ids, id)
	}
	return ids, prefixes, nil
}
