package counter

import (
	"runtime"
	"sync"
	"sync/atomic"
	"testing"
	"time"
)

func liveBytes() int64 {
	runtime.GC()
	var m runtime.MemStats
	runtime.ReadMemStats(&m)
	return int64(m.HeapAlloc)
}

// discardNetwork is a network of three on which nothing is ever sent.
type discardNetwork struct{}

func (discardNetwork) Peers() int       { return 2 }
func (discardNetwork) Broadcast([]byte) {}

func (c *Counter) attach(n Network) { c.network.Store(&n) }

func TestFloodStaysInTheCapAndSparesHeavyHitters(t *testing.T) {
	strict, loose := per(3, time.Hour), per(100, time.Hour)
	for name, arrive := range map[string]func(*Counter, Key){
		"requests": func(c *Counter, k Key) { c.Take(k, strict) },
		"reports":  func(c *Counter, k Key) { c.Receive(message(header{sender: 7}, k, strict, 1)) },
	} {
		t.Run(name, func(t *testing.T) {
			before := liveBytes()
			c := newFakeClockCounter(MinMaxBytes)
			c.attach(discardNetwork{})
			const early, late = 1, 2
			c.Receive(message(header{sender: 7}, key(early), loose, 60))
			c.takeN(key(early), loose, 45)

			admitted := 0
			for i := range 60_000 {
				c.now += time.Microsecond
				arrive(c.Counter, key(100+i))
				if i > 30_000 && i%100 == 0 {
					admitted += c.takeN(key(late), loose, 1)
				}
			}
			if res := c.Take(key(early), loose); res.OK || res.Refusals != 6 {
				t.Errorf("a heavy hitter from before the flood got %+v, want its sixth refusal", res)
			}
			if admitted != loose.Count {
				t.Errorf("a heavy hitter that began in the flood was admitted %d times", admitted)
			}
			live, stats := liveBytes()-before, c.Stats()
			if live > MinMaxBytes || stats.Bytes > MinMaxBytes || stats.Bytes < live*9/10 || stats.Evictions == 0 {
				t.Errorf("%d bytes are live under a cap of %d: %+v", live, MinMaxBytes, stats)
			}
		})
	}
}

func TestReportsOfEndlessPeersStayInTheCap(t *testing.T) {
	c := newFakeClockCounter(MinMaxBytes)
	for sender := range uint64(10_000) {
		c.Receive(message(header{sender: sender}, key(int(sender%20)), per(100, time.Hour), 1))
		if stats := c.Stats(); stats.Bytes > MinMaxBytes*(hotPercent+10)/100 {
			t.Fatalf("after %d reports: %+v", sender, stats)
		}
	}
}

func TestTenThousandOffendersAreAllCounted(t *testing.T) {
	c, rate := newFakeClockCounter(0), per(5, time.Minute)
	for round := range 3 {
		for i := range 10_000 {
			c.Receive(message(header{sender: uint64(round % 2)}, key(i), rate, 5))
			if res := c.Take(key(i), rate); res.Refusals != round+1 {
				t.Fatalf("client %d in round %d: %+v", i, round, res)
			}
		}
	}
}

func TestNewCounterIsSmall(t *testing.T) {
	before := liveBytes()
	c := New(Config{})
	c.Take(key(1), per(1, time.Second))
	if live := liveBytes() - before; live > 64<<10 || c.Stats().Clients != 1 {
		t.Errorf("one client takes %d bytes: %+v", live, c.Stats())
	}
}

func TestKnownClientDoesNotAllocate(t *testing.T) {
	c, rate := newFakeClockCounter(0), per(100, time.Second)
	c.attach(discardNetwork{})
	allocs := testing.AllocsPerRun(1, func() { // after one run to warm up
		for range 5000 {
			c.now += time.Millisecond
			c.Take(key(1), rate)
			c.Take(key(2), rate)
			c.Refund(key(2))
		}
	})
	if allocs != 0 {
		t.Errorf("%v allocations", allocs)
	}
}

func TestConcurrentTakesAdmitExactlyTheLimit(t *testing.T) {
	c, rate := New(Config{MaxBytes: MinMaxBytes}), per(500, time.Hour)
	share(t, c, discardNetwork{})
	c.takeN(key(0), rate, 100)
	var admitted atomic.Int64
	var wg sync.WaitGroup
	for g := range 4 {
		wg.Go(func() {
			for i := range 3000 {
				admitted.Add(int64(c.takeN(key(0), rate, 1)))
				c.Take(key(1+g<<16+i), per(2, time.Hour)) // hot clients come and go under Share
				c.Receive(message(header{sender: 7}, key(1<<24+i), rate, 1))
			}
		})
	}
	wg.Wait()
	if got := admitted.Load(); got != 400 {
		t.Errorf("admitted %d more, want 400", got)
	}
}
