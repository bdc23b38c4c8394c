package policy

const (
	pageBits, pageSize = 5, 1 << 5 // ids in a page
	nodeBits, nodeSize = 4, 1 << 4 // children of a node
)

// An idIndex holds rules in order of id. It is a radix tree whose leaves are packed pages. With
// a [RuleRef] in each trie, that halves the memory of a large list. It never changes: a write
// copies one path.
type idIndex struct {
	root   *idNode // nil if empty
	height int     // levels above the pages
}

// An idNode is a page, or else has children. None is empty.
type idNode struct {
	count    int
	children *[nodeSize]*idNode
	rules    RuleList
}

// span returns the number of bits in the ids under one child of a node at this height.
func span(height int) int { return pageBits + nodeBits*(height-1) }

func (x idIndex) holds(id uint64) bool { return id>>span(x.height+1) == 0 }

// scan yields the rules from an id on, less the first skip of them.
func (x idIndex) scan(from uint64, skip int, yield func(Rule) bool) {
	var walk func(n *idNode, height int, first uint64) bool
	walk = func(n *idNode, height int, first uint64) bool {
		switch {
		case n == nil || from > first && (from-first)>>span(height+1) != 0:
			return true
		case skip >= n.count:
			skip -= n.count
			return true
		case height == 0:
			return n.rules.each(func(r Rule) bool {
				if r.ID >= from {
					skip--
				}
				return r.ID < from || skip >= 0 || yield(r)
			})
		}
		for i, child := range n.children {
			if !walk(child, height-1, first+uint64(i)<<span(height)) {
				return false
			}
		}
		return true
	}
	walk(x.root, x.height, 0)
}

// first returns the first rule that scan yields, or nil.
func (x idIndex) first(from uint64, skip int) (found *Rule) {
	x.scan(from, skip, func(r Rule) bool { found = new(r); return false })
	return found
}

// A page is the rules with the ids from first on, unpacked to be changed.
type page struct {
	first   uint64
	rules   [pageSize]Rule // zero where there is none
	changed bool           // since it was last written back
	scratch RuleList
}

// load unpacks the page that holds an id.
func (p *page) load(x idIndex, id uint64) {
	*p = page{first: id &^ (pageSize - 1), scratch: p.scratch}
	n := x.root
	for height := x.height; height > 0 && n != nil; height-- {
		n = n.children[id>>span(height)%nodeSize]
	}
	if n != nil && x.holds(id) {
		n.rules.each(func(r Rule) bool { p.rules[r.ID%pageSize] = r; return true })
	}
}

func (p *page) pack() *idNode {
	p.scratch = RuleList{packed: p.scratch.packed[:0], metas: p.scratch.metas[:0]}
	for slot := range p.rules {
		if r := &p.rules[slot]; !r.IsZero() {
			p.scratch.Append(*r)
		}
	}
	return &idNode{count: p.scratch.Len(), rules: p.scratch.clone()}
}

// with returns an index that has p in place of the page with the same ids.
func (x idIndex) with(p *page) idIndex {
	for ; !x.holds(p.first); x.height++ {
		if x.root != nil {
			x.root = &idNode{count: x.root.count, children: &[nodeSize]*idNode{x.root}}
		}
	}
	return idIndex{x.root.with(x.height, p), x.height}
}

func (n *idNode) with(height int, p *page) (next *idNode) {
	if height == 0 {
		next = p.pack()
	} else {
		next = &idNode{children: new([nodeSize]*idNode)}
		if n != nil {
			next.count, *next.children = n.count, *n.children
		}
		child := &next.children[p.first>>span(height)%nodeSize]
		next.count -= (*child).len()
		*child = (*child).with(height-1, p)
		next.count += (*child).len()
	}
	if next.count == 0 {
		return nil
	}
	return next
}

func (n *idNode) len() int {
	if n == nil {
		return 0
	}
	return n.count
}
