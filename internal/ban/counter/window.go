package counter

import (
	"math"
	"time"
)

const (
	// slots is how many parts a window is cut into. A run never spans two, so the error in a
	// request's time is less than one slot.
	slots = 8
	// maxRuns allows a run for each of the slots+1 slots that a window touches, and a few
	// more to keep bursts separate.
	maxRuns = 12
	// Requests within 1/resolution of a window count as simultaneous.
	resolution = 1024
)

// A run is n requests, taken to be evenly spread from first to last. That is
// exact for one or two requests, for a burst and for a steady client.
type run struct {
	first, last time.Duration
	n           int64
}

// countAfter returns how many requests came after the cutoff. The runs are in
// order of time.
func countAfter(runs []run, cutoff time.Duration) (n int64) {
	for i := len(runs) - 1; i >= 0 && runs[i].last > cutoff; i-- {
		r := &runs[i]
		n += r.n
		if r.first <= cutoff {
			steps := float64(cutoff-r.first) / float64(r.last-r.first) * float64(r.n-1)
			n -= min(1+int64(steps+0.5), r.n-1)
		}
	}
	return n
}

// runsAfter returns the runs that end after the cutoff.
func runsAfter(runs []run, cutoff time.Duration) []run {
	for len(runs) > 0 && runs[0].last <= cutoff {
		runs = runs[1:]
	}
	return runs
}

// A history is the times of a client's requests, in a fixed space. It is exact
// up to maxRuns requests in a window. Beyond that, neighbours are merged.
type history struct {
	len int
	buf [maxRuns]run
}

func (h *history) runs() []run { return h.buf[:h.len] }

// add records a request, and forgets those that have left the window.
func (h *history) add(now, window time.Duration) {
	if live := runsAfter(h.runs(), now-window); len(live) < h.len {
		h.len = copy(h.buf[:], live)
	}
	if h.len == maxRuns {
		slot := max(window/slots, 1)
		newest := &h.buf[maxRuns-1]
		if now-newest.first <= window/resolution && newest.first >= slotStart(now, slot) {
			newest.last = now
			newest.n++
			return
		}
		h.merge(slot)
	}
	h.buf[h.len] = run{first: now, last: now, n: 1}
	h.len++
}

// merge joins the two adjacent runs for which that adds the least error. They are in one
// slot, unless the window has just been changed.
func (h *history) merge(slot time.Duration) {
	best, least := 0, math.Inf(1)
	for i := range h.len - 1 {
		a, b := &h.buf[i], &h.buf[i+1]
		if loss := mergeError(a, b); loss < least && a.first >= slotStart(b.last, slot) {
			best, least = i, loss
		}
	}
	a, b := &h.buf[best], &h.buf[best+1]
	a.last, a.n = b.last, a.n+b.n
	copy(h.buf[best+1:], h.buf[best+2:])
	h.len--
}

// mergeError is the cost of treating two adjacent runs as one evenly spread run: the
// number of requests misplaced where they meet, times the span.
func mergeError(a, b *run) float64 {
	span, steps := float64(b.last-a.first), float64(a.n+b.n-1)
	return max(
		math.Abs(float64(a.last-a.first)*steps-float64(a.n-1)*span),
		math.Abs(float64(b.first-a.first)*steps-float64(a.n)*span))
}

func (h *history) removeNewest() {
	if h.len == 0 {
		return
	}
	newest := &h.buf[h.len-1]
	newest.n--
	switch newest.n {
	case 0:
		h.len--
	case 1:
		newest.last = newest.first
	}
}

func slotStart(t, slot time.Duration) time.Duration {
	into := t % slot
	if into < 0 {
		into += slot
	}
	return t - into
}
