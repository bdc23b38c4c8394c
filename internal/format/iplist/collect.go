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

// entryMeta is a [Run] without its entries. Times are in UTC.
type entryMeta struct {
	action           policy.Action
	reason, author   string
	expires, created time.Time
	forever          bool
	source           policy.Source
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

// An item is what one rule is for, and the index of its metadata. It has no pointer,
// so millions of them cost the garbage collector nothing.
type item struct {
	hi, lo uint64 // an address; or in lo an ASN, or an index of collector.lists
	meta   uint32
	bits   uint8
	kind   uint8 // the bits in an address, kindASN or kindList
}

const kindASN, kindList = 0, 1

func compareItems(a, b item) int {
	switch {
	case a.kind != b.kind:
		return int(a.kind) - int(b.kind)
	case a.hi != b.hi:
		return cmp.Compare(a.hi, b.hi)
	case a.lo != b.lo:
		return cmp.Compare(a.lo, b.lo)
	}
	return int(a.bits) - int(b.bits)
}

// A claim is a reading that stands only if no part of the file refutes it: that the
// second word of a line is an action, say. If it falls, its entries are broken.
type claim struct {
	refuted bool
	leading bool // it is about a word before the entry, as in a directive
	items   []item
	actions map[policy.Action]int // how many entries state each
	lines   []BrokenEntry
}

// A collector gathers valid and broken entries into a List.
type collector struct {
	list   List
	action policy.Action // for entries that name none
	n      int           // the number of the line being read
	line   string        // its text, for a broken entry
	items  []item
	size   int // of items and the claims' items
	claims []*claim
	lists  []string
	metas  []entryMeta
	index  map[entryMeta]uint32
	last   uint32 // the index of the latest entry's metadata

	promised      int   // how many entries the file says that it has
	promisedHosts bool  // it is a count of addresses
	err           error // about the whole file; it ends the reading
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
	if len(c.metas) == 0 || c.metas[c.last] != t {
		var known bool
		if c.last, known = c.index[t]; !known {
			t.reason, t.author = strings.Clone(t.reason), strings.Clone(t.author) // not the whole line
			c.last, c.index[t] = uint32(len(c.metas)), uint32(len(c.metas))
			c.metas = append(c.metas, t)
		}
	}
	switch {
	case e.prefix.IsValid():
		c.addPrefix(e.prefix)
	case e.asn != 0:
		c.addItem(item{lo: uint64(e.asn), kind: kindASN})
	case e.list != "":
		if c.lists = append(c.lists, e.list); len(c.lists) > MaxListRules {
			c.fail("the file has more than the limit of %d rules for named lists", MaxListRules)
		}
		c.addItem(item{lo: uint64(slices.Index(c.lists, e.list)), kind: kindList})
	}
	for _, p := range e.parts {
		c.addPrefix(p)
	}
}

func (c *collector) addPrefix(p netip.Prefix) {
	b := p.Addr().As16()
	c.addItem(item{hi: binary.BigEndian.Uint64(b[:8]), lo: binary.BigEndian.Uint64(b[8:]), bits: uint8(p.Bits()), kind: uint8(p.Addr().BitLen())})
}

func (c *collector) addItem(it item) {
	if c.size++; c.size > MaxPrefixes {
		c.fail("the list has more than the limit of %d prefixes", MaxPrefixes)
		return
	}
	if len(c.items) == cap(c.items) {
		c.items = slices.Grow(c.items, min(len(c.items), MaxPrefixes-len(c.items))) // append would copy more often
	}
	it.meta = c.last
	c.items = append(c.items, it)
}

// addIf takes an entry that rests on a claim, if cl is not nil. If that falls, cause is why.
func (c *collector) addIf(cl *claim, cause error, e entry, t entryMeta) {
	before := len(c.items)
	if c.add(e, t); cl == nil {
		return
	}
	if cl.actions == nil {
		cl.actions, c.claims = map[policy.Action]int{}, append(c.claims, cl)
	}
	cl.actions[t.action]++
	cl.items, c.items, cl.lines = append(cl.items, c.items[before:]...), c.items[:before], c.withLine(cl.lines, cause)
}

// take adds the address, prefix or range in text, or counts the line as broken.
func (c *collector) take(text string, t entryMeta, err error) {
	if e, bad := parseEntry(unquote(text)); err != nil || bad != nil {
		c.addBroken(cmp.Or(err, bad))
	} else {
		c.add(e, t)
	}
}

// addBroken counts the current line as a broken entry.
func (c *collector) addBroken(cause error) {
	c.list.Broken++
	c.list.BrokenEntries = c.withLine(c.list.BrokenEntries, cause)
}

func (c *collector) withLine(lines []BrokenEntry, cause error) []BrokenEntry {
	if len(lines) == MaxBrokenEntries {
		return lines
	}
	return append(lines, BrokenEntry{c.n, fmt.Sprintf("%.120s", c.line), cause.Error()})
}

// leaveOut counts entries that make no rule. kind says which, in the plural.
func (c *collector) leaveOut(n int, kind string) {
	if c.list.LeftOut += n; n > 0 {
		c.note("%s are left out", kind)
	}
}

// note adds a note, once.
func (c *collector) note(format string, args ...any) {
	if text := fmt.Sprintf(format, args...); len(c.list.Notes) < MaxNotes && !slices.Contains(c.list.Notes, text) {
		c.list.Notes = append(c.list.Notes, text)
	}
}

// cutOff records a sign that the text is not whole.
func (c *collector) cutOff(sign string) {
	c.list.Complete = false
	c.note("the list seems to be cut off: %s", sign)
}

// fail refuses the whole file. The first cause is kept.
func (c *collector) fail(format string, args ...any) {
	if c.err == nil {
		c.err = fmt.Errorf(format, args...)
	}
}

// settle takes the entries of a claim that stands, and counts those of one that fell as broken.
func (c *collector) settle(cl *claim) {
	if !cl.refuted {
		c.items = append(c.items, cl.items...)
		return
	}
	for action, n := range cl.actions {
		if c.list.Entries, c.list.Broken = c.list.Entries-n, c.list.Broken+n; action != "" {
			c.list.Stated[action] -= n
		}
	}
	lines := append(c.list.BrokenEntries, cl.lines...)
	slices.SortStableFunc(lines, func(a, b BrokenEntry) int { return a.Line - b.Line })
	c.list.BrokenEntries = lines[:min(len(lines), MaxBrokenEntries)]
}

// hasOneTarget reports whether all entries are for the same prefix.
func (c *collector) hasOneTarget() bool {
	groups := [][]item{c.items}
	for _, cl := range c.claims {
		groups = append(groups, cl.items)
	}
	var first *item
	for _, items := range groups {
		for i := range items {
			if first = cmp.Or(first, &items[i]); compareItems(*first, items[i]) != 0 {
				return false
			}
		}
	}
	return true
}

// finish sorts the items into runs.
func (c *collector) finish() (*List, error) {
	if c.err != nil {
		return nil, c.err
	}
	alone := c.hasOneTarget()
	for _, cl := range c.claims {
		// With no other client's line to refute it, "trusted" may be what this one typed.
		cl.refuted = cl.refuted || alone && !cl.leading && cl.actions[policy.Allow]+cl.actions[policy.Trust] > 0
		c.settle(cl)
	}
	// A count of addresses is no count of lines, unless each line is one address.
	found := c.list.Entries + c.list.Broken + c.list.Unselected + c.list.LeftOut
	if found < c.promised && (!c.promisedHosts || !slices.ContainsFunc(c.items, func(it item) bool { return it.bits != it.kind })) {
		c.cutOff(fmt.Sprintf("it says that it has %d entries, and has %d", c.promised, found))
	}
	compareRules := func(a, b item) int {
		if order := compareItems(a, b); order != 0 {
			return order
		}
		return cmp.Or(cmp.Compare(c.metas[a.meta].action, c.metas[b.meta].action), cmp.Compare(c.metas[a.meta].source, c.metas[b.meta].source))
	}
	slices.SortFunc(c.items, func(a, b item) int {
		if order := compareItems(a, b); order != 0 || a.meta == b.meta {
			return order
		}
		return cmp.Or(compareRules(a, b), cmp.Compare(c.metas[b.meta].end(), c.metas[a.meta].end()), cmp.Compare(a.meta, b.meta))
	})
	items := slices.CompactFunc(c.items, func(a, b item) bool { return compareRules(a, b) == 0 })
	list := c.list // a copy lets go of the collector
	list.Repeated, list.Runs = len(c.items)-len(items), c.runs(items)
	return &list, nil
}

func (c *collector) runs(items []item) []Run {
	sizes := make([]int, len(c.metas))
	for _, it := range items {
		sizes[it.meta]++
	}
	runs := make([]Run, len(c.metas))
	for i, t := range c.metas {
		runs[i] = Run{t.action, t.reason, t.expires, t.forever, t.source, t.author, t.created, make([]netip.Prefix, 0, sizes[i]), nil, nil}
	}
	for _, it := range items {
		switch run := &runs[it.meta]; it.kind {
		case kindASN:
			run.ASNs = append(run.ASNs, uint32(it.lo))
		case kindList:
			i, _ := slices.BinarySearch(run.Lists, c.lists[it.lo])
			run.Lists = slices.Insert(run.Lists, i, c.lists[it.lo])
		default:
			var b [16]byte
			binary.BigEndian.PutUint64(b[:8], it.hi)
			binary.BigEndian.PutUint64(b[8:], it.lo)
			run.Prefixes = append(run.Prefixes, netip.PrefixFrom(netip.AddrFrom16(b).Unmap(), int(it.bits)))
		}
	}
	return slices.DeleteFunc(runs, func(r Run) bool { return len(r.Prefixes)+len(r.ASNs)+len(r.Lists) == 0 })
}
