package auth

import (
	"hash/maphash"
	"net/netip"
	"regexp"
	"slices"
	"sync"
	"time"

	"github.com/ipf-cluster/ipf/internal/util/netaddr"
)

// A client may try burst wrong tokens at once, and then one in each interval.
const (
	burst    = 10
	interval = 250 * time.Millisecond
)

const (
	buckets  = 4096 // clients are hashed to these, which bounds all guessers together
	maxKnown = 4096
)

// unguessable matches the tokens that ipf makes, and those of "openssl rand -hex 16" or more.
var unguessable = regexp.MustCompile(`^(ipf_[a-z2-7]{26,}|[0-9a-fA-F]{32,})$`)

var seed = maphash.MakeSeed()

// A Throttle slows down clients that guess tokens. It is safe for concurrent use, and the
// zero value is ready to use.
//
// Delaying only the failures would slow nobody, since a guesser need not wait for
// them. So a client that has guessed too often waits whether its token is valid or
// not. Two kinds of valid token skip the wait, so that a guesser cannot lock out an
// operator at the same address: one too long to be guessed, and one that has worked
// from that address before.
type Throttle struct {
	mu      sync.Mutex
	buckets [buckets]bucket
	known   map[clientSecret]struct{} // secrets that have worked, by client
}

type bucket struct {
	emptyAt time.Time // when the leaky bucket will be empty
	wrong   [4]uint64 // hashes of the latest; repeating a stale token is not guessing
}

type clientSecret struct {
	client netip.Prefix
	secret uint64
}

// Wait returns how long to delay telling a client, in any way, whether its secret is
// valid. If that is longer than maxWait, ok is false and the client must not be told.
func (b *Throttle) Wait(addr netip.Addr, secret string, valid bool, maxWait time.Duration) (wait time.Duration, ok bool) {
	if valid && unguessable.MatchString(secret) {
		return 0, true
	}
	u, now := clientSecret{netaddr.ClientOf(addr), maphash.String(seed, secret)}, time.Now()
	b.mu.Lock()
	defer b.mu.Unlock()
	l := &b.buckets[maphash.Comparable(seed, u.client)%buckets]
	if _, known := b.known[u]; known || !valid && slices.Contains(l.wrong[:], u.secret) {
		return 0, true
	}
	if l.emptyAt.Before(now) {
		l.emptyAt = now
	}
	if wait = max(l.emptyAt.Sub(now)-(burst-1)*interval, 0); wait > maxWait {
		return wait, false
	}
	if wait > 0 || !valid {
		l.emptyAt = l.emptyAt.Add(interval)
	}
	if valid {
		if b.known == nil || len(b.known) == maxKnown {
			b.known = map[clientSecret]struct{}{}
		}
		b.known[u] = struct{}{}
	} else {
		l.wrong = [...]uint64{u.secret, l.wrong[0], l.wrong[1], l.wrong[2]}
	}
	return wait, true
}
