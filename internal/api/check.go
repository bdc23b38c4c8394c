package api

import (
	"cmp"
	"context"
	"fmt"
	"net/netip"
	"time"

	"github.com/ipf-cluster/ipf/internal/fsm"
	"github.com/ipf-cluster/ipf/internal/fsm/wire"
	"github.com/ipf-cluster/ipf/internal/policy"
	"github.com/ipf-cluster/ipf/internal/util/errs"
	"github.com/ipf-cluster/ipf/internal/util/netaddr"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

// maxCheckLen bounds the host and the path of a check together.
const maxCheckLen = 64 << 10

const noteFilterDisabled = "this node runs with filtering turned off and refuses nothing"

// Check judges a request as the proxy would, and says why.
func (s *Service) Check(ctx context.Context, req *ipfv1.CheckRequest) (*ipfv1.CheckResponse, error) {
	if n := len(req.GetHost()) + len(req.GetPath()); n > maxCheckLen {
		return nil, errs.Invalid.Errorf("the host and path have %d bytes, and the limit is %d", n, maxCheckLen)
	}
	client, err := netaddr.ParseAddr(req.GetAddress())
	if err != nil {
		return nil, err
	}
	if req.GetHost() != "" {
		// A URL given as the host would match no application and seem allowed.
		if _, err := netaddr.ParseHost(req.GetHost()); err != nil {
			return nil, err
		}
	}
	path, err := policy.ParsePath(cmp.Or(req.GetPath(), "/"))
	if err != nil {
		return nil, err
	}
	scope, err := policy.ParseScope(req.GetApp(), "")
	if err != nil {
		return nil, err
	}
	pending := s.Limiter.Pending()
	state, stale := s.read(ctx)
	if _, err := state.Policy(scope); err != nil {
		return nil, err
	}

	request := policy.Request{Client: client, Host: req.GetHost(), Path: path, App: state.App(scope.App), Time: time.Now(), Pending: pending}
	verdict := state.Decide(request, nil)
	deciding := describeStep(state, verdict.Deciding(), client)
	resp := &ipfv1.CheckResponse{
		Allowed: verdict.Allowed(), Address: client.String(), Country: state.Country(client).String(), Stale: stale,
		Scope: deciding.GetScope(), Cause: deciding.GetCause(), Rule: deciding.GetRule(), Explanation: deciding.GetExplanation(), Member: deciding.GetMember(),
	}
	resp.Asn, resp.AsName = describeASN(state, state.ASN(client))
	for _, step := range verdict.Steps {
		resp.Steps = append(resp.Steps, describeStep(state, step, client))
	}
	if req.GetHost() != "" && verdict.Allowed() && len(verdict.Steps) == 1 {
		resp.Notes = append(resp.Notes, "no application serves that host and path, so only the global scope applies")
	}
	if s.FilterDisabled {
		resp.Notes = append(resp.Notes, noteFilterDisabled)
	}
	if verdict.Allowed() {
		resp.Caveats = s.standing(state, request).caveats(verdict)
	}
	return resp, nil
}

func describeStep(state *fsm.State, step policy.Step, client netip.Addr) *ipfv1.Step {
	out := &ipfv1.Step{Scope: wire.Scope(step.Scope), Cause: string(step.Cause), Explanation: explain(step)}
	if !step.Rule.IsZero() {
		out.Rule = describeRule(state, &step.Rule)
		set := step.Rule.Set
		if member, ok := state.Member(set.List, netaddr.HostPrefix(client)); ok {
			out.Member, set = member.String(), member.Set
			out.Explanation += ", which has the member " + out.Member
		}
		if name := state.ASNs().Names[set.ASN]; name != "" {
			out.Explanation += " (" + name + ")"
		}
	}
	switch {
	case step.Skipped():
		out.Outcome = "skip"
	case step.Refuses():
		out.Outcome = "refuse"
	case step.Denies:
		out.Outcome = "would-refuse"
		out.Explanation += ", but the scope only observes"
	default:
		out.Outcome = "pass"
	}
	switch {
	case step.Proof == policy.ByAddress:
		out.Explanation += "; under satisfy any it needs no password here"
	case step.OnlyByPassword():
		out.Explanation += ", but under satisfy any it may log in instead"
	}
	return out
}

func explain(step policy.Step) string {
	switch step.Cause {
	case policy.ByRule, policy.ByTrust:
		if step.Rule.ID == 0 {
			return fmt.Sprintf("this node has banned %s, and the cluster does not have the ban yet", step.Rule.Prefix)
		}
		return fmt.Sprintf("rule %d %s %s", step.Rule.ID, step.Rule.Action.Info().Verb, step.Rule.Target())
	case policy.ByCountry:
		if len(step.Policy.AllowCountries) > 0 {
			return fmt.Sprintf("the address's country, %s, is not in allow-countries", step.Country)
		}
		return fmt.Sprintf("the address's country, %s, is in block-countries", step.Country)
	case policy.ByTrap:
		return "the path is in trap-paths, so a request for it earns a ban"
	case policy.ByModeOff:
		return "the scope's mode is off"
	case policy.ByExemptPath:
		return "the path is exempt"
	case policy.ByToken:
		return "the request carries an admin or bypass token"
	default:
		return "no rule covers the address, and the default is " + string(step.Policy.Default)
	}
}
