package counter

import (
	"math/rand/v2"
	"net/netip"
	"testing"
	"time"

	"github.com/ipf-cluster/ipf/internal/policy"
)

func TestWindowAgainstExactLog(t *testing.T) {
	for seed := range uint64(120) {
		r := rand.New(rand.NewPCG(seed, 0))
		rate := per(
			[]int{1, 2, 3, 5, maxRuns, maxRuns + 1, 30, 100, 400}[r.IntN(9)],
			[]time.Duration{time.Second, 7 * time.Second, 10 * time.Minute, policy.MaxRateWindow}[r.IntN(4)])
		slack := rate.Window / slots
		if rate.Count <= maxRuns {
			slack = 0
		}
		c := newFakeClockCounter(MinMaxBytes)
		c.now = time.Duration(r.Int64N(int64(4*rate.Window))) - 2*rate.Window
		var admitted, refused timeline
		var pace time.Duration

		check := func(what string, got int, exact timeline, slack time.Duration) {
			cutoff := c.now - rate.Window
			if lo, hi := exact.after(cutoff+slack), exact.after(cutoff-slack); got < lo || got > hi {
				t.Fatalf("seed %d, %v: counted %d %s, want %d to %d", seed, rate, got, what, lo, hi)
			}
		}
		for range 1500 {
			if r.IntN(20) == 0 { // from a burst to a tenth of the limit
				pace = rate.Window / time.Duration(rate.Count) * []time.Duration{0, 1, 10, 100, 200, 2000}[r.IntN(6)] / 100
			}
			c.now += time.Duration(r.Int64N(int64(pace) + 1))
			before := c.known(key(1))
			check("admitted", before, admitted, slack)

			res := c.Take(key(1), rate)
			switch {
			case res.OK != (before < rate.Count):
				t.Fatalf("seed %d, %v: %+v after %d requests", seed, rate, res, before)
			case res.OK && r.IntN(10) == 0:
				c.Refund(key(1))
			case res.OK:
				admitted = append(admitted, c.now)
			default:
				refused = append(refused, c.now)
				check("refused", res.Refusals, refused, rate.Window/slots)
				now := c.now
				c.now = now + res.RetryAfter - time.Millisecond
				sooner := c.known(key(1))
				c.now = now + res.RetryAfter
				if then := c.known(key(1)); sooner < rate.Count || then >= rate.Count {
					t.Fatalf("seed %d, %v: told to wait %v, when the count goes from %d to %d", seed, rate, res.RetryAfter, sooner, then)
				}
				c.now = now
			}
		}
		if most := admitted.busiest(rate.Window); most > rate.Count*5/4 {
			t.Errorf("seed %d, %v: admitted %d in one window", seed, rate, most)
		}
	}
}

func TestSteadyClientAtTheLimitIsNeverRefused(t *testing.T) {
	for _, rate := range []policy.Rate{per(1, time.Second), per(3, time.Minute), per(13, time.Second), per(30, time.Second), per(100, time.Second), per(7001, time.Second), per(1000, time.Hour)} {
		c := newFakeClockCounter(0)
		for i := range 5 * rate.Count {
			c.now = time.Duration(i) * rate.Window / time.Duration(rate.Count)
			if !c.Take(key(1), rate).OK {
				t.Fatalf("%v: request %d was refused", rate, i)
			}
		}
	}
}

func TestBurstAtABoundaryDoesNotDoubleTheLimit(t *testing.T) {
	rate := per(100, time.Second)
	for burst := time.Millisecond; burst < time.Second; burst += 83 * time.Millisecond {
		c := newFakeClockCounter(0)
		var admitted timeline
		for ; c.now < 3*time.Second; c.now += 250 * time.Microsecond {
			// A trickle opens each slot before the burst comes.
			if (c.now >= burst || c.now%(rate.Window/slots) == 0) && c.Take(key(1), rate).OK {
				admitted = append(admitted, c.now)
			}
		}
		if most := admitted.busiest(rate.Window); most > 105 {
			t.Errorf("burst at %v: admitted %d in one window", burst, most)
		}
	}
}

func TestChangedRateKeepsCounts(t *testing.T) {
	c := newFakeClockCounter(0)
	for range 50 {
		c.now += time.Second
		c.Take(key(1), per(50, time.Minute))
	}
	for _, step := range []struct {
		rate policy.Rate
		want int
	}{
		{per(40, time.Minute), 0},
		{per(60, time.Minute), 10},
		{per(65, time.Hour), 5},
		{per(30, 10*time.Second), 5}, // 10 of the first 50 are this recent
	} {
		if got := c.takeN(key(1), step.rate, 100); got != step.want {
			t.Errorf("at %v: admitted %d, want %d", step.rate, got, step.want)
		}
	}
}

func TestKeysAreCountedApart(t *testing.T) {
	c := newFakeClockCounter(0)
	for _, client := range []string{"10.0.0.0/32", "10.0.0.0/24", "::a00:0/128", "2001:db8::/64", "2001:db8:0:1::/64", "0.0.0.0/0", "::/0"} {
		for space := range uint64(2) {
			if got := c.takeN(Key{space, netip.MustParsePrefix(client)}, per(2, time.Second), 3); got != 2 {
				t.Errorf("%s in space %d: admitted %d, want 2", client, space, got)
			}
		}
	}
	if got := c.takeN(key(1), policy.Rate{}, 3); got != 3 {
		t.Errorf("with no limit: admitted %d of 3", got)
	}
}
