package ban

import (
	"context"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ipf-cluster/ipf/internal/policy"
	"github.com/ipf-cluster/ipf/internal/trie"
	"github.com/ipf-cluster/ipf/internal/util/lograte"
)

// maxPending is how many bans may wait to be committed. Further offenders are still
// refused by their limits, and are banned when there is room.
const maxPending = 100_000

// A node proposes one batch of bans at a time and pauses between batches, so that a
// flood of bans leaves room in the Raft log for operators' changes.
const (
	batchSize  = 1000
	batchPause = 10 * time.Millisecond
	retryPause = 250 * time.Millisecond

	commitTimeout = 5 * time.Second
)

// pendingBans are the bans that this node enforces but Raft has not committed yet.
type pendingBans struct {
	enforced atomic.Pointer[policy.PendingBans] // each version is immutable
	added    chan struct{}

	mu    sync.Mutex
	queue []pendingBan // oldest first
}

// An earnedBan is a ban, with the scope whose policy made it and why.
type earnedBan struct {
	policy.Ban
	origin policy.Scope
	cause  Cause
}

func plain(earned []earnedBan) []policy.Ban {
	bans := make([]policy.Ban, len(earned))
	for i, b := range earned {
		bans[i] = b.Ban
	}
	return bans
}

type pendingBan struct {
	earnedBan
	rule policy.RuleRef
}

// add enforces a ban from now on, and queues it.
func (p *pendingBans) add(ban earnedBan, state *policy.State, now time.Time) {
	p.mu.Lock()
	defer p.mu.Unlock()
	tables := p.tables()
	if old, ok := tables[ban.Scope].Get(ban.Prefix); (ok && !old.Expired(now)) || len(p.queue) >= maxPending {
		return
	}
	rule := policy.RuleRef{RuleMeta: &policy.RuleMeta{
		Scope: ban.Scope, Action: policy.Deny, Source: policy.Auto, Reason: ban.Reason,
		Created: now.UTC(), Expires: now.UTC().Add(state.BanLength(ban.Ban, now)),
	}}
	edit := tables[ban.Scope].Edit()
	edit.Set(ban.Prefix, rule)
	p.publish(ban.Scope, edit.Table())
	p.queue = append(p.queue, pendingBan{ban, rule})
	select {
	case p.added <- struct{}{}:
	default:
	}
}

// oldest returns up to n bans as they stand at now. They stay pending.
func (p *pendingBans) oldest(n int, now time.Time) []earnedBan {
	p.mu.Lock()
	defer p.mu.Unlock()
	bans := make([]earnedBan, min(n, len(p.queue)))
	for i := range bans {
		bans[i] = p.queue[i].earnedBan
		bans[i].Elapsed = max(now.Sub(p.queue[i].rule.Created), 0)
	}
	return bans
}

// remove drops the first n bans, and any that have expired by now.
func (p *pendingBans) remove(n int, now time.Time) {
	p.mu.Lock()
	defer p.mu.Unlock()
	edits := map[policy.Scope]*trie.Editor[policy.RuleRef]{}
	p.queue = slices.DeleteFunc(p.queue, func(b pendingBan) bool {
		if n--; n < 0 && !b.rule.Expired(now) {
			return false
		}
		if edits[b.Scope] == nil {
			edits[b.Scope] = p.tables()[b.Scope].Edit()
		}
		if current, _ := edits[b.Scope].Get(b.Prefix); current == b.rule { // otherwise a newer ban has replaced it
			edits[b.Scope].Delete(b.Prefix)
		}
		return true
	})
	for scope, edit := range edits {
		p.publish(scope, edit.Table())
	}
}

func (p *pendingBans) tables() policy.PendingBans {
	if tables := p.enforced.Load(); tables != nil {
		return *tables
	}
	return nil
}

// publish replaces the enforced bans of one scope.
func (p *pendingBans) publish(scope policy.Scope, rules trie.Table[policy.RuleRef]) {
	next := policy.PendingBans{}
	maps.Copy(next, p.tables())
	if next[scope] = rules; rules.Len() == 0 {
		delete(next, scope)
	}
	p.enforced.Store(&next)
}

// Run passes pending bans to commit until ctx ends. commit returns each one's
// [policy.BanOutcome] once this node's state has them. After an error they stay pending and
// are retried, which is safe because committing a ban that is in force changes nothing.
func (l *Limiter) Run(ctx context.Context, commit func(context.Context, []policy.Ban) ([]string, error)) {
	log := lograte.Limit(l.cfg.Log, 10*time.Second)
	for {
		bans := l.pending.oldest(batchSize, time.Now())
		if len(bans) == 0 {
			select {
			case <-l.pending.added:
				continue
			case <-ctx.Done():
				return
			}
		}

		attempt, cancel := context.WithTimeout(ctx, commitTimeout)
		outcomes, err := commit(attempt, plain(bans))
		cancel()
		done, pause := len(bans), batchPause
		if err == nil {
			log.Info(causeMessages[bans[0].cause], "clients", len(bans), "first", bans[0].Prefix, "reason", bans[0].Reason)
		} else if done, pause = 0, retryPause; ctx.Err() == nil {
			log.Warn("bans hold on this node only, until the cluster takes them", "held", l.PendingCount(), "error", err)
		}
		l.pending.remove(done, time.Now())
		for i, outcome := range outcomes {
			if policy.BanOutcome(outcome) == policy.Banned {
				l.committed(bans[i])
			}
		}

		select {
		case <-time.After(pause):
		case <-ctx.Done():
			return
		}
	}
}

// Reported takes the outcomes of the bans that a caller of the API has had committed.
func (l *Limiter) Reported(bans []policy.Ban, outcomes []string) {
	for i, outcome := range outcomes {
		if policy.BanOutcome(outcome) == policy.Banned {
			l.committed(earnedBan{bans[i], bans[i].Scope, ByCaller})
		}
	}
}

// committed follows each new ban, on the one node that made it.
func (l *Limiter) committed(b earnedBan) {
	l.totals[b.cause].Add(1)
	l.banNeighbours(l.cfg.State(), b, l.cfg.Now())
}

// PendingCount returns how many bans wait to be committed.
func (l *Limiter) PendingCount() int {
	l.pending.mu.Lock()
	defer l.pending.mu.Unlock()
	return len(l.pending.queue)
}
