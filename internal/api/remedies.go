package api

import (
	"fmt"
	"net/netip"
	"slices"

	"github.com/ipf-cluster/ipf/internal/fsm/wire"
	"github.com/ipf-cluster/ipf/internal/policy"
	"github.com/ipf-cluster/ipf/internal/util/netaddr"
	"github.com/ipf-cluster/ipf/internal/util/parse"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

// The actions of a remedy, besides allow and trust.
const (
	remedyUnban  = "unban"
	remedyDelete = "delete"
)

// remedies returns the mildest changes that let the client into each scope that refuses
// it. It finds them by trying them, since one rule may hide another.
func (st *standing) remedies() (remedies []*ipfv1.Remedy) {
	state, req := st.state.State, st.request
	host := netaddr.HostPrefix(req.Client)
	try := func(edit func(*policy.Editor)) *policy.State {
		e := state.Edit(req.Time)
		edit(e)
		next, _ := e.Commit() // only a change of applications can fail
		return next
	}
	for _, denial := range st.listedDenials() {
		for step := state.Step(denial.Scope, req); step.Refuses(); step = state.Step(denial.Scope, req) {
			r := step.Rule
			if !r.IsZero() && r.Source == policy.Auto && r.Prefix.IsValid() && !slices.ContainsFunc(remedies, isUnban) {
				remedies = append(remedies, &ipfv1.Remedy{Action: remedyUnban, Command: "ipfctl unban " + req.Client.String()})
				state, req.Pending = try(func(e *policy.Editor) { _, _ = e.DeleteRules(unbanFilter(state, host, req.Time), true) }), nil
				continue
			}
			if !r.IsZero() && r.Source == policy.Manual && r.Prefix == host {
				remedies = append(remedies, &ipfv1.Remedy{Action: remedyDelete, RuleId: r.ID, Command: fmt.Sprint("ipfctl rule delete ", r.ID)})
				state = try(func(e *policy.Editor) { e.DeleteRule(&r) })
				continue
			}
			action := policy.Allow
			allowed := try(func(e *policy.Editor) {
				_, _, _ = e.AddRules(policy.Addition{Scope: step.Scope, Action: action, Source: policy.Manual}, []netip.Prefix{host})
			})
			if allowed.Step(step.Scope, req).Refuses() {
				action = policy.Trust
			}
			remedies = append(remedies, exception(action, req.Client, step.Scope, hasAllowlist(state, step, req.Client)))
			break
		}
	}
	for _, l := range st.listedLimits() {
		if scope, _ := wire.ParseScope(l.GetScope()); refusesNow(l) && !slices.ContainsFunc(remedies, isUnban) { // an unban clears the counts
			remedies = append(remedies, exception(policy.Trust, req.Client, scope, false))
		}
	}
	return remedies
}

// hasAllowlist reports whether a step's scope admits only listed addresses of the client's
// family, or only listed countries that are not the client's, or spares those listed its password.
func hasAllowlist(state *policy.State, step policy.Step, client netip.Addr) bool {
	v4, v6 := deniesAll(state, step.Scope, step.Policy)
	foreign := len(step.Policy.AllowCountries) > 0 && !step.Policy.AllowsCountry(state.Country(client))
	return foreign || state.TakesEither(step.Scope, step.Policy) || v4 && client.Is4() || v6 && client.Is6()
}

// exceptionTTL keeps an exception that was pasted in a hurry from lasting for good.
const exceptionTTL = "7d"

func exception(action policy.Action, client netip.Addr, scope policy.Scope, opensAllowlist bool) *ipfv1.Remedy {
	r := &ipfv1.Remedy{Action: string(action), Scope: wire.Scope(scope), OpensAllowlist: opensAllowlist}
	if r.Command = fmt.Sprintf("ipfctl %s %s%s", action, client, scopeFlags(scope)); !opensAllowlist {
		r.Ttl, r.Command = exceptionTTL, r.Command+" --ttl "+exceptionTTL
	}
	return r
}

func isUnban(r *ipfv1.Remedy) bool { return r.GetAction() == remedyUnban }

func scopeFlags(scope policy.Scope) (flags string) {
	if scope.App != "" {
		flags = " --app " + parse.ShellQuote(scope.App)
	}
	if scope.Route != "" {
		flags += " --route " + parse.ShellQuote(scope.Route)
	}
	return flags
}
