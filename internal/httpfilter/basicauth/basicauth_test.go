package basicauth

import (
	"context"
	"encoding/base64"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"
	"unsafe"

	"golang.org/x/crypto/bcrypt"

	"github.com/ipf-cluster/ipf/internal/policy"
)

var someone = netip.MustParseAddr("192.0.2.1")

func basic(credentials string) string {
	return "Basic " + base64.StdEncoding.EncodeToString([]byte(credentials))
}

func logins(users ...policy.Users) (all []policy.Login) {
	for _, u := range users {
		all = append(all, policy.Login{Users: u})
	}
	return all
}

func hashOf(t testing.TB, password string) string {
	hash, err := bcrypt.GenerateFromPassword([]byte(password), bcrypt.MinCost)
	if err != nil {
		t.Fatal(err)
	}
	return string(hash)
}

func want[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s: got %v, want %v", what, got, want)
	}
}

func TestCheck(t *testing.T) {
	long := strings.Repeat("x", maxPasswordLen)
	ann := policy.Users{"ann": hashOf(t, "secret")}
	staff := logins(policy.Users{
		"ann": hashOf(t, "secret"), "zoë": hashOf(t, "a:b é"), "long": hashOf(t, long), "empty": hashOf(t, ""),
		"php": "$2y" + hashOf(t, "secret")[3:], "example": policy.PlaceholderHash,
	})
	c := New()
	for name, tt := range map[string]struct {
		logins []policy.Login
		header string
		want   Result
	}{
		"no logins":            {nil, "", Accepted},
		"right":                {staff, basic("ann:secret"), Accepted},
		"case and spaces":      {staff, " bASIC  " + basic("ann:secret")[6:] + " ", Accepted},
		"colon and UTF-8":      {staff, basic("zoë:a:b é"), Accepted},
		"$2y$":                 {staff, basic("php:secret"), Accepted},
		"empty password":       {staff, basic("empty:"), Accepted},
		"past 72 bytes":        {staff, basic("long:" + long + "more"), Accepted},
		"71 bytes":             {staff, basic("long:" + long[1:]), Rejected},
		"wrong":                {staff, basic("ann:Secret"), Rejected},
		"repeated with NUL":    {staff, basic("ann:secret\x00secret"), Rejected},
		"no colon":             {staff, basic("empty"), Rejected},
		"no header":            {staff, "", Rejected},
		"other scheme":         {staff, "Bearer" + basic("ann:secret")[5:], Rejected},
		"bad base64":           {staff, basic("ann:secret") + "!", Rejected},
		"too long":             {staff, basic("long:" + strings.Repeat("x", maxHeaderLen)), Rejected},
		"placeholder":          {staff, basic("example:" + policy.PlaceholderHash), Rejected},
		"placeholder alone":    {logins(policy.Users{"ann": policy.PlaceholderHash}), basic("ann:"), Rejected},
		"the decoy's password": {logins(ann), basic("bob:secret"), Rejected},
		"both logins":          {append(logins(ann), staff...), basic("ann:secret"), Accepted},
		"the first login only": {slices.Concat(staff, logins(ann)), basic("php:secret"), Rejected},
		"a changed password":   {logins(ann, policy.Users{"ann": hashOf(t, "new")}), basic("ann:secret"), Rejected},
	} {
		for range 2 { // the second may come from the cache
			want(t, name, c.Check(t.Context(), someone, tt.logins, tt.header), tt.want)
		}
	}
}

// A fixture is a Checker with two cores, for a synctest bubble. A hash takes a
// second, and is the password itself.
type fixture struct {
	*Checker
	users policy.Users

	mu            sync.Mutex
	hashed        []string
	running, peak int
}

func newFixture() *fixture {
	b := &fixture{Checker: New(), users: policy.Users{"ann": "secret", "bob": "other", "example": policy.PlaceholderHash}}
	b.queue = newQueue(2)
	b.compare = func(hash, password []byte) error {
		b.mu.Lock()
		b.hashed = append(b.hashed, string(hash))
		b.running++
		b.peak = max(b.peak, b.running)
		b.mu.Unlock()
		time.Sleep(time.Second)
		b.mu.Lock()
		defer b.mu.Unlock()
		b.running--
		if string(hash) != string(password) {
			return bcrypt.ErrMismatchedHashAndPassword
		}
		return nil
	}
	return b
}

func (b *fixture) try(client, credentials string) Result {
	return b.Check(context.Background(), netip.MustParseAddr(client), logins(b.users), basic(credentials))
}

