package httpfilter

import (
	"net/http"
	"net/netip"
	"time"

	"github.com/ipf-cluster/ipf/internal/ban"
	"github.com/ipf-cluster/ipf/internal/httpfilter/clientip"
	"github.com/ipf-cluster/ipf/internal/observe/audit"
	"github.com/ipf-cluster/ipf/internal/observe/stats"
	"github.com/ipf-cluster/ipf/internal/policy"
	"github.com/ipf-cluster/ipf/internal/util/lograte"
)

// The audit causes of refusals that do not come from a rule or a default.
const (
	byRateLimit   = "rate-limit"
	byCredentials = "credentials"
	byRequest     = "request"
)

// Limits on each kind of log line that traffic can cause.
const (
	logBurst    = 10
	logInterval = 10 * time.Second
	maxLogValue = 256 // bytes
)

func setDenied(record *audit.Refusal, action audit.Action, step policy.Step) {
	record.Action, record.Scope, record.Cause, record.Reason, record.Rule = action, step.Scope, string(step.Cause), step.Reason(), step.Rule
	if step.Scope.App != "" { // an alternative reading of the path may lead to another application
		record.App = step.Scope.App
	}
}

func setLimited(record *audit.Refusal, action audit.Action, e ban.Excess) {
	record.Action, record.Scope, record.Cause, record.Rate = action, e.Scope, byRateLimit, e.Rate
}

// malformed refuses a bad request. The audit record gets the fixed reason, since err
// quotes the request and may hold secrets.
func malformed(record *audit.Refusal, reason string, err error) Refusal {
	record.Action, record.Cause, record.Reason = audit.BadRequest, byRequest, reason
	return BadRequest(err)
}

// report records how a request ended, and returns what it counted. client is zero if it was
// not found. The record then names the peer, which may be a proxy and so is not ranked.
func (f *Filter) report(record *audit.Refusal, client netip.Addr, r Refusal) stats.Request {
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
		record.Action, record.Cause = audit.AuthFailed, byCredentials
	default:
		record.Action, record.Reason = audit.Unavailable, r.Detail
	}
	if outcome != stats.Allowed {
		f.audit(record)
	}
	counted := stats.Request{Outcome: outcome, Client: client, Country: record.Country, ASN: record.ASN, App: record.App}
	if !record.Rule.IsZero() {
		counted.Rule = record.Rule.ID
	}
	if f.config.Stats != nil {
		f.config.Stats.Record(&counted)
	}
	return counted
}

func (f *Filter) audit(record *audit.Refusal) {
	if f.config.Audit != nil {
		f.config.Audit.Record(record)
	}
}

// detectForwarder warns the operator about a client that looks like an untrusted proxy.
func (f *Filter) detectForwarder(h clientip.Headers, record *audit.Refusal) {
	if f.config.Stats == nil {
		return
	}
	if named, ok := clientip.OtherClient(record.Client, h); ok && f.config.Stats.Forwarders.Record(record.Client, named, record.Time) {
		if log, ok := f.forwarderLog.Admit(record.Time); ok {
			log.Warn("an address names many clients in forwarding headers, and all are judged as that address; "+
				"if it is your own proxy or CDN, add it to --trusted-proxies, and see that --client-ip reads its header", "address", record.Client.String())
		}
	}
}

// observe records and logs a denial by a scope in observe mode. It takes a copy of the
// record, because the request goes on and may end differently.
func (f *Filter) observe(req policy.Request, step policy.Step, record audit.Refusal) {
	setDenied(&record, audit.WouldBlock, step)
	f.audit(&record)
	log, ok := f.observedLog.Admit(req.Time)
	if !ok {
		return
	}
	rule := "default"
	if !step.Rule.IsZero() {
		rule = step.Rule.Target()
	}
	log.Info("observe mode: would refuse", "client", req.Client.String(), "host", Truncate(req.Host),
		"path", Truncate(req.Path.String()), "scope", step.Scope.String(), "rule", rule, "reason", step.Reason())
}

// observeExcess is observe for a request over a rate limit. Bans have their own
// throttle, or the lines about limits that precede them would crowd them out.
func (f *Filter) observeExcess(req policy.Request, e ban.Excess, record audit.Refusal) {
	action, throttle, message := audit.WouldLimit, f.observedLog, "observe mode: would limit"
	if e.Bans {
		action, throttle, message = audit.WouldBan, f.observedBanLog, "observe mode: would ban"
	}
	setLimited(&record, action, e)
	f.audit(&record)
	if log, ok := throttle.Admit(req.Time); ok {
		log.Info(message, "client", req.Client.String(), "host", Truncate(req.Host), "path", Truncate(req.Path.String()),
			"scope", e.Scope.String(), "limit", e.Rate.String())
	}
}

// LogBadCheck logs a malformed check, since the caller may hide the response.
func (f *Filter) LogBadCheck(caller netip.Addr, cause string) {
	if log, ok := f.badCheckLog.Admit(time.Now()); ok {
		log.Warn("bad check request", "caller", caller.String(), "cause", Truncate(cause))
	}
}

// NewLog returns a throttle for one kind of log line that traffic can cause.
func (f *Filter) NewLog() *lograte.Throttle { return lograte.New(f.config.Log, logBurst, logInterval) }

// Truncate shortens a value that a client chose, for a log line or a message.
func Truncate(s string) string {
	if len(s) > maxLogValue {
		return s[:maxLogValue] + "..."
	}
	return s
}
