package trie

import (
	"iter"
	"net/netip"
	"slices"
)

// A Table is an immutable map from prefixes to values. It is one word, to be
// passed by value, and safe for concurrent use. The zero value is empty.
type Table[V comparable] struct {
	c *contents[V] // nil if empty
}

// Len returns the number of prefixes in t.
func (t Table[V]) Len() int {
	if t.c == nil {
		return 0
	}
	return t.c.size
}

// Get returns the value stored for exactly p.
func (t Table[V]) Get(p netip.Prefix) (v V, ok bool) {
	q, ok := prefixOf(p)
	if !ok || t.c == nil {
		return v, false
	}
	return t.c.get(q)
}

// Covering yields the prefixes in t that contain p, including p itself,
// longest first. For an address, pass its /32 or /128. Ranging directly over
// the result does not allocate.
func (t Table[V]) Covering(p netip.Prefix) iter.Seq2[netip.Prefix, V] {
	return func(yield func(netip.Prefix, V) bool) {
		if q, ok := prefixOf(p); ok && t.c != nil {
			t.c.covering(q, func(p prefix, v V) bool { return yield(p.export(), v) })
		}
	}
}

// Within yields the prefixes in t that lie inside p, including p itself, in
// the order of [Table.All].
func (t Table[V]) Within(p netip.Prefix) iter.Seq2[netip.Prefix, V] {
	return func(yield func(netip.Prefix, V) bool) {
		if q, ok := prefixOf(p); ok && t.c != nil {
			t.c.within(q, func(p prefix, v V) bool { return yield(p.export(), v) })
		}
	}
}

// Overlapping yields the prefixes in t that contain p or lie inside it, in the order of [Table.All].
func (t Table[V]) Overlapping(p netip.Prefix) iter.Seq2[netip.Prefix, V] {
	return func(yield func(netip.Prefix, V) bool) {
		q, ok := prefixOf(p)
		if !ok || t.c == nil {
			return
		}
		var wider []leaf[V]
		t.c.covering(q, func(p prefix, v V) bool {
			wider = append(wider, leaf[V]{p, v})
			return true
		})
		for _, l := range slices.Backward(wider) {
			if l.prefix != q && !yield(l.prefix.export(), l.value) {
				return
			}
		}
		t.Within(p)(yield)
	}
}

// All yields every prefix in t: IPv4 before IPv6, then by address, then
// shorter first.
func (t Table[V]) All() iter.Seq2[netip.Prefix, V] {
	return func(yield func(netip.Prefix, V) bool) {
		if t.c != nil {
			t.c.all(func(p prefix, v V) bool { return yield(p.export(), v) })
		}
	}
}

// Diff returns the prefixes to add to t, and to remove from it, so that it holds
// exactly want. Both are in order, as want must be.
func (t Table[V]) Diff(want []netip.Prefix) (add, remove []netip.Prefix) {
	for _, p := range want {
		if _, ok := t.Get(p); !ok {
			add = append(add, p)
		}
	}
	for p := range t.All() {
		if _, ok := slices.BinarySearchFunc(want, p, netip.Prefix.Compare); !ok {
			remove = append(remove, p)
		}
	}
	return add, remove
}

// contents are the prefixes of a table or an editor: all in list if there are
// at most maxList, otherwise all under roots.
type contents[V comparable] struct {
	roots [2]*node[V] // by family; at depth 0, or nil rather than empty
	list  list[V]
	size  int
}

func (c *contents[V]) get(p prefix) (V, bool) {
	if root := c.roots[p.family]; root != nil {
		return root.get(p)
	}
	return c.list.get(p)
}

func (c *contents[V]) covering(p prefix, yield func(prefix, V) bool) {
	if root := c.roots[p.family]; root != nil {
		root.covering(p, yield)
		return
	}
	c.list.covering(p, yield)
}

func (c *contents[V]) within(p prefix, yield func(prefix, V) bool) bool {
	if root := c.roots[p.family]; root != nil {
		return root.within(p, yield)
	}
	return c.list.within(p, yield)
}

func (c *contents[V]) all(yield func(prefix, V) bool) {
	if c.within(prefix{family: ipv4}, yield) {
		c.within(prefix{family: ipv6}, yield)
	}
}
