package httpfilter

import (
	"cmp"
	"net/http"
	"net/netip"
	"time"

	"github.com/ipf-cluster/ipf/internal/httpfilter/clientip"
	"github.com/ipf-cluster/ipf/internal/observe/accesslog"
	"github.com/ipf-cluster/ipf/internal/observe/audit"
	"github.com/ipf-cluster/ipf/internal/observe/stats"
	"github.com/ipf-cluster/ipf/internal/util/netaddr"
)

// BeginEntry returns the access log's entry for a request that has just arrived, or nil
// if there is no log. Pass it to [Filter.JudgeInto], and then to [Filter.EndEntry].
func (f *Filter) BeginEntry(listener string, peer netip.Addr) *accesslog.Entry {
	if f.config.AccessLog == nil {
		return nil
	}
	entry := newEntry(listener, peer)
	return &entry
}

// newEntry describes a request that is refused before it can be judged.
func newEntry(listener string, peer netip.Addr) accesslog.Entry {
	return accesslog.Entry{
		Time: time.Now(), Listener: listener, Client: netaddr.Canonical(peer), Verdict: stats.Rejected.String(), Cause: byRequest,
	}
}

// EndEntry logs a request that has been answered. These two are the only headers logged.
func (f *Filter) EndEntry(entry *accesslog.Entry, h clientip.Headers) {
	if h != nil {
		entry.Referer, entry.UserAgent = clientip.First(h.Values("Referer")), clientip.First(h.Values("User-Agent"))
	}
	entry.Duration = time.Since(entry.Time)
	f.config.AccessLog.Record(entry)
}

// logCheck logs a check with the status that the visitor should get.
func (f *Filter) logCheck(entry *accesslog.Entry, req *Request, r Refusal) {
	entry.Method, entry.Host, entry.Target, entry.Status = req.Method, req.Host, req.Target, cmp.Or(r.Status, http.StatusOK)
	if r.badCheck {
		entry.Cause, entry.Reason = byRequest, Truncate(r.Cause)
	}
	f.EndEntry(entry, req.Headers)
}

func setVerdict(entry *accesslog.Entry, record *audit.Refusal, counted *stats.Request) {
	entry.Client, entry.Country, entry.ASN, entry.App = record.Client, record.Country, record.ASN, record.App
	entry.Verdict, entry.Cause = counted.Outcome.String(), record.Cause
	if counted.Outcome != stats.Allowed { // a right password leaves a scope and a reason behind
		entry.Scope, entry.Rule, entry.Reason = record.Scope, counted.Rule, record.Reason
	}
}
