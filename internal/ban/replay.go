package ban

import (
	"log/slog"
	"net/netip"
	"time"

	"github.com/ipf-cluster/ipf/internal/ban/counter"
	"github.com/ipf-cluster/ipf/internal/policy"
	"github.com/ipf-cluster/ipf/internal/util/errs"
)

// maxReplayed is how many prefixes a [Replay] may ban.
const maxReplayed = 100_000

// A Replay runs a log through a [Limiter] and a state of its own, by the log's own times.
type Replay struct {
	// Bans has one entry for each prefix and scope, in the order of their first bans.
	Bans []*ReplayedBan

	limiter *Limiter
	state   *policy.State
	scope   policy.Scope
	now     time.Time
	known   map[scopedPrefix]*ReplayedBan
}

type scopedPrefix struct {
	policy.Scope
	netip.Prefix
}

// A ReplayedBan is the first ban that a log earns a prefix.
type ReplayedBan struct {
	policy.Ban
	Time   time.Time
	Target string // of the request that earned it, if one did
	Times  int    // how often the prefix is banned in all
}

// Replay starts a replay for a scope, with some of its settings changed. It begins with no
// bans, and enforces in that scope and in those that only observe.
func (l *Limiter) Replay(state *policy.State, scope policy.Scope, settings map[string]string) (*Replay, error) {
	edit := state.Edit(l.cfg.Now())
	if err := edit.SetPolicy(scope, settings); err != nil {
		return nil, err
	}
	for other := range state.Scopes() {
		if p, _ := state.Policy(other); p.Mode == policy.Observe || other == scope {
			if err := edit.SetPolicy(other, map[string]string{"mode": string(policy.Enforce)}); err != nil {
				return nil, err
			}
		}
	}
	if err := edit.ForgetBans(); err != nil {
		return nil, err
	}
	state, err := edit.Commit()
	r := &Replay{state: state, scope: scope, known: map[scopedPrefix]*ReplayedBan{}}
	r.limiter = New(Config{
		Counter:    counter.New(counter.Config{Now: func() time.Duration { return time.Duration(r.now.UnixNano()) }}),
		HoldsProxy: l.cfg.HoldsProxy, State: r.State, Now: func() time.Time { return r.now }, Log: slog.New(slog.DiscardHandler),
	})
	return r, err
}

// State returns the replay's settings, rules and bans.
func (r *Replay) State() *policy.State { return r.state }

// Count is [Limiter.CountLogged] at the time of the event.
func (r *Replay) Count(e *Event) (offended bool, _ error) {
	r.now = e.Time
	offended = r.limiter.CountLogged(r.state, r.scope, e)
	for r.limiter.PendingCount() > 0 { // a ban may earn its network one
		if err := r.commit(e); err != nil {
			return false, err
		}
	}
	return offended, nil
}

func (r *Replay) commit(e *Event) error {
	earned := r.limiter.pending.oldest(batchSize, r.now)
	edit := r.state.Edit(r.now)
	outcomes, err := edit.AddBans(plain(earned), "")
	if err != nil {
		return err
	}
	if r.state, err = edit.Commit(); err != nil {
		return err
	}
	r.limiter.pending.remove(len(earned), r.now)
	for i, b := range earned {
		if outcomes[i] != policy.Banned {
			continue
		}
		r.limiter.committed(b)
		at := scopedPrefix{b.Scope, b.Prefix}
		if r.known[at] == nil {
			if len(r.Bans) == maxReplayed {
				return errs.Limit.Errorf("the log earns more than %d addresses a ban; try a part of it", maxReplayed)
			}
			r.known[at] = &ReplayedBan{Ban: b.Ban, Time: r.now, Target: e.Target}
			r.Bans = append(r.Bans, r.known[at])
		}
		r.known[at].Times++
	}
	return nil
}
