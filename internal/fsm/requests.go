package fsm

import (
	"time"

	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

// A request is kept for requestTTL, unless newer ones need the room. Every node must
// evict the same ones, so these are part of the log format.
const (
	requestTTL    = time.Hour
	requestBudget = 64 << 20 // by requestCost: some 200,000 single writes
)

// A requestTable holds the results of recent commands by idempotency key, so that a
// retry gets the first result and cannot undo what others have done since.
type requestTable struct {
	// queue is oldest first. Its elements are never overwritten, so a snapshot
	// may keep a slice of it.
	queue []*ipfv1.SnapshotRecord_Request
	byKey map[string]*ipfv1.Result
	cost  int
}

func (t *requestTable) find(key []byte) (*ipfv1.Result, bool) {
	result, ok := t.byKey[string(key)]
	return result, ok
}

// add remembers r if it has a key, and forgets what is too old by r's time.
func (t *requestTable) add(r *ipfv1.SnapshotRecord_Request) {
	if len(r.GetKey()) > 0 {
		t.push(r)
	}
	cutoff := r.GetTime().AsTime().Add(-requestTTL)
	for len(t.queue) > 0 && (t.cost > requestBudget || t.queue[0].GetTime().AsTime().Before(cutoff)) {
		oldest := t.queue[0]
		t.queue = t.queue[1:]
		t.cost -= requestCost(oldest)
		delete(t.byKey, string(oldest.GetKey()))
	}
}

func (t *requestTable) push(r *ipfv1.SnapshotRecord_Request) {
	if t.byKey == nil {
		t.byKey = map[string]*ipfv1.Result{}
	}
	t.queue = append(t.queue, r)
	t.byKey[string(r.GetKey())] = r.GetResult()
	t.cost += requestCost(r)
}

// requestCost estimates the bytes that r holds. It leaves out the text of a
// failure, which may differ between versions.
func requestCost(r *ipfv1.SnapshotRecord_Request) int {
	return 320 + 8*len(r.GetResult().GetRuleIds()) + 24*len(r.GetResult().GetBanOutcomes())
}
