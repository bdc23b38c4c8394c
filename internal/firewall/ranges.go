package firewall

import (
	"net/netip"
	"slices"
	"time"

	"github.com/tidwall/btree"
	"go4.org/netipx"

	"github.com/ipf-cluster/ipf/internal/util/errs"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

// A Range is addresses that are dropped until one time.
type Range struct {
	netipx.IPRange
	Expires int64 // in milliseconds of Unix time, on the cluster's clock; 0 for never
}

// An Update says what is dropped within some prefixes.
type Update struct {
	Prefixes []netip.Prefix // in order, and disjoint
	Ranges   []Range        // in order, each within one of the prefixes
	// Last is its last response, without the ranges, and Received is when that came.
	Last     *ipfv1.FollowDroppedResponse
	Received time.Time
}

// Add takes the update's next response, and reports whether that completes it.
func (u *Update) Add(resp *ipfv1.FollowDroppedResponse) (complete bool, _ error) {
	for _, text := range resp.GetPrefixes() {
		p, err := netip.ParsePrefix(text)
		if err != nil {
			return false, err
		}
		u.Prefixes = append(u.Prefixes, p)
	}
	for _, in := range resp.GetRanges() {
		first, _ := netip.AddrFromSlice(in.GetFirst())
		last, _ := netip.AddrFromSlice(in.GetLast())
		r := Range{netipx.IPRangeFrom(first, last), in.GetExpiresMs()}
		if !r.IsValid() {
			return false, errs.BadValue("range from the node", r.String(), "want two addresses of one family, in order")
		}
		u.Ranges = append(u.Ranges, r)
	}
	resp.Ranges = nil
	u.Last, u.Received = resp, time.Now()
	return resp.GetComplete(), nil
}

// Join appends r to ranges in order, as part of the last if it continues that.
func Join(ranges []Range, r Range) []Range {
	if n := len(ranges) - 1; n >= 0 && ranges[n].Expires == r.Expires && ranges[n].To().Next() == r.From() {
		ranges[n].IPRange = netipx.IPRangeFrom(ranges[n].From(), r.To())
		return ranges
	}
	return append(ranges, r)
}

// An element is a range, and where the kernel holds it.
type element struct {
	Range
	set *set // nil until then
}

// elements are all that is to be dropped, as the fewest ranges.
type elements struct{ *btree.BTreeG[*element] }

func newElements() elements {
	return elements{btree.NewBTreeGOptions(func(a, b *element) bool { return a.From().Less(b.From()) }, btree.Options{NoLocks: true})}
}

// apply returns the elements that an update has removed and added.
func (all elements) apply(u *Update) (removed, added []*element) {
	ranges := u.Ranges
	for _, p := range u.Prefixes {
		n := 0
		for n < len(ranges) && p.Contains(ranges[n].From()) {
			n++
		}
		gone, came := all.replace(netipx.RangeOfPrefix(p), ranges[:n])
		removed, added, ranges = append(removed, gone...), append(added, came...), ranges[n:]
	}
	// An element that was added for one prefix may have been joined with the next one's.
	return slices.DeleteFunc(removed, func(e *element) bool { return e.set == nil }),
		slices.DeleteFunc(added, func(e *element) bool { now, _ := all.Get(e); return now != e })
}

// replace makes ranges all that lies in a region.
func (all elements) replace(region netipx.IPRange, ranges []Range) (removed, added []*element) {
	old := all.touching(region)
	want := make([]Range, 0, len(ranges)+2)
	if len(old) > 0 && old[0].From().Less(region.From()) {
		want = append(want, Range{netipx.IPRangeFrom(old[0].From(), region.From().Prev()), old[0].Expires})
	}
	for _, r := range ranges {
		want = Join(want, r)
	}
	if n := len(old) - 1; n >= 0 && region.To().Less(old[n].To()) {
		want = Join(want, Range{netipx.IPRangeFrom(region.To().Next(), old[n].To()), old[n].Expires})
	}

	for _, r := range want {
		for len(old) > 0 && old[0].From().Less(r.From()) {
			removed, old = append(removed, old[0]), old[1:]
		}
		if len(old) > 0 && old[0].Range == r {
			old = old[1:]
		} else {
			added = append(added, &element{Range: r})
		}
	}
	removed = append(removed, old...)
	for _, e := range removed {
		all.Delete(e)
	}
	for _, e := range added {
		all.Load(e)
	}
	return removed, added
}

// touching returns the elements that overlap a region or lie next to it, in order.
func (all elements) touching(region netipx.IPRange) (found []*element) {
	start := &element{Range: Range{IPRange: region}}
	all.Descend(start, func(e *element) bool {
		if e.From().Less(region.From()) && (!e.To().Less(region.From()) || e.To().Next() == region.From()) {
			found = append(found, e)
		}
		return e.From() == region.From()
	})
	all.Ascend(start, func(e *element) bool {
		touches := !region.To().Less(e.From()) || region.To().Next() == e.From()
		if touches {
			found = append(found, e)
		}
		return touches
	})
	return found
}
