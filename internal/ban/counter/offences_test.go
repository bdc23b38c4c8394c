package counter

import (
	"math/rand/v2"
	"slices"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ipf-cluster/ipf/internal/policy"
)

// reachesLimit is the reference: whether some window holds that many of the times.
func reachesLimit(times []time.Duration, rate policy.Rate) bool {
	times = slices.Sorted(slices.Values(times))
	for i := rate.Count - 1; i < len(times); i++ {
		if times[i]-times[i-rate.Count+1] < rate.Window {
			return true
		}
	}
	return false
}

// Each offence goes to a random node, late, out of order and sometimes twice.
func TestOffencesAddUpExactlyOverTheCluster(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s, rate := newSim(t, 3, faults{loss: 0.05, repeats: 0.1, jitter: 5 * time.Millisecond}), per(5, 10*time.Minute+30*time.Second)
		r := rand.New(rand.NewPCG(3, 4))
		reached, want := make([]atomic.Bool, 300), make([]bool, 300)
		for client := range reached {
			ages := make([]time.Duration, 3+r.IntN(8))
			for id := range ages {
				ages[id] = time.Duration(r.IntN(30)) * time.Minute
				for range 1 + r.IntN(2) {
					s.nodes[r.IntN(3)].Offend(key(client), rate, uint64(id), ages[id], func(time.Duration) { reached[client].Store(true) })
				}
			}
			want[client] = reachesLimit(ages, rate)
		}
		time.Sleep(10 * time.Second)
		for client := range reached {
			if got := reached[client].Load(); got != want[client] {
				t.Errorf("client %d reached the limit: %v, want %v", client, got, want[client])
			}
		}
		if !slices.Contains(want, true) || !slices.Contains(want, false) {
			t.Error("the clients are all alike")
		}
		time.Sleep(time.Hour)
		if due := s.nodes[0].outbox.due(); due != never {
			t.Errorf("an idle node will wake at %v", due)
		}
	})
}

func TestOffencesCountTowardsOneLimitOnly(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newSim(t, 3, faults{})
		var reached atomic.Int32
		for i, c := range []struct {
			id    uint64
			isNew bool
			want  int32
		}{{1, true, 0}, {1, false, 0}, {2, true, 0}, {3, true, 1}, {4, true, 1}, {1, true, 1}, {4, false, 1}, {2, true, 2}} {
			isNew := s.nodes[i%3].Offend(key(1), per(3, time.Hour), c.id, 0, func(time.Duration) { reached.Add(1) })
			if time.Sleep(2 * time.Second); isNew != c.isNew || reached.Load() != c.want {
				t.Fatalf("offence %d: new %v, and the limit was reached %d times; want %+v", i, isNew, reached.Load(), c)
			}
		}
	})
}

func TestFloodOfOffencesStaysInTheCap(t *testing.T) {
	c := newFakeClockCounter(MinMaxBytes)
	c.attach(discardNetwork{})
	rate, reached := per(policy.MaxOffences, time.Hour), 0
	for i := range uint64(50_000) {
		c.Offend(key(int(i)), rate, i, 0, func(time.Duration) { t.Error("one offence reached the limit") })
		if i%25 == 0 {
			c.Offend(key(-1), rate, i, 0, func(time.Duration) { reached++ })
		}
	}
	if stats := c.Stats(); stats.Bytes > MinMaxBytes || stats.Evictions == 0 || reached != 2 {
		t.Errorf("the heavy client reached its limit %d times, want 2; %+v", reached, stats)
	}
	for c.outbox.due() <= c.now {
		if msg := c.compose(nil); len(msg) <= headerSize || len(msg) > MaxMessage {
			t.Fatalf("a message of %d bytes", len(msg))
		}
	}
}
