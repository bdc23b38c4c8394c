package audit

import (
	"cmp"
	"context"
	"log/slog"
	"slices"
	"sync"
	"time"

	"github.com/ipf-cluster/ipf/internal/util/lograte"
)

// Defaults and bounds for [Config].
const (
	DefaultMaxBytes = 64e6
	DefaultMaxAge   = 30 * 24 * time.Hour

	MinSize = 4e6 // it must hold a full batch
	MaxSize = 1e9 // a search by address must read it all in time
)

const (
	flushEvery = time.Second
	// bytesPerSecond is what a sustained flood may write: about 500 records.
	bytesPerSecond = 64 << 10
)

// Config says where a [Store] keeps refusals, and how many.
type Config struct {
	Dir      string // made when first needed
	Node     string // the name in its records
	MaxBytes int64
	MaxAge   time.Duration
	Log      *slog.Logger
}

// A Store holds one node's refusals. It is safe for concurrent use. A disk error only
// loses records, and those are counted.
type Store struct {
	config Config

	mu     sync.Mutex // never held across I/O
	active *batch
	usage  Usage

	flushes chan chan []*segment // asks Run to flush, and for what is then on disk

	// These belong to Run.
	spare     *batch
	flushed   time.Time
	block     []byte
	directory directory
}

// Usage is what a store has done since it was made.
type Usage struct {
	Refusals [actions]uint64 // by Action, dropped ones included
	Flooded  uint64          // dropped because too many distinct ones came at once
	Failed   uint64          // dropped because they could not be written
	Bytes    int64           // on disk now
}

// New returns a store. Call [Store.Run].
func New(config Config) *Store {
	config.MaxBytes, config.MaxAge = cmp.Or(config.MaxBytes, DefaultMaxBytes), cmp.Or(config.MaxAge, DefaultMaxAge)
	config.Log = lograte.Limit(cmp.Or(config.Log, slog.Default()), time.Minute)
	s := &Store{
		config: config, active: newBatch(), spare: newBatch(), flushes: make(chan chan []*segment), flushed: time.Now(),
		directory: directory{path: config.Dir, maxBytes: config.MaxBytes, maxAge: config.MaxAge},
	}
	s.active.reset(batchBytes)
	return s
}

// Record notes a refusal. It does not allocate, wait for the disk, or keep any
// of r's strings.
func (s *Store) Record(r *Refusal) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.usage.Refusals[r.Action]++
	if !s.active.add(r) {
		s.usage.Flooded++
	}
}

// Usage returns the store's counters.
func (s *Store) Usage() Usage {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.usage
}

// Run writes refusals to disk until ctx ends, and then those that are left.
func (s *Store) Run(ctx context.Context) {
	defer s.directory.closeFile()
	tick := time.NewTicker(flushEvery)
	defer tick.Stop()
	for {
		select {
		case <-tick.C:
			s.flush(time.Now())
		case reply := <-s.flushes:
			s.flush(time.Now())
			reply <- slices.Clone(s.directory.segments)
		case <-ctx.Done():
			s.flush(time.Now())
			return
		}
	}
}

// flush writes the batch. The room for new records is a token bucket of 2 MiB
// (batchBytes), refilled at 64 KiB/s (bytesPerSecond), so frequent flushes write no more
// than rare ones.
func (s *Store) flush(now time.Time) {
	refill := int(min(max(now.Sub(s.flushed), 0), time.Hour).Seconds() * bytesPerSecond)
	s.flushed = now

	s.mu.Lock()
	full := s.active
	s.spare.reset(min(full.room-len(full.records)+refill, batchBytes))
	s.active, s.spare = s.spare, full
	s.mu.Unlock()

	var header [blockHeader]byte
	var refusals uint64
	var err error
	if s.block, refusals = full.appendTo(append(s.block[:0], header[:]...)); refusals == 0 {
		err = s.directory.trim(now, 0)
	} else {
		sealBlock(s.block)
		err = s.directory.append(s.block, now)
	}
	if err != nil {
		s.config.Log.Warn("cannot write the audit trail, so refusals go unrecorded", "cause", err)
	}

	size := s.directory.size()
	s.mu.Lock()
	defer s.mu.Unlock()
	s.usage.Bytes = size
	if err != nil {
		s.usage.Failed += refusals
	}
}

// segments returns files that hold every refusal recorded before the call.
func (s *Store) segments(ctx context.Context) ([]*segment, error) {
	reply := make(chan []*segment, 1)
	select {
	case s.flushes <- reply:
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	select {
	case segments := <-reply:
		return segments, nil
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}
