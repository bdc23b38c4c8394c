package wire

import (
	"iter"
	"net/netip"

	"github.com/ipf-cluster/ipf/internal/policy"
	"github.com/ipf-cluster/ipf/internal/util/errs"
	"github.com/ipf-cluster/ipf/internal/util/netaddr"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

// MaxRunLength is the most rules in one run.
const MaxRunLength = 16_384

// PackRules groups consecutive rules with equal metadata into runs. It compares
// values, since nodes differ in which rules share a pointer.
func PackRules(rules iter.Seq[*policy.Rule]) iter.Seq[*ipfv1.SnapshotRecord_Rules] {
	return func(yield func(*ipfv1.SnapshotRecord_Rules) bool) {
		var (
			run    *ipfv1.SnapshotRecord_Rules
			meta   *policy.RuleMeta
			lastID uint64
		)
		for r := range rules {
			if run != nil && (len(run.IdSteps) == MaxRunLength || (r.RuleMeta != meta && *r.RuleMeta != *meta)) {
				if !yield(run) {
					return
				}
				run = nil
			}
			if run == nil {
				run = &ipfv1.SnapshotRecord_Rules{Terms: RuleMeta(r.RuleMeta)}
			}
			run.IdSteps = append(run.IdSteps, r.ID-lastID)
			if r.Prefix.IsValid() {
				run.Prefixes = netaddr.AppendPacked(run.Prefixes, r.Prefix)
			}
			meta, lastID = r.RuleMeta, r.ID
		}
		if run != nil {
			yield(run)
		}
	}
}

// UnpackRules returns the rules of runs that follow the rule with id lastID.
func UnpackRules(lastID uint64, runs ...*ipfv1.SnapshotRecord_Rules) (rules []*policy.Rule, err error) {
	for _, run := range runs {
		meta, err := ParseRuleMeta(run.GetTerms())
		if err != nil {
			return nil, err
		}
		prefixes, err := ParsePrefixes(run.GetPrefixes())
		if err != nil {
			return nil, err
		}
		if meta.Set != (policy.Set{}) {
			prefixes = make([]netip.Prefix, len(run.GetIdSteps()))
		}
		if len(prefixes) != len(run.GetIdSteps()) {
			return nil, errs.Invalid.Errorf("%d prefixes for %d rules", len(prefixes), len(run.GetIdSteps()))
		}
		for i, step := range run.GetIdSteps() {
			lastID += step
			rules = append(rules, &policy.Rule{ID: lastID, Prefix: prefixes[i], RuleMeta: meta})
		}
	}
	return rules, nil
}
