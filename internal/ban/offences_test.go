package ban

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/ipf-cluster/ipf/internal/policy"
	"github.com/ipf-cluster/ipf/internal/util/testutil"
)

func event(client, target string, status int) *Event {
	return &Event{Client: netip.MustParseAddr(client), Time: time.Now(), Target: target, Path: testutil.Must(policy.ParsePath(target)), Status: status}
}

func failedLogin(client string, age time.Duration) *Event {
	return &Event{Client: netip.MustParseAddr(client), Time: time.Now().Add(-age), Failures: 1}
}

// logged reports an event from a scope's log n times.
func (w *fixture) logged(scope policy.Scope, n int, e *Event) {
	for range n {
		w.CountLogged(w.current(), scope, new(*e))
	}
}

func TestWhatIsAFailure(t *testing.T) {
	withFixture(t, map[policy.Scope]string{login: "failure-limit=3/10m failure-statuses=401,403,429"}, func(w *fixture) {
		for i, c := range []struct {
			target string
			status int
			login  bool
		}{{"/login", 401, false}, {"/login", 200, true}, {"/login", 404, true}, {"/login", 429, true}, {"/other", 401, true}, {"/LOGIN/", 403, true}} {
			e := event(fmt.Sprint("192.0.2.", i), c.target, c.status)
			e.Login = c.login
			w.logged(shop, 3, e)
		}
		w.logged(login, 2, failedLogin("192.0.2.9", 0))
		w.logged(shop, 3, failedLogin("192.0.2.9", 0)) // the application has no limit
		w.wantBans("192.0.2.5/32 in app shop for 10m: 3 failed logins within 10m on shop/login")
	})
}

func TestProbesAreDifferentPathsOfPages(t *testing.T) {
	withFixture(t, map[policy.Scope]string{policy.Global: "probe-limit=3/m exempt-paths=/old/*"}, func(w *fixture) {
		for _, target := range []string{"/a", "/a?x", "/A", "/b/../a", "/b", "/c.PNG", "/d.js", "/old/e"} {
			w.logged(shop, 2, event("2001:db8::1", target, 404))
		}
		induced := event("2001:db8::1", "/f", 404)
		induced.Induced = true
		w.logged(shop, 1, induced)
		w.logged(shop, 1, event("2001:db8::1", "/g", 200))
		w.wantBans("")
		w.logged(shop, 1, event("2001:db8::2", "/h.php", 404))
		w.wantBans("2001:db8::/64 in global for 10m: 3 different missing paths within 1m")
	})
}

func TestOffencesCountByTheirOwnTimes(t *testing.T) {
	withFixture(t, map[policy.Scope]string{policy.Global: "failure-limit=3/10m ban-for=1h"}, func(w *fixture) {
		for client, ages := range map[string][]time.Duration{
			"192.0.2.1": {60, 54, 48, 42, 36, 30}, // no burst
			"192.0.2.2": {63, 62, 61},             // its ban is over
			"192.0.2.3": {20, 29, 25},
		} {
			for _, age := range ages {
				w.logged(policy.Global, 1, failedLogin(client, age*time.Minute))
			}
		}
		w.wantBans("192.0.2.3/32 in global for 40m: 3 failed logins within 10m")
	})
}

func TestBansForOffencesDoubleUntilAnUnban(t *testing.T) {
	withFixture(t, map[policy.Scope]string{policy.Global: "failure-limit=3/d", shop: "failure-limit=3/d"}, func(w *fixture) {
		const ban, reason = "192.0.2.1/32 in global for ", ": 3 failed logins within 1d"
		fail := func(n int) { w.logged(policy.Global, n, failedLogin("192.0.2.1", 0)) }
		w.logged(shop, 20, failedLogin("192.0.2.1", 0)) // a banned client's do not count
		w.wantBans(ban + "10m" + reason)
		time.Sleep(10 * time.Minute)
		fail(2)
		w.wantBans("")
		fail(1)
		w.wantBans(ban + "20m" + reason)
		w.unban()
		fail(2)
		w.wantBans("")
		fail(1)
		w.wantBans(ban + "10m" + reason)
	})
}

func TestWhoIsNeverBannedForOffences(t *testing.T) {
	const settings = "failure-limit=1/m trap-paths=common"
	withFixture(t, map[policy.Scope]string{shop: settings, login: "trap-paths=/login mode=observe"}, func(w *fixture) {
		w.trust(policy.Global, "192.0.2.1/32")
		w.trust(shop, "192.0.2.2/32")
		for _, client := range []string{"192.0.2.1", "192.0.2.2", "2001:db8:1::1"} {
			w.logged(shop, 1, failedLogin(client, 0))
			w.logged(shop, 1, event(client, "/.env", 404))
		}
		w.logged(shop, 1, event("192.0.2.3", "/login", 200))
		w.wantBans("")
	})
}

