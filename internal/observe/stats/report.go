package stats

import (
	"cmp"
	"time"

	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/ipf-cluster/ipf/internal/policy"
	"github.com/ipf-cluster/ipf/internal/util/errs"
	"github.com/ipf-cluster/ipf/internal/util/parse"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

// How many rows each ranking of a report has.
const (
	DefaultTop = 10
	MaxTop     = 100
)

// A Query covers whole steps, the last of which is in progress.
type Query struct {
	first int64 // the start of the first step, in Unix seconds
	step  time.Duration
	steps int
	top   int
}

// ParseQuery checks a request for the window that ends at end.
func ParseQuery(req *ipfv1.GetStatsRequest, end time.Time) (Query, error) {
	window, err := parse.Duration(cmp.Or(req.GetWindow(), "1h"))
	if err != nil {
		return Query{}, err
	}
	if window < time.Minute || window > coarseSpan {
		return Query{}, errs.BadValue("window", req.GetWindow(), "want 1m to 24h")
	}
	q := Query{step: fineStep, top: int(min(cmp.Or(req.GetTop(), DefaultTop), MaxTop))}
	if window > fineSpan {
		q.step = coarseStep
	}
	q.steps = int((window + q.step - 1) / q.step)
	q.first = floor(end.Unix(), q.step) - int64(q.steps-1)*q.seconds()
	return q, nil
}

func (q Query) seconds() int64 { return int64(q.step / time.Second) }

// Report returns this node's part of the answer, for [Query.Sum]. It lists as
// many clients and rules as it can, since another node may add to any of them.
func (r *Recorder) Report(q Query) *ipfv1.GetStatsResponse {
	h := r.snapshot()
	periods := h.fine
	if q.step == coarseStep {
		periods = h.coarse
	}
	all, series := newPeriod(q.first), make([]Counts, q.steps)
	for _, p := range periods {
		if i := (p.start - q.first) / q.seconds(); p.start >= q.first && i < int64(q.steps) {
			all.add(p)
			series[i] = series[i].plus(p.total)
		}
	}
	all.trim()
	q.top = MaxTop
	out := q.describe(all, series)
	out.UntrustedProxies = r.Forwarders.list(time.Now())
	return out
}

// Sum adds up the nodes' reports.
func (q Query) Sum(reports ...*ipfv1.GetStatsResponse) *ipfv1.GetStatsResponse {
	all, series := newPeriod(q.first), make([]Counts, q.steps)
	var forwarders []string
	for _, report := range reports {
		forwarders = append(forwarders, report.GetUntrustedProxies()...)
		all.add(periodOf(report, q.first))
		for i, at := range report.GetSeries()[:min(q.steps, len(report.GetSeries()))] {
			series[i] = series[i].plus(countsOf(at.GetTraffic()))
		}
	}
	all.trim()
	out := q.describe(all, series)
	out.UntrustedProxies = sortAndCap(forwarders)
	return out
}

// periodOf is the reverse of [Query.describe].
func periodOf(report *ipfv1.GetStatsResponse, start int64) *period {
	p := newPeriod(start)
	p.total = countsOf(report.GetTotal())
	for _, c := range report.GetCountries() {
		p.countries[c.GetName()] = countsOf(c.GetTraffic())
	}
	for _, app := range report.GetApps() {
		p.apps[app.GetName()] = countsOf(app.GetTraffic())
	}
	p.busyClients = rankingOf(report.GetBusiestClients())
	p.busyNetworks = rankingOf(report.GetBusiestNetworks())
	p.busyASNs = rankingOf(report.GetBusiestAsns())
	for _, c := range report.GetClients() {
		p.clients[c.GetClient()] = volume{c.GetRefused(), c.GetRefused()}
	}
	for _, rule := range report.GetRules() {
		p.rules[rule.GetId()] = volume{rule.GetRefused(), rule.GetRefused()}
	}
	for _, top := range report.GetAsns() {
		p.asns[policy.ASN(top.GetAsn())] = volume{top.GetRefused(), top.GetRefused()}
	}
	return p
}

func (q Query) describe(all *period, series []Counts) *ipfv1.GetStatsResponse {
	out := &ipfv1.GetStatsResponse{
		Total: all.total.proto(), StepSeconds: uint32(q.seconds()), Countries: busiestFirst(all.countries), Apps: busiestFirst(all.apps),
		BusiestClients: q.senders(all.busyClients), BusiestNetworks: q.senders(all.busyNetworks), BusiestAsns: q.senders(all.busyASNs),
	}
	for i, counts := range series {
		out.Series = append(out.Series, &ipfv1.TrafficAt{Time: &timestamppb.Timestamp{Seconds: q.first + int64(i)*q.seconds()}, Traffic: counts.proto()})
	}
	for _, client := range all.clients.top(q.top) {
		out.Clients = append(out.Clients, &ipfv1.TopClient{Client: client.key, Refused: client.refused})
	}
	for _, rule := range all.rules.top(q.top) {
		out.Rules = append(out.Rules, &ipfv1.TopRule{Id: rule.key, Refused: rule.refused})
	}
	for _, asn := range all.asns.top(q.top) {
		out.Asns = append(out.Asns, &ipfv1.TopASN{Asn: uint32(asn.key), Refused: asn.refused})
	}
	return out
}

func (q Query) senders(r ranking[string]) (list []*ipfv1.TopSender) {
	for _, row := range r.top(q.top) {
		list = append(list, &ipfv1.TopSender{Target: row.key, Requests: row.requests, Refused: row.refused})
	}
	return list
}

func rankingOf(senders []*ipfv1.TopSender) ranking[string] {
	r := ranking[string]{}
	for _, s := range senders {
		r[s.GetTarget()] = volume{s.GetRequests(), s.GetRefused()}
	}
	return r
}

func busiestFirst(m map[string]Counts) (list []*ipfv1.TrafficOf) {
	for _, name := range ranked(m) {
		list = append(list, &ipfv1.TrafficOf{Name: name, Traffic: m[name].proto()})
	}
	return list
}

func (c Counts) proto() *ipfv1.Traffic {
	return &ipfv1.Traffic{Allowed: c[Allowed], Denied: c[Denied], Limited: c[Limited], Rejected: c[Rejected]}
}

func countsOf(t *ipfv1.Traffic) Counts {
	return Counts{Allowed: t.GetAllowed(), Denied: t.GetDenied(), Limited: t.GetLimited(), Rejected: t.GetRejected()}
}
