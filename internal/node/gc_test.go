package node

import (
	"testing"
	"time"
)

func TestPacer(t *testing.T) {
	const live, mb = 64 << 20, 1 << 20
	var p pacer
	now := gcTotals{at: time.Now(), live: live}
	// run allocates at a steady rate, with collections that take 20 ms.
	run := func(d time.Duration, perSecond float64) (percent, releases int) {
		for range d / paceEvery {
			now.at, now.allocated = now.at.Add(paceEvery), now.allocated+perSecond*paceEvery.Seconds()
			now.cycles, now.seconds = now.cycles+1, now.seconds+0.02
			var release bool
			if percent, release = p.step(now); release {
				releases++
			}
		}
		return percent, releases
	}
	for _, tt := range []struct {
		name              string
		lasts             time.Duration
		perSecond         float64
		percent, releases int
	}{
		{"at rest", time.Second, 0, 20, 0},
		{"some traffic", time.Second, 17 * mb, 50, 0},
		{"a flood", paceEvery, 200 * mb, 150, 0},
		{"a pause in it", 5 * time.Second, 0, 150, 0},
		{"after it", time.Minute, 0, 20, 2},
	} {
		if percent, releases := run(tt.lasts, tt.perSecond); percent != tt.percent || releases != tt.releases {
			t.Errorf("%s: GOGC=%d and %d releases, want %d and %d", tt.name, percent, releases, tt.percent, tt.releases)
		}
	}
}
