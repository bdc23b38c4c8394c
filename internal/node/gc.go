package node

import (
	"os"
	"runtime/debug"
	"runtime/metrics"
	"time"
)

const (
	gcShare = 0.01 // of one core, for the garbage collector

	minGarbage   = 16 << 20 // bytes between collections
	extraGarbage = 32 << 20 // the most, beyond the size of the live heap

	paceEvery = 100 * time.Millisecond
	rateDecay = 0.99 // at each step, so a burst is forgotten in about half a minute
)

// PaceGC gives the process as much room for garbage as keeps the collector to its share of a
// core, and returns memory to the system after a burst. Go's default room, the size of the live
// heap, is too little for a small node under load, and too much for a large one at rest: with a
// million rules, this saves two fifths of its memory. It never returns, unless GOGC is set.
func PaceGC() {
	if os.Getenv("GOGC") != "" {
		return
	}
	var p pacer
	for set := 0; ; time.Sleep(paceEvery) {
		percent, release := p.step(readGC())
		if percent != set { // each call stops the world
			debug.SetGCPercent(percent)
			set = percent
		}
		if release {
			debug.FreeOSMemory()
		}
	}
}

// gcTotals are the runtime's figures at one time. All but live count from the start.
type gcTotals struct {
	at                               time.Time
	live, allocated, cycles, seconds float64
}

func readGC() gcTotals {
	s := []metrics.Sample{
		{Name: "/gc/heap/live:bytes"}, {Name: "/gc/heap/allocs:bytes"}, {Name: "/gc/cycles/total:gc-cycles"}, {Name: "/cpu/classes/gc/total:cpu-seconds"},
	}
	metrics.Read(s)
	return gcTotals{time.Now(), float64(s[0].Value.Uint64()), float64(s[1].Value.Uint64()), float64(s[2].Value.Uint64()), s[3].Value.Float64()}
}

type pacer struct {
	last     gcTotals
	rate     float64 // bytes allocated in a second
	cost     float64 // CPU seconds of a collection
	peakRoom float64 // since memory was last returned
}

// step returns the value for GOGC, and whether to return memory now.
func (p *pacer) step(now gcTotals) (percent int, release bool) {
	p.rate = max((now.allocated-p.last.allocated)/now.at.Sub(p.last.at).Seconds(), p.rate*rateDecay)
	if now.cycles > p.last.cycles {
		p.cost = (now.seconds - p.last.seconds) / (now.cycles - p.last.cycles)
	}
	p.last = now
	live := max(now.live, 4<<20) // the runtime takes no heap to be smaller
	room := min(max(p.rate*p.cost/gcShare, minGarbage), live+extraGarbage)
	if release = room < p.peakRoom/2; release || room > p.peakRoom {
		p.peakRoom = room
	}
	return max(int(10*room/live)*10, 10), release
}
