package cli

import (
	"encoding/json"
	"fmt"

	"google.golang.org/protobuf/types/known/structpb"

	"github.com/ipf-cluster/ipf/internal/importer"
	"github.com/ipf-cluster/ipf/internal/policy"
)

func (im *importRun) show(s importer.Summary, rules map[policy.Action]int) error {
	text, err := json.Marshal(s)
	if err != nil {
		return err
	}
	fields := &structpb.Struct{}
	if err := fields.UnmarshalJSON(text); err != nil {
		return err
	}
	defer im.printNotes(s.Notes, s.Stale)
	return im.printBody(fields, func() { im.showCounts(s, rules) })
}

func (im *importRun) showCounts(s importer.Summary, rules map[policy.Action]int) {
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
		if n := rules[action]; n > 0 && s.DryRun {
			im.printLine("  %s: %s", action, count(n, "rule"))
		}
	}
	im.printLine(counts, s.Added, s.Updated, s.Unchanged, s.Repeated, skipped)
}
