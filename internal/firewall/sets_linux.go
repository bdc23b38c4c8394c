package firewall

import (
	"fmt"
	"slices"
	"time"

	"github.com/google/nftables"
	"github.com/google/nftables/binaryutil"
)

// A change to a set of ranges takes time in proportion to the set: 10 ms for 64,000, and
// 50 ms for 256,000. So they are spread over several, and new ones go to a small one.
const (
	builtSetSize = 1 << 16
	liveSetSize  = 1 << 14
)

const (
	// perMessage keeps a message under 64 KiB. The library silently loses what is beyond that.
	perMessage = 500
	// maxTimeout is below what any kernel takes. A longer ban ends only by an update.
	maxTimeout = 365 * 24 * time.Hour
)

// A kind of element has sets of its own. Single addresses go in a hash, whose size costs no
// time. Timed ones are apart, since the kernel walks such a set every second.
type kind struct{ ipv6, ranges, timed bool }

func kindOf(r Range, now time.Time) kind {
	return kind{ipv6: r.From().Is6(), ranges: r.From() != r.To(), timed: r.Expires != 0 && time.UnixMilli(r.Expires).Sub(now) < maxTimeout}
}

type set struct {
	*nftables.Set
	kind kind
	len  int
}

// newSet names a set as in v4_timed_ranges_7.
func newSet(table *nftables.Table, k kind, number int) *set {
	s := &nftables.Set{Table: table, KeyType: nftables.TypeIPAddr, KeyByteOrder: binaryutil.BigEndian, Interval: k.ranges, HasTimeout: k.timed}
	family, timed, holds := "v4", "", "addresses"
	if k.ipv6 {
		family, s.KeyType = "v6", nftables.TypeIP6Addr
	}
	if k.timed {
		timed = "_timed"
	}
	if k.ranges {
		holds = "ranges"
	}
	s.Name = fmt.Sprintf("%s%s_%s_%d", family, timed, holds, number)
	return &set{Set: s, kind: k}
}

func (k *kernel) addElements(s *set, elements []*element, now time.Time) error {
	return s.send(k.conn.SetAddElements, elements, func(e *element) time.Duration {
		return max(time.UnixMilli(e.Expires).Sub(now), time.Millisecond) // 0 would mean for ever
	})
}

func (k *kernel) deleteElements(s *set, elements []*element) error {
	// To delete an element that has just expired is an error, and to add one twice is not.
	if s.kind.timed {
		if err := s.send(k.conn.SetAddElements, elements, func(*element) time.Duration { return time.Minute }); err != nil {
			return err
		}
	}
	return s.send(k.conn.SetDeleteElements, elements, func(*element) time.Duration { return 0 })
}

func (s *set) send(call func(*nftables.Set, []nftables.SetElement) error, elements []*element, timeout func(*element) time.Duration) error {
	for part := range slices.Chunk(elements, perMessage) {
		keys := make([]nftables.SetElement, 0, 2*len(part))
		for _, e := range part {
			keys = append(keys, nftables.SetElement{Key: e.From().AsSlice(), Timeout: timeout(e)})
			// A range that reaches the family's last address has no end.
			if end := e.To().Next(); s.kind.ranges && end.IsValid() {
				keys = append(keys, nftables.SetElement{Key: end.AsSlice(), IntervalEnd: true})
			}
		}
		if err := call(s.Set, keys); err != nil {
			return err
		}
	}
	return nil
}
