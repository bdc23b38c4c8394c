// Package basicauth checks HTTP basic credentials against bcrypt hashes, with a
// bound on the CPU that guesses can take.
package basicauth

import (
	"context"
	"crypto/rand"
	"crypto/sha256"
	"encoding/base64"
	"hash/maphash"
	"net/netip"
	"runtime"
	"strings"
	"sync"

	"golang.org/x/crypto/bcrypt"

	"github.com/ipf-cluster/ipf/internal/policy"
)

// Limits on credentials.
const (
	maxHeaderLen   = 4 << 10
	maxPasswordLen = 72 // bcrypt reads no further
)

// A Result is the outcome of a check. The zero value is Rejected.
type Result int

// The results.
const (
	Rejected Result = iota // the credentials are missing, malformed or wrong
	Accepted
	Busy // they were not checked, and the client should try again
)

func (r Result) String() string { return [...]string{"rejected", "accepted", "busy"}[r] }

// A Checker checks credentials. Any number of goroutines may use it.
type Checker struct {
	secret  string // makes a key useless outside this process
	seed    maphash.Seed
	compare func(hash, password []byte) error
	queue   *queue

	mu       sync.Mutex
	accepted cache
	flights  map[key]*flight // no more than the queue holds
}

// A flight is one run of bcrypt, shared by concurrent checks of the same credentials.
type flight struct {
	done   chan struct{}
	result Result
}

// New returns a Checker that hashes on at most half the cores.
func New() *Checker {
	return &Checker{
		secret:  rand.Text(),
		seed:    maphash.MakeSeed(),
		compare: bcrypt.CompareHashAndPassword,
		queue:   newQueue(max(1, runtime.GOMAXPROCS(0)/2)),
		flights: map[key]*flight{},
	}
}

// Check reports whether every login accepts the value of a client's
// Authorization header. If ctx ends first, the result is Busy. It keeps no
// reference to authorization, which may therefore point into a reused buffer.
func (c *Checker) Check(ctx context.Context, client netip.Addr, logins []policy.Login, authorization string) Result {
	if len(logins) == 0 {
		return Accepted
	}
	name, password, ok := parse(authorization)
	if !ok {
		return Rejected
	}
	for _, login := range logins {
		if result := c.checkOne(ctx, client, login.Users, name, password); result != Accepted {
			return result
		}
	}
	return Accepted
}

// parse returns copies of a header's name and password, the latter cut to bcrypt's
// limit. Tools such as htpasswd cut a long password in the same way.
func parse(authorization string) (name, password string, ok bool) {
	scheme, encoded, _ := strings.Cut(strings.Trim(authorization, " \t"), " ")
	if len(authorization) > maxHeaderLen || !strings.EqualFold(scheme, "Basic") {
		return "", "", false
	}
	decoded, err := base64.StdEncoding.DecodeString(strings.TrimLeft(encoded, " "))
	name, password, ok = strings.Cut(string(decoded), ":")
	// bcrypt repeats a password with NULs between, so "a\x00a" would pass for "a".
	ok = ok && err == nil && !strings.Contains(name, "\x00") && !strings.Contains(password, "\x00")
	return name, password[:min(len(password), maxPasswordLen)], ok
}

func (c *Checker) checkOne(ctx context.Context, client netip.Addr, users policy.Users, name, password string) Result {
	hash := users[name]
	known := hash != "" && hash != policy.PlaceholderHash
	k := c.keyOf(name, hash, password)
	if c.isCached(k) {
		return Accepted
	}
	// The decoy is chosen for known names too, so that timing does not reveal them.
	if decoy := c.decoy(users, name); !known {
		hash = decoy
	}
	if hash == "" {
		return Rejected // there are no users, so timing reveals nothing
	}
	f := c.join(k, client, func() bool { return c.compare([]byte(hash), []byte(password)) == nil && known })
	select {
	case <-f.done:
		return f.result
	case <-ctx.Done():
		return Busy
	}
}

// decoy returns the hash to compare against if name is unknown, or "" if there is none.
// Users may differ in bcrypt cost, so a name always maps to the same user.
func (c *Checker) decoy(users policy.Users, name string) (decoy string) {
	var best uint64
	for user, hash := range users {
		if draw := maphash.Comparable(c.seed, [2]string{name, user}); draw >= best && hash != policy.PlaceholderHash {
			best, decoy = draw, hash
		}
	}
	return decoy
}

// keyOf is unambiguous because no part holds a NUL.
func (c *Checker) keyOf(name, hash, password string) key {
	text := make([]byte, 0, 256)
	for _, part := range [...]string{c.secret, name, hash, password} {
		text = append(append(text, part...), 0)
	}
	return sha256.Sum256(text)
}

func (c *Checker) isCached(k key) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.accepted.has(k)
}

// join returns the flight for k, and starts it if there is none. A flight
// outlives a caller that gives up: others may wait for it, and hanging up must
// not free a client's room in the queue.
func (c *Checker) join(k key, client netip.Addr, matches func() bool) *flight {
	c.mu.Lock()
	defer c.mu.Unlock()
	if f := c.flights[k]; f != nil {
		return f
	}
	if c.accepted.has(k) { // a flight has just finished
		return finishedFlight(Accepted)
	}
	queued, ok := c.queue.enter(client)
	if !ok {
		return finishedFlight(Busy)
	}
	f := &flight{done: make(chan struct{}), result: Busy}
	c.flights[k] = f
	go func() {
		defer close(f.done)
		c.queue.run(queued, func() {
			f.result = Rejected
			if matches() {
				f.result = Accepted
			}
		})
		c.mu.Lock()
		defer c.mu.Unlock()
		delete(c.flights, k)
		if f.result == Accepted {
			c.accepted.add(k)
		}
	}()
	return f
}

func finishedFlight(result Result) *flight {
	f := &flight{done: make(chan struct{}), result: result}
	close(f.done)
	return f
}

// cacheGeneration is how many keys a cache is sure to hold.
const cacheGeneration = 16_384

// A key stands for a name, its hash and a password.
type key [sha256.Size]byte

// A cache is a set of the keys that were used last, in two generations. The
// zero value is empty.
type cache struct {
	young, old map[key]bool
}

func (c *cache) has(k key) bool {
	if !c.young[k] && c.old[k] {
		c.add(k)
	}
	return c.young[k]
}

func (c *cache) add(k key) {
	if c.young == nil || len(c.young) >= cacheGeneration {
		c.young, c.old = map[key]bool{}, c.young
	}
	c.young[k] = true
}
