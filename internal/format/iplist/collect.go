package iplist

import (
	"cmp"
	"encoding/binary"
	"fmt"
	"math"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/ipf-cluster/ipf/internal/policy"
)

// entryMeta is a [Run] without its prefixes. Times are in UTC.
type entryMeta struct {
	action  policy.Action
	reason  string
	expires time.Time
	forever bool
	source  policy.Source
	author  string
	created time.Time
}

// end orders metadata by how long they last.
func (t *entryMeta) end() int64 {
	switch {
	case t.forever:
		return math.MaxInt64
	case t.expires.IsZero():
		return math.MaxInt64 - 1
	}
	return t.expires.UnixMicro()
}

// An item is a prefix and the index of its metadata. It has no pointer, so
// millions of them cost the garbage collector nothing.
type item struct {
	hi, lo uint64
	meta   uint32
	bits   uint8
	family uint8 // 4 or 6
}

func (it item) prefix() netip.Prefix {
	var b [16]byte
	binary.BigEndian.PutUint64(b[:8], it.hi)
	binary.BigEndian.PutUint64(b[8:], it.lo)
	return netip.PrefixFrom(netip.AddrFrom16(b).Unmap(), int(it.bits))
}

func comparePrefixes(a, b item) int {
	switch {
	case a.family != b.family:
		return int(a.family) - int(b.family)
	case a.hi != b.hi:
		return cmp.Compare(a.hi, b.hi)
	case a.lo != b.lo:
		return cmp.Compare(a.lo, b.lo)
	}
	return int(a.bits) - int(b.bits)
}

// A collector gathers valid and broken entries into a List.
type collector struct {
	list   List
	action policy.Action // for entries that name none
	items  []item
	metas  []entryMeta
	index  map[entryMeta]uint32
	last   uint32 // the index of the latest entry's metadata
	// promised is how many entries the file says that it has.
	promised      int
	promisedHosts bool      // it is a count of addresses
	open          int       // blocks that have yet to be closed
	doubted       int       // comments that may be rows
	now           time.Time // when lifetimes start
	// err is about the whole file, and ends the reading.
	err error
}

func newCollector(action policy.Action) *collector {
	return &collector{
		list:   List{Stated: map[policy.Action]int{}, Complete: true},
		action: action,
		now:    time.Now().UTC().Truncate(time.Second),
		index:  map[entryMeta]uint32{},
	}
}

// add takes one entry.
func (c *collector) add(e entry, t entryMeta) {
	c.list.Entries++
	if e.masked {
		c.list.Masked++
	}
	if t.action == "" {
		t.action = c.action
	} else {
		c.list.Stated[t.action]++
	}
	c.use(t)
	if e.prefix.IsValid() {
		c.addPrefix(e.prefix)
		return
	}
	for _, p := range e.span.Prefixes() {
		c.addPrefix(p)
	}
}

// use makes t the metadata of the next prefixes.
func (c *collector) use(t entryMeta) {
	if len(c.metas) > 0 && c.metas[c.last] == t {
		return
	}
	i, ok := c.index[t]
	if !ok {
		i = uint32(len(c.metas))
		t.reason, t.author = strings.Clone(t.reason), strings.Clone(t.author) // not the whole line
		c.metas = append(c.metas, t)
		c.index[t] = i
	}
	c.last = i
}

var errTooMany = fmt.Errorf("the list has more than the limit of %d prefixes", MaxPrefixes)

func (c *collector) addPrefix(p netip.Prefix) {
	if len(c.items) == MaxPrefixes {
		c.err = errTooMany
		return
	}
	if len(c.items) == cap(c.items) {
		c.items = slices.Grow(c.items, min(len(c.items), MaxPrefixes-len(c.items))) // append would copy more often
	}
	b := p.Addr().As16()
	it := item{binary.BigEndian.Uint64(b[:8]), binary.BigEndian.Uint64(b[8:]), c.last, uint8(p.Bits()), 6}
	if p.Addr().Is4() {
		it.family = 4
	}
	c.items = append(c.items, it)
}

// addBroken counts a broken entry.
func (c *collector) addBroken(line int, text string, cause error) {
	c.list.Broken++
	if len(c.list.BrokenEntries) < MaxBrokenEntries {
		c.list.BrokenEntries = append(c.list.BrokenEntries, BrokenEntry{line, fmt.Sprintf("%.120s", text), cause.Error()})
	}
}

// note adds a note, once.
func (c *collector) note(format string, args ...any) {
	if len(c.list.Notes) >= MaxBrokenEntries {
		return
	}
	if text := fmt.Sprintf(format, args...); !slices.Contains(c.list.Notes, text) {
		c.list.Notes = append(c.list.Notes, text)
	}
}

// cutOff records a sign that the text is not whole.
func (c *collector) cutOff(sign string) {
	c.list.Complete = false
	c.note("the list seems to be cut off: %s", sign)
}

// finish sorts the prefixes into runs.
func (c *collector) finish() (*List, error) {
	if c.err != nil {
		return nil, c.err
	}
	list := &c.list
	if found := list.Entries + list.Broken; found < c.promised && !(c.promisedHosts && slices.ContainsFunc(c.items, func(it item) bool { return !it.prefix().IsSingleIP() })) {
		c.cutOff(fmt.Sprintf("it says that it has %d entries, and has %d", c.promised, found))
	}
	slices.SortFunc(c.items, func(a, b item) int {
		if order := comparePrefixes(a, b); order != 0 || a.meta == b.meta {
			return order
		}
		s, t := &c.metas[a.meta], &c.metas[b.meta]
		return cmp.Or(compareIdentities(s, t), cmp.Compare(t.end(), s.end()), cmp.Compare(a.meta, b.meta))
	})
	items := slices.CompactFunc(c.items, func(a, b item) bool {
		return comparePrefixes(a, b) == 0 && compareIdentities(&c.metas[a.meta], &c.metas[b.meta]) == 0
	})
	list.Repeated = len(c.items) - len(items)

	sizes := make([]int, len(c.metas))
	for _, it := range items {
		sizes[it.meta]++
	}
	runs := make([]Run, len(c.metas))
	for i, t := range c.metas {
		runs[i] = Run{t.action, t.reason, t.expires, t.forever, t.source, t.author, t.created, make([]netip.Prefix, 0, sizes[i]), nil, nil}
	}
	for _, it := range items {
		runs[it.meta].Prefixes = append(runs[it.meta].Prefixes, it.prefix())
	}
	result := *list // a copy lets go of the collector
	result.Runs = slices.DeleteFunc(runs, func(r Run) bool { return len(r.Prefixes) == 0 })
	return &result, nil
}

// compareIdentities compares the fields that, with a prefix, identify a rule.
func compareIdentities(s, t *entryMeta) int {
	return cmp.Or(cmp.Compare(s.action, t.action), cmp.Compare(s.source, t.source))
}
