package cli

import (
	"strconv"

	"github.com/spf13/cobra"

	"github.com/ipf-cluster/ipf/internal/util/errs"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

func (p *program) ruleEdit() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "edit ID",
		Aliases: []string{"update"},
		Short:   "Change a rule's reason or expiry",
		Long:    "Change the reason or the expiry of a manual rule or a ban. What is not given stays.",
		Example: `  ipfctl rule edit 12 --reason "card testing"
  ipfctl rule edit 12 --ttl 30d
  ipfctl rule edit 12 --ttl never`,
		Args: exactArgs("the rule's id"),
	}
	req := &ipfv1.EditRuleRequest{}
	var expires, reason string
	termsFlags(cmd, &req.Ttl, &expires, &reason)

	cmd.RunE = func(cmd *cobra.Command, args []string) (err error) {
		if req.Id, err = strconv.ParseUint(args[0], 10, 64); err != nil || req.Id == 0 {
			return errs.BadValue("rule id", args[0], `want a number; "ipfctl rule list ADDRESS" finds it`)
		}
		if req.ExpiresAt, err = checkRuleFlags(&req.Ttl, expires, reason); err != nil {
			return err
		}
		if cmd.Flags().Changed("reason") {
			req.Reason = &reason
		} else if req.Ttl == "" && req.ExpiresAt == nil {
			return usagef("say what to change: give --reason, --ttl or --expires")
		}
		return run(cmd, p, api.EditRule, req, func(resp *ipfv1.EditRuleResponse) {
			if p.printLine("Updated rule %d.", req.Id); resp.GetRule() != nil {
				p.showRules([]*ipfv1.Rule{resp.GetRule()})
			}
		})
	}
	return cmd
}
