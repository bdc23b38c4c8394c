package counter

import (
	"bytes"
	"log/slog"
	"net/netip"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ipf-cluster/ipf/internal/cluster/gossip"
)

func TestSpreadClientMeetsOneLimit(t *testing.T) {
	for name, tc := range map[string]struct {
		nodes  int
		faults faults
		most   int
	}{
		"clean":      {3, faults{}, 105},
		"faulty":     {3, faults{loss: 0.2, repeats: 0.2, jitter: 5 * time.Millisecond}, 110},
		"five nodes": {5, faults{}, 110},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				s, start := newSim(t, tc.nodes, tc.faults), time.Now()
				var admitted timeline
				for i := range 10_000 {
					if s.nodes[i%tc.nodes].Take(key(1), per(100, time.Second)).OK {
						admitted = append(admitted, time.Since(start))
					}
					time.Sleep(time.Millisecond)
				}
				most := admitted.busiest(time.Second)
				t.Logf("admitted %d in 10 s, at most %d in any second", len(admitted), most)
				if most > tc.most || len(admitted) < 970 {
					t.Errorf("want at least 970 in all and at most %d in any second", tc.most)
				}
			})
		})
	}
}

func TestSpreadClientUnderTheLimitIsNeverRefused(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newSim(t, 3, faults{loss: 0.2, repeats: 0.2, jitter: 5 * time.Millisecond})
		for i := range 1000 {
			if !s.nodes[i%3].Take(key(1), per(100, time.Second)).OK {
				t.Fatalf("request %d was refused", i)
			}
			time.Sleep(time.Second / 98)
		}
	})
}

// expect waits, and then checks what every node knows of client 1.
func (s *sim) expect(t *testing.T, wait time.Duration, want ...int) {
	t.Helper()
	time.Sleep(wait)
	for i, c := range s.nodes {
		if got := c.known(key(1)); got != want[i] {
			t.Fatalf("node %d knows of %d requests, want %d", i, got, want[i])
		}
	}
}

func TestOnlyHotClientsAreShared(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s, rate := newSim(t, 3, faults{}), per(60, time.Minute)
		s.nodes[0].takeN(key(1), rate, 9)
		s.nodes[1].takeN(key(1), rate, 2)
		s.expect(t, time.Second, 9, 2, 0)
		s.nodes[0].Take(key(1), rate)
		s.expect(t, 5*time.Millisecond, 12, 12, 12)
		s.nodes[0].Refund(key(1))
		s.expect(t, 5*time.Millisecond, 11, 11, 11)

		s.expect(t, 2*time.Minute, 0, 0, 0)
		if due := s.nodes[0].outbox.due(); due != never {
			t.Errorf("an idle node will wake at %v", due)
		}
	})
}

func TestRefusalsAndRetryAfterSpanTheCluster(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s, rate := newSim(t, 3, faults{}), per(3, time.Minute)
		var res Result
		for i := range 10 {
			time.Sleep(time.Second)
			if res = s.nodes[i%3].Take(key(1), rate); res.OK != (i < 3) || res.Refusals != max(i-2, 0) {
				t.Fatalf("request %d: %+v", i, res)
			}
		}
		if res.RetryAfter.Round(time.Second) != 51*time.Second {
			t.Errorf("told to wait %v, want 51s", res.RetryAfter)
		}
		time.Sleep(res.RetryAfter + 20*time.Millisecond) // the clocks drift
		if got := s.nodes[1].takeN(key(1), rate, 3); got != 1 {
			t.Errorf("admitted %d after the wait, want 1", got)
		}
	})
}

func TestCountsMeetAfterAPartition(t *testing.T) {
	for _, tc := range []struct{ cut, catchUp time.Duration }{
		{10 * time.Millisecond, 25 * time.Millisecond},
		{time.Second, time.Second},
		{5 * time.Minute, 31 * time.Second},
	} {
		synctest.Test(t, func(t *testing.T) {
			s, rate := newSim(t, 3, faults{}), per(100, time.Hour)
			s.nodes[0].takeN(key(1), rate, 30)
			s.expect(t, 5*time.Millisecond, 30, 30, 30)

			s.set(faults{loss: 1})
			s.nodes[0].takeN(key(1), rate, 5)
			s.nodes[1].takeN(key(1), rate, 200)
			s.expect(t, tc.cut, 35, 100, 30)

			s.set(faults{})
			s.expect(t, tc.catchUp, 105, 105, 105)
		})
	}
}

// A recordingNetwork is a network that passes every message to one counter, and measures it.
type recordingNetwork struct {
	peers int
	to    *Counter

	mu               sync.Mutex
	packets, longest int
}

func (n *recordingNetwork) Peers() int { return n.peers }

func (n *recordingNetwork) Broadcast(msg []byte) {
	n.to.Receive(msg)
	n.mu.Lock()
	defer n.mu.Unlock()
	n.packets += n.peers
	n.longest = max(n.longest, len(msg))
}

func TestTrafficIsBoundedAndHeaviestGoFirst(t *testing.T) {
	for _, peers := range []int{2, 10, 400} {
		synctest.Test(t, func(t *testing.T) {
			c, n := New(Config{}), &recordingNetwork{peers: peers, to: New(Config{})}
			share(t, c, n)
			for i := range 20_000 {
				c.Take(key(100+i), per(4, time.Hour))
			}
			c.takeN(key(1), per(100, time.Hour), 30)
			gap := max(minGap, time.Duration(peers)*time.Second/MaxPacketsPerSecond)
			time.Sleep(3 * gap)
			if got := n.to.known(key(1)); got != 30 {
				t.Errorf("%d peers: they know %d of a heavier client's 30 requests", peers, got)
			}
			time.Sleep(time.Second - 3*gap)

			n.mu.Lock()
			defer n.mu.Unlock()
			if n.packets > MaxPacketsPerSecond+2*peers || n.packets < MaxPacketsPerSecond/4 || n.longest > MaxMessage {
				t.Errorf("%d peers: %d packets in a second, of up to %d bytes", peers, n.packets, n.longest)
			}
		})
	}
}

func TestOverGossip(t *testing.T) {
	loopback := netip.MustParseAddrPort("127.0.0.1:0")
	var pools []*gossip.Pool
	var nodes []*Counter
	for _, name := range []string{"a", "b", "c"} {
		pool, err := gossip.Start(gossip.Config{
			Self: gossip.Member{ID: name, Addr: loopback}, Bind: loopback,
			Key: bytes.Repeat([]byte{1}, 32), Log: slog.New(slog.DiscardHandler),
		})
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { pool.Close() })
		for _, other := range pools {
			if err := pool.Join(other.Addr().String()); err != nil {
				t.Fatal(err)
			}
		}
		c := New(Config{})
		pool.OnMessage(c.Receive)
		share(t, c, pool)
		pools, nodes = append(pools, pool), append(nodes, c)
	}

	rate := per(90, time.Hour)
	for i, c := range nodes {
		eventually(t, "the nodes meet", func() bool { return pools[i].Peers() == 2 })
		c.takeN(key(1), rate, 30)
	}
	for i, c := range nodes {
		eventually(t, "the counts add up", func() bool { return c.known(key(1)) == 90 })
		if c.Take(key(1), rate).OK {
			t.Errorf("node %d admits a client at its limit", i)
		}
	}
}
