package cli

import (
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/ipf-cluster/ipf/internal/observe/audit"
	"github.com/ipf-cluster/ipf/internal/policy"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

func (p *program) whyCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "why IP|REFERENCE",
		Short: "Say what stops an address in any scope, and how to let it in",
		Long: `Show all that is known of one address: every scope that refuses it, the rate limits
that it is over, its earlier bans, its latest offences and refusals, and the commands
that would let it in. With the reference from a block page, start with that refusal.

The exit code is 1 if any scope refuses it now, with 403 or 429, and otherwise 0.`,
		Example: `  ipfctl why 203.0.113.7
  ipfctl why SC07-21VH-0HA9-1RJD`,
		RunE: func(cmd *cobra.Command, args []string) error {
			if len(args) == 0 {
				return usagef("missing the address, or the reference from a block page")
			}
			req := &ipfv1.WhyRequest{Address: strings.Join(args, " ")} // a reference may be typed with spaces
			if _, _, err := audit.ParseAddressOrReference(req.Address); err != nil {
				return err
			}
			resp, err := call(cmd.Context(), p, api.Why, req)
			if err != nil {
				return err
			}
			err = p.print(resp, func() { p.showWhy(resp) })
			if p.warnUnanswered(resp.GetUnanswered(), "refusals"); err == nil && resp.GetRefused() {
				return errDenied
			}
			return err
		},
	}
}

func (p *program) showWhy(resp *ipfv1.WhyResponse) {
	who := resp.GetAddress()
	if origin := strings.TrimSpace(resp.GetCountry() + " " + formatASN(resp.GetAsn(), resp.GetAsName())); origin != "" {
		who += " [" + origin + "]"
	}
	switch {
	case !resp.GetRefused():
		p.printLine("%s is refused in no scope", who)
	case len(resp.GetRemedies()) > 0 && !slices.ContainsFunc(resp.GetRemedies(), func(r *ipfv1.Remedy) bool { return !r.GetOpensAllowlist() }):
		p.printLine("%s is refused only where there is an allowlist", who)
	default:
		p.printLine("%s is refused", who)
	}
	if at := resp.GetReferenceTime(); at != nil && len(resp.GetReferenced()) == 0 {
		p.printHeading("The reference is from " + formatTime(at) + ", and no node has a record of that refusal.")
	} else if at != nil {
		p.showRefusals("The reference is for:", resp.GetReferenced())
	}
	p.showDenials("Scopes that deny it:", resp.GetScopes())
	p.showLimits(resp.GetLimits())
	if len(resp.GetPasswords()) > 0 {
		p.printHeading("Scopes that ask for a password, and answer 401 without it:")
		for _, scope := range resp.GetPasswords() {
			p.printLine("  %s", formatScope(scope))
		}
	}
	if len(resp.GetEarlierBans()) > 0 {
		p.printHeading("Earlier bans:")
		t := p.table("  FROM", "UNTIL", "PREFIX", "SCOPE", "REASON")
		for _, r := range resp.GetEarlierBans() {
			t.row("  "+formatTime(r.GetCreatedAt()), formatTime(r.GetExpiresAt()), r.GetPrefix(), formatScope(r.GetScope()), r.GetReason())
		}
		t.flush()
	}
	p.showRefusals("Latest offences:", resp.GetOffences())
	p.showRefusals("Latest refusals:", resp.GetRefusals())
	p.showRemedies(resp.GetRemedies(), true)
}

func (p *program) printHeading(text string) {
	p.printLine("")
	p.printLine("%s", text)
}

