package cli

import (
	"cmp"
	"fmt"
	"io"
	"path/filepath"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/ipf-cluster/ipf/internal/format/sitefile"
	"github.com/ipf-cluster/ipf/internal/format/textfile"
	"github.com/ipf-cluster/ipf/internal/util/errs"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

func (p *program) applyCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "apply -f FILE",
		Short: "Make the cluster match a site file",
		Long: `Make the cluster match a site file, whole or not at all, and print the changes.
A file takes away only what a file put there: manual rules, bans and feeds stay.

  shop.example.com {
      ip_filter {
          deny 203.0.113.0/24
      }
      reverse_proxy localhost:3000
  }

The directives are ip_filter, allow, deny, trust, handle, reverse_proxy, basic_auth,
name, path_prefix, email, and each setting of "ipfctl policy set" with _ for -. Those
of a Caddyfile that guard nothing, such as encode and log, are ignored with a warning.`,
		Example: `  ipfctl apply -f sites.ipf --dry-run
  ipfctl apply -f sites.ipf --prune
  cat sites/*.ipf | ipfctl apply -f -`,
		Args:        exactArgs(),
		Annotations: map[string]string{verifyCommandKey: "ipfctl apply -f FILE --dry-run"},
	}
	var path string
	req := &ipfv1.ApplySitesRequest{}
	cmd.Flags().VarP((*singleValue)(&path), "file", "f", "the site `FILE`, or - for standard input")
	cmd.Flags().BoolVar(&req.DryRun, "dry-run", false, "print the changes without making them")
	cmd.Flags().BoolVar(&req.Prune, "prune", false, "remove the sites that a file made and that this one does not list")
	completeFlag(cmd, "file", anyFile)
	cmd.RunE = func(cmd *cobra.Command, _ []string) (err error) {
		if path == "" {
			return usagef("missing -f FILE, or -f - for standard input")
		}
		if req.FileName, req.Text, err = readSiteFile(path, cmd.InOrStdin()); err != nil {
			return errs.Invalid.Errorf("%v", err)
		}
		warnings, err := p.checkSiteFile(req, filepath.Dir(path))
		if err != nil {
			return err
		}
		resp, err := call(cmd.Context(), p, api.ApplySites, req)
		if err != nil {
			return err
		}
		err = p.printBody(resp, func() { p.showSiteChanges(resp, req.DryRun) })
		// The node repeats the file's warnings, which are printed already.
		p.printNotes(slices.DeleteFunc(resp.Notes, func(note string) bool { return slices.Contains(warnings, note) }), resp.GetStale())
		return err
	}
	return cmd
}

// readSiteFile returns a file's decoded text, and what messages call it.
func readSiteFile(path string, stdin io.Reader) (name, text string, err error) {
	name = "stdin"
	if path != "-" {
		name = fmt.Sprintf("%.255s", escape(path))
	}
	const limit = 4 * sitefile.MaxSize // it may be UTF-32
	data, err := readInput(path, stdin, limit+1)
	if err != nil {
		return "", "", err
	}
	if len(data) <= limit {
		if text, err = textfile.Decode(data); err != nil {
			return "", "", fmt.Errorf("%s: %w", name, err)
		}
	}
	if len(data) > limit || len(text) > sitefile.MaxSize {
		return "", "", fmt.Errorf("%s is larger than %d MiB, the limit for a site file", name, sitefile.MaxSize>>20)
	}
	return name, text, nil
}

// checkSiteFile prints a file's errors or warnings, one a line. It adds to req the
// certificate files that the file names, whose relative paths start at folder.
func (p *program) checkSiteFile(req *ipfv1.ApplySitesRequest, folder string) (warnings []string, err error) {
	req.Files = map[string]string{}
	read := func(path string) (text string, err error) {
		full := path
		if !filepath.IsAbs(path) {
			full = filepath.Join(folder, path)
		}
		req.Files[path], err = readDocument(full, nil)
		return req.Files[path], err
	}
	if _, warnings, err = sitefile.ParseWith(req.FileName, req.Text, read); err != nil {
		for line := range strings.SplitSeq(err.Error(), "\n") {
			p.printStderr(p.redact(line))
		}
		return nil, errs.Invalid.Errorf("%s is not a valid site file, so nothing was changed", req.FileName)
	}
	for _, warning := range warnings {
		p.printStderr("warning: " + warning)
	}
	return warnings, nil
}

func (p *program) showSiteChanges(resp *ipfv1.ApplySitesResponse, dryRun bool) {
	total := int(resp.GetAdded() + resp.GetUpdated() + resp.GetRemoved())
	if total == 0 {
		p.printLine("No changes.")
		return
	}
	heading := ""
	for _, c := range resp.GetChanges() {
		if scope := cmp.Or(c.GetList(), formatScope(c.GetScope())); scope != heading {
			heading = scope
			p.printLine("%s", heading)
		}
		p.printLine("  %s", formatSiteChange(c))
	}
	if more := total - len(resp.GetChanges()); more > 0 {
		p.printLine("... and %d more", more)
	}
	summary := "Applied: %d added, %d updated, %d removed."
	if dryRun {
		summary = "Dry run: %d to add, %d to update, %d to remove. Nothing was changed."
	}
	p.printLine("")
	p.printLine(summary, resp.GetAdded(), resp.GetUpdated(), resp.GetRemoved())
}

func formatSiteChange(c *ipfv1.SiteChange) string {
	op, what := sitefile.Op(c.GetOp()), c.GetWhat()
	switch {
	case what == "other-rules":
		return "- rules from no file: " + c.GetOld() + ` detached; see "ipfctl rule list --detached"`
	case op == sitefile.Added:
		return "+ " + what + " " + c.GetNew()
	case op == sitefile.Removed:
		return "- " + what + " " + c.GetOld()
	case what == "user":
		return "~ user " + c.GetNew() + ": new password hash"
	}
	return "~ " + what + " " + c.GetOld() + " -> " + c.GetNew()
}

func (p *program) configCommand() *cobra.Command {
	return group("config", "Show the cluster's configuration", "", p.configDump())
}

func (p *program) configDump() *cobra.Command {
	return &cobra.Command{
		Use:   "dump",
		Short: "Print applications, routes, settings and lists as a site file",
		Long: `Print a site file that changes nothing if it is applied. It has every application,
route, setting and list, and the rules that came from a file; manual rules, bans and
feeds are left out. It holds password hashes, so it needs the writer role.`,
		Example: "  ipfctl config dump > sites.ipf",
		RunE: func(cmd *cobra.Command, _ []string) error {
			return run(cmd, p, api.DumpSites, &ipfv1.DumpSitesRequest{}, func(resp *ipfv1.DumpSitesResponse) {
				fmt.Fprint(p.stdout, resp.GetText())
				if len(resp.GetText()) > sitefile.MaxSize {
					p.printStderr(fmt.Sprintf("warning: this is larger than %d MiB, the limit for a site file: apply it in parts, without --prune", sitefile.MaxSize>>20))
				}
			})
		},
	}
}
