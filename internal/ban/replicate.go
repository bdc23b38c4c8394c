package ban

import (
	"context"
	"time"

	"github.com/ipf-cluster/ipf/internal/policy"
	"github.com/ipf-cluster/ipf/internal/util/lograte"
)

// A node has one batch of bans under way at a time, with a pause between two, so
// a flood of offenders leaves the log to operators most of the time.
const (
	batchSize  = 1000
	batchPause = 10 * time.Millisecond
	retryPause = 250 * time.Millisecond

	commitTimeout = 5 * time.Second
)

// Run hands held bans to commit until ctx ends. Commit returns nil once this
// node's state reflects the bans; after an error they stay held and are offered
// again, which is safe because a ban that is in force is not repeated.
func (l *Limiter) Run(ctx context.Context, commit func(context.Context, []policy.Ban) error) {
	log := lograte.Limit(l.log, 10*time.Second)
	for {
		bans := l.held.oldest(batchSize, time.Now())
		if len(bans) == 0 {
			select {
			case <-l.held.added:
				continue
			case <-ctx.Done():
				return
			}
		}

		attempt, cancel := context.WithTimeout(ctx, commitTimeout)
		err := commit(attempt, bans)
		cancel()
		done, pause := len(bans), batchPause
		if err == nil {
			log.Info("banned for exceeding a rate limit", "clients", len(bans), "first", bans[0].Prefix, "reason", bans[0].Reason)
		} else if done, pause = 0, retryPause; ctx.Err() == nil {
			log.Warn("bans hold on this node only, until the cluster takes them", "held", l.held.len(), "error", err)
		}
		l.held.release(done, time.Now())

		select {
		case <-time.After(pause):
		case <-ctx.Done():
			return
		}
	}
}

// PendingCount returns how many bans wait for the log.
func (l *Limiter) PendingCount() int { return l.held.len() }
