package bench

import (
	"fmt"
	"net/http"
	"net/netip"
	"testing"
	"time"

	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
	"github.com/ipf-cluster/ipf/test/harness"
)

// A loadResult is what it took one node to import a list, and to restart with it.
type loadResult struct{ importSeconds, importMB, restartSeconds, restartMB samples }

// measure returns the node, restarted. Both times end with the first refusal.
func (l *loadResult) measure(b *testing.B, list string, denied netip.Addr) *harness.Node {
	n := harness.StartNode(b)
	start := time.Now()
	importList(b, n, list)
	checkListener("ipf", n).awaitAnswer(b, denied, http.StatusForbidden)
	l.importSeconds.add(time.Since(start).Seconds())
	time.Sleep(3 * time.Second) // for a snapshot, if the import brings one on
	l.importMB.add(peakMB(b, n.Pid()))

	n.Kill()
	start = time.Now()
	n.Start()
	checkListener("ipf", n).awaitAnswer(b, denied, http.StatusForbidden)
	l.restartSeconds.add(time.Since(start).Seconds())
	l.restartMB.add(peakMB(b, n.Pid()))
	return n
}

// BenchmarkLoad compares an import of the routing table, and a restart after
// kill -9, with nginx starting on the same prefixes.
func BenchmarkLoad(b *testing.B) {
	prefixes := someRoutes(b, 2*million)
	list, denied := writeList(b, prefixes, ""), prefixes[len(prefixes)/2].Addr()
	config, url := nginxConfig(b, prefixes, "", nil)
	var ours loadResult
	var seconds, megabytes samples
	for b.Loop() {
		ours.measure(b, list, denied).Kill()

		start := time.Now()
		nginx := runNginx(b, bothCores, config, url)
		nginx.awaitAnswer(b, denied, http.StatusForbidden)
		seconds.add(time.Since(start).Seconds())
		megabytes.add(peakMB(b, nginx.Pid()))
		nginx.Kill()
	}
	work := fmt.Sprintf("%d prefixes: ", len(prefixes))
	report(work+"import", "s", ours.importSeconds.median(), "nginx", seconds.median(), atMost(5))
	report(work+"restart", "s", ours.restartSeconds.median(), "nginx", seconds.median(), atMost(2))
	report(work+"peak in import", "MB", ours.importMB.median(), "nginx", megabytes.median(), atMost(1.5))
	report(work+"peak in restart", "MB", ours.restartMB.median(), "nginx", megabytes.median(), atMost(1.5))
}

// BenchmarkMemory deals the routing table out to feeds. The goal is for what is resident
// after allowed traffic, so that it includes the room that the garbage collector takes.
func BenchmarkMemory(b *testing.B) {
	prefixes, backend := someRoutes(b, 2*million), startBackend(b)
	traffic := newLoad(b, []netip.Prefix{allowedPrefix}, http.StatusOK)
	var resident, peak, rested [2]samples
	for b.Loop() {
		n := startNode(b, serverCore, nil, "--upstream", backend)
		addFeeds(b, n, prefixes, siteFeeds)
		for i, s := range []server{proxyListener(n), startNginx(b, serverCore, prefixes, backend, nil)} {
			for range 5 {
				traffic.run(s)
			}
			resident[i].add(residentMB(b, s.Pid()))
			peak[i].add(peakMB(b, s.Pid()))
			if i == 0 { // nginx's does not change
				time.Sleep(time.Minute)
			}
			rested[i].add(residentMB(b, s.Pid()))
			s.Kill()
		}
	}
	compare("a million feed rules: resident under traffic", "MB", resident[0], "nginx", resident[1], atMost(0.6))
	compare("a million feed rules: resident a minute later", "MB", rested[0], "nginx", rested[1], goal{})
	compare("a million feed rules: peak", "MB", peak[0], "nginx", peak[1], goal{})
}

// banWhile sends a ban every 10 ms until work returns, without waiting for the one before,
// and adds the milliseconds until each is answered.
func banWhile(b *testing.B, n *harness.Node, millis *samples, work func()) {
	stream, err := n.Client().Ban(b.Context())
	check(b, err)
	done, sent := make(chan struct{}), make(chan time.Time, 1<<16)
	go func() {
		defer close(done)
		work()
	}()
	go func() {
		defer close(sent)
		for due := time.Now(); stream.Send(&ipfv1.BanRequest{Prefix: newPrefix(), Ttl: "1h"}) == nil; {
			sent <- due
			due = due.Add(10 * time.Millisecond)
			select {
			case <-done:
				return
			case <-time.After(time.Until(due)):
			}
		}
	}()
	for at := range sent {
		if answer, err := stream.Recv(); answer.GetOutcome() != "banned" {
			b.Fatalf("a ban got %v, %v", answer, err)
		}
		millis.add(time.Since(at).Seconds() * 1000)
	}
	check(b, stream.CloseSend())
	<-done
}

