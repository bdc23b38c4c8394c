// Package ban applies the scopes' rate limits to requests that have passed the rules, and
// bans the clients that keep exceeding them or that offend: by failed logins, by probing
// for paths, or by asking for a trap.
//
// Package counter does the counting. A ban takes effect on this node at once, and is
// pending until the cluster has committed it as a rule.
package ban

import (
	"log/slog"
	"net/netip"
	"time"

	"github.com/ipf-cluster/ipf/internal/ban/counter"
	"github.com/ipf-cluster/ipf/internal/observe/audit"
	"github.com/ipf-cluster/ipf/internal/policy"
	"github.com/ipf-cluster/ipf/internal/util/lograte"
	"github.com/ipf-cluster/ipf/internal/util/netaddr"
)

// Config is what a [Limiter] needs.
type Config struct {
	Counter *counter.Counter
	// State returns the current rules.
	State func() *policy.State
	// Audit, if set, takes offences, and the bans that observe mode withholds for them.
	Audit *audit.Store
	// HoldsProxy, if set, reports whether a prefix holds a trusted proxy, and so is never banned.
	HoldsProxy func(netip.Prefix) bool
	// IsForwarder, if set, reports whether a client looks like an untrusted proxy.
	IsForwarder func(netip.Addr, time.Time) bool
	// Now, if set, replaces the clock by which offences are judged.
	Now func() time.Time
	Log *slog.Logger
}

// A Limiter is safe for concurrent use. Call [Limiter.Run] to replicate its bans.
type Limiter struct {
	cfg         Config
	pending     pendingBans
	totals      totals
	observedLog *lograte.Throttle
}

// New returns a Limiter.
func New(cfg Config) *Limiter {
	if cfg.Now == nil {
		cfg.Now = time.Now
	}
	return &Limiter{cfg: cfg, pending: pendingBans{added: make(chan struct{}, 1)}, observedLog: lograte.New(cfg.Log, 10, 10*time.Second)}
}

// An Excess is a request over one scope's limit. The zero value is none.
type Excess struct {
	Scope      policy.Scope
	Rate       policy.Rate
	RetryAfter time.Duration
	Bans       bool // it causes a ban, or would outside observe mode
}

// Happened reports whether there was an excess.
func (e Excess) Happened() bool { return e.Rate.Count > 0 }

// Admit counts a request in each scope that it passed; steps are from state's verdict.
// It returns the excess that refuses the request, and the innermost one that a scope in
// observe mode let through. It neither allocates nor waits, unless it bans.
func (l *Limiter) Admit(state *policy.State, client netip.Addr, steps []policy.Step, now time.Time) (refused, observed Excess) {
	var counted uint64 // a bit for each step that admitted the request
	for i, step := range steps {
		rate := step.Policy.RateLimit
		if !counts(step) {
			continue
		}
		result := l.cfg.Counter.Take(key(state, step, client, ByRate), rate)
		if result.OK {
			counted |= 1 << i
			continue
		}

		excess := Excess{Scope: step.Scope, Rate: rate, RetryAfter: result.RetryAfter}
		var ban policy.Ban
		if after := step.Policy.BanAfter; after > 0 && result.Refusals >= after {
			ban, excess.Bans = l.banFor(state, step, client, now)
			// The refusals that earned one ban do not earn the next.
			if last, ok := state.LastBan(ban.Prefix); ok && excess.Bans {
				excess.Bans = l.cfg.Counter.RecentRefusals(key(state, step, client, ByRate), now.Sub(last)) >= after
			}
		}
		if step.Policy.Mode == policy.Observe {
			observed = excess
			continue
		}
		if excess.Bans {
			ban.Reason = l.reason("exceeded the rate limit of "+rate.String(), step.Scope, client, now)
			l.pending.add(earnedBan{ban, step.Scope, ByRate}, state, now)
		}
		// A refused request uses up no allowance, in the outer scopes either.
		for j, outer := range steps[:i] {
			if counted&(1<<j) != 0 {
				l.cfg.Counter.Refund(key(state, outer, client, ByRate))
			}
		}
		return excess, observed
	}
	return Excess{}, observed
}

func counts(step policy.Step) bool {
	return step.Policy.RateLimit.Count > 0 && !step.Skipped() && !step.Denies
}

// Usage returns a client's counts under the limit of a step's scope, if that applies to it.
func (l *Limiter) Usage(state *policy.State, step policy.Step, client netip.Addr) counter.Usage {
	if !counts(step) {
		return counter.Usage{}
	}
	return l.cfg.Counter.Usage(key(state, step, client, ByRate), step.Policy.RateLimit)
}

// key is the same on every node with the same state. It includes the client's unban
// epoch, so deleting a ban resets the client's counts.
func key(state *policy.State, step policy.Step, client netip.Addr, cause Cause) counter.Key {
	space := hash(hash(fnvOffset+uint64(cause)<<32, step.Scope.App), step.Scope.Route)
	space = (space ^ state.UnbanEpoch(netaddr.HostPrefix(netaddr.Untunnel(client)))) * fnvPrime
	return counter.Key{Space: space, Client: step.Policy.RateClient(client)}
}

const fnvOffset, fnvPrime = 14695981039346656037, 1099511628211

// hash continues FNV-1a, without hash/fnv's allocations.
func hash(sum uint64, text string) uint64 {
	for i := range len(text) {
		sum = (sum ^ uint64(text[i])) * fnvPrime
	}
	return sum
}

// banFor returns the ban, without a reason, that a client has earned in a step's
// scope. There is none for a client that is trusted or banned already.
func (l *Limiter) banFor(state *policy.State, step policy.Step, client netip.Addr, now time.Time) (policy.Ban, bool) {
	p := step.Policy
	ban := policy.Ban{Prefix: p.RateClient(client), Length: p.BanFor, Max: p.BanMax}
	if p.BanScope == policy.BanInOwnScope {
		ban.Scope.App = step.Scope.App
	}
	if l.CoversProxy(ban.Prefix) {
		ban.Prefix = netaddr.HostPrefix(client) // spare the proxy that shares its network
	}
	trusted := state.Trusted(netaddr.HostPrefix(client), now) || state.Trusted(ban.Prefix, now)
	if l.CoversProxy(ban.Prefix) || trusted || state.BanRule(ban.Scope, ban.Prefix, now) != nil {
		return policy.Ban{}, false
	}
	ban.UnbanEpoch = state.UnbanEpoch(ban.Prefix)
	return ban, true
}

// reason completes the reason for a ban.
func (l *Limiter) reason(reason string, scope policy.Scope, client netip.Addr, now time.Time) string {
	if scope != policy.Global {
		reason += " on " + scope.App + scope.Route
	}
	if l.cfg.IsForwarder != nil && l.cfg.IsForwarder(client, now) {
		reason += "; this address forwards for many clients, so if it is the site's own proxy, it belongs in --trusted-proxies"
	}
	return reason
}

// CoversProxy reports whether a ban of p would hit a trusted proxy.
func (l *Limiter) CoversProxy(p netip.Prefix) bool {
	return l.cfg.HoldsProxy != nil && l.cfg.HoldsProxy(p)
}

// Pending returns the bans that this node enforces but that are not committed yet. Call
// it before loading the state, or a ban committed in between would be in neither.
func (l *Limiter) Pending() policy.PendingBans { return l.pending.tables() }
