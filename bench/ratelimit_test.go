package bench

import (
	"fmt"
	"net/http"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/ipf-cluster/ipf/test/harness"
)

const limitedHost = "limited.example"

// A limitedCluster is three node processes, and kept connections to them.
type limitedCluster struct {
	*harness.Cluster
	b   *testing.B
	web *http.Client
}

// startLimited gives the settings to an application at limitedHost.
func startLimited(b *testing.B, nodes int, settings ...string) limitedCluster {
	c := limitedCluster{harness.StartCluster(b, nodes), b, &http.Client{Transport: &http.Transport{MaxIdleConnsPerHost: 64}, Timeout: harness.Patience}}
	b.Cleanup(c.web.CloseIdleConnections)
	c.Ctl("app", "create", "limited", "--host", limitedHost).OK()
	c.Ctl(append([]string{"policy", "set", "--app", "limited"}, settings...)...).OK()
	c.WaitSettled()
	return c
}

// status asks a node's proxy on behalf of a client. It returns 0 after a failure.
func (c limitedCluster) status(node int, host, client string) int {
	req, err := http.NewRequest(http.MethodHead, c.Nodes[node%len(c.Nodes)].URL(harness.Proxy, "/"), nil)
	var resp *http.Response
	if err == nil {
		req.Host = host
		req.Header.Set("X-Forwarded-For", client)
		resp, err = c.web.Do(req)
	}
	if err != nil {
		c.b.Error(err)
		return 0
	}
	defer resp.Body.Close()
	return resp.StatusCode
}

// BenchmarkClusterLimit sends 1,000 requests a second, round-robin, against a
// limit of 100/s. A round is six seconds, after one that is not counted.
func BenchmarkClusterLimit(b *testing.B) {
	const perSecond = 1000
	c := startLimited(b, 3, "--rate-limit", "100/s")
	var (
		sending  sync.WaitGroup
		mu       sync.Mutex
		admitted = map[int]int{} // by the second in which the request went out
		sent     int
	)
	start := time.Now()
	sendForASecond := func() {
		for range perSecond {
			time.Sleep(time.Until(start.Add(time.Duration(sent) * time.Second / perSecond)))
			node := sent
			sending.Go(func() {
				second := int(time.Since(start) / time.Second)
				switch got := c.status(node, limitedHost, "203.0.113.7"); got {
				case http.StatusTooManyRequests:
				case http.StatusNotFound: // admitted, to an application with no upstream
					mu.Lock()
					defer mu.Unlock()
					admitted[second]++
				default:
					b.Errorf("a request got %d", got)
				}
			})
			sent++
		}
	}
	sendForASecond()
	for b.Loop() {
		for range 6 {
			sendForASecond()
		}
	}
	sending.Wait()

	var counts []int
	total := 0
	for second := 1; second < sent/perSecond; second++ {
		counts, total = append(counts, admitted[second]), total+admitted[second]
	}
	b.Logf("admitted %d in the first second, then %v", admitted[0], counts)
	report("1,000/s to three nodes: mean admitted", "/s", float64(total)/float64(len(counts)), "the limit", 100, atMost(1.1))
	report("1,000/s to three nodes: worst second", "/s", float64(slices.Max(counts)), "the limit", 100, atMost(1.1))
}

// BenchmarkBanSpread times a ban from the sending of the request that earns it
// until every node has answered 403. The nodes take turns, and a round is 100 bans.
func BenchmarkBanSpread(b *testing.B) {
	const (
		pollGap = 500 * time.Microsecond
		banGap  = 20 * time.Millisecond
	)
	// The polls go to a host without a limit, so that they earn no ban of
	// their own. The other nodes can then learn of the ban only from the log.
	c := startLimited(b, 3, "--rate-limit", "1/h", "--ban-after", "1", "--ban-for", "1h", "--ban-scope", "global")

	var millis samples
	ban := func(i int) {
		client := fmt.Sprintf("10.%d.%d.%d", i>>16, i>>8&0xff, i&0xff)
		c.status(i, limitedHost, client)
		time.Sleep(banGap)
		start := time.Now()
		if got := c.status(i, limitedHost, client); got != http.StatusTooManyRequests {
			b.Fatalf("the second request got %d", got)
		}
		var polling sync.WaitGroup
		for node := range c.Nodes {
			polling.Go(func() {
				for c.status(node, "other.example", client) != http.StatusForbidden && time.Since(start) < harness.Patience {
					time.Sleep(pollGap)
				}
			})
		}
		polling.Wait()
		if time.Since(start) >= harness.Patience {
			b.Fatalf("the ban of %s did not reach every node", client)
		}
		millis.add(time.Since(start).Seconds() * 1000)
	}
	for b.Loop() {
		for range 100 {
			ban(len(millis))
		}
	}
	report("ban until 403 on every node: p50", "ms", millis.median(), "the bound", 50, goal{})
	report("ban until 403 on every node: p99", "ms", millis.percentile(99), "the bound", 50, atMost(1))
}
