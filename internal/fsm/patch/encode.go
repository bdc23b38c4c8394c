package patch

import (
	"bytes"
	"cmp"

	"google.golang.org/protobuf/proto"

	"github.com/ipf-cluster/ipf/internal/fsm/wire"
	"github.com/ipf-cluster/ipf/internal/policy"
	"github.com/ipf-cluster/ipf/internal/util/errs"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

// Encode returns p as bytes, or nil if those would be more than limit.
func (p *Patch) Encode(limit int) []byte {
	var parts [][]byte
	size := 0
	// Messages that follow each other read as one, so a million runs need not be held at once.
	add := func(part *ipfv1.Patch) (fits bool) {
		data, err := proto.MarshalOptions{Deterministic: true}.Marshal(part)
		parts, size = append(parts, data), size+len(data)
		return err == nil && size <= limit
	}
	head := &ipfv1.Patch{Before: p.Before.withoutRules(), After: p.After.withoutRules()}
	for _, f := range p.Fields {
		head.Fields = append(head.Fields, &ipfv1.Patch_Field{Scope: wire.Scope(f.Scope), List: f.List, Name: f.Name, Before: f.Before, After: f.After})
	}
	if !add(head) {
		return nil
	}
	for run := range wire.PackRules(p.Before.Rules) {
		if !add(&ipfv1.Patch{Before: &ipfv1.Patch_Side{Rules: []*ipfv1.SnapshotRecord_Rules{run}}}) {
			return nil
		}
	}
	for run := range wire.PackRules(p.After.Rules) {
		if !add(&ipfv1.Patch{After: &ipfv1.Patch_Side{Rules: []*ipfv1.SnapshotRecord_Rules{run}}}) {
			return nil
		}
	}
	return bytes.Join(parts, nil)
}

func (s *Side) withoutRules() *ipfv1.Patch_Side {
	out := &ipfv1.Patch_Side{Feeds: s.Feeds}
	for _, m := range s.Members {
		out.Members = append(out.Members, &ipfv1.SnapshotRecord_ListPart{Name: m.List, Source: string(m.Source), Members: wire.Entries(m.Entries)})
	}
	return out
}

// Decode is the inverse of [Patch.Encode].
func Decode(data []byte) (*Patch, error) {
	var in ipfv1.Patch
	if err := proto.Unmarshal(data, &in); err != nil {
		return nil, errs.Invalid.Errorf("the record of the change cannot be read")
	}
	p := new(Patch)
	for _, f := range in.GetFields() {
		scope, err := wire.ParseScope(f.GetScope())
		if err != nil {
			return nil, err
		}
		p.Fields = append(p.Fields, Field{Owner{scope, f.GetList()}, f.GetName(), f.GetBefore(), f.GetAfter()})
	}
	return p, cmp.Or(p.Before.decode(in.GetBefore()), p.After.decode(in.GetAfter()))
}

func (s *Side) decode(in *ipfv1.Patch_Side) error {
	for _, part := range in.GetMembers() {
		entries, err := wire.ParseEntries(part.GetMembers().GetPrefixes(), part.GetMembers().GetSets())
		if err != nil {
			return err
		}
		s.Members = append(s.Members, Members{part.GetName(), policy.Source(part.GetSource()), entries})
	}
	s.Feeds = in.GetFeeds()
	rules, err := wire.UnpackRules(0, in.GetRules()...)
	s.Rules = rules.All
	return err
}