// The rule may not reach the service: a firewall knows no allowlists, and nginx may not ask.
func TestADeniedClientStillOffendsWhereIPFDidNotRefuseIt(t *testing.T) {
	withFixture(t, map[policy.Scope]string{policy.Global: "default=deny failure-limit=1/m failure-statuses=403 trap-paths=common"}, func(w *fixture) {
		refused := event("192.0.2.1", "/.env", 403)
		refused.Login = true
		w.logged(policy.Global, 1, refused)
		w.logged(policy.Global, 1, failedLogin("192.0.2.2", 0))
		w.wantBans("192.0.2.2/32 in global for 10m: 1 failed login within 1m")
	})
}

func TestALogDoesNotBanForTheTrapThatAPageSet(t *testing.T) {
	withFixture(t, map[policy.Scope]string{policy.Global: "trap-paths=/.git/*"}, func(w *fixture) {
		induced := event("192.0.2.1", "/.git/config", 0)
		induced.Induced = true
		w.Trap(w.current(), w.current().Step(policy.Global, policy.Request{Client: induced.Client}), induced)
		w.logged(policy.Global, 1, event("192.0.2.1", "/.git/config", 403))
		w.logged(policy.Global, 1, event("192.0.2.2", "/.git/config", 403))
		w.logged(policy.Global, 1, event("192.0.2.3", "/.github", 403))
		w.wantBans("192.0.2.2/32 in global for 10m: requested the trap path /.git/*")
	})
}

func TestNeighbours(t *testing.T) {
	withFixture(t, map[policy.Scope]string{login: "failure-limit=1/m ban-neighbours=3 rate-ipv6-prefix=128"}, func(w *fixture) {
		ranges := func(clients string) (got []string) {
			for client := range strings.FieldsSeq(clients) {
				w.logged(login, 1, failedLogin(client, 0))
			}
			time.Sleep(time.Second)
			for p, r := range w.current().Table(shop, policy.Deny, policy.Auto).Prefixes.All() {
				if !p.IsSingleIP() && !r.Expired(time.Now()) {
					got = append(got, r.Reason)
				}
			}
			return got
		}
		ranges("192.0.2.1 192.0.2.2")
		time.Sleep(10 * time.Minute)
		// Not at once; of different networks; of one /64; beside a proxy; strangers behind NAT64.
		if got := ranges(`192.0.2.3  198.51.100.1 198.51.101.1 198.51.102.1  2001:db8::1 2001:db8::2 2001:db8::3
			2001:db8:1:1::1 2001:db8:1:2::1 2001:db8:1:3::1  64:ff9b::101:101 64:ff9b::202:202 64:ff9b::303:303`); got != nil {
			w.t.Errorf("banned: %q", got)
		}
		got := ranges("192.0.2.4 192.0.2.5 2001:db8:0:1::1 2001:db8:0:2::1")
		if want := "[3 or more addresses of 192.0.2.0/24 were banned at once 3 or more addresses of 2001:db8::/48 were banned at once]"; fmt.Sprint(got) != want {
			w.t.Errorf("banned: %q, want %s", got, want)
		}
		w.edit(func(e *policy.Editor) error {
			_, err := e.DeleteRules(policy.Filter{Overlaps: netip.MustParsePrefix("192.0.2.99/32")}, false)
			return err
		})
		if got := ranges("192.0.2.6 192.0.2.7"); len(got) != 1 {
			w.t.Errorf("after an unban, two more bans gave %q", got)
		}
		if got := ranges("192.0.2.8"); len(got) != 2 {
			w.t.Errorf("after an unban, three more bans gave %q", got)
		}
	})
}

func TestReplayGoesByTheLogAndChangesNothing(t *testing.T) {
	withFixture(t, map[policy.Scope]string{policy.Global: "failure-limit=1/m"}, func(w *fixture) {
		w.logged(policy.Global, 1, failedLogin("192.0.2.1", 0))
		const before = "192.0.2.1/32 in global for 10m: 1 failed login within 1m"
		w.wantBans(before)
		w.set(policy.Global, "mode=observe")
		r := testutil.Must(w.Replay(w.current(), policy.Global, map[string]string{"failure-limit": "2/m", "ban-neighbours": "2"}))
		for _, line := range []struct {
			second time.Duration
			host   int
		}{{0, 1}, {1, 1}, {2, 1}, {3, 1}, {100, 2}, {160, 2}, {700, 1}, {701, 1}, {702, 3}, {703, 3}} {
			testutil.Must(r.Count(failedLogin(fmt.Sprint("192.0.2.", line.host), 1000*time.Hour-line.second*time.Second)))
		}
		var got []string
		for _, b := range r.Bans {
			got = append(got, fmt.Sprint(b.Prefix, " ", b.Times))
		}
		if want := "[192.0.2.1/32 2 192.0.2.3/32 1 192.0.2.0/24 1]"; fmt.Sprint(got) != want {
			w.t.Errorf("got %v, want %s", got, want)
		}
		w.wantBans(before)
	})
}
