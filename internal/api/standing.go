package api

import (
	"cmp"
	"fmt"
	"math"
	"slices"

	"github.com/ipf-cluster/ipf/internal/fsm"
	"github.com/ipf-cluster/ipf/internal/fsm/wire"
	"github.com/ipf-cluster/ipf/internal/policy"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

// A standing is what every scope makes of one client, each by itself.
type standing struct {
	state     *fsm.State
	request   policy.Request
	denials   []policy.Step // those that refuse first, and among them those by a rule
	limits    []*ipfv1.Limit
	passwords []policy.Scope
}

func (s *Service) standing(state *fsm.State, req policy.Request) *standing {
	st := &standing{state: state, request: req}
	for scope := range state.Scopes() {
		step := state.Step(scope, req)
		if step.Denies {
			st.denials = append(st.denials, step)
		}
		if usage := s.Limiter.Usage(state.State, step, req.Client); usage.Over || usage.Refused > 0 {
			st.limits = append(st.limits, &ipfv1.Limit{
				Scope: wire.Scope(scope), Rate: step.Policy.RateLimit.String(), Client: step.Policy.RateClient(req.Client).String(),
				Admitted: uint32(usage.Admitted), Refused: uint32(usage.Refused), Over: usage.Over,
				RetryAfterSeconds: uint32(math.Ceil(usage.RetryAfter.Seconds())), Observed: step.Policy.Mode == policy.Observe,
			})
		}
		if step.Proof == policy.ByPassword || step.Proof != policy.ByAddress && len(state.Users(scope)) > 0 {
			st.passwords = append(st.passwords, scope)
		}
	}
	rank := func(step policy.Step) int {
		switch {
		case !step.Refuses():
			return 2
		case step.Rule.IsZero():
			return 1
		}
		return 0
	}
	slices.SortStableFunc(st.denials, func(a, b policy.Step) int { return cmp.Compare(rank(a), rank(b)) })
	return st
}

func refusesNow(l *ipfv1.Limit) bool { return l.GetOver() && !l.GetObserved() }

func (st *standing) refused() bool {
	return slices.ContainsFunc(st.denials, policy.Step.Refuses) || slices.ContainsFunc(st.limits, refusesNow)
}

func (st *standing) listedDenials() []policy.Step {
	return st.denials[:min(len(st.denials), maxScopesListed)]
}

func (st *standing) listedLimits() []*ipfv1.Limit {
	return st.limits[:min(len(st.limits), maxScopesListed)]
}

func (st *standing) describeDenials() (steps []*ipfv1.Step) {
	for _, step := range st.listedDenials() {
		steps = append(steps, describeStep(st.state, step, st.request.Client))
	}
	return steps
}

// overLimit names a limit that refuses the client now and is not skipped by any of the steps, or returns "".
func (st *standing) overLimit(steps []policy.Step) string {
	for _, l := range st.limits {
		scope, _ := wire.ParseScope(l.GetScope()) // it comes from the state
		if refusesNow(l) && !slices.ContainsFunc(steps, func(step policy.Step) bool { return step.Scope == scope && step.Skipped() }) {
			return fmt.Sprintf("it is over the rate limit of %s in scope %s, and gets 429 there", l.GetRate(), scope)
		}
	}
	return ""
}

// stillStopped names a rule or a limit that stops the client, or returns "".
func (st *standing) stillStopped() string {
	if len(st.denials) > 0 && st.denials[0].Refuses() && !st.denials[0].Rule.IsZero() {
		return fmt.Sprintf("in scope %s, %s", st.denials[0].Scope, explain(st.denials[0]))
	}
	return st.overLimit(nil)
}

// caveats says what would stop a client whose request the verdict allows.
func (st *standing) caveats(verdict policy.Verdict) (lines []string) {
	if line := st.overLimit(verdict.Steps); line != "" {
		lines = append(lines, line)
	}
	const asks = "scope %s asks for a password, and answers 401 without it"
	switch {
	case len(verdict.Logins) > 0:
		for _, login := range verdict.Logins {
			lines = append(lines, fmt.Sprintf(asks, login.Scope))
		}
	case len(st.passwords) > 0 && len(verdict.Steps) == 1: // no application was named
		lines = append(lines, fmt.Sprintf(asks, st.passwords[0]))
	}
	others := slices.DeleteFunc(slices.Clone(st.denials), func(step policy.Step) bool {
		return !step.Refuses() || slices.ContainsFunc(verdict.Steps, func(met policy.Step) bool { return met.Scope == step.Scope })
	})
	if len(others) > 0 {
		line := fmt.Sprintf("scope %s refuses it: %s", others[0].Scope, explain(others[0]))
		if len(others) > 1 {
			line += fmt.Sprintf("; so do %d more", len(others)-1)
		}
		lines = append(lines, line)
	}
	return lines
}
