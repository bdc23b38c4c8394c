// Package counter counts each client's requests in a sliding window, across the cluster
// and within a fixed amount of memory.
//
// A node decides from what it knows and never waits for another. It reports to its peers
// the hot clients: those that have used a fair part of their limit. A report lists all
// of the sender's own requests in the window, by age, and replaces its previous report.
// So reports may be lost, repeated or reordered, and clocks need not agree.
//
// Offences are rarer than requests and must be exact, so they are shared one by one.
package counter

import (
	"cmp"
	"encoding/binary"
	"hash/maphash"
	"math/rand/v2"
	"net/netip"
	"sync/atomic"
	"time"

	"github.com/ipf-cluster/ipf/internal/policy"
)

// Limits on [Config.MaxBytes].
const (
	DefaultMaxBytes = 64_000_000
	MinMaxBytes     = 1 << 20
)

// A Key names one client under one limit.
type Key struct {
	Space  uint64 // a hash of the scope, equal on every node
	Client netip.Prefix
}

// An id is a Key as it is stored and sent: space, IPv6 address, length.
type id [8 + 16 + 1]byte

func (k Key) id() (b id) {
	addr, bits := k.Client.Masked().Addr(), k.Client.Bits()
	if addr.Is4() {
		bits += 96
	}
	binary.BigEndian.PutUint64(b[:], k.Space)
	*(*[16]byte)(b[8:]) = addr.As16()
	b[24] = byte(bits)
	return b
}

// Config says how to make a [Counter].
type Config struct {
	// MaxBytes caps all of the counter's memory. Zero means DefaultMaxBytes,
	// and less than MinMaxBytes is raised to that.
	MaxBytes int64
	// Now reads a monotonic clock. Nil means the real one.
	Now func() time.Duration
}

// A Result is the answer to one request.
type Result struct {
	OK bool
	// RetryAfter is how long a refused client must wait, in whole milliseconds.
	RetryAfter time.Duration
	// Refusals is how often a refused client has been refused within the
	// window, on all nodes, this time included.
	Refusals int
}

// Stats describes a [Counter].
type Stats struct {
	Clients   int    // held now; an idle one stays until it is evicted
	Bytes     int64  // in use, of Config.MaxBytes
	Evictions uint64 // times that counts were dropped early, for lack of room
	Sent      uint64 // messages, each to all peers
	Received  uint64 // messages understood
	Dropped   uint64 // messages malformed or of another version
}

// A Counter counts requests. It is safe for concurrent use.
type Counter struct {
	now    func() time.Duration
	seed   maphash.Seed // secret, so that nobody can choose addresses that collide
	shards []shard

	self     uint64 // names this counter to its peers; a restarted node is a new one
	network  atomic.Pointer[Network]
	outbox   outbox
	sequence uint64 // of the last message; only Share uses it

	sent, received, dropped atomic.Uint64
}

// New returns an empty counter. It takes memory as clients arrive.
func New(cfg Config) *Counter {
	c := &Counter{now: cfg.Now, seed: maphash.MakeSeed(), self: rand.Uint64()}
	if c.now == nil {
		start := time.Now()
		c.now = func() time.Duration { return time.Since(start) }
	}
	c.outbox.wake = make(chan struct{}, 1)

	maxBytes := max(cmp.Or(cfg.MaxBytes, DefaultMaxBytes), MinMaxBytes)
	c.shards = make([]shard, min(maxBytes/MinMaxBytes, maxShards))
	shardBytes := maxBytes / int64(len(c.shards))
	for i := range c.shards {
		s := &c.shards[i]
		s.outbox = &c.outbox
		s.maxSets = shardBytes / 100 * tablePercent / (setBytes + pointerBytes)
		s.maxHotBytes = shardBytes / 100 * hotPercent
	}
	return c
}

// lock returns the locked shard that holds a client, and the client's hash.
func (c *Counter) lock(client *id) (*shard, uint64) {
	hash := maphash.Bytes(c.seed, client[:])
	n := uint64(len(c.shards))
	s := &c.shards[hash%n]
	s.mu.Lock()
	return s, hash / n
}

