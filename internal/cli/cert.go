package cli

import (
	"cmp"
	"time"

	"github.com/spf13/cobra"

	"github.com/ipf-cluster/ipf/internal/util/netaddr"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

func (p *program) certCommand() *cobra.Command {
	return group("cert", "Look at the certificates of automatic HTTPS", "ipfctl cert list", p.certList(), p.certRenew())
}

func (p *program) certList() *cobra.Command {
	return &cobra.Command{
		Use:     "list",
		Aliases: []string{"ls"},
		Short:   "List every host's certificate, and what needs attention",
		Example: "  ipfctl cert list",
		RunE: func(cmd *cobra.Command, _ []string) error {
			return run(cmd, p, api.ListCertificates, &ipfv1.ListCertificatesRequest{}, p.showCertificates)
		},
	}
}

func (p *program) showCertificates(resp *ipfv1.ListCertificatesResponse) {
	if len(resp.GetCertificates()) == 0 {
		p.printLine("No certificates.")
		return
	}
	t := p.table("HOST", "APP", "STATE", "ISSUER", "EXPIRES", "NEXT ORDER")
	for _, c := range resp.GetCertificates() {
		var expires string
		if c.GetExpiresAt() != nil {
			expires = formatExpiry(c.GetExpiresAt(), time.Now())
		}
		t.row(c.GetHost(), c.GetApp(), c.GetState(), c.GetIssuer(), expires, formatNextTry(c.GetNextAt()))
	}
	t.flush()
	for _, c := range resp.GetCertificates() {
		label := "Note"
		if c.GetProblem() != "" {
			label = "Warning"
		}
		if text := cmp.Or(c.GetProblem(), c.GetNote()); text != "" {
			p.printLine("%s for %s: %s", label, c.GetHost(), text)
		}
	}
}

func (p *program) certRenew() *cobra.Command {
	return &cobra.Command{
		Use:   "renew HOST",
		Short: "Order a host's certificate again now",
		Long: `Have a node order a new certificate and key for a host now, as after mending its DNS.
Renewal is automatic otherwise. The CA limits how often it may be asked.`,
		Example: "  ipfctl cert renew shop.example.com",
		Args:    exactArgs("the host"),
		RunE: func(cmd *cobra.Command, args []string) error {
			host, err := netaddr.ParseHost(args[0])
			if err != nil {
				return err
			}
			return run(cmd, p, api.RenewCertificate, &ipfv1.RenewCertificateRequest{Host: host}, func(*ipfv1.RenewCertificateResponse) {
				p.printLine(`An order for %s is due now. "ipfctl cert list" shows how it goes.`, host)
			})
		},
	}
}
