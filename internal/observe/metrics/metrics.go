// Package metrics describes one node to Prometheus. It reads what other
// packages count anyway, when it is scraped, and so costs a request nothing.
//
// Scraping needs no token. No label may hold an address, a secret or anything
// that a client chooses.
package metrics

import (
	"net/http"
	"runtime"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/ipf-cluster/ipf/internal/acme/coverage"
	"github.com/ipf-cluster/ipf/internal/ban"
	"github.com/ipf-cluster/ipf/internal/ban/counter"
	"github.com/ipf-cluster/ipf/internal/cluster"
	"github.com/ipf-cluster/ipf/internal/fsm"
	"github.com/ipf-cluster/ipf/internal/observe/accesslog"
	"github.com/ipf-cluster/ipf/internal/observe/audit"
	"github.com/ipf-cluster/ipf/internal/observe/stats"
	"github.com/ipf-cluster/ipf/internal/observe/webhook"
	"github.com/ipf-cluster/ipf/internal/policy"
	"github.com/ipf-cluster/ipf/internal/util/connlimit"
	"github.com/ipf-cluster/ipf/internal/util/parse"
	"github.com/ipf-cluster/ipf/internal/version"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

// maxScrapes is how many scrapes may run at once.
const maxScrapes = 8

// Sources are the parts of a node. It must have started before the first scrape.
type Sources struct {
	Node         *cluster.Node
	Ready        func() bool // as for /readyz
	Filtering    bool
	Stats        *stats.Recorder
	Audit        *audit.Store
	AccessLog    *accesslog.Log // nil if there is none
	Limiter      *ban.Limiter
	Counter      *counter.Counter
	CounterBytes int64 // what Counter may take
	Pools        []*connlimit.Pool
	// Certificates, if set, says where each host stands.
	Certificates func(*fsm.State) []*ipfv1.Certificate
}

// Handler serves the metrics.
func Handler(s Sources) http.Handler {
	registry := prometheus.NewRegistry()
	registry.MustRegister(collector{s}, collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	return promhttp.HandlerFor(registry, promhttp.HandlerOpts{MaxRequestsInFlight: maxScrapes})
}

type collector struct{ Sources }

// Describe sends nothing, since the set of metrics depends on the state.
func (collector) Describe(chan<- *prometheus.Desc) {}

func (c collector) Collect(ch chan<- prometheus.Metric) {
	out := scrape(ch)
	out.gauge("ipf_build_info", "Always 1.", 1, "version", version.String(), "goversion", runtime.Version())
	out.gauge("ipf_ready", "1 if the node holds the rules and has no reason to think them outdated.", oneIf(c.Ready()))
	out.gauge("ipf_filter_enabled", "0 if the node lets all traffic through.", oneIf(c.Filtering))
	for outcome, n := range c.Stats.Total() {
		out.counter("ipf_decisions_total", "Requests judged.", n, "outcome", stats.Outcome(outcome).String())
	}
	out.audit(c.Audit.Usage())
	if c.AccessLog != nil {
		out.accessLog(c.AccessLog.Usage())
	}
	out.raft(c.Node.Health())
	c.limiter(out)
	for _, pool := range c.Pools {
		out.connections(pool.Usage())
	}
	if state := c.Node.State(); state != nil {
		out.rules(state.State)
		out.feeds(state)
		out.lists(state)
		out.webhooks(state)
		c.certificates(out, state)
	}
}

func (c collector) limiter(out scrape) {
	s := c.Counter.Stats()
	out.gauge("ipf_limiter_clients", "Clients whose requests are being counted.", float64(s.Clients))
	out.gauge("ipf_limiter_memory_bytes", "Memory that request counts take.", float64(s.Bytes))
	out.gauge("ipf_limiter_memory_limit_bytes", "Memory that request counts may take.", float64(c.CounterBytes))
	out.counter("ipf_limiter_evictions_total", "Times that request counts were dropped early, for lack of memory.", s.Evictions)
	for result, n := range map[string]uint64{"sent": s.Sent, "received": s.Received, "dropped": s.Dropped} {
		out.counter("ipf_limiter_messages_total", "Messages that share request counts between nodes.", n, "result", result)
	}
	for cause, n := range c.Limiter.Totals() {
		out.counter("ipf_bans_total", "New bans that this node made. Their sum over the nodes counts each ban once.", n, "cause", cause.String())
	}
	out.gauge("ipf_limiter_held_bans", "Bans that this node enforces and the cluster does not have yet.", float64(c.Limiter.PendingCount()))
}

// A scrape takes the samples. Labels are given as name, value, name, value.
type scrape chan<- prometheus.Metric

func (out scrape) audit(u audit.Usage) {
	out.counter("ipf_offences_total", "Failed logins, probes and traps that counted towards a ban.", u.Refusals[audit.Offence])
	for action, n := range u.Refusals[:audit.Offence] {
		out.counter("ipf_refusals_total", "Requests refused, or that observe mode would have refused.", n, "action", audit.Action(action).String())
	}
	for cause, n := range map[string]uint64{"flood": u.Flooded, "disk": u.Failed} {
		out.counter("ipf_audit_dropped_total", "Refusals that are missing from the audit trail.", n, "cause", cause)
	}
	out.gauge("ipf_audit_size_bytes", "Disk that the record of refusals takes.", float64(u.Bytes))
}

func (out scrape) accessLog(u accesslog.Usage) {
	out.counter("ipf_access_log_lines_total", "Lines written to the access log.", u.Written)
	for cause, n := range map[string]uint64{"flood": u.Flooded, "disk": u.Failed} {
		out.counter("ipf_access_log_dropped_total", "Requests that are missing from the access log.", n, "cause", cause)
	}
}

func (out scrape) connections(u connlimit.Usage) {
	out.gauge("ipf_connections", "Open connections, and HTTP/2 requests to the proxy.", float64(u.Slots), "listener", u.Name)
	out.gauge("ipf_connections_limit", "Connections that a listener may have.", float64(u.Max), "listener", u.Name)
	out.counter("ipf_connections_shed_total", "Connections closed because a listener or a client had too many.", u.Shed, "listener", u.Name)
}

func (out scrape) raft(v cluster.Health) {
	out.gauge("ipf_problem", "1 if the node cannot take part in the cluster, as when it was removed or its disk fails.", oneIf(v.Problem != ""))
	out.gauge("ipf_raft_is_leader", "1 on the leader.", oneIf(v.Leading))
	out.gauge("ipf_raft_has_leader", "1 if the node knows of a leader.", oneIf(v.HasLeader))
	out.gauge("ipf_raft_is_voter", "1 if the node has a vote.", oneIf(v.Voter))
	out.gauge("ipf_raft_members", "Members of the cluster, reachable or not.", float64(v.Members))
	out.gauge("ipf_raft_voters", "Members that have a vote.", float64(v.Voters))
	out.gauge("ipf_raft_term", "The current term.", float64(v.Term))
	out.gauge("ipf_raft_last_index", "Index of the last entry in the node's log.", float64(v.LastIndex))
	out.gauge("ipf_raft_commit_index", "Index of the last entry that the node knows to be committed.", float64(v.CommitIndex))
	out.gauge("ipf_raft_applied_index", "Index of the last entry handed to the state machine.", float64(v.AppliedIndex))
	out.gauge("ipf_raft_lag_entries", "Entries in the node's log that it has yet to apply.", max(0, float64(v.LastIndex)-float64(v.AppliedIndex)))
	out.gauge("ipf_raft_leader_contact_age_seconds", "Time since the node heard from a leader, or else since it started.", time.Since(v.LastContact).Seconds())
}

func (out scrape) rules(state *policy.State) {
	apps := 0
	for range state.Apps() {
		apps++
	}
	for _, action := range policy.Actions {
		bySource := map[policy.Source]int{policy.Manual: 0, policy.Auto: 0, policy.File: 0, policy.Feeds: 0}
		for scope := range state.Scopes() {
			for source, list := range state.Tables(scope, action) {
				bySource[source] += list.Len()
			}
		}
		for source, n := range bySource {
			out.gauge("ipf_rules", "Rules in force.", float64(n), "action", string(action), "source", string(source))
		}
	}
	out.gauge("ipf_apps", "Applications.", float64(apps))
	out.gauge("ipf_country_prefixes", "Prefixes in the country table.", float64(state.Countries().Len()))
}

// feeds adds a few series for each of at most [fsm.MaxFeeds].
func (out scrape) feeds(state *fsm.State) {
	for _, stored := range state.Feeds {
		name, status := stored.GetFeed().GetName(), state.FeedStatus(stored.GetFeed())
		out.gauge("ipf_feed_stale", "1 if the feed's last download failed or was refused, or some of its rules have been deleted.", oneIf(status.GetState() == "stale"), "feed", name)
		out.gauge("ipf_feed_prefixes", "Entries that the feed has now.", float64(status.GetPrefixes()), "feed", name)
		if at := status.GetSucceededAt(); at != nil {
			out.gauge("ipf_feed_age_seconds", "Time since the feed's last good download.", time.Since(at.AsTime()).Seconds(), "feed", name)
		}
		if every, err := parse.Duration(stored.GetFeed().GetEvery()); err == nil { // else it is "never"
			out.gauge("ipf_feed_interval_seconds", "Time between the feed's downloads.", every.Seconds(), "feed", name)
		}
	}
}

// lists adds two series for each of at most [policy.MaxLists].
func (out scrape) lists(state *fsm.State) {
	for l := range state.Lists() {
		var stale float64
		for _, r := range l.Hosts {
			stale += oneIf(r.Error != "")
		}
		out.gauge("ipf_list_members", "Members of the list.", float64(l.Len()), "list", l.Name)
		out.gauge("ipf_list_stale_hosts", "Host names in the list whose lookups fail.", stale, "list", l.Name)
	}
}

// webhooks adds two series for each of at most [fsm.MaxWebhooks].
func (out scrape) webhooks(state *fsm.State) {
	for _, stored := range state.Webhooks {
		w := webhook.Describe(state, stored)
		out.gauge("ipf_webhook_failures", "Tries in a row that have failed to deliver to the webhook.", float64(w.GetStatus().GetFailures()), "webhook", w.GetName())
		out.gauge("ipf_webhook_waiting_events", "Events that the webhook has yet to deliver.", float64(w.GetStatus().GetWaiting()), "webhook", w.GetName())
	}
}

func (c collector) certificates(out scrape, state *fsm.State) {
	if c.Certificates == nil {
		return
	}
	for _, cert := range c.Certificates(state) {
		if state.Certificate(cert.GetHost()) == nil && cert.GetState() != coverage.File {
			continue
		}
		out.gauge("ipf_certificate_failing", "1 if the host's orders fail, or its certificate is near its end.", oneIf(cert.GetProblem() != ""), "host", cert.GetHost())
		if at := cert.GetExpiresAt(); at != nil {
			out.gauge("ipf_certificate_expiry_timestamp_seconds", "When the host's certificate expires.", float64(at.GetSeconds()), "host", cert.GetHost())
		}
	}
}

func (out scrape) gauge(name, help string, value float64, labels ...string) {
	out.sample(prometheus.GaugeValue, name, help, value, labels)
}

func (out scrape) counter(name, help string, value uint64, labels ...string) {
	out.sample(prometheus.CounterValue, name, help, float64(value), labels)
}

func (out scrape) sample(kind prometheus.ValueType, name, help string, value float64, pairs []string) {
	labels := prometheus.Labels{}
	for ; len(pairs) > 0; pairs = pairs[2:] {
		labels[pairs[0]] = pairs[1]
	}
	out <- prometheus.MustNewConstMetric(prometheus.NewDesc(name, help, nil, labels), kind, value)
}

func oneIf(b bool) float64 {
	if b {
		return 1
	}
	return 0
}
