package patch

import (
	"cmp"
	"fmt"
	"iter"
	"slices"
	"strings"
	"time"

	"github.com/ipf-cluster/ipf/internal/format/sitefile"
	"github.com/ipf-cluster/ipf/internal/policy"
)

// A Difference is one part of a patch, for people. It holds no secret.
type Difference struct {
	Op       sitefile.Op
	Item     string // names the same thing alike in every patch
	Old, New string
}

func op(existed, exists bool) sitefile.Op {
	switch {
	case !existed:
		return sitefile.Added
	case !exists:
		return sitefile.Removed
	}
	return sitefile.Updated
}

// Differences yields the fields, then the feeds, rules and members.
func (p *Patch) Differences() iter.Seq[Difference] {
	return func(yield func(Difference) bool) {
		for _, d := range p.settings() {
			if !yield(d) {
				return
			}
		}
		for before, after := range p.Rules() {
			if !yield(Difference{op(before != nil, after != nil), ruleItem(cmp.Or(after, before)), Terms(before), Terms(after)}) {
				return
			}
		}
		for _, side := range []*Side{&p.Before, &p.After} {
			for _, m := range side.Members {
				for _, member := range m.Strings() {
					if !yield(Difference{Op: op(side == &p.Before, side == &p.After), Item: memberItem(m.List, m.Source, member)}) {
						return
					}
				}
			}
		}
	}
}

// Len counts what [Patch.Differences] yields.
func (p *Patch) Len() int {
	n := len(p.settings())
	for range p.Rules() {
		n++
	}
	for _, m := range slices.Concat(p.Before.Members, p.After.Members) {
		n += m.Len()
	}
	return n
}

// settings describes the fields and feeds. Who set a field is left out.
func (p *Patch) settings() (all []Difference) {
	for _, f := range p.Fields {
		d := Difference{op(f.Before != "", f.After != ""), f.item(f.Name), f.Before, f.After}
		defaults := policy.DefaultPolicy(f.Scope)
		switch value, isSetting := defaults.Values()[f.Name]; {
		case strings.HasPrefix(f.Name, filedPrefix):
			continue
		case f.Name == existence, strings.HasPrefix(f.Name, userPrefix):
			d.Old, d.New = "", ""
		case isSetting:
			d.Op, d.Old, d.New = sitefile.Updated, policy.Abridge(f.Name, cmp.Or(d.Old, value)), policy.Abridge(f.Name, cmp.Or(d.New, value))
		}
		all = append(all, d)
	}
	for _, f := range p.Before.Feeds {
		name := f.GetFeed().GetName()
		all = append(all, Difference{Op: op(true, p.After.Feed(name) != nil), Item: FeedItem(name)})
	}
	for _, f := range p.After.Feeds {
		if name := f.GetFeed().GetName(); p.Before.Feed(name) == nil {
			all = append(all, Difference{Op: sitefile.Added, Item: FeedItem(name)})
		}
	}
	return all
}

// Terms describes a rule's expiry and reason. It returns "" for nil.
func Terms(r *policy.Rule) string {
	if r == nil {
		return ""
	}
	terms := "permanent"
	if !r.Expires.IsZero() {
		terms = "until " + r.Expires.Format(time.DateTime+" UTC")
	}
	if r.Detached {
		terms += ", detached"
	}
	if r.Reason != "" {
		terms += fmt.Sprintf(", %q", r.Reason)
	}
	return terms
}

func (o Owner) String() string {
	switch {
	case o.List != "":
		return "list " + o.List
	case o.Scope == policy.Global:
		return "the global scope"
	}
	return o.Scope.String()
}

func (o Owner) item(field string) string {
	if field == existence {
		return o.String()
	}
	return strings.TrimPrefix(field, filedPrefix) + " in " + o.String()
}

func ruleItem(r *policy.Rule) string {
	return withSource(string(r.Action)+" "+r.Target(), r.Source) + " in " + Owner{Scope: r.Scope}.String()
}

func memberItem(list string, source policy.Source, member string) string {
	return withSource(member, source) + " in " + Owner{List: list}.String()
}

func withSource(text string, source policy.Source) string {
	if source == policy.Manual {
		return text
	}
	return text + " (" + string(source) + ")"
}

// FeedItem is the Item of a feed's [Difference].
func FeedItem(name string) string { return "feed " + name }
