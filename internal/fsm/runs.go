package fsm

import (
	"fmt"
	"iter"
	"net/netip"

	"github.com/ipf-cluster/ipf/internal/fsm/wire"
	"github.com/ipf-cluster/ipf/internal/policy"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

// maxRunLength is the most rules in one run.
const maxRunLength = 16_384

// packRules groups consecutive rules with equal metadata into runs. It compares
// values, since nodes differ in which rules share a pointer.
func packRules(rules iter.Seq[*policy.Rule]) iter.Seq[*ipfv1.SnapshotRecord_Rules] {
	return func(yield func(*ipfv1.SnapshotRecord_Rules) bool) {
		var (
			run    *ipfv1.SnapshotRecord_Rules
			meta   *policy.RuleMeta
			lastID uint64
		)
		for r := range rules {
			if run != nil && (len(run.IdSteps) == maxRunLength || (r.RuleMeta != meta && *r.RuleMeta != *meta)) {
				if !yield(run) {
					return
				}
				run = nil
			}
			if run == nil {
				run = &ipfv1.SnapshotRecord_Rules{Terms: wire.RuleMeta(r.RuleMeta)}
			}
			run.IdSteps = append(run.IdSteps, r.ID-lastID)
			if r.Prefix.IsValid() {
				run.Prefixes = wire.AppendPrefix(run.Prefixes, r.Prefix)
			}
			meta, lastID = r.RuleMeta, r.ID
		}
		if run != nil {
			yield(run)
		}
	}
}

// unpackRules returns the rules of runs that follow the rule with id lastID.
func unpackRules(lastID uint64, runs ...*ipfv1.SnapshotRecord_Rules) (rules []*policy.Rule, err error) {
	for _, run := range runs {
		meta, err := wire.ParseRuleMeta(run.GetTerms())
		if err != nil {
			return nil, err
		}
		prefixes, err := wire.ParsePrefixes(run.GetPrefixes())
		if err != nil {
			return nil, err
		}
		if meta.Set != (policy.Set{}) {
			prefixes = make([]netip.Prefix, len(run.GetIdSteps()))
		}
		if len(prefixes) != len(run.GetIdSteps()) {
			return nil, fmt.Errorf("%d prefixes for %d rules", len(prefixes), len(run.GetIdSteps()))
		}
		for i, step := range run.GetIdSteps() {
			lastID += step
			rules = append(rules, &policy.Rule{ID: lastID, Prefix: prefixes[i], RuleMeta: meta})
		}
	}
	return rules, nil
}
