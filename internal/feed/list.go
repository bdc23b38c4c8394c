package feed

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"time"

	"go4.org/netipx"

	"github.com/ipf-cluster/ipf/internal/format/iplist"
	"github.com/ipf-cluster/ipf/internal/fsm"
	"github.com/ipf-cluster/ipf/internal/policy"
	"github.com/ipf-cluster/ipf/internal/util/errs"
	"github.com/ipf-cluster/ipf/internal/util/netaddr"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

const maxListBytes = 256 << 20 // packed or unpacked

// A list is what a feed accepts from its downloads.
type list struct {
	policy.Entries // sorted by finish
	leftOut        int
	broken         int
	expiring       bool // some entries expire, so a 304 would keep them too long
	notes          []string
}

// maxOptionsLen bounds a feed's column and selectors together.
const maxOptionsLen = 4096

// CheckOptions refuses a feed whose format, column or selectors are not valid.
func CheckOptions(f *ipfv1.Feed) error {
	switch size := len(f.GetColumn()) + len(strings.Join(f.GetSelect(), " ")); {
	case size > maxOptionsLen:
		return errs.Invalid.Errorf("the column and the selectors take more than %d bytes", maxOptionsLen)
	case fsm.LoadsTable(f) && (size > 0 || f.GetFormat() != ""):
		return errs.Invalid.Errorf("the feed of a table takes no format, column or selector")
	}
	return options(f).Check()
}

func options(f *ipfv1.Feed) iplist.Options {
	return iplist.Options{
		MaxBytes: maxListBytes, Action: policy.Action(f.GetAction()), Format: f.GetFormat(), Column: f.GetColumn(), Select: f.GetSelect(),
		ForList: f.GetList() != "",
	}
}

// read adds a body's entries, and refuses one that does not look like a whole list.
func (l *list) read(b *body, f *ipfv1.Feed, now time.Time) error {
	action := policy.Action(f.GetAction())
	file, err := iplist.Read(b, options(f))
	switch {
	case b.size == 0 && !f.GetAllowShrink():
		return errors.New("the download is empty")
	case err != nil:
		return err
	case !file.Complete:
		return errors.New(strings.Join(file.Notes, "; "))
	case b.mayBeTruncated():
		return errors.New("the download seems to be cut off: it has no stated length and ends within a line")
	case file.Entries+file.Broken+file.LeftOut == 0 && file.Unselected > 0 && !f.GetAllowShrink():
		return fmt.Errorf("no record matches the selection, among %d", file.Unselected)
	case 100*file.Broken > file.Broken+file.Entries:
		// The line's text is not shown: the URL may be of a page that only nodes can see.
		return fmt.Errorf("%d of %d entries are broken, which is over 1%%; the first is on line %d: %s",
			file.Broken, file.Broken+file.Entries, file.BrokenEntries[0].Line, file.BrokenEntries[0].Cause)
	}

	l.broken, l.leftOut, l.notes = l.broken+file.Broken, l.leftOut+file.LeftOut, append(l.notes, file.Notes...)
	for _, run := range file.Runs {
		expires := !run.Expires.IsZero()
		l.leftOut += len(run.Lists) // another cluster's
		if run.Action != action || (expires && !run.Expires.After(now)) {
			l.leftOut += len(run.Prefixes) + len(run.ASNs)
			note := fmt.Sprintf("the list also has entries to %s, which are left out and make no exceptions", run.Action)
			if run.Action != action && !slices.Contains(l.notes, note) {
				l.notes = append(l.notes, note)
			}
			continue
		}
		l.expiring = l.expiring || expires
		for _, n := range run.ASNs {
			l.Sets = append(l.Sets, policy.Set{ASN: policy.ASN(n)})
		}
		for _, p := range run.Prefixes {
			if action == policy.Deny && unsafeToDeny(p, f) {
				l.leftOut++
			} else {
				l.Prefixes = append(l.Prefixes, p)
			}
		}
	}
	return nil
}

// finish sorts the entries, and refuses or leaves out those that f cannot use.
func (l *list) finish(f *ipfv1.Feed, hasASNTable bool) error {
	if l.Sort(); len(l.Sets) > 0 && !hasASNTable {
		const cause = `autonomous systems need an ASN table; see "ipfctl asn load"`
		if len(l.Prefixes) == 0 {
			return errors.New("the list's " + cause)
		}
		l.leftOut, l.Sets, l.notes = l.leftOut+len(l.Sets), nil, append(l.notes, "some entries are left out: "+cause)
	}
	if action := policy.Action(f.GetAction()); action != policy.Deny {
		return checkNotWholeFamily(l.Prefixes, action)
	}
	return nil
}

// unsafeToDeny reports whether p is very wide or private, and the feed has not opted
// in to that. Denying it could cause an outage.
func unsafeToDeny(p netip.Prefix, f *ipfv1.Feed) bool {
	wide := p.Bits() < netaddr.WideBits(p)
	return (wide && !f.GetKeepWide()) || (iplist.Private(p) && !f.GetKeepPrivate())
}

// families hold every client. All public IPv6 addresses are in 2000::/3.
var families = []struct {
	name   string
	prefix netip.Prefix
}{{"IPv4", netip.MustParsePrefix("0.0.0.0/0")}, {"IPv6", netip.MustParsePrefix("2000::/3")}}

// checkNotWholeFamily refuses prefixes that add up to a whole family.
func checkNotWholeFamily(prefixes []netip.Prefix, action policy.Action) error {
	var builder netipx.IPSetBuilder
	for _, p := range prefixes {
		builder.AddPrefix(p)
	}
	set, err := builder.IPSet()
	if err != nil {
		return err
	}
	for _, family := range families {
		if set.ContainsPrefix(family.prefix) {
			return fmt.Errorf("the list would %s every %s address", action, family.name)
		}
	}
	return nil
}
