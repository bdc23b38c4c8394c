// Package ban applies the scopes' rate limits to requests that have passed the rules,
// and bans the clients that keep exceeding them.
//
// Package counter does the counting. A ban takes effect on this node at once, and is
// pending until the cluster has committed it as a rule.
package ban

import (
	"log/slog"
	"net/netip"
	"time"

	"github.com/ipf-cluster/ipf/internal/ban/counter"
	"github.com/ipf-cluster/ipf/internal/policy"
	"github.com/ipf-cluster/ipf/internal/util/netaddr"
)

// Config is what a [Limiter] needs.
type Config struct {
	Counter *counter.Counter
	// HoldsProxy, if set, reports whether a prefix holds a trusted proxy, and so is never banned.
	HoldsProxy func(netip.Prefix) bool
	// IsForwarder, if set, reports whether a client looks like an untrusted proxy.
	IsForwarder func(netip.Addr, time.Time) bool
	Log         *slog.Logger
}

// A Limiter is safe for concurrent use. Call [Limiter.Run] to replicate its bans.
type Limiter struct {
	// Whoever commits bans counts them: those that rate limits earned, and those that
	// callers of the API reported.
	Earned, Reported Total

	cfg     Config
	pending pendingBans
}

// New returns a Limiter.
func New(cfg Config) *Limiter {
	return &Limiter{cfg: cfg, pending: pendingBans{added: make(chan struct{}, 1)}}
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
		result := l.cfg.Counter.Take(key(state, step, client), rate)
		if result.OK {
			counted |= 1 << i
			continue
		}

		excess := Excess{Scope: step.Scope, Rate: rate, RetryAfter: result.RetryAfter}
		var ban policy.Ban
		if after := step.Policy.BanAfter; after > 0 && result.Refusals >= after {
			ban, excess.Bans = l.banFor(state, step, client, now)
		}
		if step.Policy.Mode == policy.Observe {
			observed = excess
			continue
		}
		if excess.Bans {
			ban.Reason = l.reason(step, client, now)
			l.pending.add(ban, state, now)
		}
		// A refused request uses up no allowance, in the outer scopes either.
		for j, outer := range steps[:i] {
			if counted&(1<<j) != 0 {
				l.cfg.Counter.Refund(key(state, outer, client))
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
	return l.cfg.Counter.Usage(key(state, step, client), step.Policy.RateLimit)
}

// key is the same on every node with the same state. It includes the client's unban
// epoch, so deleting a ban resets the client's counts.
func key(state *policy.State, step policy.Step, client netip.Addr) counter.Key {
	const offset, prime = 14695981039346656037, 1099511628211 // FNV-1a, without hash/fnv's allocations
	space := uint64(offset)
	for _, part := range [...]string{step.Scope.App, step.Scope.Route} {
		for i := range len(part) {
			space = (space ^ uint64(part[i])) * prime
		}
	}
	space = (space ^ state.UnbanEpoch(netaddr.HostPrefix(netaddr.Untunnel(client)))) * prime
	return counter.Key{Space: space, Client: step.Policy.RateClient(client)}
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
	// The refusals that earned one ban do not earn the next.
	if last, ok := state.LastBan(ban.Prefix); ok && l.cfg.Counter.RecentRefusals(key(state, step, client), now.Sub(last)) < p.BanAfter {
		return policy.Ban{}, false
	}
	ban.UnbanEpoch = state.UnbanEpoch(ban.Prefix)
	return ban, true
}

func (l *Limiter) reason(step policy.Step, client netip.Addr, now time.Time) string {
	reason := "exceeded the rate limit of " + step.Policy.RateLimit.String()
	if step.Scope != policy.Global {
		reason += " on " + step.Scope.App + step.Scope.Route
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
