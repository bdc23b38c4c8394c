// Package lograte keeps a repeating message from flooding the log.
package lograte

import (
	"context"
	"log/slog"
	"sync"
	"time"
)

// A Throttle lets a burst of lines through in each interval. The next line written
// counts those left out as "suppressed". It is safe for concurrent use.
type Throttle struct {
	log      *slog.Logger
	burst    int
	interval time.Duration

	mu                  sync.Mutex
	start               time.Time // of the current interval
	written, suppressed int
}

// New returns a Throttle that writes to log.
func New(log *slog.Logger, burst int, interval time.Duration) *Throttle {
	return &Throttle{log: log, burst: burst, interval: interval}
}

// Admit returns a logger for one line, if there is room for it. Callers ask before
// they build the line, so one that is left out costs no allocation.
func (t *Throttle) Admit(now time.Time) (_ *slog.Logger, ok bool) {
	suppressed, ok := t.count(now)
	if suppressed > 0 {
		return t.log.With(suppressedKey, suppressed), ok
	}
	return t.log, ok
}

func (t *Throttle) count(now time.Time) (suppressed int, ok bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if now.Sub(t.start) >= t.interval {
		t.start, t.written = now, 0
	}
	if t.written == t.burst {
		t.suppressed++
		return 0, false
	}
	t.written++
	suppressed, t.suppressed = t.suppressed, 0
	return suppressed, true
}

const suppressedKey = "suppressed"

// maxMessages bounds the table. Messages are constants, so it is not reached
// unless a library formats values into them; the table then starts afresh.
const maxMessages = 1024

// Limit returns a logger that writes each distinct message at most once in an
// interval. The next one written says how many were left out.
func Limit(log *slog.Logger, interval time.Duration) *slog.Logger {
	return slog.New(handler{log.Handler(), &table{interval: interval, seen: map[string]*Throttle{}}})
}

type handler struct {
	slog.Handler
	table *table
}

func (h handler) Handle(ctx context.Context, r slog.Record) error {
	suppressed, ok := h.table.throttle(r.Message).count(r.Time)
	if !ok {
		return nil
	}
	if suppressed > 0 {
		r = r.Clone()
		r.AddAttrs(slog.Int(suppressedKey, suppressed))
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
	seen map[string]*Throttle
}

// throttle returns the message's own Throttle.
func (t *table) throttle(message string) *Throttle {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.seen[message] == nil {
		if len(t.seen) >= maxMessages {
			clear(t.seen)
		}
		t.seen[message] = &Throttle{burst: 1, interval: t.interval}
	}
	return t.seen[message]
}
