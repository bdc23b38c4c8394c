package cli

import (
	"encoding/json"
	"fmt"
	"net/netip"
	"path/filepath"
	"slices"
	"strings"

	"google.golang.org/protobuf/types/known/structpb"

	"github.com/ipf-cluster/ipf/internal/format/iplist"
	"github.com/ipf-cluster/ipf/internal/policy"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

// importSummary is what import prints as JSON. Entries, SkippedInvalid, Unselected and
// LeftOut count entries, and the other numbers prefixes, of which a range may have several.
type importSummary struct {
	Format         string   `json:"format"`
	Entries        int      `json:"entries"`
	Added          uint32   `json:"added"`
	Updated        uint32   `json:"updated"`
	Unchanged      uint32   `json:"unchanged"`
	Repeated       int      `json:"repeated"`
	Skipped        int      `json:"skipped"`
	SkippedInvalid int      `json:"skipped_invalid"`
	SkippedPrivate int      `json:"skipped_private"`
	SkippedExpired int      `json:"skipped_expired"`
	Unselected     int      `json:"unselected"`
	LeftOut        int      `json:"left_out"`
	DryRun         bool     `json:"dry_run"`
	Warnings       []string `json:"warnings"`
	Notes          []string `json:"notes"`
	Stale          bool     `json:"stale"`
}

// review refuses a list that is broken or at odds with the command line, warns
// of what may surprise, and takes out what is to be skipped.
func (im *importer) review(list *iplist.List, action policy.Action) error {
	im.summary = importSummary{
		Format: list.Format, Entries: list.Entries, Repeated: list.Repeated, SkippedInvalid: list.Broken,
		Unselected: list.Unselected, LeftOut: list.LeftOut, DryRun: im.dryRun, Warnings: []string{},
	}
	for _, entryErr := range list.BrokenEntries {
		im.printStderr(im.redact(im.name + ": " + entryErr.Error()))
	}
	if more := list.Broken - len(list.BrokenEntries); more > 0 {
		im.printStderr(fmt.Sprintf("%s: and %d more", im.name, more))
	}
	for _, note := range list.Notes {
		im.warn("%s", note)
	}
	if err := im.check(list, action); err != nil {
		return err
	}
	for _, a := range policy.Actions {
		if n := list.Stated[a]; n > 0 && a != action && list.Scope == "" {
			im.warn("the file itself says %s for %s, so the action there is not %s", a, count(n, "entry"), action)
		}
	}
	has := func(a policy.Action) bool {
		return slices.ContainsFunc(list.Runs, func(r iplist.Run) bool { return r.Action == a })
	}
	if has(policy.Allow) && has(policy.Deny) && list.Scope == "" {
		im.warn("where an allow and a deny overlap, the scope's precedence decides and not the file's order; see \"ipfctl policy show\"")
	}
	if list.Masked > 0 {
		im.warn("%s had host bits set, which were cleared", count(list.Masked, "entry"))
	}
	im.reviewPrefixes(list.Runs)
	im.byAction = map[policy.Action]int{}
	for _, run := range list.Runs {
		im.byAction[run.Action] += len(run.Prefixes) + len(run.ASNs) + len(run.Lists)
	}
	return nil
}

func (im *importer) check(list *iplist.List, action policy.Action) error {
	unstated := list.Entries
	for _, n := range list.Stated {
		unstated -= n
	}
	// Other programs' current bans may well be none, and so may a scope's rules.
	mayBeEmpty := strings.HasPrefix(list.Format, "ipf-") || list.Format == "crowdsec" || list.Format == "fail2ban"
	switch {
	case list.Entries+list.Broken == 0 && list.Unselected > 0 && !mayBeEmpty:
		return im.invalidFile("has no entry that --select matches, among %d", list.Unselected)
	case list.Format == "hosts-deny" && im.action == "" && unstated > 0 && strings.Contains(filepath.Base(im.name), "allow"):
		return im.invalidFile("seems to be a hosts.allow, which is written like a hosts.deny: say which it is with --action")
	case list.Entries == 0 && (list.Broken > 0 || !mayBeEmpty):
		return im.invalidFile("has no address, prefix or range to import")
	case list.Broken > 0 && !im.skipInvalid:
		return im.invalidFile("has %s that cannot be read, so nothing was changed; --skip-invalid imports the rest", count(list.Broken, "entry"))
	case !list.Complete && !im.skipInvalid:
		return im.invalidFile("seems to be cut off, so nothing was changed; --skip-invalid imports what is there")
	case im.action != "" && list.Entries > 0 && unstated == 0 && list.Stated[action] == 0:
		return im.invalidFile("names another action for every entry, and --action %s is only for entries that name none; nothing was changed", action)
	case list.Scope != "" && list.Scope != policy.Global.String() && !im.scope.given():
		return im.invalidFile("was exported from the scope %.120q: say where it goes with --app, --route or --global", list.Scope)
	}
	return nil
}

// reviewPrefixes skips private prefixes or warns of them, and warns of
// rules for everyone.
func (im *importer) reviewPrefixes(runs []iplist.Run) {
	var private int
	var example netip.Prefix
	for i := range runs {
		run := &runs[i]
		run.Prefixes = slices.DeleteFunc(run.Prefixes, func(p netip.Prefix) bool {
			switch {
			case !iplist.Private(p):
			case im.skipPrivate:
				im.summary.SkippedPrivate++
				return true
			case p.Bits() == 0:
				im.warn("%s %s covers every address of its family", run.Action, p)
			default:
				if private++; private == 1 {
					example = p
				}
			}
			return false
		})
	}
	if private > 0 {
		im.warn("the list has private, loopback or link-local ranges (%d, such as %s); --skip-private leaves them out", private, example)
	}
}

func (im *importer) warn(format string, args ...any) {
	text := escape(im.redact(fmt.Sprintf(format, args...)))
	im.summary.Warnings = append(im.summary.Warnings, text)
	fmt.Fprintln(im.stderr, "warning:", text)
}

func (im *importer) show(resp *ipfv1.ImportRulesResponse) error {
	s := &im.summary
	s.Added, s.Updated, s.Unchanged, s.SkippedExpired = resp.GetAdded(), resp.GetUpdated(), resp.GetUnchanged(), int(resp.GetExpired())
	s.Skipped = s.SkippedInvalid + s.SkippedPrivate + s.SkippedExpired
	s.Notes, s.Stale = append([]string{}, resp.GetNotes()...), resp.GetStale()
	text, err := json.Marshal(s)
	if err != nil {
		return err
	}
	fields := &structpb.Struct{}
	if err := fields.UnmarshalJSON(text); err != nil {
		return err
	}
	defer im.printNotes(s.Notes, s.Stale)
	return im.printBody(fields, im.showCounts)
}

func (im *importer) showCounts() {
	s := &im.summary
	skipped := fmt.Sprintf("%d skipped", s.Skipped)
	if s.Skipped > 0 {
		skipped += fmt.Sprintf(" (%d invalid, %d private, %d expired)", s.SkippedInvalid, s.SkippedPrivate, s.SkippedExpired)
	}
	counts := "Imported: %d added, %d updated, %d unchanged, %d repeated, %s."
	if s.DryRun {
		counts = "Dry run: %d to add, %d to update, %d unchanged, %d repeated, %s. Nothing was changed."
	}
	var rest string
	if s.Unselected > 0 {
		rest += fmt.Sprintf("; %d not selected", s.Unselected)
	}
	if s.LeftOut > 0 {
		rest += fmt.Sprintf("; %d left out", s.LeftOut)
	}
	im.printLine("Read %s (%s)%s.", count(s.Entries, "entry"), s.Format, rest)
	for _, action := range policy.Actions {
		if n := im.byAction[action]; n > 0 && s.DryRun {
			im.printLine("  %s: %s", action, count(n, "rule"))
		}
	}
	im.printLine(counts, s.Added, s.Updated, s.Unchanged, s.Repeated, skipped)
}
