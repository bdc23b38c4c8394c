package policy

import (
	"cmp"
	"net/netip"
	"slices"
	"time"

	"github.com/ipf-cluster/ipf/internal/auth"
	"github.com/ipf-cluster/ipf/internal/util/netaddr"
)

// A Request is all that the decision looks at.
type Request struct {
	Client  netip.Addr // must be valid
	Host    string     // as sent
	Path    Path
	App     *App   // from the same state; if set, the host is ignored
	Token   string // the secret in X-IPF-Token, if any
	Time    time.Time
	Pending PendingBans // may be nil

	Preflight bool // it is a CORS preflight
}

// Decide passes a request through the global scope, its application and its route, up
// to the first that denies it.
//
// The verdict's steps are written over buf, which may be nil. With room for three and
// a canonical host and path, Decide allocates only for a login.
func (s *State) Decide(req Request, buf []Step) Verdict {
	req.Client = netaddr.Canonical(req.Client)
	global := s.globalStep(&req)
	steps := append(buf[:0], global)
	if global.Refuses() {
		return Verdict{Steps: steps}
	}

	var destination Destination
	host := netaddr.CanonicalHost(req.Host)
	for i, path := range req.Path.variants {
		app, route := s.resolve(req.App, host, path)
		if app == nil {
			continue
		}
		var appStep, routeStep Step
		steps, appStep = s.appendStep(steps, app.Name, &req, path)
		if route != nil && !appStep.Refuses() {
			steps, routeStep = s.appendStep(steps, route.key, &req, path)
		}
		if steps[len(steps)-1].Refuses() {
			return Verdict{Steps: steps}
		}
		destination.add(i, app, route, appStep, routeStep)
	}
	if req.Preflight && !slices.ContainsFunc(steps, Step.OnlyByPassword) {
		if unfiltered := s.Destination(req); unfiltered.PassesPreflight {
			destination = unfiltered
		}
	}
	return Verdict{Steps: steps, Destination: destination}
}

func (s *State) globalStep(req *Request) Step {
	if req.Token != "" {
		if t, ok := s.Tokens.Authenticate(req.Token); ok && t.Role.Includes(auth.Bypass) {
			return Step{Scope: Global, Policy: &s.global.policy, Cause: ByToken}
		}
	}
	var exempt bool
	for _, path := range req.Path.variants {
		if exempt = !req.Path.hasDots && s.global.policy.Exempts(path); !exempt {
			break
		}
	}
	return s.step(s.global, req, exempt)
}

// appendStep adds a scope's step for one variant of the path, and also returns it. Each
// scope keeps one step: an exempt step is replaced if a later variant is not exempt.
func (s *State) appendStep(steps []Step, key string, req *Request, path string) ([]Step, Step) {
	scope, _ := s.scopes.Get(key)
	exempt := !req.Path.hasDots && scope.policy.Exempts(path)
	if i := slices.IndexFunc(steps, func(st Step) bool { return st.Scope == scope.scope }); i >= 0 {
		if exempt || steps[i].Cause != ByExemptPath {
			return steps, steps[i]
		}
		steps = slices.Delete(steps, i, i+1)
	}
	step := s.step(scope, req, exempt)
	return append(steps, step), step
}

// Step returns what one scope, which must exist, makes of a request for a path that is not
// exempt there, whatever the scopes around it would do.
func (s *State) Step(scope Scope, req Request) Step {
	found, _ := s.scopes.Get(scope.key())
	return s.step(found, &req, false)
}

// StepsTo returns the steps of a request that something else has served for a scope, which
// must exist: the global scope's, the application's and the route's, whatever each decides.
// If the scope names no route, the path chooses one. If it does, other paths have no steps.
func (s *State) StepsTo(scope Scope, req Request, buf []Step) []Step {
	hasPath := req.Path != Path{}
	if app := s.App(scope.App); app != nil && hasPath {
		switch route := app.routeFor(req.Path.String()); {
		case scope.Route != "" && (route == nil || route.Pattern != scope.Route):
			return nil
		case route != nil:
			scope.Route = route.Pattern
		}
	}
	for steps := buf[:0]; ; scope = scope.Parent() {
		found, _ := s.scopes.Get(scope.key())
		exempt := hasPath && !req.Path.hasDots && found.policy.Exempts(req.Path.String())
		if steps = slices.Insert(steps, 0, s.step(found, &req, exempt)); scope == Global {
			return steps
		}
	}
}

func (s *State) step(scope *scopeState, req *Request, exempt bool) Step {
	step := Step{Scope: scope.scope, Policy: &scope.policy}
	switch {
	case scope.policy.Mode == Off:
		step.Cause = ByModeOff
	case exempt:
		step.Cause = ByExemptPath
		if scope.policy.Satisfy == SatisfyAny { // an exempt path must not ask more of a client than others do
			step.Proof = s.step(scope, req, false).Proof
		}
	default:
		client := netaddr.HostPrefix(req.Client)
		q := s.newQuery(client, req.Time)
		q.pending = req.Pending[scope.scope]
		own := s.decidingRule(scope, &q)
		step.Rule = cmp.Or(s.teredoBan(scope, &q, own), own).Rule
		either := s.TakesEither(scope.scope, &scope.policy)
		switch {
		case step.Rule.IsZero():
			step.Cause, step.Denies = ByDefault, scope.policy.Default == Deny && !either
		case step.Rule.Action == Trust:
			step.Cause = ByTrust
		default:
			step.Cause, step.Denies = ByRule, step.Rule.Action == Deny
		}
		if !step.Denies && step.Cause != ByTrust && scope.policy.HasCountries() {
			if country := s.Country(req.Client); !scope.policy.AllowsCountry(country) {
				step.Cause, step.Denies, step.Rule, step.Country = ByCountry, true, Rule{}, country
			}
		}
		if len(scope.policy.TrapPaths) > 0 && !step.Denies && step.Cause != ByTrust && scope.policy.Trap(req.Path) != "" {
			step.Cause, step.Denies, step.Rule = ByTrap, true, Rule{}
		}
		if either {
			step.Proof = proofFor(step)
		}
	}
	return step
}
