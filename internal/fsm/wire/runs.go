package wire

import (
	"iter"
	"net/netip"
	"slices"

	"github.com/ipf-cluster/ipf/internal/policy"
	"github.com/ipf-cluster/ipf/internal/util/errs"
	"github.com/ipf-cluster/ipf/internal/util/netaddr"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

// MaxRunLength is the most rules in one run.
const MaxRunLength = 16_384

// PackRules groups consecutive rules with equal metadata into runs. It compares
// values, since nodes differ in which rules share a pointer.
func PackRules(rules iter.Seq[policy.Rule]) iter.Seq[*ipfv1.SnapshotRecord_Rules] {
	return func(yield func(*ipfv1.SnapshotRecord_Rules) bool) {
		var (
			steps    []uint64 // these two serve every run, and so grow only once
			prefixes []byte
			meta     *policy.RuleMeta
			lastID   uint64
		)
		end := func() bool {
			run := &ipfv1.SnapshotRecord_Rules{Terms: RuleMeta(meta), IdSteps: slices.Clone(steps), Prefixes: slices.Clone(prefixes)}
			steps, prefixes = steps[:0], prefixes[:0]
			return yield(run)
		}
		for r := range rules {
			if len(steps) > 0 && (len(steps) == MaxRunLength || (r.RuleMeta != meta && *r.RuleMeta != *meta)) && !end() {
				return
			}
			if steps = append(steps, r.ID-lastID); r.Prefix.IsValid() {
				prefixes = netaddr.AppendPacked(prefixes, r.Prefix)
			}
			meta, lastID = r.RuleMeta, r.ID
		}
		if len(steps) > 0 {
			end()
		}
	}
}

// UnpackRules returns the rules of runs that follow the rule with id lastID.
func UnpackRules(lastID uint64, runs ...*ipfv1.SnapshotRecord_Rules) (rules policy.RuleList, err error) {
	for _, run := range runs {
		meta, err := ParseRuleMeta(run.GetTerms())
		if err != nil {
			return rules, err
		}
		prefixes, err := ParsePrefixes(run.GetPrefixes())
		if err != nil {
			return rules, err
		}
		if meta.Set != (policy.Set{}) {
			prefixes = make([]netip.Prefix, len(run.GetIdSteps()))
		}
		if len(prefixes) != len(run.GetIdSteps()) {
			return rules, errs.Invalid.Errorf("%d prefixes for %d rules", len(prefixes), len(run.GetIdSteps()))
		}
		for i, step := range run.GetIdSteps() {
			lastID += step
			rules.Append(policy.Rule{ID: lastID, Prefix: prefixes[i], RuleMeta: meta})
		}
	}
	return rules, nil
}
