// Package ban applies the scopes' rate limits to requests that have passed
// the rules, and bans the clients that keep exceeding them.
//
// Counting is package tally's job. A ban takes effect on this node at once, and
// is held here until the cluster has it as a rule.
package ban

import (
	"log/slog"
	"net/netip"
	"slices"
	"time"

	"github.com/ipf-cluster/ipf/internal/ban/counter"
	"github.com/ipf-cluster/ipf/internal/policy"
	"github.com/ipf-cluster/ipf/internal/util/netaddr"
)

// Config is what a [Limiter] needs.
type Config struct {
	Counter *counter.Counter
	// Proxies are the trusted proxies, which are never banned.
	Proxies []netip.Prefix
	// Forwards, if set, reports whether a client looks like a proxy all the same.
	Forwards func(netip.Addr, time.Time) bool
	Log      *slog.Logger
}

// A Limiter is safe for concurrent use. Call [Limiter.Run] to replicate its bans.
type Limiter struct {
	counter  *counter.Counter
	proxies  []netip.Prefix
	forwards func(netip.Addr, time.Time) bool
	log      *slog.Logger
	held     holding
}

// New returns a Limiter.
func New(cfg Config) *Limiter {
	return &Limiter{counter: cfg.Counter, proxies: cfg.Proxies, forwards: cfg.Forwards, log: cfg.Log, held: holding{added: make(chan struct{}, 1)}}
}

// An Excess is a request over one scope's limit. The zero value is none.
type Excess struct {
	Scope      policy.Scope
	Rate       policy.Rate
	RetryAfter time.Duration
	Bans       bool // it earned a ban, or in observe mode would have
}

// Happened reports whether there was an excess.
func (e Excess) Happened() bool { return e.Rate.Count > 0 }

// Admit counts a request in each scope that it passed, as told by the steps of
// a verdict from state. It returns the excess that refuses the request, and the
// innermost that a scope in observe mode let through. Unless it bans, it neither
// allocates nor waits.
func (l *Limiter) Admit(state *policy.State, client netip.Addr, steps []policy.Step, now time.Time) (refused, observed Excess) {
	var counted uint64 // a bit for each step that admitted the request
	for i, step := range steps {
		rate := step.Policy.RateLimit
		if rate.Count == 0 || step.Skipped() || step.Denies {
			continue
		}
		result := l.counter.Take(key(state, step, client), rate)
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
			l.held.add(ban, state, now)
		}
		// A refused request uses up no allowance, in the outer scopes either.
		for j, outer := range steps[:i] {
			if counted&(1<<j) != 0 {
				l.counter.Refund(key(state, outer, client), outer.Policy.RateLimit)
			}
		}
		return excess, observed
	}
	return Excess{}, observed
}

// key is equal on every node that holds the same state. It changes when a ban
// of the client is deleted, which is what clears the counts.
func key(state *policy.State, step policy.Step, client netip.Addr) counter.Key {
	const offset, prime = 14695981039346656037, 1099511628211 // FNV-1a, without hash/fnv's allocations
	space := uint64(offset)
	for _, part := range [...]string{step.Scope.App, step.Scope.Route} {
		for i := range len(part) {
			space = (space ^ uint64(part[i])) * prime
		}
	}
	space = (space ^ state.UnbanEpoch(host(netaddr.Untunnel(client)))) * prime
	return counter.Key{Space: space, Client: step.Policy.RateClient(client)}
}

func host(addr netip.Addr) netip.Prefix { return netip.PrefixFrom(addr, addr.BitLen()) }

// banFor returns the ban, less its reason, that a client has earned in a step's
// scope. There is none for a client that is trusted or banned already.
func (l *Limiter) banFor(state *policy.State, step policy.Step, client netip.Addr, now time.Time) (policy.Ban, bool) {
	p := step.Policy
	ban := policy.Ban{Prefix: p.RateClient(client), Length: p.BanFor, Max: p.BanMax}
	if p.BanScope == policy.BanInOwnScope {
		ban.Scope.App = step.Scope.App
	}
	if l.CoversProxy(ban.Prefix) {
		ban.Prefix = host(client) // spare the proxy that shares its network
	}
	trusted := state.Trusted(host(client), now) || state.Trusted(ban.Prefix, now)
	if l.CoversProxy(ban.Prefix) || trusted || state.BanRule(ban.Scope, ban.Prefix, now) != nil {
		return policy.Ban{}, false
	}
	// The refusals that earned one ban do not earn the next.
	if last, ok := state.LastBan(ban.Prefix); ok && l.counter.RecentRefusals(key(state, step, client), now.Sub(last)) < p.BanAfter {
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
	if l.forwards != nil && l.forwards(client, now) {
		reason += "; this address forwards for many clients, so if it is the site's own proxy, it belongs in --trusted-proxies"
	}
	return reason
}

// CoversProxy reports whether a ban of p would hit a trusted proxy.
func (l *Limiter) CoversProxy(p netip.Prefix) bool { return slices.ContainsFunc(l.proxies, p.Overlaps) }

// Pending returns the bans that this node enforces ahead of the log. Call it before
// loading the state: a ban leaves it only once the state has it.
func (l *Limiter) Pending() policy.PendingBans { return l.held.tables() }
