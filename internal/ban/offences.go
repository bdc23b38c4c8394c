package ban

import (
	"cmp"
	"fmt"
	"math/rand/v2"
	"net/http"
	"net/netip"
	"path"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/ipf-cluster/ipf/internal/observe/audit"
	"github.com/ipf-cluster/ipf/internal/policy"
	"github.com/ipf-cluster/ipf/internal/util/netaddr"
	"github.com/ipf-cluster/ipf/internal/util/parse"
)

// An Event is something that a client did, and that may be an offence.
type Event struct {
	Client netip.Addr
	Time   time.Time
	// ID is equal in reports of the same event, which then counts once. It may be 0.
	ID uint64
	// Failures is how many logins are known to have failed, whatever the status.
	Failures int

	// These describe a web request.
	Host, Target string
	Path         policy.Path
	Status       int  // of the upstream's answer
	Login        bool // it was a POST, or carried credentials
	Induced      bool // see [Induced]
}

// Induced reports whether a page, and not its reader, made a browser send a request with
// these values of Sec-Fetch-Site and Sec-Fetch-Dest. That page may be another site's, or a
// comment with an image on this one.
func Induced(site, dest string) bool {
	return site == "cross-site" || dest != "" && dest != "document" && dest != "empty"
}

// staticFiles are the endings of what pages load. A broken page lacks many at once.
var staticFiles = strings.Fields(`.avif .bmp .gif .heic .heif .ico .jpeg .jpg .jxl .png .svg .tif .tiff .webp .css .js .map .mjs .wasm .webmanifest
	.eot .otf .ttf .woff .woff2 .aac .flac .m3u8 .m4a .m4s .m4v .mkv .mov .mp3 .mp4 .ogg .opus .ts .vtt .wav .webm`)

// Count counts an event's failures and probes in each scope that the steps, from state, do
// not skip. It reports whether there were any.
func (l *Limiter) Count(state *policy.State, steps []policy.Step, e *Event) (offended bool) {
	e.ID = cmp.Or(e.ID, rand.Uint64())
	isProbe := e.Status == http.StatusNotFound && !e.Induced && !slices.Contains(staticFiles, path.Ext(e.Path.String()))
	for _, step := range steps {
		p, failures := step.Policy, e.Failures
		if e.Login && slices.Contains(p.FailureStatuses, policy.Status(e.Status)) {
			failures = 1
		}
		for i := range failures {
			offended = l.offend(state, step, ByFailures, e.ID+uint64(i), e) || offended
		}
		if isProbe {
			offended = l.offend(state, step, ByProbes, hash(fnvOffset, e.Path.String()), e) || offended
		}
	}
	return offended
}

// limitOn returns a policy's limit on failures or on probes, and what that counts.
func limitOn(p *policy.Policy, cause Cause) (_ policy.Rate, one, many string) {
	if cause == ByProbes {
		return p.ProbeLimit, "missing path", "different missing paths"
	}
	return p.FailureLimit, "failed login", "failed logins"
}

// offend counts one offence, unless it is known or its client cannot be banned.
func (l *Limiter) offend(state *policy.State, step policy.Step, cause Cause, id uint64, e *Event) bool {
	rate, what, many := limitOn(step.Policy, cause)
	scope, client, now := step.Scope, e.Client, l.cfg.Now()
	if rate.Count == 0 || step.Skipped() || !l.bannable(state, step, client, now) {
		return false
	}
	isNew := l.cfg.Counter.Offend(key(state, step, client, cause), rate, id, now.Sub(e.Time), func(age time.Duration) {
		counted := many
		if rate.Count == 1 {
			counted = what
		}
		l.banClient(scope, client, cause, age, fmt.Sprintf("%d %s within %s", rate.Count, counted, parse.FormatDuration(rate.Window)))
	})
	if isNew && e.Status != 0 {
		l.record(audit.Offence, scope, cause, e, what+", answered with "+strconv.Itoa(e.Status))
	} else if isNew {
		l.record(audit.Offence, scope, cause, e, what)
	}
	return isNew
}

// inducedWithin is how long a log's line may lag behind an induced request.
var inducedWithin = policy.Rate{Count: 1, Window: time.Minute}

// Trap bans a client whose request is for a trap path of a step's scope, and reports
// whether it was.
func (l *Limiter) Trap(state *policy.State, step policy.Step, e *Event) bool {
	pattern, now := step.Policy.Trap(e.Path), l.cfg.Now()
	if pattern == "" || step.Skipped() || !l.bannable(state, step, e.Client, now) {
		return false
	}
	// Few logs show that a request was induced, but they do show the 403 that ipf gave it.
	induced := key(state, step, e.Client, ByTrap)
	if e.Induced {
		l.cfg.Counter.Take(induced, inducedWithin)
		return false
	}
	if u := l.cfg.Counter.Usage(induced, inducedWithin); e.Status == http.StatusForbidden && u.Admitted+u.Refused > 0 {
		return false
	}
	l.record(audit.Offence, step.Scope, ByTrap, e, "trap path")
	l.banClient(step.Scope, e.Client, ByTrap, max(now.Sub(e.Time), 0), "requested the trap path "+pattern)
	return true
}

