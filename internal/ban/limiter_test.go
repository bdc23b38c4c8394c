package ban

import (
	"context"
	"errors"
	"log/slog"
	"net/netip"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ipf-cluster/ipf/internal/ban/counter"
	"github.com/ipf-cluster/ipf/internal/policy"
	"github.com/ipf-cluster/ipf/internal/util/parse"
)

var (
	shop  = policy.Scope{App: "shop"}
	login = policy.Scope{App: "shop", Route: "/login"}
)

// A fixture is a limiter on a fake clock, with a state that it commits bans to.
type fixture struct {
	*Limiter
	t *testing.T

	mu       sync.Mutex
	state    *policy.State
	noQuorum bool
	commits  int
}

// withFixture runs test with the given settings, written as "name=value ...".
func withFixture(t *testing.T, settings map[policy.Scope]string, test func(*fixture)) {
	synctest.Test(t, func(t *testing.T) {
		start := time.Now()
		w := &fixture{t: t, state: policy.NewState(), Limiter: New(Config{
			Counter:    counter.New(counter.Config{MaxBytes: 16 << 20, Now: func() time.Duration { return time.Since(start) }}),
			HoldsProxy: netip.MustParsePrefix("2001:db8:1::1/128").Overlaps,
			Log:        slog.New(slog.DiscardHandler),
		})}
		w.cfg.State = w.current
		w.edit(func(e *policy.Editor) error {
			return errors.Join(e.CreateApp(policy.App{Name: "shop", Hosts: []string{"*"}}), e.CreateRoute(login, ""))
		})
		for scope, text := range settings {
			w.set(scope, text)
		}
		go w.Run(t.Context(), w.commit)
		test(w)
	})
}

func (w *fixture) edit(change func(*policy.Editor) error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	e := w.state.Edit(time.Now())
	err := change(e)
	if err == nil {
		w.state, err = e.Commit()
	}
	if err != nil {
		w.t.Error(err)
	}
}

func (w *fixture) set(scope policy.Scope, text string) {
	values := map[string]string{}
	for pair := range strings.FieldsSeq(text) {
		name, value, _ := strings.Cut(pair, "=")
		values[name] = value
	}
	w.edit(func(e *policy.Editor) error { return e.SetPolicy(scope, values) })
}

func (w *fixture) trust(scope policy.Scope, prefix string) {
	w.edit(func(e *policy.Editor) error {
		_, _, err := e.AddRules(policy.Addition{Scope: scope, Action: policy.Trust, Source: policy.Manual}, []netip.Prefix{netip.MustParsePrefix(prefix)})
		return err
	})
}

func (w *fixture) unban() {
	w.edit(func(e *policy.Editor) error {
		_, err := e.DeleteRules(policy.Filter{Source: policy.Auto}, false)
		return err
	})
}

func (w *fixture) setQuorum(have bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.noQuorum = !have
}

func (w *fixture) commit(_ context.Context, bans []policy.Ban) (texts []string, _ error) {
	w.mu.Lock()
	w.commits++
	down := w.noQuorum
	w.mu.Unlock()
	if down {
		return nil, errors.New("no quorum")
	}
	w.edit(func(e *policy.Editor) error {
		outcomes, err := e.AddBans(bans, "")
		for _, outcome := range outcomes {
			texts = append(texts, string(outcome))
		}
		return err
	})
	return texts, nil
}

func (w *fixture) current() *policy.State {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.state
}

// ask returns "." for a request let through, "L" for one limited and "B" for one
// denied; "l" and "b" are a limit and a ban that were only observed.
func (w *fixture) ask(client, target string) string {
	path, _ := policy.ParsePath(target)
	req := policy.Request{Client: netip.MustParseAddr(client), Path: path, Time: time.Now(), Pending: w.Pending()}
	state := w.current()
	verdict := state.Decide(req, nil)
	if !verdict.Allowed() {
		return "B"
	}
	switch refused, observed := w.Admit(state, req.Client, verdict.Steps, req.Time); {
	case refused.Happened():
		return "L"
	case observed.Bans:
		return "b"
	case observed.Happened():
		return "l"
	}
	return "."
}

// want sends a request for each letter, as returned by ask.
func (w *fixture) want(client, target, want string) {
	w.t.Helper()
	got := ""
	for range want {
		got += w.ask(client, target)
	}
	if got != want {
		w.t.Errorf("%s at %s: got %s, want %s", client, target, got, want)
	}
}

