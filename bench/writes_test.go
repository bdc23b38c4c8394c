package bench

import (
	"context"
	"fmt"
	"sync"
	"sync/atomic"
	"testing"
	"time"
)

// writeRate returns how many writes a second the clients get acknowledged, each
// waiting for one before it sends the next.
func writeRate(b *testing.B, clients int, d time.Duration, put func(context.Context, string) error) float64 {
	check(b, put(b.Context(), newPrefix())) // waits for a leader and a connection
	var done atomic.Int64
	var writing sync.WaitGroup
	start := time.Now()
	for range clients {
		writing.Go(func() {
			for time.Since(start) < d {
				if err := put(b.Context(), newPrefix()); err != nil {
					b.Error(err)
					return
				}
				done.Add(1)
			}
		})
	}
	writing.Wait()
	return float64(done.Load()) / time.Since(start).Seconds()
}

// checkedRate is writeRate, and requires the store to hold every write afterwards.
func (s store) checkedRate(b *testing.B, clients int, d time.Duration) float64 {
	before, first := s.count(), lastWritten.Load()
	rate := writeRate(b, clients, d, s.put)
	if held, sent := s.count()-before, int(lastWritten.Load()-first); held != sent {
		b.Fatalf("%d writes were acknowledged and %d are held", sent, held)
	}
	return rate
}

var logStores = []string{"bolt", "wal"}

// sustained is long enough for snapshots to fall due, which a median of short
// rounds would leave out.
const sustained = 30 * time.Second

// BenchmarkWrites adds single rules durably to three nodes. All nodes and the
// clients share the machine.
func BenchmarkWrites(b *testing.B) {
	run := func(logStore, name string, held int) {
		name = logStore + ", " + name
		b.Run(name, func(b *testing.B) {
			ipf, etcd := startIPFStore(b, logStore, someRoutes(b, held)), startEtcdStore(b)
			races := []struct {
				clients   int
				goal      goal
				ipf, etcd samples
			}{{clients: 1, goal: atLeast(1)}, {clients: 64, goal: atLeast(1.5)}}
			for b.Loop() {
				for i := range turns * len(races) {
					r := &races[i%len(races)]
					r.ipf.add(ipf.checkedRate(b, r.clients, loadTime))
					r.etcd.add(etcd.checkedRate(b, r.clients, loadTime))
				}
			}
			for _, r := range races {
				compare(fmt.Sprintf("writes, %s, clients: %d", name, r.clients), "/s", r.ipf, "etcd", r.etcd, r.goal)
			}
			report(fmt.Sprintf("writes, %s, clients: 64, for %s", name, sustained), "/s",
				ipf.checkedRate(b, 64, sustained), "etcd", etcd.checkedRate(b, 64, sustained), atLeast(1.5))
		})
	}
	for _, logStore := range logStores {
		run(logStore, "empty", 0)
		run(logStore, "a million held", 2*million)
	}
}

// spread adds the milliseconds from submitting each of n writes, with pauses
// between, until both followers have it.
func (s store) spread(b *testing.B, n int, millis *samples) {
	ctx, cancel := context.WithCancel(b.Context())
	defer cancel()
	var watches []func() (string, error)
	for _, open := range s.watches {
		watches = append(watches, open(ctx))
	}
	for range n {
		time.Sleep(10 * time.Millisecond)
		prefix, written := newPrefix(), make(chan error, 1)
		start := time.Now()
		go func() { written <- s.put(ctx, prefix) }()
		for _, next := range watches {
			if got, err := next(); got != prefix {
				b.Fatalf("a follower has %q (%v), want %s", got, err, prefix)
			}
		}
		millis.add(time.Since(start).Seconds() * 1000)
		check(b, <-written)
	}
}

// idlePercents returns how much of a core each node uses when left alone, the leader first.
func (s store) idlePercents(b *testing.B) (each samples) {
	const wait = 3 * time.Second
	var before []time.Duration
	for _, pid := range s.pids {
		before = append(before, cpuTime(b, pid))
	}
	time.Sleep(wait)
	for i, pid := range s.pids {
		each.add(100 * float64(cpuTime(b, pid)-before[i]) / float64(wait))
	}
	return each
}

// BenchmarkSpread times a lone write until both followers enforce it, and what
// a cluster costs when nothing happens.
func BenchmarkSpread(b *testing.B) {
	stores := [3]store{startIPFStore(b, logStores[0], nil), startIPFStore(b, logStores[1], nil), startEtcdStore(b)}
	var millis [3]samples
	var idle samples
	for b.Loop() {
		for i, s := range stores {
			s.spread(b, 200, &millis[i])
		}
		idle.add(stores[0].idlePercents(b).percentile(100))
	}
	for i, logStore := range logStores {
		for _, p := range []int{50, 99} {
			report(fmt.Sprintf("%s, write until both followers have it: p%d", logStore, p), "ms", millis[i].percentile(p), "etcd watch", millis[2].percentile(p), atMost(2))
		}
	}
	report("busiest idle node", "% of a core", idle.median(), "the bound", 2, atMost(1))
}