func (p *program) showDenials(heading string, steps []*ipfv1.Step) {
	if len(steps) > 0 {
		p.printHeading(heading)
	}
	for _, step := range steps {
		p.printLine("  %s: %s", formatScope(step.GetScope()), step.GetExplanation())
		r := step.GetRule()
		if r == nil {
			continue
		}
		made := "from " + r.GetSource()
		if r.GetSource() == string(policy.Auto) {
			made = "a ban"
		}
		if r.GetAuthor() != "" {
			made += ", by " + r.GetAuthor()
		}
		p.printLine("    %s, at %s; expires %s", strings.TrimPrefix(made, "from manual, "), formatTime(r.GetCreatedAt()), formatExpiry(r.GetExpiresAt(), time.Now()))
		if r.GetReason() != "" {
			p.printLine("    reason: %s", r.GetReason())
		}
	}
}

func (p *program) showLimits(limits []*ipfv1.Limit) {
	if len(limits) > 0 {
		p.printHeading("Rate limits, counted across the cluster:")
	}
	for _, l := range limits {
		state := "under the limit again"
		switch {
		case l.GetObserved():
			state = "the scope only observes"
		case l.GetOver():
			state = "it gets 429, and may try again in " + formatRounded(time.Duration(max(l.GetRetryAfterSeconds(), 1))*time.Second)
		}
		p.printLine("  %s: %s for %s, with %d admitted and %d refused; %s", formatScope(l.GetScope()), l.GetRate(), l.GetClient(), l.GetAdmitted(), l.GetRefused(), state)
	}
}

func (p *program) showRefusals(heading string, records []*ipfv1.AuditRecord) {
	if len(records) == 0 {
		return
	}
	p.printHeading(heading)
	t := p.table("  TIME", "ACTION", "COUNT", "SCOPE", "REQUEST", "DETAIL")
	for _, r := range records {
		t.row("  "+formatTime(r.GetTime()), r.GetEventAction(), formatNumber(r.GetCount()), formatScope(r.GetScope()), r.GetHost()+r.GetPath(), auditDetail(r))
	}
	t.flush()
}

// showRemedies writes those that open an allowlist as comments, so that pasting all opens none.
func (p *program) showRemedies(remedies []*ipfv1.Remedy, withAllowlists bool) {
	show := func(heading, prefix string, opensAllowlist bool) {
		for _, r := range remedies {
			if r.GetOpensAllowlist() != opensAllowlist {
				continue
			}
			if heading != "" {
				p.printHeading(heading)
				heading = ""
			}
			var comment string
			if r.GetAction() == string(policy.Trust) {
				comment = "   # this skips all of the scope's rules and limits"
			}
			p.printLine("  %s%s%s", prefix, r.GetCommand(), comment)
		}
	}
	show("To let it in:", "", false)
	if withAllowlists {
		show("Allowlists refuse strangers by design. Only if it belongs on one:", "# ", true)
	}
}

func (p *program) unbanCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "unban IP|CIDR",
		Short: "Lift an address's bans, in every scope",
		Long: `Lift every automatic ban that covers an address, in every scope, wider prefixes
included, and say what still denies it. That also clears its rate counts and the
doubling of its bans. A prefix also lifts the bans inside it.

Rules from people, files and feeds stay: "ipfctl rule delete" takes those.`,
		Example:     "  ipfctl unban 203.0.113.7",
		Args:        exactArgs("the address to unban"),
		Annotations: map[string]string{verifyCommandKey: "ipfctl rule list --source auto"},
		RunE: func(cmd *cobra.Command, args []string) error {
			if _, _, err := policy.ParseRulePrefix(args[0]); err != nil {
				return err
			}
			return run(cmd, p, api.Unban, &ipfv1.UnbanRequest{Address: args[0]}, func(resp *ipfv1.UnbanResponse) {
				if resp.GetTotal() == 0 {
					p.printLine("No ban covers %s.", args[0])
				} else {
					p.printLine("Lifted %s.", count(resp.GetTotal(), "ban"))
					p.showRules(resp.GetLifted())
				}
				p.showDenials("Scopes that still deny it:", resp.GetScopes())
				p.showRemedies(resp.GetRemedies(), false)
			})
		},
	}
}