// wantBans lets the limiter catch up, then compares the state's unexpired bans.
func (w *fixture) wantBans(want string) {
	w.t.Helper()
	time.Sleep(time.Second)
	bans, _ := w.current().Select(policy.Filter{Source: policy.Auto}, 0, time.Now())
	var got []string
	for r := range bans {
		left := time.Until(r.Expires).Round(time.Minute)
		got = append(got, r.Prefix.String()+" in "+r.Scope.String()+" for "+parse.FormatDuration(left)+": "+r.Reason)
	}
	if strings.Join(got, "\n") != want {
		w.t.Errorf("bans: %q, want %q", got, want)
	}
}

func TestARefusedRequestUsesNoAllowance(t *testing.T) {
	withFixture(t, map[policy.Scope]string{policy.Global: "rate-limit=5/m", login: "rate-limit=2/m"}, func(w *fixture) {
		w.want("192.0.2.1", "/login", "..LLLLLL")
		w.want("192.0.2.1", "/", "...L")
		w.want("192.0.2.1", "/health", "......") // exempt
		w.want("192.0.2.2", "/", ".....L")
		w.set(policy.Global, "rate-limit=6/m")
		w.want("192.0.2.1", "/", ".L")
	})
}

func TestAClientIsAPrefix(t *testing.T) {
	withFixture(t, map[policy.Scope]string{shop: "rate-limit=1/m rate-ipv4-prefix=24"}, func(w *fixture) {
		for _, c := range [][2]string{
			{"2001:db8::1", "."}, {"2001:db8::ffff:2", "L"}, {"2001:db8:0:1::1", "."},
			{"192.0.2.1", "."}, {"192.0.2.200", "L"}, {"192.0.3.1", "."},
		} {
			w.want(c[0], "/", c[1])
		}
	})
}

func TestRepeatOffencesDoubleTheBanUntilAnUnban(t *testing.T) {
	withFixture(t, map[policy.Scope]string{login: "rate-limit=2/m ban-after=3 ban-for=10m ban-max=30m"}, func(w *fixture) {
		const ban, reason = "192.0.2.1/32 in app shop for ", ": exceeded the rate limit of 2/m on shop/login"
		for _, length := range []string{"10m", "20m", "30m", "30m"} {
			time.Sleep(time.Hour)
			w.want("192.0.2.1", "/login", "..LLLBB")
			w.want("192.0.2.1", "/", "B")
			w.wantBans(ban + length + reason)
		}
		w.unban()
		w.want("192.0.2.1", "/login", "..LLLB")
		w.wantBans(ban + "10m" + reason)
	})
}

func TestASecondBanMustBeEarnedAfresh(t *testing.T) {
	withFixture(t, map[policy.Scope]string{shop: "rate-limit=2/h ban-after=3 ban-for=1m"}, func(w *fixture) {
		w.want("192.0.2.1", "/", "..LLLB")
		time.Sleep(2 * time.Minute)
		w.want("192.0.2.1", "/", "LLLB") // still over its limit
	})
}

func TestABanHoldsWithoutQuorumAndLandsLater(t *testing.T) {
	withFixture(t, map[policy.Scope]string{shop: "rate-limit=1/m ban-after=1 ban-scope=global"}, func(w *fixture) {
		w.setQuorum(false)
		w.want("192.0.2.1", "/", ".LB")
		time.Sleep(8 * time.Minute)
		w.want("192.0.2.2", "/", ".LB")
		w.want("192.0.2.1", "/", "B")
		time.Sleep(3 * time.Minute)
		w.want("192.0.2.1", "/", ".") // served in full
		w.wantBans("")

		w.setQuorum(true)
		w.wantBans("192.0.2.2/32 in global for 7m: exceeded the rate limit of 1/m on shop")
		if w.PendingCount() != 0 || len(w.Pending()) != 0 {
			t.Errorf("still holding %d bans", w.PendingCount())
		}
	})
}

func TestALateBanCannotUndoAnUnban(t *testing.T) {
	withFixture(t, map[policy.Scope]string{shop: "rate-limit=1/m ban-after=1"}, func(w *fixture) {
		w.setQuorum(false)
		w.want("192.0.2.1", "/", ".LB")
		w.edit(func(e *policy.Editor) error { // another node's ban of the same client
			_, err := e.AddBans([]policy.Ban{{Scope: shop, Prefix: netip.MustParsePrefix("192.0.2.1/32")}}, "")
			return err
		})
		w.unban()
		w.setQuorum(true)
		w.wantBans("")
		w.want("192.0.2.1", "/", ".")
	})
}

