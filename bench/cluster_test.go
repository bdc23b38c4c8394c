package bench

import (
	"net/http"
	"testing"
	"time"

	"github.com/ipf-cluster/ipf/test/harness"
)

// BenchmarkFiftyNodes grows three voters into a cluster of 50, and compares what that costs
// before and after. All nodes share the machine.
func BenchmarkFiftyNodes(b *testing.B) {
	if b.N > 1 {
		return // the first pass is enough, whatever the number of rounds
	}
	c := harness.StartCluster(b, 3)
	prefixes := someRoutes(b, 2*siteRules)
	type costs struct {
		spread, leaderIdle, followerIdle samples
		importSeconds                    float64
	}
	measure := func(half int) (m costs) {
		leader := c.Leader()
		s := newIPFStore(b, leader, c.Up(leader)...)
		for range 3 {
			idle := s.idlePercents(b)
			m.leaderIdle.add(idle[0])
			m.followerIdle.add(idle[1:].median())
			s.spread(b, 100, &m.spread)
		}
		part := prefixes[half*siteRules:][:siteRules]
		list, start := writeList(b, part, ""), time.Now()
		importList(b, leader, list)
		for _, n := range c.Nodes {
			checkListener(n.Name, n).awaitAnswer(b, part[len(part)/2].Addr(), http.StatusForbidden)
		}
		m.importSeconds = time.Since(start).Seconds()
		return m
	}
	three := measure(0)

	start := time.Now()
	for len(c.Nodes) < 50 {
		c.Add("--join", harness.Addrs(harness.Gossip, c.Nodes[:3]...), "--non-voter").Start()
	}
	for _, n := range c.Nodes {
		checkListener(n.Name, n).awaitAnswer(b, prefixes[0].Addr(), http.StatusForbidden)
	}
	joinSeconds := time.Since(start).Seconds()
	c.WaitSettled()
	fifty := measure(1)

	report("50 nodes: 47 join at once, and enforce 200,000 rules", "s", joinSeconds, "an import on 3", three.importSeconds, goal{})
	report("50 nodes: the idle leader", "% of a core", fifty.leaderIdle.median(), "3 nodes", three.leaderIdle.median(), goal{})
	report("50 nodes: an idle follower", "% of a core", fifty.followerIdle.median(), "3 nodes", three.followerIdle.median(), goal{})
	report("50 nodes: a write until all have it, p50", "ms", fifty.spread.median(), "3 nodes", three.spread.median(), goal{})
	report("50 nodes: a write until all have it, p99", "ms", fifty.spread.percentile(99), "3 nodes", three.spread.percentile(99), goal{})
	report("50 nodes: an import of 200,000 until all have it", "s", fifty.importSeconds, "3 nodes", three.importSeconds, goal{})
}
