package bench

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"log/slog"
	"net/netip"
	"slices"
	"sync"
	"testing"
	"time"

	"golang.org/x/time/rate"

	"github.com/ipf-cluster/ipf/internal/ban/counter"
	"github.com/ipf-cluster/ipf/internal/cluster/gossip"
	"github.com/ipf-cluster/ipf/internal/policy"
)

func counterKey(i int) counter.Key {
	var addr [4]byte
	binary.BigEndian.PutUint32(addr[:], uint32(i))
	return counter.Key{Space: 1, Client: netip.PrefixFrom(netip.AddrFrom4(addr), 32)}
}

// discardNetwork has two peers and drops every message, so a counter does the work of a
// cluster member.
type discardNetwork struct{}

func (discardNetwork) Peers() int       { return 2 }
func (discardNetwork) Broadcast([]byte) {}

// BenchmarkCounterFlood sends ten million distinct clients at the default cap.
// Under the smaller limit every one of them is hot. A heavy hitter starts halfway.
func BenchmarkCounterFlood(b *testing.B) {
	for _, count := range []int{100, 5} {
		b.Run(fmt.Sprint("limit=", count), func(b *testing.B) {
			const clients = 10 * million
			limit := policy.Rate{Count: count, Window: time.Hour}
			for b.Loop() {
				before := liveBytes()
				c := counter.New(counter.Config{})
				go c.Share(b.Context(), discardNetwork{})
				admitted, start := 0, time.Now()
				for i := range clients {
					c.Take(counterKey(1+i), limit)
					if i >= clients/2 && i%1000 == 0 && c.Take(counterKey(0), limit).OK {
						admitted++
					}
				}
				b.ReportMetric(float64(time.Since(start))/clients, "ns/client")
				live := liveBytes() - before
				b.ReportMetric(live/1e6, "live-MB")
				b.ReportMetric(float64(c.Stats().Clients), "clients-held")
				b.ReportMetric(float64(admitted), "hitter-admitted")
				if live > counter.DefaultMaxBytes || admitted != count {
					b.Errorf("%.0f bytes are live, and the heavy hitter was admitted %d times", live, admitted)
				}
			}
		})
	}
}

// bucketMap is the usual Go rate limiter: unbounded, and for one node.
type bucketMap struct {
	mu      sync.Mutex
	buckets map[counter.Key]*rate.Limiter
}

func (m *bucketMap) take(key counter.Key, limit policy.Rate) bool {
	m.mu.Lock()
	bucket := m.buckets[key]
	if bucket == nil {
		bucket = rate.NewLimiter(rate.Limit(float64(limit.Count)/limit.Window.Seconds()), limit.Count)
		m.buckets[key] = bucket
	}
	m.mu.Unlock()
	return bucket.Allow()
}

// BenchmarkCounterTake times known clients, in turns with a map of token buckets
// so that a busy machine slows both alike. It reports the median pass of each.
func BenchmarkCounterTake(b *testing.B) {
	for _, tc := range []struct {
		name           string
		clients, count int
	}{
		{"admitted/clients=1", 1, policy.MaxRateCount},
		{"admitted/clients=10000", 10_000, policy.MaxRateCount},
		{"refused/clients=1", 1, 100},
	} {
		b.Run(tc.name, func(b *testing.B) {
			const calls = 20_000
			limit := policy.Rate{Count: tc.count, Window: time.Second}
			c, m := counter.New(counter.Config{}), &bucketMap{buckets: map[counter.Key]*rate.Limiter{}}
			go c.Share(b.Context(), discardNetwork{})
			pass := func(take func(counter.Key)) float64 {
				start := time.Now()
				for i := range calls {
					take(counterKey(i % tc.clients))
				}
				return float64(time.Since(start)) / calls
			}
			var ours, theirs []float64
			for b.Loop() {
				ours = append(ours, pass(func(k counter.Key) { c.Take(k, limit) }))
				theirs = append(theirs, pass(func(k counter.Key) { m.take(k, limit) }))
			}
			slices.Sort(ours)
			slices.Sort(theirs)
			mid := len(ours) / 2
			b.ReportMetric(ours[mid], "ns/take")
			b.ReportMetric(theirs[mid], "xtime-ns/take")
			b.ReportMetric(ours[mid]/theirs[mid], "x-xtime")
		})
	}
}

// BenchmarkCounterSpread sends 1,000 requests a second round-robin to three
// counters that gossip on loopback, under a limit of 100/s. On a busy machine
// the sender stalls, and then catches up faster than reports can travel.
func BenchmarkCounterSpread(b *testing.B) {
	const seconds = 10
	nodes := gossipingCounters(b, 3)
	client := 0
	for b.Loop() {
		client++
		var admitted [seconds]int
		var stall time.Duration
		start := time.Now()
		for i := range seconds * 1000 {
			due := start.Add(time.Duration(i) * time.Millisecond)
			time.Sleep(time.Until(due))
			stall = max(stall, time.Since(due))
			if nodes[i%3].Take(counterKey(client), policy.Rate{Count: 100, Window: time.Second}).OK {
				admitted[min(time.Since(start)/time.Second, seconds-1)]++
			}
		}
		b.ReportMetric(stall.Seconds()*1000, "stall-ms")
		b.ReportMetric(float64(admitted[0]), "first-second")
		b.ReportMetric(float64(slices.Max(admitted[1:])), "most/s")
		b.ReportMetric(float64(slices.Min(admitted[1:])), "fewest/s")
	}
}

func gossipingCounters(b *testing.B, n int) (nodes []*counter.Counter) {
	loopback := netip.MustParseAddrPort("127.0.0.1:0")
	var seeds []string
	for i := range n {
		pool, err := gossip.Start(gossip.Config{
			Self: gossip.Member{ID: fmt.Sprint(i), Addr: loopback}, Bind: loopback,
			Key: bytes.Repeat([]byte{1}, 32), Log: slog.New(slog.DiscardHandler),
		})
		if err != nil {
			b.Fatal(err)
		}
		b.Cleanup(func() { pool.Close() })
		for _, seed := range seeds {
			if err := pool.Join(seed); err != nil {
				b.Fatal(err)
			}
		}
		c := counter.New(counter.Config{})
		pool.OnMessage(c.Receive)
		go c.Share(b.Context(), pool)
		nodes, seeds = append(nodes, c), append(seeds, pool.Addr().String())
	}
	return nodes
}
