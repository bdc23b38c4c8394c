package cli

import (
	"cmp"
	"strconv"
	"time"

	"github.com/spf13/cobra"

	"github.com/ipf-cluster/ipf/internal/format/sitefile"
	"github.com/ipf-cluster/ipf/internal/util/errs"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

func (p *program) undoCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "undo [INDEX]",
		Short: "Reverse a change",
		Long: `Reverse one change to rules, settings, applications, lists or feeds: by default the last
that was made with this token, not counting bans. An undo is a change too, so a second
"ipfctl undo" takes the first one back. To go further back, give an index from --list.

If later changes touched the same things, nothing is changed without --force.`,
		Example: `  ipfctl undo --dry-run
  ipfctl undo
  ipfctl undo --list
  ipfctl undo 1042 --force`,
		Annotations: map[string]string{verifyCommandKey: "ipfctl undo --list"},
	}
	req := &ipfv1.UndoRequest{}
	cmd.Flags().BoolVar(&req.DryRun, "dry-run", false, "show what would happen, and change nothing")
	cmd.Flags().BoolVar(&req.Force, "force", false, "overwrite what later changes did to the same things")
	list := cmd.Flags().Bool("list", false, "list the latest changes that can be undone")
	var limit string
	singleFlag(cmd, &limit, "limit", "with --list, list at most `N` changes, up to 1000 (default 20)")

	cmd.RunE = func(cmd *cobra.Command, args []string) (err error) {
		switch {
		case *list && (len(args) > 0 || req.DryRun || req.Force), limit != "" && !*list:
			return usagef("--list goes only with --limit")
		case *list:
			n, err := parseBetween("--limit", limit, 1, 1000)
			if err != nil {
				return err
			}
			return run(cmd, p, api.ListUndoable, &ipfv1.ListUndoableRequest{Limit: n}, func(resp *ipfv1.ListUndoableResponse) {
				p.showChanges(resp.GetChanges())
			})
		case len(args) > 1:
			return usagef("give one index: changes are undone one at a time")
		case len(args) == 1:
			if req.Index, err = strconv.ParseUint(args[0], 10, 64); err != nil || req.Index == 0 {
				return errs.BadValue("index", args[0], `want a number from "ipfctl undo --list"`)
			}
		}
		p.defaultTimeout(undoTimeout)
		return run(cmd, p, api.Undo, req, func(resp *ipfv1.UndoResponse) { p.showUndo(resp, req) })
	}
	return cmd
}

// undoTimeout is enough to reverse the largest import.
const undoTimeout = 2 * time.Minute

func (p *program) showChanges(changes []*ipfv1.Event) {
	if len(changes) == 0 {
		p.printLine("No change can be undone.")
		return
	}
	t := p.table("INDEX", "TIME", "AUTHOR", "ACTION", "SCOPE", "DETAIL")
	for _, e := range changes {
		var scope string
		if e.GetScope() != nil {
			scope = formatScope(e.GetScope())
		}
		t.row(formatNumber(e.GetIndex()), formatTime(e.GetTime()), e.GetAuthor(), e.GetAction(), scope, e.GetDetail())
	}
	t.flush()
}

func (p *program) showUndo(resp *ipfv1.UndoResponse, req *ipfv1.UndoRequest) {
	e := resp.GetChange()
	p.printLine("Change %d, by %s at %s: %s, %s", e.GetIndex(), e.GetAuthor(), formatTime(e.GetTime()), e.GetAction(), e.GetDetail())
	p.printHeading("Undoing it:")
	for _, d := range resp.GetDifferences() {
		p.printLine("  %s", formatDifference(d))
	}
	if more := int(resp.GetTotal()) - len(resp.GetDifferences()); more > 0 {
		p.printLine("  ... and %d more", more)
	} else if resp.GetTotal() == 0 {
		p.printLine("  nothing differs")
	}
	if resp.GetTotalConflicts() > 0 {
		p.printHeading("Changed since:")
		for _, item := range resp.GetConflicts() {
			p.printLine("  %s", item)
		}
		if more := int(resp.GetTotalConflicts()) - len(resp.GetConflicts()); more > 0 {
			p.printLine("  ... and %d more", more)
		}
		if len(resp.GetLater()) > 0 {
			p.printHeading("By these changes:")
			p.showChanges(resp.GetLater())
		}
	}
	switch {
	case !req.GetDryRun():
		p.printHeading("Undone. To take that back: ipfctl undo " + formatNumber(resp.GetIndex()))
	case resp.GetTotalConflicts() > 0 && !req.GetForce():
		p.printHeading("Dry run: nothing was changed. Undoing it needs --force.")
	default:
		p.printHeading("Dry run: nothing was changed.")
	}
}

func formatDifference(d *ipfv1.Difference) string {
	sign, values := "~ ", ""
	switch sitefile.Op(d.GetOp()) {
	case sitefile.Added:
		sign = "+ "
	case sitefile.Removed:
		sign = "- "
	}
	if values = cmp.Or(d.GetOld(), d.GetNew()); d.GetOld() != "" && d.GetNew() != "" {
		values += " -> " + d.GetNew()
	}
	if values != "" {
		values = ": " + values
	}
	return sign + d.GetItem() + values
}

// offerUndo follows a change that may have been wider than was meant. Scripts are spared it.
func (p *program) offerUndo() {
	if p.terminal {
		p.printLine(`To see all that went, or to take it back: "ipfctl undo --dry-run", "ipfctl undo".`)
	}
}
