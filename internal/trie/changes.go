package trie

import (
	"iter"
	"net/netip"
	"slices"
)

// Changes yields, in no order, each prefix that t and old do not map to the same value. It
// skips the nodes that they share, so after a few edits it takes little time.
func (t Table[V]) Changes(old Table[V]) iter.Seq[netip.Prefix] {
	return func(yield func(netip.Prefix) bool) {
		if t == old {
			return
		}
		d := differ[V]{t.c, old.c, yield}
		for _, c := range []**contents[V]{&d.a, &d.b} {
			if *c == nil {
				*c = new(contents[V])
			}
		}
		if d.nodes(d.a.roots[ipv4], d.b.roots[ipv4], prefix{family: ipv4}) {
			d.nodes(d.a.roots[ipv6], d.b.roots[ipv6], prefix{family: ipv6})
		}
	}
}

// A differ's methods return false as soon as yield does.
type differ[V comparable] struct {
	a, b  *contents[V]
	yield func(netip.Prefix) bool
}

// nodes compares the prefixes inside p that lie in the nodes x and y, either of which may be nil.
func (d differ[V]) nodes(x, y *node[V], p prefix) bool {
	switch {
	case x == y && x != nil:
		return true
	case x == nil || y == nil || x.depth != y.depth || x.path != y.path:
		return d.each(p)
	}
	if x.values.words != y.values.words || !slices.Equal(x.values.items, y.values.items) {
		for length := range uint8(9) {
			for slot := 0; slot < 256; slot += 256 >> length {
				s := span{uint8(slot), length}
				v, inX := x.values.get(s)
				if w, inY := y.values.get(s); (inX != inY || v != w) && !d.yield(x.prefix(s, p.family).export()) {
					return false
				}
			}
		}
	}
	slots := x.children.slotSet
	slots.union(&x.leaves.slotSet)
	slots.union(&y.children.slotSet)
	slots.union(&y.leaves.slotSet)
	for slot := range slots.all() {
		if x.leaves.has(slot) && y.leaves.has(slot) && x.leaves.at(slot) == y.leaves.at(slot) {
			continue
		}
		if !d.nodes(x.child(slot), y.child(slot), x.prefix(span{slot, 8}, p.family)) {
			return false
		}
	}
	return true
}

func (n *node[V]) child(slot uint8) *node[V] {
	if n.children.has(slot) {
		return n.children.at(slot)
	}
	return nil
}

// each compares the prefixes inside p one by one. A slot's own prefix is left to its node.
func (d differ[V]) each(p prefix) bool {
	below := func(q prefix) bool { return q != p || p.bits == 0 }
	return d.a.within(p, func(q prefix, v V) bool {
		w, ok := d.b.get(q)
		return ok && v == w || !below(q) || d.yield(q.export())
	}) && d.b.within(p, func(q prefix, _ V) bool {
		_, ok := d.a.get(q)
		return ok || !below(q) || d.yield(q.export())
	})
}
