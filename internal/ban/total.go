package ban

import (
	"sync/atomic"

	"github.com/ipf-cluster/ipf/internal/policy"
)

// A Total counts the new bans that a node has had committed. Of several nodes that report
// one offender only the first counts it, so the nodes' totals add up to the cluster's.
type Total struct{ bans atomic.Uint64 }

// Add takes the [policy.BanOutcome] of each ban in a committed command.
func (t *Total) Add(outcomes []string) {
	for _, outcome := range outcomes {
		if policy.BanOutcome(outcome) == policy.Banned {
			t.bans.Add(1)
		}
	}
}

// Count returns the bans since the process started.
func (t *Total) Count() uint64 { return t.bans.Load() }