func TestWhoIsNeverBanned(t *testing.T) {
	withFixture(t, map[policy.Scope]string{shop: "rate-limit=1/m ban-after=1"}, func(w *fixture) {
		w.trust(policy.Global, "192.0.2.1/32")
		w.want("192.0.2.1", "/", ".LLL")
		w.want("2001:db8:1::1", "/", ".LLL") // the proxy
		w.want("2001:db8:1::2", "/", "LB")   // its neighbour
		w.wantBans("2001:db8:1::2/128 in app shop for 10m: exceeded the rate limit of 1/m on shop")

		w.trust(policy.Global, "2001:db8:1::2/128")
		w.want("2001:db8:1::2", "/", "L")
		w.trust(shop, "192.0.2.1/32")
		w.want("192.0.2.1", "/", "...")
	})
}

func TestObserveRefusesAndBansNobody(t *testing.T) {
	withFixture(t, map[policy.Scope]string{shop: "rate-limit=1/m ban-after=2 mode=observe"}, func(w *fixture) {
		w.want("192.0.2.1", "/", ".lbb")
		w.wantBans("")
	})
}

func TestTenThousandOffendersTakeFewEntries(t *testing.T) {
	withFixture(t, map[policy.Scope]string{policy.Global: "rate-limit=1/m ban-after=1"}, func(w *fixture) {
		const offenders = 10_000
		for i := range offenders {
			w.want(netip.AddrFrom4([4]byte{10, 0, byte(i >> 8), byte(i)}).String(), "/", ".LB")
		}
		time.Sleep(time.Second)
		if rules := w.current().RuleCount(); rules != offenders || w.commits > offenders/batchSize+1 {
			t.Errorf("%d bans in %d entries", rules, w.commits)
		}
	})
}

func TestAdmitAllocatesNothingForAKnownClient(t *testing.T) {
	e := policy.NewState().Edit(time.Now())
	if err := e.SetPolicy(policy.Global, map[string]string{"rate-limit": "50/h"}); err != nil {
		t.Fatal(err)
	}
	state, _ := e.Commit()
	l := New(Config{Counter: counter.New(counter.Config{})})
	req := policy.Request{Client: netip.MustParseAddr("192.0.2.1"), Time: time.Now()}
	steps := state.Decide(req, nil).Steps
	if n := testing.AllocsPerRun(100, func() { l.Admit(state, req.Client, steps, req.Time) }); n != 0 {
		t.Errorf("%v allocations", n)
	}
}

func TestTranslatedClientsAreBannedOneIPv4AddressAtATime(t *testing.T) {
	const terms = " in global for 10m: exceeded the rate limit of 1/m"
	for _, tt := range []struct{ offender, again, neighbour, ban string }{
		{"64:ff9b::192.0.2.1", "64:ff9b::192.0.2.1", "64:ff9b::192.0.2.2", "64:ff9b::c000:201/128"},
		{"64:ff9b:1::192.0.2.1", "64:ff9b:1::192.0.2.1", "64:ff9b:1::192.0.2.2", "64:ff9b:1::c000:201/128"},
		// Teredo: 192.0.2.45 from another port, and 192.0.2.46 through the same server.
		{"2001:0:4136:e378:8000:63bf:3fff:fdd2", "2001:0:4136:e378:0:1234:3fff:fdd2", "2001:0:4136:e378:8000:63bf:3fff:fdd1", "192.0.2.45/32"},
	} {
		withFixture(t, map[policy.Scope]string{policy.Global: "rate-limit=1/m ban-after=2"}, func(w *fixture) {
			w.want(tt.offender, "/", ".L")
			w.want(tt.again, "/", "LB")
			w.wantBans(tt.ban + terms)
			w.want(tt.offender, "/", "B")
			w.want(tt.neighbour, "/", ".")
			w.unban()
			w.want(tt.offender, "/", ".LLB")
			w.trust(policy.Global, tt.offender+"/128")
			w.want(tt.offender, "/", "..")
		})
	}
	withFixture(t, map[policy.Scope]string{shop: "rate-limit=1/m rate-ipv4-prefix=24"}, func(w *fixture) {
		w.want("64:ff9b::192.0.2.1", "/", ".")
		w.want("64:ff9b::192.0.2.200", "/", "L")
		w.want("64:ff9b::192.0.3.1", "/", ".")
	})
}
