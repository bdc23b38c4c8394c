// Package iplist reads lists of addresses as they are published or saved, and detects
// their format.
//
// Each format has a reader of its own. An action comes only from a column, key or
// directive that is known to be one. Whatever else may change an entry's meaning makes
// a note, a broken entry or an error, and leaving out the broken entries never changes
// what the others mean.
package iplist

import (
	"fmt"
	"io"
	"net/netip"
	"slices"
	"time"

	"github.com/ipf-cluster/ipf/internal/policy"
)

// Limits on a list.
const (
	DefaultMaxBytes  = 1 << 30  // unpacked
	MaxLineLen       = 64 << 10 // bytes in a line, a CSV record or a JSON string
	MaxLongLineLen   = 16 << 20 // bytes in a line of fail2ban's, or in lines that backslashes join
	MaxDepth         = 64       // of nested blocks, objects and arrays
	MaxPrefixes      = policy.MaxRules
	MaxBrokenEntries = 20 // that are kept; all are counted
	MaxNotes         = 20
	MaxJSONTokens    = 40_000_000 // keys and values in an outermost object
	MaxNames         = 65536      // of sets or geo blocks
	MaxListRules     = 10_000     // rules for named lists, in an export
)

// A List is what a file holds.
type List struct {
	// Format is one of [Formats].
	Format string
	// Scope is where the rules come from, if the file is ipf's own export.
	Scope string
	// Runs have no prefix twice under one action and source. Of repeats, the
	// one that lasts longest is kept, or else the first.
	Runs []Run
	// Entries counts the valid entries, with their repeats. A range is one.
	Entries int
	// Stated counts the entries that name their own action.
	Stated map[policy.Action]int
	// Repeated counts the prefixes that were left out as repeats.
	Repeated int
	// Masked counts the entries whose host bits were cleared.
	Masked int
	// Unselected counts the records that Options.Select left out.
	Unselected int
	// LeftOut counts the entries that were understood and make no rule, such as
	// lifted bans. A note names each kind.
	LeftOut int
	// Broken counts the entries that could not be read. BrokenEntries has the first.
	Broken        int
	BrokenEntries []BrokenEntry
	// Notes tell of what the file says and the runs do not, such as "deny all".
	// They quote no more of it than the name of a key, directive or column.
	Notes []string
	// Complete is false if there are signs that the text was cut off. A note names them.
	Complete bool
}

// A Run is entries that differ only in whom they are for.
type Run struct {
	Action  policy.Action // Options.Action if the file does not say
	Reason  string
	Expires time.Time
	Forever bool // the file says that they never expire

	// Only ipf's own exports have these.
	Source  policy.Source
	Author  string
	Created time.Time

	Prefixes []netip.Prefix // sorted
	ASNs     []uint32       // autonomous systems, sorted
	Lists    []string       // names without the @, sorted; only ipf's own exports have them
}

// A BrokenEntry is an entry that could not be read.
type BrokenEntry struct {
	Line  int
	Text  string // cut short if it is long
	Cause string
}

func (f BrokenEntry) Error() string {
	return fmt.Sprintf("line %d: %q: %s", f.Line, f.Text, f.Cause)
}

// Read reads a list to its end. An error is about the whole file; broken
// entries are only counted.
func Read(in io.Reader, o Options) (*List, error) {
	if err := o.Check(); err != nil {
		return nil, err
	}
	r := newReader(o)
	if err := r.open(in); err != nil {
		return nil, err
	}
	r.read()
	r.checkOptions()
	return r.finish()
}

// PrivateRanges are those that [Private] knows. They must not be changed.
var PrivateRanges = []netip.Prefix{
	netip.MustParsePrefix("0.0.0.0/8"),
	netip.MustParsePrefix("10.0.0.0/8"),
	netip.MustParsePrefix("100.64.0.0/10"),
	netip.MustParsePrefix("127.0.0.0/8"),
	netip.MustParsePrefix("169.254.0.0/16"),
	netip.MustParsePrefix("172.16.0.0/12"),
	netip.MustParsePrefix("192.168.0.0/16"),
	netip.MustParsePrefix("::/127"),
	netip.MustParsePrefix("fc00::/7"),
	netip.MustParsePrefix("fe80::/10"),
}

// Private reports whether p overlaps a private, loopback, link-local,
// carrier-grade NAT or unspecified range.
func Private(p netip.Prefix) bool {
	return slices.ContainsFunc(PrivateRanges, p.Overlaps)
}