// BenchmarkBanDuringImport times bans from the start of an import of the routing table
// to its end. The goal is for one node, since three would share the two cores.
func BenchmarkBanDuringImport(b *testing.B) {
	list := writeList(b, someRoutes(b, 2*million), "")
	var lone, three samples
	for b.Loop() {
		n := startNode(b, bothCores, nil)
		banWhile(b, n, &lone, func() { importList(b, n, list) })
		n.Kill()
		c := harness.StartCluster(b, 3)
		n = c.Leader()
		banWhile(b, n, &three, func() { importList(b, n, list) })
		for _, n := range c.Nodes {
			n.Kill()
		}
	}
	report("a ban during an import: p99", "ms", lone.percentile(99), "the bound", 250, atMost(1))
	report("a ban during an import, three nodes: p99", "ms", three.percentile(99), "the bound", 250, goal{})
}

// BenchmarkTenMillion compares ten million single hosts with one million.
func BenchmarkTenMillion(b *testing.B) {
	all := hosts(10*million, netip.MustParsePrefix("0.0.0.0/2"))
	lists, denied := [2]string{writeList(b, all[:million], ""), writeList(b, all, "")}, all[0].Addr()
	var sizes [2]loadResult
	var writes [2]samples
	for b.Loop() {
		var nodes [2]*harness.Node
		for i := range sizes {
			nodes[i] = sizes[i].measure(b, lists[i], denied)
			nodes[i].WaitReady()
		}
		stores := [2]store{newIPFStore(b, nodes[0]), newIPFStore(b, nodes[1])}
		for i := range 2 * 3 * turns {
			writes[i%2].add(1000 / writeRate(b, 1, loadTime, stores[i%2].put))
		}
		nodes[0].Kill()
		nodes[1].Kill()
	}
	small, large := sizes[0], sizes[1]
	const aboutLinear = 15
	report("ten million hosts: import", "s", large.importSeconds.median(), "one million", small.importSeconds.median(), atMost(aboutLinear))
	report("ten million hosts: restart", "s", large.restartSeconds.median(), "one million", small.restartSeconds.median(), atMost(aboutLinear))
	report("ten million hosts: peak in import", "MB", large.importMB.median(), "one million", small.importMB.median(), atMost(aboutLinear))
	compare("ten million hosts: one write", "ms", writes[1], "one million", writes[0], atMost(1.1))
}

// p99While times checks of denied clients, one a millisecond, until work returns.
func (s server) p99While(b *testing.B, clients []netip.Addr, work func()) float64 {
	web := &http.Client{Transport: &http.Transport{}}
	defer web.CloseIdleConnections()
	req, err := http.NewRequest(http.MethodHead, s.url, nil)
	check(b, err)
	req.Header = http.Header{"X-Forwarded-Host": {siteHost}, "X-Original-Uri": {"/"}, "X-Original-Method": {"GET"}}
	done := make(chan struct{})
	go func() {
		defer close(done)
		work()
	}()
	var micros samples
	for i := 0; ; i++ {
		select {
		case <-done:
			return micros.percentile(99)
		case <-time.After(time.Millisecond):
		}
		req.Header.Set("X-Forwarded-For", clients[i%len(clients)].String())
		start := time.Now()
		resp, err := web.Do(req)
		micros.add(float64(time.Since(start).Microseconds()))
		check(b, err)
		if resp.Body.Close(); resp.StatusCode != http.StatusForbidden {
			b.Fatalf("a denied client got %d", resp.StatusCode)
		}
	}
}

// BenchmarkCheckDuringImport times checks on a quiet node, and while it imports the
// routing table. ipfctl and this client share its two cores. To show what that
// alone does, an nginx that has no part in the import is timed during another.
func BenchmarkCheckDuringImport(b *testing.B) {
	held := someRoutes(b, 50_000)
	list, clients := writeList(b, someRoutes(b, 2*million), ""), probes(loadClients, held, allIPv4)
	bystander := startNginx(b, bothCores, held, "", nil)
	var quiet, busy [2]samples
	for b.Loop() {
		for i := range quiet {
			n := startNode(b, bothCores, held)
			asked := [...]server{checkListener("ipf", n), bystander}[i]
			quiet[i].add(asked.p99While(b, clients, func() { time.Sleep(2 * time.Second) }))
			busy[i].add(asked.p99While(b, clients, func() { importList(b, n, list) }))
			n.Kill()
		}
	}
	report("check during an import: p99", "µs", busy[0].median(), "quiet", quiet[0].median(), atMost(2))
	report("nginx beside that import: p99", "µs", busy[1].median(), "quiet", quiet[1].median(), goal{})
}
