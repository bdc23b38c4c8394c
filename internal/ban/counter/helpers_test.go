package counter

import (
	"bytes"
	"context"
	"encoding/binary"
	"math/rand/v2"
	"net/netip"
	"sync"
	"testing"
	"time"

	"github.com/ipf-cluster/ipf/internal/policy"
)

func key(i int) Key {
	var addr [4]byte
	binary.BigEndian.PutUint32(addr[:], uint32(i))
	return Key{Space: 1, Client: netip.PrefixFrom(netip.AddrFrom4(addr), 32)}
}

func per(count int, window time.Duration) policy.Rate {
	return policy.Rate{Count: count, Window: window}
}

// A fakeClockCounter is a counter whose clock the test sets.
type fakeClockCounter struct {
	*Counter
	now time.Duration
}

func newFakeClockCounter(maxBytes int64) *fakeClockCounter {
	m := new(fakeClockCounter)
	m.Counter = New(Config{MaxBytes: maxBytes, Now: func() time.Duration { return m.now }})
	return m
}

// takeN makes n requests and returns how many were admitted.
func (c *Counter) takeN(k Key, rate policy.Rate, n int) (admitted int) {
	for range n {
		if c.Take(k, rate).OK {
			admitted++
		}
	}
	return admitted
}

// known returns how many of a client's requests the counter believes admitted.
func (c *Counter) known(k Key) int {
	client := k.id()
	s, hash := c.lock(&client)
	defer s.mu.Unlock()
	if e := s.find(hash, &client); e != nil {
		return int(s.admitted(e, c.now()))
	}
	return 0
}

// A timeline is the exact reference: the time of every request, in order.
type timeline []time.Duration

func (l timeline) after(cutoff time.Duration) (n int) {
	for i := len(l) - 1; i >= 0 && l[i] > cutoff; i-- {
		n++
	}
	return n
}

// busiest returns the most requests in any window.
func (l timeline) busiest(window time.Duration) (most int) {
	for i, t := range l {
		most = max(most, l[:i+1].after(t-window))
	}
	return most
}

// faults is what a simulated network does to messages.
type faults struct {
	loss, repeats float64       // probabilities
	jitter        time.Duration // added at random to a latency of 200 µs
}

// A sim is counters on a simulated network, in a synctest bubble. Their clocks
// are days apart and run at slightly different speeds.
type sim struct {
	nodes []*Counter

	mu     sync.Mutex
	faults faults
	rand   *rand.Rand
}

func newSim(t *testing.T, n int, f faults) *sim {
	s := &sim{faults: f, rand: rand.New(rand.NewPCG(1, 2))}
	start := time.Now()
	for i := range n {
		skew := time.Duration(i - 1)
		s.nodes = append(s.nodes, New(Config{Now: func() time.Duration {
			elapsed := time.Since(start)
			return elapsed + skew*(50*time.Hour+elapsed/10_000)
		}}))
	}
	for _, c := range s.nodes {
		share(t, c, simPort{s, c})
	}
	return s
}

func (s *sim) set(f faults) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.faults = f
}

type simPort struct {
	*sim
	from *Counter
}

func (p simPort) Peers() int { return len(p.nodes) - 1 }

func (p simPort) Broadcast(msg []byte) {
	p.mu.Lock()
	defer p.mu.Unlock()
	msg = bytes.Clone(msg)
	for _, to := range p.nodes {
		for again := to != p.from; again; again = p.rand.Float64() < p.faults.repeats {
			if p.rand.Float64() >= p.faults.loss {
				delay := 200*time.Microsecond + time.Duration(p.rand.Float64()*float64(p.faults.jitter))
				time.AfterFunc(delay, func() { to.Receive(msg) })
			}
		}
	}
}

// share runs c.Share until the test ends.
func share(t *testing.T, c *Counter, n Network) {
	ctx, cancel := context.WithCancel(context.Background())
	var wg sync.WaitGroup
	wg.Go(func() { c.Share(ctx, n) })
	t.Cleanup(func() { cancel(); wg.Wait() })
	eventually(t, "sharing starts", func() bool { return c.nodes() > 0 })
}

func eventually(t *testing.T, what string, done func() bool) {
	t.Helper()
	for deadline := time.Now().Add(30 * time.Second); !done(); time.Sleep(time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("timed out: %s", what)
		}
	}
}

// message is a peer's report that a client has just made n requests.
func message(from header, k Key, rate policy.Rate, n int64) []byte {
	client := k.id()
	return appendReport(appendHeader(nil, from), &client, rate, []run{{n: n}}, nil, 0)
}
