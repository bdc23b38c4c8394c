package api

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"github.com/ipf-cluster/ipf/internal/fsm/wire"
	"github.com/ipf-cluster/ipf/internal/policy"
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
	host := netip.PrefixFrom(req.Client, req.Client.BitLen())
	try := func(edit func(*policy.Editor)) *policy.State {
		e := state.Edit(req.Time)
		edit(e)
		next, _ := e.Commit() // only a change of applications can fail
		return next
	}
	for _, denial := range st.listedDenials() {
		for step := state.Step(denial.Scope, req); step.Refuses(); step = state.Step(denial.Scope, req) {
			r := step.Rule
			if r != nil && r.Source == policy.Auto && r.Prefix.IsValid() && !slices.ContainsFunc(remedies, isUnban) {
				remedies = append(remedies, &ipfv1.Remedy{Action: remedyUnban, Command: "ipfctl unban " + req.Client.String()})
				state, req.Pending = try(func(e *policy.Editor) { _, _ = e.DeleteRules(unbanFilter(state, host, req.Time), true) }), nil
				continue
			}
			if r != nil && r.Source == policy.Manual && r.Prefix == host {
				remedies = append(remedies, &ipfv1.Remedy{Action: remedyDelete, RuleId: r.ID, Command: fmt.Sprint("ipfctl rule delete ", r.ID)})
				state = try(func(e *policy.Editor) { e.DeleteRule(r) })
				continue
			}
			action := policy.Allow
			allowed := try(func(e *policy.Editor) {
				_, _, _ = e.AddRules(policy.Addition{Scope: step.Scope, Action: action, Source: policy.Manual}, []netip.Prefix{host})
			})
			if allowed.Step(step.Scope, req).Refuses() {
				action = policy.Trust
			}
			command := fmt.Sprintf("ipfctl %s %s%s", action, req.Client, scopeFlags(step.Scope))
			remedies = append(remedies, &ipfv1.Remedy{Action: string(action), Scope: wire.Scope(step.Scope), Command: command})
			break
		}
	}
	return remedies
}

func isUnban(r *ipfv1.Remedy) bool { return r.GetAction() == remedyUnban }

func scopeFlags(scope policy.Scope) (flags string) {
	if scope.App != "" {
		flags = " --app " + shellQuote(scope.App)
	}
	if scope.Route != "" {
		flags += " --route " + shellQuote(scope.Route)
	}
	return flags
}

func shellQuote(word string) string {
	if !strings.ContainsFunc(word, func(r rune) bool { return r != '/' && parse.NotNameRune(r) }) {
		return word
	}
	return "'" + strings.ReplaceAll(word, "'", `'\''`) + "'"
}
