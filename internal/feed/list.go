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
	"github.com/ipf-cluster/ipf/internal/policy"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

const (
	maxListBytes = 256 << 20 // packed or unpacked

	// The shortest prefixes that a deny feed takes, unless it keeps wide ones.
	minIPv4Bits = 8
	minIPv6Bits = 16
)

// A list is the prefixes that a feed accepts from a download.
type list struct {
	prefixes []netip.Prefix // sorted, each once
	leftOut  int
	broken   int
	expiring bool // some entries expire, so a 304 would keep them too long
}

// readList reads a body, and refuses one that does not look like a whole list.
func readList(b *body, f *ipfv1.Feed, now time.Time) (*list, error) {
	action := policy.Action(f.GetAction())
	file, err := iplist.Read(b, iplist.Options{MaxBytes: maxListBytes, Action: action})
	switch {
	case b.size == 0 && !f.GetAllowShrink():
		return nil, errors.New("the download is empty")
	case err != nil:
		return nil, err
	case !file.Complete:
		return nil, errors.New(strings.Join(file.Notes, "; "))
	case b.mayBeTruncated():
		return nil, errors.New("the download seems to be cut off: it has no stated length and ends within a line")
	case 100*file.Broken > file.Broken+file.Entries:
		// The line's text is not shown: the URL may be of a page that only nodes can see.
		return nil, fmt.Errorf("%d of %d entries are broken, which is over 1%%; the first is on line %d: %s",
			file.Broken, file.Broken+file.Entries, file.BrokenEntries[0].Line, file.BrokenEntries[0].Cause)
	}

	l := &list{broken: file.Broken}
	for _, run := range file.Runs {
		expires := !run.Expires.IsZero()
		if run.Action != action || (expires && !run.Expires.After(now)) {
			l.leftOut += len(run.Prefixes)
			continue
		}
		l.expiring = l.expiring || expires
		for _, p := range run.Prefixes {
			if action == policy.Deny && unsafeToDeny(p, f) {
				l.leftOut++
			} else {
				l.prefixes = append(l.prefixes, p)
			}
		}
	}
	slices.SortFunc(l.prefixes, netip.Prefix.Compare)
	l.prefixes = slices.Compact(l.prefixes)
	if action != policy.Deny {
		return l, checkNotWholeFamily(l.prefixes, action)
	}
	return l, nil
}

// unsafeToDeny reports whether p is very wide or private, and the feed has not opted
// in to that. Denying it could cause an outage.
func unsafeToDeny(p netip.Prefix, f *ipfv1.Feed) bool {
	wide := p.Bits() < minIPv4Bits || (p.Addr().Is6() && p.Bits() < minIPv6Bits)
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
