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

// A client may try so many wrong tokens at once, and then one in each interval.
const (
	burst    = 10
	interval = 250 * time.Millisecond
)

const (
	lanes    = 4096 // that clients are hashed to; so this bounds all guessers together
	maxKnown = 4096
)

// unguessable matches the tokens that ipf makes, and those of "openssl rand -hex 16" or more.
var unguessable = regexp.MustCompile(`^(ipf_[a-z2-7]{26,}|[0-9a-fA-F]{32,})$`)

var seed = maphash.MakeSeed()

// A Brake slows down clients that guess tokens. It is safe for concurrent use, and
// the zero value is ready to use.
//
// Delaying only the wrong answers would slow nobody, since a guesser need not wait
// for them. So a client that has guessed too often must wait its turn before any
// token of its is looked at. Two kinds skip the wait, so that a guesser cannot lock
// out an operator at the same address: a token too long to be guessed, and one that
// has worked from that address before.
type Brake struct {
	mu    sync.Mutex
	lanes [lanes]lane
	known map[use]struct{} // that have worked
}

type lane struct {
	paid  time.Time // when the guesses so far will have been waited for
	wrong [4]uint64 // hashes of the latest, since a script with an old token is no guesser
}

type use struct {
	client netip.Prefix
	secret uint64
}

// Wait returns how long a client must wait before it may learn, in any way, whether
// its secret is right. If that is longer than patience, ok is false and it must not learn.
func (b *Brake) Wait(addr netip.Addr, secret string, right bool, patience time.Duration) (wait time.Duration, ok bool) {
	if right && unguessable.MatchString(secret) {
		return 0, true
	}
	u, now := use{netaddr.ClientOf(addr), maphash.String(seed, secret)}, time.Now()
	b.mu.Lock()
	defer b.mu.Unlock()
	l := &b.lanes[maphash.Comparable(seed, u.client)%lanes]
	if _, known := b.known[u]; known || !right && slices.Contains(l.wrong[:], u.secret) {
		return 0, true
	}
	if l.paid.Before(now) {
		l.paid = now
	}
	if wait = max(l.paid.Sub(now)-(burst-1)*interval, 0); wait > patience {
		return wait, false
	}
	if wait > 0 || !right {
		l.paid = l.paid.Add(interval)
	}
	if right {
		if b.known == nil || len(b.known) == maxKnown {
			b.known = map[use]struct{}{}
		}
		b.known[u] = struct{}{}
	} else {
		l.wrong = [...]uint64{u.secret, l.wrong[0], l.wrong[1], l.wrong[2]}
	}
	return wait, true
}
