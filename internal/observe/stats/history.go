package stats

import (
	"slices"
	"time"
)

// The two resolutions, and how far back each goes.
const (
	fineStep, fineSpan     = 10 * time.Second, time.Hour
	coarseStep, coarseSpan = 5 * time.Minute, 24 * time.Hour
)

// A history is the steps that had requests, oldest first. It never changes, so it is
// read without a lock.
type history struct{ fine, coarse []*period }

// plus returns h with the requests of a fine step added.
func (h history) plus(p *period) history {
	if p.total == (Counts{}) {
		return h
	}
	return history{extend(h.fine, p, fineStep, fineSpan), extend(h.coarse, p, coarseStep, coarseSpan)}
}

// extend returns a list of steps with p added, and without those that span has no room for.
func extend(steps []*period, p *period, step, span time.Duration) []*period {
	next := newPeriod(floor(p.start, step))
	if last := len(steps) - 1; last >= 0 && steps[last].start == next.start {
		next.add(steps[last])
		steps = steps[:last]
	}
	next.add(p)
	next.trim()
	return slices.Concat(steps[max(0, len(steps)-int(span/step)):], []*period{next})
}

// floor returns the start of the step that holds a time, both in Unix seconds.
func floor(at int64, step time.Duration) int64 { return at - at%int64(step/time.Second) }
