package cli

import (
	"cmp"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/ipf-cluster/ipf/internal/observe/audit"
	"github.com/ipf-cluster/ipf/internal/policy"
	"github.com/ipf-cluster/ipf/internal/util/errs"
	"github.com/ipf-cluster/ipf/internal/util/parse"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

func (p *program) auditCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "audit",
		Short: "List changes and refused requests",
		Long: `List changes and the requests that any node refused, newest first. Like requests
within a second are one record with a count.

A refusal's action is ip_blocked, rate_limited, auth_failed, bad_request or
unavailable, or in observe mode would_block, would_limit or would_ban. An
offence is a failed login, a probe or a trap that counted towards a ban.
A change's action is, for example, rules_added, rules_deleted, bans_added or policy_set.`,
		Example: `  ipfctl audit
  ipfctl audit --address 203.0.113.0/24 --since 1h
  ipfctl audit --app shop --action would_block
  ipfctl audit --type change --since 2030-01-01 --until 2030-02-01 -o json`,
	}
	req := &ipfv1.ListAuditRequest{}
	var since, until, limit, skip string
	singleFlag(cmd, &req.Prefix, "address", "only clients in this `IP|PREFIX`, and changes to rules that overlap it")
	p.appFlag(cmd, &req.App, "only requests for, and changes to, the application with this `NAME`")
	singleFlag(cmd, &req.EventAction, "action", "only this `ACTION`, such as ip_blocked or rules_added")
	singleFlag(cmd, &req.EventType, "type", "only this `TYPE`: change or security")
	singleFlag(cmd, &since, "since", "only from this `TIME` on: a date, or how long ago, such as 1h")
	singleFlag(cmd, &until, "until", "only before this `TIME`")
	singleFlag(cmd, &limit, "limit", fmt.Sprintf("list at most `N` records, up to %d (default %d)", audit.MaxLimit, audit.DefaultLimit))
	singleFlag(cmd, &skip, "skip", "leave out the newest `N` records")

	cmd.RunE = func(cmd *cobra.Command, _ []string) (err error) {
		now := time.Now()
		if req.Since, err = parseTimeOrAgo("--since", since, now); err != nil {
			return err
		}
		if req.Until, err = parseTimeOrAgo("--until", until, now); err != nil {
			return err
		}
		if req.Limit, err = parseBetween("--limit", limit, 1, audit.MaxLimit); err != nil {
			return err
		}
		if req.Skip, err = parseBetween("--skip", skip, 0, audit.MaxSkip); err != nil {
			return err
		}
		if _, err := audit.ParseQuery(req); err != nil {
			return err
		}
		resp, err := call(cmd.Context(), p, api.ListAudit, req)
		if err != nil {
			return err
		}
		err = p.print(resp, func() { p.showAudit(resp.GetItems()) })
		if shown := len(resp.GetItems()); shown < int(resp.GetTotal()) {
			p.printStderr(fmt.Sprintf("note: showing %d of %s", shown, count(resp.GetTotal(), "record")))
		}
		if resp.GetDropped() > 0 {
			p.printStderr(fmt.Sprintf("note: refusals that the nodes could not record since they started: %d", resp.GetDropped()))
		}
		p.warnUnanswered(resp.GetUnanswered(), "refusals")
		return err
	}
	return cmd
}

// parseTimeOrAgo reads a date, or a length of time before now. It returns nil for "".
func parseTimeOrAgo(flag, text string, now time.Time) (*timestamppb.Timestamp, error) {
	if text == "" {
		return nil, nil
	}
	ago, err := parse.Duration(text)
	at := now.Add(-ago)
	if err != nil && strings.ContainsAny(text, "-/:") {
		at, err = parse.Time(strings.TrimSuffix(text, " UTC")) // as the table shows it
	}
	if err != nil {
		return nil, fmt.Errorf("%s: %w", flag, err)
	}
	return timestamppb.New(at), nil
}

// parseBetween reads a flag's number. It returns 0 for "".
func parseBetween(flag, text string, least, most uint64) (uint32, error) {
	n, err := strconv.ParseUint(text, 10, 32)
	if text != "" && (err != nil || n < least || n > most) {
		return 0, errs.BadValue(flag, text, fmt.Sprintf("want a number from %d to %d", least, most))
	}
	return uint32(n), nil
}

func (p *program) warnUnanswered(nodes []string, what string) {
	for _, node := range nodes {
		p.printStderr(fmt.Sprintf("warning: %s did not answer, so its %s are missing", node, what))
	}
}

func (p *program) showAudit(records []*ipfv1.AuditRecord) {
	if len(records) == 0 {
		p.printLine("No records match.")
		return
	}
	t := p.table("TIME", "ACTION", "COUNT", "WHO", "NODE", "SCOPE", "REQUEST", "DETAIL")
	for _, r := range records {
		who := cmp.Or(r.GetClient(), r.GetAuthor())
		if origin := strings.Fields(fmt.Sprintf("%s %s %.30s", r.GetCountry(), policy.ASN(r.GetAsn()), r.GetAsName())); len(origin) > 0 {
			who += " (" + strings.Join(origin, " ") + ")"
		}
		var n, scope string
		if r.GetCount() > 0 {
			n = formatNumber(r.GetCount())
		}
		if r.GetScope() != nil {
			scope = formatScope(r.GetScope())
		}
		t.row(formatTime(r.GetTime()), r.GetEventAction(), n, who, r.GetNode(), scope, r.GetHost()+r.GetPath(), auditDetail(r))
	}
	t.flush()
}

func auditDetail(r *ipfv1.AuditRecord) string {
	if r.GetEventType() == audit.Security && r.GetRuleId() != 0 {
		return fmt.Sprintf("rule %d, %s: %s", r.GetRuleId(), r.GetRulePrefix(), r.GetReason())
	}
	return r.GetReason()
}
