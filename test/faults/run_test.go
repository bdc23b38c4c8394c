//go:build faults && linux

package faults

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/ipf-cluster/ipf/internal/cluster/logstore"
	"github.com/ipf-cluster/ipf/test/harness"
)

// snapshotEvery is low, so that snapshots are taken and sent all the time.
const snapshotEvery = 200

// TestFaults applies every fault once on each store, in an order given by the seed,
// and goes on until the duration is over. Much of a fault is waiting, so in a short
// run several clusters share them. A long run mixes them all.
func TestFaults(t *testing.T) {
	shares := map[string][]fault{}
	for _, f := range faults {
		share := "mixed"
		if *duration == 0 && strings.HasPrefix(f.name, "partition") {
			share = "partitions"
		}
		if strings.Contains(f.name, *only) {
			shares[share] = append(shares[share], f)
		}
	}
	for _, store := range stores() {
		for name, share := range shares {
			t.Run(string(store)+"/"+name, func(t *testing.T) {
				t.Parallel()
				run(t, store, share)
			})
		}
	}
}

func run(t *testing.T, store logstore.Kind, faults []fault) {
	harness.ReleasedBinary(t, "ipf-node") // before anything waits for it
	c := newCluster(t, store, "--snapshot-every", strconv.Itoa(snapshotEvery))
	for _, m := range c.members {
		c.mountDisk(m)
	}
	c.start(c.members...)
	c.settle()
	c.addBallast(c.members...)
	c.addCanary()
	stopProbes, w := c.startProbes(), c.startClients()
	c.awaitWrites(snapshotEvery, c.members...) // so that the log no longer starts at 1

	took := map[string][]time.Duration{}
	for round := 0; !t.Failed() && (round == 0 || time.Since(w.began) < *duration); round++ {
		for _, i := range c.rand.Perm(len(faults)) {
			if t.Failed() || (round > 0 && time.Since(w.began) > *duration) {
				break
			}
			t.Logf("%5.1fs %s", time.Since(w.began).Seconds(), faults[i].name)
			c.addCanary()
			began := time.Now()
			faults[i].apply(c)
			c.awaitWrites(5, c.members...)
			c.settle()
			took[faults[i].name] = append(took[faults[i].name], time.Since(began).Round(100*time.Millisecond))
			c.awaitTidy()
		}
	}
	count := 0
	for _, name := range slices.Sorted(maps.Keys(took)) {
		times := slices.Sorted(slices.Values(took[name]))
		count += len(times)
		t.Logf("%s: %d times, until whole again: median %s, most %s", name, len(times), times[len(times)/2], times[len(times)-1])
	}

	w.stop()
	c.settle()
	probes := stopProbes()
	outcomes := map[outcome]int{}
	for _, o := range w.history {
		outcomes[o.outcome]++
	}
	t.Logf("seed %d, %d faults in %.0fs: %d calls done, %d not applied, %d unknown; %d retries, %d stale reads, %d probes answered",
		*seed, count, time.Since(w.began).Seconds(), outcomes[done], outcomes[notApplied], outcomes[unknown], w.retries.Load(), w.stale.Load(), probes)
	w.readAll()
	if calls, err := check(w.history); err != nil {
		t.Errorf("%v\n%s", err, timeline(calls))
	}
}

func timeline(calls []op) string {
	var b strings.Builder
	for _, o := range slices.SortedFunc(slices.Values(calls), func(a, b op) int { return cmp.Compare(a.start, b.start) }) {
		fmt.Fprintf(&b, "%.4f to %.4f, client %d: %s\n", o.start.Seconds(), o.end.Seconds(), o.client, o)
	}
	return b.String()
}
