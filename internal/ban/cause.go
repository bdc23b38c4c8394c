package ban

import (
	"iter"
	"sync/atomic"
)

// A Cause is what earned a ban.
type Cause uint8

// The causes.
const (
	ByRate Cause = iota
	ByFailures
	ByProbes
	ByTrap
	ByNeighbours
	ByCaller // of the API

	causes // how many there are
)

var causeNames = [causes]string{"rate-limit", "failure", "probe", "trap", "neighbours", "api"}

var causeMessages = [causes]string{
	"banned for exceeding a rate limit", "banned for failed logins", "banned for probing", "banned for a trap path", "banned for its neighbours",
}

func (c Cause) String() string { return causeNames[c] }

type totals [causes]atomic.Uint64

// Totals yields the new bans that this node has had committed. Of several nodes that report
// one offender only the first counts it, so the nodes' totals add up to the cluster's.
func (l *Limiter) Totals() iter.Seq2[Cause, uint64] {
	return func(yield func(Cause, uint64) bool) {
		for cause := range causes {
			if !yield(cause, l.totals[cause].Load()) {
				return
			}
		}
	}
}
