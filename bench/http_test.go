package bench

import (
	"fmt"
	"net/http"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/ipf-cluster/ipf/test/harness"
)

const (
	loadTime    = time.Second // of one server in one turn
	turns       = 3           // in a round
	loadClients = 20_000
	connections = "64"
)

// allowedPrefix is a prefix that no routing table holds.
var allowedPrefix = netip.MustParsePrefix("198.18.0.0/15")

// someRoutes returns n prefixes spread over the routing table, or all of it.
func someRoutes(b *testing.B, n int) (prefixes []netip.Prefix) {
	for _, p := range routes(b) {
		if !p.Overlaps(allowedPrefix) && !p.Addr().IsLoopback() {
			prefixes = append(prefixes, p)
		}
	}
	if n >= len(prefixes) {
		return prefixes
	}
	some := make([]netip.Prefix, n)
	for i := range some {
		some[i] = prefixes[i*len(prefixes)/n]
	}
	return some
}

// A load is requests from many clients that must all get one status.
type load struct {
	b       *testing.B
	clients []netip.Addr
	status  int
	script  string
}

func newLoad(b *testing.B, from []netip.Prefix, status int) load {
	l := load{b: b, clients: probes(loadClients, from, allIPv4), status: status}
	quoted := make([]string, len(l.clients))
	for i, c := range l.clients {
		quoted[i] = `"` + c.String() + `"`
	}
	l.script = writeFile(b, "load.lua", `
		local clients, requests, i = {`+strings.Join(quoted, ",")+`}, {}, 0
		function init()
			for n, client in ipairs(clients) do
				requests[n] = wrk.format(nil, nil, {["X-Forwarded-For"] = client, ["X-Forwarded-Host"] = "bench.example",
					["X-Original-URI"] = "/", ["X-Original-Method"] = "GET"})
			end
		end
		function request()
			i = i % #requests + 1
			return requests[i]
		end
		function done(s)
			local e = s.errors
			print(string.format("RESULT %d %d %d %d", s.requests, s.duration, e.status, e.connect + e.read + e.write + e.timeout))
		end`)
	return l
}

// run returns the requests that s answers in a second, and in a second of its own
// CPU time. The first is the smaller if wrk cannot keep it busy.
func (l load) run(s server) (perSecond, perCPUSecond float64) {
	// wrk tells only 2xx from the rest, so some exact statuses are checked too.
	s.awaitAnswer(l.b, allowedPrefix.Addr(), http.StatusOK)
	for _, client := range l.clients[:200] {
		if got := s.ask(l.b, client); got != l.status {
			l.b.Fatalf("%s gave %s the status %d, want %d", s.name, client, got, l.status)
		}
	}
	wrk := onCore(loadCore, tool(l.b, "wrk"), "-t1", "-c"+connections, "-d"+loadTime.String(), "--timeout", "10s", "-s", l.script, s.url)
	before := cpuTime(l.b, s.Pid())
	out, err := wrk.CombinedOutput()
	spent := cpuTime(l.b, s.Pid()) - before
	_, result, _ := strings.Cut(string(out), "RESULT")
	var requests, micros, refused, failed float64
	if _, scanErr := fmt.Sscan(result, &requests, &micros, &refused, &failed); err != nil || scanErr != nil {
		l.b.Fatalf("wrk: %v\n%s", err, out)
	}
	if wantAll := l.status >= 400; failed > 0 || (wantAll && refused != requests) || (!wantAll && refused > 0) {
		l.b.Fatalf("%s refused %v of %v requests, and %v failed", s.name, refused, requests, failed)
	}
	return requests / micros * 1e6, requests / spent.Seconds()
}

// race loads the servers in turns, and reports the first against each other.
func (l load) race(work string, ipf server, peers []server, goals ...goal) {
	all := append([]server{ipf}, peers...)
	rates, efficiencies := make([]samples, len(all)), make([]samples, len(all))
	for _, s := range all {
		l.run(s) // to warm it up
	}
	for l.b.Loop() {
		for range turns {
			for i, s := range all {
				rate, efficiency := l.run(s)
				rates[i].add(rate)
				efficiencies[i].add(efficiency)
			}
		}
	}
	for i, peer := range peers {
		compare(work, "req/s", rates[0], peer.name, rates[i+1], goals[i])
	}
	compare(work, "req/CPU s", efficiencies[0], peers[0].name, efficiencies[1], goals[0])
}

func pinnedCheckServer(b *testing.B, name string, denied []netip.Prefix) server {
	return checkListener(name, startNode(b, serverCore, denied))
}

// BenchmarkRefusals has each server refuse clients on one core.
func BenchmarkRefusals(b *testing.B) {
	b.Run("50000", func(b *testing.B) {
		denied := someRoutes(b, 50_000)
		newLoad(b, denied, http.StatusForbidden).race("refusals, 50,000 rules", pinnedCheckServer(b, "ipf", denied),
			[]server{startNginx(b, serverCore, denied, ""), startHAProxy(b, denied), startCaddy(b, denied), startBare(b, "empty fasthttp", "")},
			atLeast(0.9), goal{}, goal{}, goal{})
	})
	b.Run("million", func(b *testing.B) {
		denied := someRoutes(b, 2*million)
		newLoad(b, denied, http.StatusForbidden).race("refusals, a million rules", pinnedCheckServer(b, "ipf", denied),
			[]server{startNginx(b, serverCore, denied, ""), startHAProxy(b, denied)}, atLeast(0.9), goal{})
	})
	b.Run("against5", func(b *testing.B) {
		// Five rules that cover the same clients, and not allowedPrefix.
		var five []netip.Prefix
		for _, text := range []string{"0.0.0.0/1", "128.0.0.0/2", "192.0.0.0/6", "200.0.0.0/5", "208.0.0.0/4"} {
			five = append(five, netip.MustParsePrefix(text))
		}
		denied := someRoutes(b, 50_000)
		var common []netip.Prefix
		for _, p := range denied {
			if first := p.Addr().As16()[12]; p.Addr().Is4() && (first < 196 || 200 <= first && first < 224) {
				common = append(common, p)
			}
		}
		newLoad(b, common, http.StatusForbidden).race("refusals, 50,000 rules", pinnedCheckServer(b, "ipf", denied),
			[]server{pinnedCheckServer(b, "ipf, 5 rules", five)}, atLeast(0.95))
	})
}

// BenchmarkProxy has each server pass allowed requests to one backend, which
// shares a core with wrk.
func BenchmarkProxy(b *testing.B) {
	denied := someRoutes(b, 50_000)
	backend := strings.Trim(strings.TrimPrefix(startNginx(b, loadCore, nil, "").url, "http://"), "/")
	n := startNode(b, serverCore, denied, "--upstream", backend)
	newLoad(b, []netip.Prefix{allowedPrefix}, http.StatusOK).race("allowed through the proxy", server{"ipf", n.URL(harness.Proxy, "/"), n.Process},
		[]server{startBare(b, "bare Go proxy", backend), startNginx(b, serverCore, denied, backend)}, atLeast(0.9), goal{})
}
