package cli

import (
	"fmt"

	"github.com/spf13/cobra"

	"github.com/ipf-cluster/ipf/internal/format/sitefile"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

func (p *program) configCommand() *cobra.Command {
	return group("config", "Show the cluster's configuration", "", p.configDump())
}

func (p *program) configDump() *cobra.Command {
	return &cobra.Command{
		Use:   "dump",
		Short: "Print applications, routes and settings as a site file",
		Long: `Print a site file that changes nothing if it is applied. It has every application,
route and setting, and the rules that came from a file; manual rules, bans and feeds
are left out. It holds password hashes, so it needs the writer role.`,
		Example: "  ipfctl config dump > sites.ipf",
		Args:    exactly(),
		RunE: func(cmd *cobra.Command, _ []string) error {
			return run(cmd, p, api.DumpSites, &ipfv1.DumpSitesRequest{}, func(resp *ipfv1.DumpSitesResponse) {
				fmt.Fprint(p.stdout, resp.GetText())
				if len(resp.GetText()) > sitefile.MaxSize {
					p.tell(fmt.Sprintf("warning: this is larger than %d MiB, the limit for a site file: apply it in parts, without --prune", sitefile.MaxSize>>20))
				}
			})
		},
	}
}