// CountLogged is [Limiter.Trap] and [Limiter.Count] for an event from the log of a scope,
// which must exist. It passes over what ipf itself has refused. If the scope is the global one,
// the event's host chooses an application.
func (l *Limiter) CountLogged(state *policy.State, scope policy.Scope, e *Event) (offended bool) {
	req := policy.Request{Client: e.Client, Host: e.Host, Path: e.Path, App: state.App(scope.App), Time: l.cfg.Now()}
	if e.Host != "" {
		if req.App = state.AppFor(&req); req.App != nil {
			scope.App = req.App.Name
		}
	}
	steps := state.StepsTo(scope, req, make([]policy.Step, 0, 3))
	if e.Status == http.StatusTooManyRequests ||
		e.Status == http.StatusUnauthorized && req.App != nil && len(state.Destination(req).Logins) > 0 ||
		e.Status == http.StatusForbidden && slices.ContainsFunc(steps, func(s policy.Step) bool { return s.Refuses() && s.Cause != policy.ByTrap }) {
		return false
	}
	for _, step := range steps {
		offended = l.Trap(state, step, e) || offended
	}
	if e.Status == http.StatusForbidden && slices.ContainsFunc(steps, policy.Step.Refuses) {
		return offended
	}
	return l.Count(state, steps, e) || offended
}

// bannable reports whether a step's scope could ban a client, and no ban refuses it yet.
func (l *Limiter) bannable(state *policy.State, step policy.Step, client netip.Addr, now time.Time) bool {
	ban, ok := l.banFor(state, step, client, now)
	req := policy.Request{Client: client, Time: now, Pending: l.Pending()}
	return ok && !slices.ContainsFunc([]policy.Scope{policy.Global, ban.Scope}, func(scope policy.Scope) bool {
		step := state.Step(scope, req)
		return step.Refuses() && !step.Rule.IsZero() && step.Rule.Source == policy.Auto
	})
}

// banClient bans a client for what it did age ago, by the scope's policy as it is now.
func (l *Limiter) banClient(scope policy.Scope, client netip.Addr, cause Cause, age time.Duration, reason string) {
	state, now := l.cfg.State(), l.cfg.Now()
	p, err := state.Policy(scope)
	if err != nil {
		return // the scope has since been deleted
	}
	step := policy.Step{Scope: scope, Policy: p}
	if ban, ok := l.banFor(state, step, client, now); ok && age < state.BanLength(ban, now) {
		ban.Reason = l.reason(reason, scope, client, now)
		l.impose(state, step, earnedBan{ban, scope, cause}, now.Add(-age))
	}
}

// impose enforces a ban that began at start, or only records it in observe mode.
func (l *Limiter) impose(state *policy.State, step policy.Step, b earnedBan, start time.Time) {
	switch step.Policy.Mode {
	case policy.Enforce:
		l.pending.add(b, state, start)
	case policy.Observe:
		l.record(audit.WouldBan, step.Scope, b.cause, &Event{Client: b.Prefix.Addr()}, b.Reason)
		if log, ok := l.observedLog.Admit(l.cfg.Now()); ok {
			log.Info("observe mode: would ban", "client", b.Prefix.String(), "scope", step.Scope.String(), "reason", b.Reason)
		}
	case policy.Off:
	}
}

func (l *Limiter) record(action audit.Action, scope policy.Scope, cause Cause, e *Event, reason string) {
	if l.cfg.Audit != nil {
		l.cfg.Audit.Record(&audit.Refusal{
			Time: l.cfg.Now(), Action: action, Client: e.Client, Country: l.cfg.State().Country(e.Client), Host: e.Host, Target: e.Target,
			App: scope.App, Scope: scope, Cause: cause.String(), Reason: reason,
		})
	}
}

// banNeighbours bans the network around a new ban, if enough of it is banned by now. The
// setting is that of the scope that made the ban, or else of the one that holds it.
func (l *Limiter) banNeighbours(state *policy.State, b earnedBan, now time.Time) {
	network := netaddr.Client(b.Prefix.Addr(), 24, 48)
	for _, scope := range [...]policy.Scope{b.origin, b.Scope} {
		p, err := state.Policy(scope)
		if err != nil || p.BanNeighbours == 0 {
			continue
		}
		if network.Bits() >= b.Prefix.Bits() || l.CoversProxy(network) || state.BanRule(b.Scope, network, now) != nil {
			return
		}
		banned, epoch := map[netip.Prefix]bool{}, state.UnbanEpoch(network)
		for prefix, r := range state.Table(b.Scope, policy.Deny, policy.Auto).Prefixes.Within(network) {
			// The bans that earned a ban of the network do not count again once that is lifted.
			if r.ID > epoch && !r.Expired(now) && !state.Trusted(prefix, now) {
				banned[netaddr.ClientOf(prefix.Addr())] = true
			}
			if len(banned) == p.BanNeighbours {
				ban := policy.Ban{
					Scope: b.Scope, Prefix: network, Length: p.BanFor, Max: p.BanMax, UnbanEpoch: epoch,
					Reason: fmt.Sprintf("%d or more addresses of %s were banned at once", len(banned), network),
				}
				l.impose(state, policy.Step{Scope: scope, Policy: p}, earnedBan{ban, scope, ByNeighbours}, now)
				return
			}
		}
	}
}
