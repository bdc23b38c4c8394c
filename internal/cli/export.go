package cli

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"io"
	"strings"

	"github.com/spf13/cobra"

	"github.com/ipf-cluster/ipf/internal/format/export"
	"github.com/ipf-cluster/ipf/internal/policy"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

func (p *program) exportCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "export",
		Short: "Write a scope's rules for another program",
		Long: `Write one scope, the global one unless another is given.

plain, nginx, haproxy, nft and ipset hold the addresses that its rules deny, less
allows and trust, as the fewest prefixes. csv and json hold whole rules, which
"ipfctl import" reads back.

Nothing is written until the whole export has arrived.`,
		Example: `  ipfctl export --format nginx --file /etc/nginx/ipf-deny.conf
  ipfctl export --format nft --source auto --set-name bans | nft -f -
  ipfctl export --app shop --format csv > shop.csv`,
	}
	scope := p.scopeFlags(cmd)
	req := new(ipfv1.ExportRulesRequest)
	var path string
	singleFlag(cmd, &req.Format, "format", "the `FORMAT`: "+strings.Join(export.Formats(), ", ")+" (default plain)")
	singleFlag(cmd, &req.Source, "source", "only the denies, or for csv and json the rules, from `SOURCE`: manual, auto, file or feed:NAME")
	singleFlag(cmd, &req.SetName, "set-name", "call the nft or ipset sets `NAME`_v4 and NAME_v6 (default ipf)")
	singleFlag(cmd, &path, "file", "replace the file at `PATH` atomically, instead of writing to standard output")
	completeFlag(cmd, "format", oneOf(export.Formats()...))
	completeFlag(cmd, "source", oneOf(policy.Manual, policy.Auto, policy.File))
	completeFlag(cmd, "file", anyFile)

	cmd.RunE = func(cmd *cobra.Command, _ []string) (err error) {
		if req.Scope, err = scope.parse(); err != nil {
			return err
		}
		options, err := export.Parse(req)
		switch {
		case err != nil:
			return err
		case path != "" && path != "-":
			return p.exportToFile(cmd.Context(), req, path)
		case p.json && cmd.Flags().Changed("output") && options.Format != "json":
			return usagef("-o json only describes what --file wrote; for the rules as JSON, use --format json")
		}
		return p.exportToStdout(cmd.Context(), req)
	}
	return cmd
}

func (p *program) exportToFile(ctx context.Context, req *ipfv1.ExportRulesRequest, path string) error {
	s, err := spoolBeside(path)
	if err != nil {
		return err
	}
	defer s.discard()
	head, err := p.fetchExport(ctx, req, s)
	if err == nil {
		err = s.replace()
	}
	if err != nil {
		return err
	}
	return p.print(head, func() { p.printLine("Wrote %s as of index %d.", path, head.GetIndex()) })
}

// exportToStdout holds the export back until it is whole. A pipe's reader does
// not see the exit code, and a /24 that is cut short reads as a /2.
func (p *program) exportToStdout(ctx context.Context, req *ipfv1.ExportRulesRequest) error {
	s := new(spool)
	defer s.discard()
	head, err := p.fetchExport(ctx, req, s)
	if err != nil {
		return err
	}
	if p.terminal {
		lines := bufio.NewScanner(s.reader())
		for lines.Scan() {
			p.printLine("%s", lines.Text())
		}
		err = lines.Err()
	} else {
		_, err = io.Copy(p.stdout, s.reader())
	}
	err = cmp.Or(p.flush(), err)
	p.printNotes(head.GetNotes(), head.GetStale())
	return err
}

// fetchExport fills s, and returns the first response without its data.
func (p *program) fetchExport(ctx context.Context, req *ipfv1.ExportRulesRequest, s *spool) (*ipfv1.ExportRulesResponse, error) {
	head, err := downloadTo(ctx, p, s, "export", api.ExportRules, req, (*ipfv1.ExportRulesResponse).GetData)
	if err != nil || head == nil {
		return nil, cmp.Or(err, errors.New("the node sent no export"))
	}
	head.Data = nil
	return head, nil
}
