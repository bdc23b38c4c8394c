// Package lograte keeps a repeating message from flooding the log.
package lograte

import (
	"context"
	"log/slog"
	"sync"
	"time"
)

// maxMessages bounds the table. Messages are constants, so it is not reached
// unless a library formats values into them; the table then starts afresh.
const maxMessages = 1024

// Limit returns a logger that writes each distinct message at most once in an
// interval. The next one written says how many were left out.
func Limit(log *slog.Logger, interval time.Duration) *slog.Logger {
	return slog.New(handler{log.Handler(), &table{interval: interval, seen: map[string]sighting{}}})
}

type handler struct {
	slog.Handler
	table *table
}

func (h handler) Handle(ctx context.Context, r slog.Record) error {
	dropped, ok := h.table.admit(r.Message, r.Time)
	if !ok {
		return nil
	}
	if dropped > 0 {
		r = r.Clone()
		r.AddAttrs(slog.Int("repeats_left_out", dropped))
	}
	return h.Handler.Handle(ctx, r)
}

func (h handler) WithAttrs(attrs []slog.Attr) slog.Handler {
	return handler{h.Handler.WithAttrs(attrs), h.table}
}

func (h handler) WithGroup(name string) slog.Handler {
	return handler{h.Handler.WithGroup(name), h.table}
}

type table struct {
	interval time.Duration

	mu   sync.Mutex
	seen map[string]sighting
}

type sighting struct {
	written time.Time
	dropped int
}

func (t *table) admit(message string, now time.Time) (dropped int, ok bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	s, seen := t.seen[message]
	if seen && now.Sub(s.written) < t.interval {
		s.dropped++
		t.seen[message] = s
		return 0, false
	}
	if len(t.seen) >= maxMessages {
		clear(t.seen)
	}
	t.seen[message] = sighting{written: now}
	return s.dropped, true
}
