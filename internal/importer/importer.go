// Package importer turns a list of addresses, or a database of countries or autonomous
// systems, into the messages that load it. ipfctl and the REST API share it, so both
// refuse the same lists and give the same warnings.
package importer

import (
	"cmp"
	"fmt"
	"io"

	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/ipf-cluster/ipf/internal/format/iplist"
	"github.com/ipf-cluster/ipf/internal/policy"
	"github.com/ipf-cluster/ipf/internal/util/errs"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

// Options say how to read a list, and what to make of its entries. Messages call them by
// the names of ipfctl's flags.
type Options struct {
	iplist.Options // an empty Action means deny

	Name  string       // of the file, for messages and the record of the change
	Scope *ipfv1.Scope // nil if none was given, which means global

	// For entries that have none of their own.
	Reason, TTL string
	ExpiresAt   *timestamppb.Timestamp

	DryRun, SkipInvalid, SkipPrivate bool
}

// An Import is a list that has been read.
type Import struct {
	options Options
	list    *iplist.List

	warnings       []string
	skippedPrivate int
}

// Read reads a list to its end. [Import.Review] comes next.
func Read(in io.Reader, o Options) (*Import, error) {
	reading := o.Options
	reading.Action = o.action()
	list, err := iplist.Read(in, reading)
	if err != nil {
		return nil, errs.Invalid.Errorf("%s: %v", o.Name, err)
	}
	return &Import{options: o, list: list}, nil
}

func (o Options) action() policy.Action { return cmp.Or(o.Action, policy.Deny) }

// Broken describes the entries that could not be read.
func (im *Import) Broken() (lines []string) {
	for _, entry := range im.list.BrokenEntries {
		lines = append(lines, entry.Error())
	}
	if more := im.list.Broken - len(lines); more > 0 {
		lines = append(lines, fmt.Sprintf("and %d more", more))
	}
	return lines
}

// Rules counts the rules that the list makes, by action.
func (im *Import) Rules() map[policy.Action]int {
	rules := map[policy.Action]int{}
	for _, run := range im.list.Runs {
		rules[run.Action] += len(run.Prefixes) + len(run.ASNs) + len(run.Lists)
	}
	return rules
}

// A Summary is the outcome of an import. Entries, SkippedInvalid, Unselected and
// LeftOut count entries, and the other numbers prefixes, of which a range may have several.
type Summary struct {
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

// Summary joins what was found in the list with the cluster's answer.
func (im *Import) Summary(resp *ipfv1.ImportRulesResponse) Summary {
	list, expired := im.list, int(resp.GetExpired())
	return Summary{
		Format: list.Format, Entries: list.Entries, Repeated: list.Repeated, Unselected: list.Unselected, LeftOut: list.LeftOut,
		Added: resp.GetAdded(), Updated: resp.GetUpdated(), Unchanged: resp.GetUnchanged(),
		Skipped:        list.Broken + im.skippedPrivate + expired,
		SkippedInvalid: list.Broken, SkippedPrivate: im.skippedPrivate, SkippedExpired: expired,
		DryRun: im.options.DryRun, Stale: resp.GetStale(),
		Warnings: append([]string{}, im.warnings...), Notes: append([]string{}, resp.GetNotes()...),
	}
}
