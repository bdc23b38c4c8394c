package cluster

import (
	"testing"
	"time"
)

func TestLagWatch(t *testing.T) {
	t.Parallel()
	type moment struct {
		second          int
		applied, newest uint64
		behind          bool
	}
	for name, moments := range map[string][]moment{
		"idle":             {{0, 5, 5, false}, {60, 5, 5, false}, {61, 5, 6, false}, {62, 6, 6, false}},
		"busy":             {{0, 5, 9, false}, {8, 9, 20, false}, {16, 20, 30, false}},
		"stuck, then well": {{0, 5, 9, false}, {10, 8, 20, false}, {11, 8, 20, true}, {12, 20, 20, false}},
		"always slow":      {{0, 5, 9, false}, {11, 8, 20, true}, {15, 9, 30, true}, {16, 10, 31, true}, {17, 30, 32, false}},
		"no leader":        {{0, 5, 9, false}, {4, 5, 0, false}, {60, 5, 0, false}, {61, 5, 9, false}},
		"an election":      {{0, 5, 9, false}, {11, 5, 9, true}, {12, 5, 0, true}, {13, 5, 9, true}, {17, 5, 0, false}},
	} {
		var w lagTracker
		start := time.Now()
		for _, m := range moments {
			if got := w.observe(start.Add(time.Duration(m.second)*time.Second), m.applied, m.newest); got != m.behind {
				t.Errorf("%s: %+v, but it says %t", name, m, got)
			}
		}
	}
}

func TestNodeThatCannotCatchUpIsNotCurrent(t *testing.T) {
	t.Parallel()
	nodes := startCluster(t, 3)
	nodes[0].write(denial("203.0.113.0/24"))
	converge(t, nodes...)
	stuck, others := roles(t, nodes...)
	stuck.faults.failing.Store(true)
	others[0].write(denial("198.51.100.0/24"))
	eventually(t, "the node to notice", func() bool { return !stuck.Current() })
	if !stuck.denies("203.0.113.1") || !others[0].Current() || !others[1].Current() {
		t.Error("the node dropped its rules, or the others are not current")
	}

	// With no quorum it is no worse off than the one that is left.
	others[1].crash()
	eventually(t, "the node to be current without a leader", stuck.Current)
	stuck.faults.failing.Store(false)
	converge(t, stuck, others[0])
}