// many starts n checks, and returns a function that waits for their results.
func (b *fixture) many(n int, client, credentials func(int) string) (results func() map[Result]int) {
	done := make(chan Result, n)
	for i := range n {
		go func() { done <- b.try(client(i), credentials(i)) }()
	}
	synctest.Wait()
	return func() map[Result]int {
		counts := map[Result]int{}
		for range n {
			counts[<-done]++
		}
		return counts
	}
}

func guess(i int) string   { return fmt.Sprint("ann:guess", i) }
func network(i int) string { return fmt.Sprintf("2001:db8:%x::1", i) }

func TestCheck_SharesAndRemembers(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := newFixture()
		want(t, "accepted", b.many(500, network, func(int) string { return "ann:secret" })()[Accepted], 500)
		want(t, "later", b.try("192.0.2.1", "ann:secret"), Accepted)
		want(t, "hashes", len(b.hashed), 1)
		delete(b.users, "ann")
		want(t, "once removed", b.try("192.0.2.1", "ann:secret"), Rejected)
	})
}

func TestCheck_UnknownUsersCostAHash(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := newFixture()
		for _, name := range []string{"eve", "example"} {
			b.hashed = nil
			want(t, name, b.try("192.0.2.1", name+":secret"), Rejected)
			want(t, name, b.try("192.0.2.1", name+":other"), Rejected)
			if len(b.hashed) != 2 || b.hashed[0] != b.hashed[1] || b.hashed[0] == policy.PlaceholderHash {
				t.Errorf("%s: hashed with %q, want one real user's hash twice", name, b.hashed)
			}
		}
	})
}

func TestCheck_OneClientLeavesRoom(t *testing.T) {
	for name, client := range map[string]func(int) string{
		"IPv4": func(i int) string { return []string{"192.0.2.1", "::ffff:192.0.2.1"}[i%2] },
		"IPv6": func(i int) string { return fmt.Sprintf("2001:db8::%x", i) },
	} {
		synctest.Test(t, func(t *testing.T) {
			b := newFixture()
			results := b.many(2*maxQueued, client, guess)
			want(t, name+" queued", b.queue.jobs, maxPerClient)
			begun := time.Now()
			want(t, name+" neighbour", b.try("192.0.2.2", "ann:secret"), Accepted)
			want(t, name+" neighbour's wait", time.Since(begun), time.Second) // by the bubble's clock
			want(t, name+" accepted", results()[Accepted], 0)
		})
	}
}

func TestCheck_Flood(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := newFixture()
		b.queue.wait = 2500 * time.Millisecond
		want(t, "before", b.try("192.0.2.1", "ann:secret"), Accepted)
		results := b.many(2*maxQueued, network, guess)
		want(t, "queued", b.queue.jobs, maxQueued)
		want(t, "logged in", b.try("192.0.2.1", "ann:secret"), Accepted)
		want(t, "newcomer", b.try("192.0.2.2", "bob:other"), Busy)
		want(t, "busy", results()[Busy], 2*maxQueued-6) // three rounds on two cores
		want(t, "hashes at once", b.peak, 2)
		want(t, "left behind", b.queue.jobs+len(b.queue.clients)+len(b.flights), 0)
		want(t, "newcomer afterwards", b.try("192.0.2.2", "bob:other"), Accepted)
	})
}

func TestCheck_OutlivesItsCallerAndBuffer(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := newFixture()
		ctx, cancel := context.WithCancel(t.Context())
		cancel()
		buffer := []byte(basic("ann:secret"))
		want(t, "first", b.Check(ctx, someone, logins(b.users), unsafe.String(&buffer[0], len(buffer))), Busy)
		clear(buffer)
		want(t, "second", b.try("192.0.2.2", "ann:secret"), Accepted)
		want(t, "hashes", len(b.hashed), 1)
	})
}

func TestCache_KeepsWhatIsUsed(t *testing.T) {
	var c cache
	used, unused := key{31: 1}, key{31: 2}
	c.add(used)
	c.add(unused)
	for i := range 3 * cacheGeneration {
		c.add(key{byte(i), byte(i >> 8)})
		if i%(cacheGeneration/2) == 0 {
			want(t, "the used key", c.has(used), true)
		}
	}
	want(t, "the unused key", c.has(unused), false)
	want(t, "bounded", len(c.young)+len(c.old) <= 2*cacheGeneration, true)
}

func BenchmarkCheck_Remembered(b *testing.B) {
	c, all, header := New(), logins(policy.Users{"ann": hashOf(b, "secret")}), basic("ann:secret")
	for b.Loop() {
		if c.Check(b.Context(), someone, all, header) != Accepted {
			b.Fatal("not accepted")
		}
	}
}
