// Package stats counts a node's requests over the last day, in bounded memory: by outcome,
// country and application, with the busiest clients, networks and autonomous systems, and
// those behind most refusals.
//
// A request only adds to fixed tables (shard.go). Every ten seconds those become a step
// of the history (history.go), and every minute that is saved (file.go).
package stats

import (
	"context"
	"log/slog"
	"net/netip"
	"runtime"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ipf-cluster/ipf/internal/policy"
)

// An Outcome is what became of a request.
type Outcome uint8

// The outcomes.
const (
	Allowed  Outcome = iota
	Denied           // 403
	Limited          // 429
	Rejected         // any other refusal

	outcomes // how many there are
)

func (o Outcome) String() string {
	return [outcomes]string{"allowed", "denied", "limited", "rejected"}[o]
}

// Counts holds a number of requests for each [Outcome].
type Counts [outcomes]uint64

func (c Counts) plus(other Counts) Counts {
	for i, n := range other {
		c[i] += n
	}
	return c
}

func (c Counts) sum() (n uint64) {
	for _, each := range c {
		n += each
	}
	return n
}

// A Request is one that has been judged.
type Request struct {
	Outcome Outcome
	Client  netip.Addr // canonical, or zero if it was not found
	Country policy.Country
	ASN     policy.ASN
	App     string // is retained, so it must not point into a buffer
	Rule    uint64 // that denied it, or 0
}

const (
	maxShards = 32
	saveEvery = time.Minute
)

// A Recorder counts requests. It is safe for concurrent use.
type Recorder struct {
	Forwarders Forwarders

	shards    []shard
	lastUsed  sync.Pool // of *shard; a pool keeps an item for each processor
	handedOut atomic.Uint32

	mu      sync.Mutex // requests never take it
	start   int64      // of the step in progress, in Unix seconds
	past    history
	scratch tables
}

// New returns a Recorder. Call [Recorder.Run].
func New() *Recorder {
	r := &Recorder{shards: make([]shard, min(2*runtime.GOMAXPROCS(0), maxShards)), start: floor(time.Now().Unix(), fineStep)}
	for i := range r.shards {
		r.shards[i].apps = map[string]*Counts{}
	}
	return r
}

// Record counts a request in the step in progress. It allocates only for the first of an
// application's requests that a shard gets in a step.
func (r *Recorder) Record(req *Request) {
	s := r.lockShard()
	s.add(req)
	s.mu.Unlock()
	r.lastUsed.Put(s)
}

// lockShard locks this processor's shard. If that is taken, the processor moves to
// another, and it waits only if all are.
func (r *Recorder) lockShard() *shard {
	s, _ := r.lastUsed.Get().(*shard)
	for range r.shards {
		if s != nil && s.mu.TryLock() {
			return s
		}
		s = &r.shards[r.handedOut.Add(1)%uint32(len(r.shards))]
	}
	s.mu.Lock()
	return s
}

// Total returns the requests since the recorder was made.
func (r *Recorder) Total() (total Counts) {
	for i := range r.shards {
		s := &r.shards[i]
		s.mu.Lock()
		total = total.plus(s.total)
		s.mu.Unlock()
	}
	return total
}

// Run ends each step on time, and keeps the history in the file at path: it loads that
// first, and saves it every minute and when ctx ends. An error only loses statistics.
func (r *Recorder) Run(ctx context.Context, path string, log *slog.Logger) {
	if err := r.load(path); err != nil {
		log.Warn("cannot read the saved statistics, so they start afresh", "file", path, "cause", err)
	}
	var saved Counts
	for due := time.Now().Add(saveEvery); ; {
		select {
		case <-time.After(time.Until(time.Now().Truncate(fineStep).Add(fineStep))):
		case <-ctx.Done():
		}
		total, now, stopping := r.Total(), time.Now(), ctx.Err() != nil
		past := r.endStep(now)
		if total != saved && (stopping || !now.Before(due)) {
			if err := past.save(path); err != nil {
				log.Warn("cannot save the statistics, so a restart would lose the latest", "cause", err)
			} else {
				saved = total
			}
			due = now.Add(saveEvery - fineStep/2) // so that it falls between two steps
		}
		if stopping {
			return
		}
	}
}

// load makes reports wait for the file. Requests do not.
func (r *Recorder) load(path string) (err error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.past, err = loadHistory(path)
	return err
}

// endStep moves the requests so far to the history, and begins the step that holds now.
func (r *Recorder) endStep(now time.Time) history {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.past = r.past.plus(r.collect(true))
	r.start = floor(now.Unix(), fineStep)
	return r.past
}

// snapshot returns the history with the step in progress.
func (r *Recorder) snapshot() history {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.past.plus(r.collect(false))
}

// collect sums the shards, and with reset empties them. It needs the lock.
func (r *Recorder) collect(reset bool) *period {
	p := newPeriod(r.start)
	for i := range r.shards {
		r.shards[i].addTo(p, &r.scratch, reset)
	}
	return p
}
