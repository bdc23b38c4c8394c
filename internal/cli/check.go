package cli

import (
	"cmp"
	"time"

	"github.com/spf13/cobra"

	"github.com/ipf-cluster/ipf/internal/policy"
	"github.com/ipf-cluster/ipf/internal/util/netaddr"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

func (p *program) checkCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "check IP",
		Short: "Say whether an address is allowed, and why",
		Long: `Judge a request from an address as the proxy would, without counting it.
The exit code is 0 if it is allowed and 1 if it is denied. For every scope at
once, and what to do about it, see "ipfctl why".`,
		Example: `  ipfctl check 203.0.113.7
  ipfctl check 203.0.113.7 --host shop.example.com --path /admin/users
  ipfctl check 2001:db8::1 --app shop -o json`,
		Args: exactArgs("the address to check"),
	}
	req := &ipfv1.CheckRequest{}
	cmd.Flags().StringVar(&req.Host, "host", "", "the request's `HOST`, which selects the application")
	cmd.Flags().StringVar(&req.Path, "path", "/", "the request's `PATH`, which selects the route")
	p.appFlag(cmd, &req.App, "judge as the application called `NAME`, whatever the host")

	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		req.Address = args[0]
		if err := checkRequest(req); err != nil {
			return err
		}
		resp, err := call(cmd.Context(), p, api.Check, req)
		if err != nil {
			return err
		}
		if err := p.print(resp, func() { p.showVerdict(resp) }); err != nil || resp.GetAllowed() {
			return err
		}
		return errDenied
	}
	return cmd
}

func checkRequest(req *ipfv1.CheckRequest) error {
	_, badAddress := netaddr.ParseAddr(req.Address)
	_, badHost := netaddr.ParseHost(cmp.Or(req.Host, "*"))
	_, badPath := policy.ParsePath(cmp.Or(req.Path, "/"))
	_, badApp := policy.ParseScope(req.App, "")
	return cmp.Or(badAddress, badHost, badPath, badApp)
}

func (p *program) showVerdict(resp *ipfv1.CheckResponse) {
	verdict := "denied"
	if resp.GetAllowed() {
		verdict = "allowed"
	}
	p.printLine("%s is %s", resp.GetAddress(), verdict)

	t := p.table()
	t.row("Why:", resp.GetExplanation())
	t.row("Scope:", formatScope(resp.GetScope()))
	if r := resp.GetRule(); r != nil {
		t.row("Rule:", formatNumber(r.GetId())+" ("+r.GetAction()+" "+r.GetPrefix()+", "+r.GetSource()+")")
		if resp.GetMember() != "" {
			t.row("Member:", resp.GetMember())
		}
		t.row("Reason:", r.GetReason())
		t.row("Expires:", formatExpiry(r.GetExpiresAt(), time.Now()))
	}
	if resp.GetCountry() != "" {
		t.row("Country:", resp.GetCountry())
	}
	if resp.GetAsn() != 0 {
		t.row("ASN:", formatASN(resp.GetAsn(), resp.GetAsName()))
	}
	for _, caveat := range resp.GetCaveats() {
		t.row("But:", caveat)
	}
	t.flush()

	p.printLine("")
	t = p.table("SCOPE", "OUTCOME", "WHY")
	for _, step := range resp.GetSteps() {
		t.row(formatScope(step.GetScope()), step.GetOutcome(), step.GetExplanation())
	}
	t.flush()
}