// Take counts a request if the rate admits it, and a refusal if not. The zero
// rate admits everything. Counts carry over when a key's rate changes.
//
// Take allocates only for a new client, and once when a client becomes hot.
func (c *Counter) Take(key Key, rate policy.Rate) Result {
	if rate.Count <= 0 || rate.Window <= 0 {
		return Result{OK: true}
	}
	nodes := c.nodes()
	client := key.id()
	s, hash := c.lock(&client)
	defer s.mu.Unlock()
	now := c.now()

	e := s.find(hash, &client)
	if e == nil {
		e = s.insert(hash, &client, now)
	}
	e.rate = rate
	used, limit := s.admitted(e, now), int64(rate.Count)

	if used >= limit {
		h := s.promote(e, now, maxWeight)
		h.refused.add(now, rate.Window)
		if nodes > 0 {
			h.markChanged(queueRefused, now)
		}
		return Result{RetryAfter: s.retryAfter(e, now), Refusals: int(h.refusals(now))}
	}

	e.admitted.add(now, rate.Window)
	used++
	h := s.hotOf(e)
	// Below this threshold, the unreported requests of all nodes add up to less than half
	// the limit.
	mustReport := 2*nodes*used >= limit
	if h == nil && mustReport {
		h = s.promote(e, now, s.weight(e, now))
	}
	switch {
	case h == nil:
	case mustReport:
		h.markChanged(queueFor(used, limit), now)
	default:
		h.unsent = true
	}
	return Result{OK: true}
}

// RecentRefusals is like [Result.Refusals], but looks back no further than age.
func (c *Counter) RecentRefusals(key Key, age time.Duration) int {
	client := key.id()
	s, hash := c.lock(&client)
	defer s.mu.Unlock()
	if e := s.find(hash, &client); e != nil && e.hot != 0 {
		return int(s.hotOf(e).refusalsAfter(c.now() - min(age, e.rate.Window)))
	}
	return 0
}

// Usage is a client's requests within the window, on all nodes that have reported it. Every
// node that sees a client at its limit does.
type Usage struct {
	Admitted, Refused int
	// Over is set at the limit, and for a second after a refusal: a client that keeps
	// trying is just under the limit half of the time.
	Over       bool
	RetryAfter time.Duration
}

// Usage looks at a client's counts, and changes nothing.
func (c *Counter) Usage(key Key, rate policy.Rate) (u Usage) {
	client := key.id()
	s, hash := c.lock(&client)
	defer s.mu.Unlock()
	e, now := s.find(hash, &client), c.now()
	if e == nil {
		return u
	}
	defer func(stored policy.Rate) { e.rate = stored }(e.rate)
	e.rate = rate
	u.Admitted, u.RetryAfter = int(s.admitted(e, now)), s.retryAfter(e, now)
	u.Over = u.Admitted >= rate.Count
	if h := s.hotOf(e); h != nil {
		u.Refused, u.Over = int(h.refusals(now)), u.Over || h.refusalsAfter(now-min(time.Second, rate.Window)) > 0
	}
	return u
}

// Refund undoes a Take that has just admitted a request.
func (c *Counter) Refund(key Key) {
	client := key.id()
	s, hash := c.lock(&client)
	defer s.mu.Unlock()
	e := s.find(hash, &client)
	if e == nil {
		return
	}
	e.admitted.removeNewest()
	if h := s.hotOf(e); h != nil && c.network.Load() != nil {
		h.markChanged(queueHeavy, c.now()) // peers may be refusing the client because of that request
	}
}

// Stats returns the counter's size and totals.
func (c *Counter) Stats() Stats {
	stats := Stats{Sent: c.sent.Load(), Received: c.received.Load(), Dropped: c.dropped.Load()}
	for i := range c.shards {
		s := &c.shards[i]
		s.mu.Lock()
		stats.Clients += s.clients
		stats.Bytes += s.tableBytes + s.hotBytes
		stats.Evictions += s.evictions
		s.mu.Unlock()
	}
	return stats
}
