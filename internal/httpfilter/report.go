package httpfilter

import (
	"net/http"

	"github.com/ipf-cluster/ipf/internal/ban"
	"github.com/ipf-cluster/ipf/internal/observe/audit"
	"github.com/ipf-cluster/ipf/internal/observe/stats"
	"github.com/ipf-cluster/ipf/internal/policy"
)

// The causes of refusals that are no scope's step.
const (
	byRateLimit   = "rate-limit"
	byCredentials = "credentials"
	byRequest     = "request"
)

// A finding is what Judge has learned of a request so far, for the audit trail
// and the statistics. It is passed by value where it may not come true.
type finding struct{ audit.Refusal }

func (n *finding) denied(action audit.Action, step policy.Step) {
	n.Action, n.Scope, n.Cause, n.Reason, n.Rule = action, step.Scope, string(step.Cause), step.Reason(), step.Rule
	if step.Scope.App != "" { // which another reading of the path may have led to
		n.App = step.Scope.App
	}
}

func (n *finding) limited(action audit.Action, e ban.Excess) {
	n.Action, n.Scope, n.Cause, n.Rate = action, e.Scope, byRateLimit, e.Rate
}

// malformed takes a fixed reason, since err quotes the request, secrets and all.
func (n *finding) malformed(reason string, err error) Refusal {
	n.Action, n.Cause, n.Reason = audit.BadRequest, byRequest, reason
	return badRequest(err)
}

// report records how a request ended.
func (f *Filter) report(n *finding, r Refusal) {
	outcome := stats.Rejected
	switch r.Status {
	case 0:
		outcome = stats.Allowed
	case http.StatusForbidden:
		outcome = stats.Denied
	case http.StatusTooManyRequests:
		outcome = stats.Limited
	case http.StatusBadRequest:
	case http.StatusUnauthorized:
		n.Action, n.Cause = audit.AuthFailed, byCredentials
	default:
		n.Action, n.Reason = audit.Unavailable, r.detail
	}
	if outcome != stats.Allowed {
		f.record(n)
	}
	if f.config.Stats != nil {
		counted := stats.Request{Time: n.Time, Outcome: outcome, Client: n.Client, Country: n.Country, App: n.App}
		if n.Rule != nil {
			counted.Rule = n.Rule.ID
		}
		f.config.Stats.Record(&counted)
	}
}

func (f *Filter) record(n *finding) {
	if f.config.Audit != nil {
		f.config.Audit.Record(&n.Refusal)
	}
}

// noticeForwarder tells the operator of a client that looks like a proxy.
func (f *Filter) noticeForwarder(h Headers, n *finding) {
	if f.config.Stats == nil {
		return
	}
	if named, ok := otherNamed(n.Client, h); ok && f.config.Stats.Forwarders.Record(n.Client, named, n.Time) {
		if log, ok := f.forwarders.admit(n.Time); ok {
			log("an address names many clients in forwarding headers, and all are judged as that address; "+
				"if it is your own proxy or CDN, add it to --trusted-proxies, and see that --client-ip reads its header", "address", n.Client.String())
		}
	}
}
