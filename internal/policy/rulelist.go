package policy

import (
	"encoding/binary"
	"slices"

	"github.com/ipf-cluster/ipf/internal/util/netaddr"
)

// A RuleList holds rules packed, so that a feed's rule takes about 6 bytes and no pointer. The
// zero value is empty. Only one copy of a list may be appended to.
type RuleList struct {
	// For each rule, packed has the step from the last id, a 1 if it takes the next of
	// metas and else a 0, and its prefix if it has one.
	packed []byte
	metas  []*RuleMeta
	lastID uint64
	len    int
}

// Len counts the rules.
func (l *RuleList) Len() int { return l.len }

// Append adds a rule at the end.
func (l *RuleList) Append(r Rule) {
	var next byte
	if len(l.metas) == 0 || l.metas[len(l.metas)-1] != r.RuleMeta {
		l.metas, next = append(l.metas, r.RuleMeta), 1
	}
	if l.packed = append(binary.AppendUvarint(l.packed, r.ID-l.lastID), next); r.Set == (Set{}) {
		l.packed = netaddr.AppendPacked(l.packed, r.Prefix)
	}
	l.lastID, l.len = r.ID, l.len+1
}

// All yields the rules in order.
func (l *RuleList) All(yield func(Rule) bool) { l.each(yield) }

// each is All, and reports whether it came to the end.
func (l *RuleList) each(yield func(Rule) bool) bool {
	id, meta := uint64(0), -1
	for b := l.packed; len(b) > 0; {
		step, n := binary.Uvarint(b)
		id, meta, b = id+step, meta+int(b[n]), b[n+1:]
		r := Rule{ID: id, RuleMeta: l.metas[meta]}
		if r.Set == (Set{}) {
			r.Prefix, b = netaddr.CutPacked(b)
		}
		if !yield(r) {
			return false
		}
	}
	return true
}

// Slice unpacks the rules.
func (l *RuleList) Slice() []Rule { return slices.AppendSeq(make([]Rule, 0, l.len), l.All) }

// clone returns a copy with no spare capacity.
func (l *RuleList) clone() RuleList {
	return RuleList{slices.Clone(l.packed), slices.Clone(l.metas), l.lastID, l.len}
}
