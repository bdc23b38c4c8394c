//go:build faults && linux

package faults

import (
	"cmp"
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

// These report figures and assert none. Their nodes have the default settings
// and a real disk.

// TestFailoverTime measures from the leader's kill -9 to the answer to a write
// that is sent to a follower just after.
func TestFailoverTime(t *testing.T) {
	const kills = 21
	c := newCluster(t, stores()[0])
	c.start(c.members...)
	var times []time.Duration
	for i := range uint32(kills) {
		c.settle()
		leader := c.leader()
		via := c.pick(c.others(leader))
		killed := time.Now()
		leader.kill()
		c.deny([]*member{via}, "", nth(firstColdKey, i))
		times = append(times, time.Since(killed).Round(time.Millisecond))
		c.start(leader)
	}
	slices.Sort(times)
	t.Logf("from the leader's death to the next acknowledged write, over %d kills: least %s, median %s, most %s",
		kills, times[0], times[kills/2], times[kills-1])
}

// TestElectionsUnderLoad counts terms while writers go as fast as they can.
func TestElectionsUnderLoad(t *testing.T) {
	const writers, keys = 64, 100_000
	c := newCluster(t, stores()[0])
	c.start(c.members...)
	c.settle()
	before := c.statusFrom(c.leader()).GetTerm()

	length := cmp.Or(*duration, 30*time.Second)
	ctx, cancel := context.WithCancel(t.Context())
	time.AfterFunc(length, cancel)
	var sent, acked, failed atomic.Uint32
	var writing sync.WaitGroup
	for i := range writers {
		api := c.members[i%len(c.members)].api()
		writing.Go(func() {
			for ctx.Err() == nil {
				_, err := api.AddRules(ctx, &ipfv1.AddRulesRequest{Action: "deny", Prefixes: []string{nth(firstColdKey, sent.Add(1)%keys)}})
				if err == nil {
					acked.Add(1)
				} else if ctx.Err() == nil {
					failed.Add(1)
				}
			}
		})
	}
	writing.Wait()
	t.Logf("%d writers for %s: %.0f writes a second, %d failed, %d elections",
		writers, length, float64(acked.Load())/length.Seconds(), failed.Load(), c.statusFrom(c.leader()).GetTerm()-before)
	c.settle()
}
