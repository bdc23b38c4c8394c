package ban

import (
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ipf-cluster/ipf/internal/policy"
	"github.com/ipf-cluster/ipf/internal/trie"
)

// MaxPending is how many bans may wait for the log. Further offenders are still
// refused by their limits, and are banned when there is room.
const MaxPending = 100_000

// holding is the bans that this node has made and the log does not have yet.
type holding struct {
	enforced atomic.Pointer[policy.PendingBans] // each version is immutable
	added    chan struct{}

	mu    sync.Mutex
	queue []heldBan // oldest first
}

type heldBan struct {
	policy.Ban
	rule *policy.Rule
}

// add enforces a ban and queues it.
func (h *holding) add(ban policy.Ban, state *policy.State, now time.Time) {
	h.mu.Lock()
	defer h.mu.Unlock()
	tables := h.tables()
	if old, ok := tables[ban.Scope].Get(ban.Prefix); (ok && !old.Expired(now)) || len(h.queue) >= MaxPending {
		return
	}
	rule := &policy.Rule{Prefix: ban.Prefix, RuleMeta: &policy.RuleMeta{
		Scope: ban.Scope, Action: policy.Deny, Source: policy.Auto, Reason: ban.Reason,
		Created: now.UTC(), Expires: now.UTC().Add(state.BanLength(ban, now)),
	}}
	edit := tables[ban.Scope].Edit()
	edit.Set(ban.Prefix, rule)
	h.publish(tables, ban.Scope, edit.Table())
	h.queue = append(h.queue, heldBan{ban, rule})
	select {
	case h.added <- struct{}{}:
	default:
	}
}

// oldest returns up to n bans as they stand at now. They stay held.
func (h *holding) oldest(n int, now time.Time) []policy.Ban {
	h.mu.Lock()
	defer h.mu.Unlock()
	bans := make([]policy.Ban, min(n, len(h.queue)))
	for i := range bans {
		bans[i] = h.queue[i].Ban
		bans[i].Served = max(now.Sub(h.queue[i].rule.Created), 0)
	}
	return bans
}

// release stops holding the first n bans, and any that have expired by now.
func (h *holding) release(n int, now time.Time) {
	h.mu.Lock()
	defer h.mu.Unlock()
	edits := map[policy.Scope]*trie.Editor[*policy.Rule]{}
	tables := h.tables()
	h.queue = slices.DeleteFunc(h.queue, func(b heldBan) bool {
		if n--; n < 0 && !b.rule.Expired(now) {
			return false
		}
		if edits[b.Scope] == nil {
			edits[b.Scope] = tables[b.Scope].Edit()
		}
		if current, _ := edits[b.Scope].Get(b.Prefix); current == b.rule { // else a newer ban has its place
			edits[b.Scope].Delete(b.Prefix)
		}
		return true
	})
	for scope, edit := range edits {
		h.publish(h.tables(), scope, edit.Table())
	}
}

func (h *holding) len() int {
	h.mu.Lock()
	defer h.mu.Unlock()
	return len(h.queue)
}

func (h *holding) tables() policy.PendingBans {
	if tables := h.enforced.Load(); tables != nil {
		return *tables
	}
	return nil
}

// publish enforces a copy of old in which scope has these rules.
func (h *holding) publish(old policy.PendingBans, scope policy.Scope, rules trie.Table[*policy.Rule]) {
	next := policy.PendingBans{}
	maps.Copy(next, old)
	if next[scope] = rules; rules.Len() == 0 {
		delete(next, scope)
	}
	h.enforced.Store(&next)
}
