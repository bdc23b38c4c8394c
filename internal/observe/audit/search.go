package audit

import (
	"context"
	"fmt"
	"math"
	"slices"
	"time"

	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

// List returns the matching refusals, from the newest to the end of the page.
// It sees every one that was recorded before the call.
func (s *Store) List(ctx context.Context, q Query) (*ipfv1.ListAuditResponse, error) {
	segments, err := s.segments(ctx)
	if err != nil {
		return nil, err
	}
	usage := s.Usage()
	q.since = max(q.since, time.Now().Add(-s.config.MaxAge).UnixNano())
	x := search{Query: q, node: s.config.Node, found: &ipfv1.ListAuditResponse{Dropped: usage.Flooded + usage.Failed}}
	for a, name := range actionNames {
		x.actions[a] = q.kind != Change && q.wants(name)
	}
	for _, segment := range slices.Backward(segments) {
		if err := ctx.Err(); err != nil {
			return nil, err
		}
		if x.countBySummary(segment.summary.Load()) {
			continue
		}
		if err := x.scan(segment); err != nil {
			return nil, fmt.Errorf("cannot read the audit trail: %w", err)
		}
	}
	return x.found, nil
}

// A search is one query's walk through the segments, newest first.
type search struct {
	Query
	actions [actions]bool // those that it wants
	node    string
	found   *ipfv1.ListAuditResponse

	content []byte   // of the segment at hand
	hits    []record // in content
}

// countBySummary counts a segment by its summary. It returns false if a scan is needed.
func (x *search) countBySummary(d *summary) bool {
	if d == nil {
		return false
	}
	n := 0
	for a, wanted := range x.actions {
		if wanted {
			n += d.records[a]
		}
	}
	if n == 0 || d.newest < x.since || d.oldest >= x.until {
		return true
	}
	allMatch := x.app == "" && !x.prefix.IsValid() && x.spans(d.oldest) && x.spans(d.newest)
	if !allMatch || len(x.found.Items) < x.depth() {
		return false
	}
	x.found.Total += uint32(n)
	return true
}

func (x *search) scan(s *segment) (err error) {
	if x.content, err = s.read(x.content); err != nil {
		return err
	}
	d := &summary{oldest: math.MaxInt64, newest: math.MinInt64}
	missing := x.depth() - len(x.found.Items)
	x.hits = x.hits[:0]
	for r := range recordsIn(x.content) {
		d.add(r)
		if !x.matches(r) {
			continue
		}
		x.found.Total++
		if len(x.hits) > 2*missing { // only the last ones can be on the page
			x.hits = slices.Delete(x.hits, 0, len(x.hits)-missing)
		}
		x.hits = append(x.hits, r)
	}
	s.summary.Store(d)
	for _, r := range slices.Backward(x.hits[max(0, len(x.hits)-missing):]) {
		x.found.Items = append(x.found.Items, r.proto(x.node))
	}
	return nil
}

func (x *search) matches(r record) bool {
	if !x.actions[r.action()] || !x.spans(r.last()) {
		return false
	}
	f := fields(r[atFields:])
	if client := f.addr(); x.prefix.IsValid() && !x.prefix.Contains(client) {
		return false
	}
	return x.app == "" || string(f.bytes()) == x.app
}
