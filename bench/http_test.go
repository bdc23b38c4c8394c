package bench

import (
	"fmt"
	"net/http"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/ipf-cluster/ipf/internal/format/certfile/certtest"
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
				requests[n] = wrk.format(nil, nil, {["X-Forwarded-For"] = client, Host = "`+siteHost+`",
					["X-Forwarded-Host"] = "`+siteHost+`", ["X-Original-URI"] = "/", ["X-Original-Method"] = "GET"})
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

// race loads the servers in turns, and reports the first against each other. The goal is
// for the first of those.
func (l load) race(work string, g goal, all ...server) {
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
	compare(work, "req/s", rates[0], all[1].name, rates[1], g)
	compare(work, "req/CPU s", efficiencies[0], all[1].name, efficiencies[1], goal{})
	for i := 2; i < len(all); i++ {
		compare(work, "req/s", rates[0], all[i].name, rates[i], goal{})
	}
}

// BenchmarkRequests has a node with a [site]'s configuration answer on one core.
func BenchmarkRequests(b *testing.B) {
	s, backend := newSite(b), startBackend(b)
	cert := new(certtest.Write(b, siteHost))
	plain := s.start(b, siteFeeds, backend)
	secure := s.start(b, siteFeeds, backend, "--proxy-cert", cert.Cert, "--proxy-key", cert.Key)
	nginx, secureNginx := startNginx(b, serverCore, s.denied, backend, nil), startNginx(b, serverCore, s.denied, backend, cert)
	https := server{"ipf", "https://" + secure.Addr(harness.Proxy) + "/", secure.Process}
	refused := func(b *testing.B) load { return newLoad(b, s.denied, http.StatusForbidden) }
	allowed := func(b *testing.B) load { return newLoad(b, s.allowed, http.StatusOK) }

	b.Run("allowed", func(b *testing.B) {
		allowed(b).race("allowed, proxy port", atLeast(0.85), proxyListener(plain), nginx)
	})
	b.Run("allowed-tls", func(b *testing.B) {
		allowed(b).race("allowed, proxy port, TLS", atLeast(0.85), https, secureNginx)
	})
	b.Run("auth-request", func(b *testing.B) {
		allowed(b).race("allowed, nginx asking the check port", goal{}, startAuthRequest(b, plain, backend), nginx)
		rows = rows[:len(rows)-1] // that CPU time is of one process in two
	})
	b.Run("refused", func(b *testing.B) {
		refused(b).race("refused, proxy port", atLeast(0.9), proxyListener(plain), nginx, startHAProxy(b, s.denied), startCaddy(b, s.denied))
	})
	b.Run("refused-tls", func(b *testing.B) {
		refused(b).race("refused, proxy port, TLS", goal{}, https, secureNginx)
	})
	b.Run("check", func(b *testing.B) {
		refused(b).race("refused, check port", atLeast(0.9), checkListener("ipf", plain), nginx)
	})
	b.Run("feeds", func(b *testing.B) {
		oneList := checkListener("ipf, one list", startNode(b, serverCore, s.denied))
		b.Run("20", func(b *testing.B) {
			refused(b).race("refused, check port, 20 feeds", atLeast(0.9), checkListener("ipf", plain), oneList)
		})
		b.Run("200", func(b *testing.B) {
			refused(b).race("refused, check port, 200 feeds", atLeast(0.85), checkListener("ipf", s.start(b, 200, backend)), oneList)
		})
	})
}
