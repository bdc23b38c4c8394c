package firewall

import (
	"cmp"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/ipf-cluster/ipf/internal/format/export"
	"github.com/ipf-cluster/ipf/internal/policy"
	"github.com/ipf-cluster/ipf/internal/util/netaddr"
	"github.com/ipf-cluster/ipf/internal/util/testutil"
)

// The test's addresses lie at both ends of both families.
var corners = []string{"0.0.0.%d", "255.255.255.%d", "::%x", "ffff:ffff:ffff:ffff:ffff:ffff:ffff:ff%02x"}

func randomPrefix(r *rand.Rand) netip.Prefix {
	addr := netip.MustParseAddr(fmt.Sprintf(corners[r.IntN(len(corners))], r.IntN(16)+240*r.IntN(2)))
	return netip.PrefixFrom(addr, addr.BitLen()-max(r.IntN(8)-2, 0)).Masked()
}

func randomChange(r *rand.Rand, e *policy.Editor, state *policy.State, scope policy.Scope, now time.Time) (err error) {
	a := policy.Addition{Scope: scope, Action: policy.Deny, Source: []policy.Source{policy.Manual, policy.Auto}[r.IntN(2)]}
	if r.IntN(2) == 0 {
		a.Expires = now.Add(time.Duration(1+r.IntN(20)) * time.Minute)
	}
	if n := r.IntN(12); n < 3 {
		a.Action, a.Source, a.Scope = []policy.Action{policy.Allow, policy.Trust, policy.Trust}[n], policy.Manual, []policy.Scope{scope, scope, policy.Global}[n]
	}
	prefixes := []netip.Prefix{randomPrefix(r), randomPrefix(r)}
	switch n := r.IntN(40); {
	case n < 10 && state.RuleCount() > 0:
		e.DeleteRule(state.RuleAt(r.IntN(state.RuleCount())))
	case n == 10:
		err = e.SetPolicy(scope, map[string]string{"precedence": []string{"deny-wins", "longest-prefix"}[r.IntN(2)]})
	case n == 11:
		err = e.SetPolicy(scope, map[string]string{"mode": []string{"enforce", "enforce", "off"}[r.IntN(3)]})
	case n < 15:
		_, _, err = e.ChangeList("l", policy.Manual, policy.Entries{Prefixes: prefixes[:1]}, policy.Entries{Prefixes: prefixes[1:]})
	case n == 15:
		a.Source = policy.Manual
		_, _, err = e.AddRules(a, nil, policy.Set{List: "l"})
	default:
		_, _, err = e.AddRules(a, prefixes)
	}
	e.ExpireRules(policy.MaxBatch)
	return err
}

func update(d, old *export.Dropped) *Update {
	u := &Update{Prefixes: d.Changes(old)}
	for _, p := range u.Prefixes {
		for r, expires := range d.Ranges(p) {
			u.Ranges = append(u.Ranges, Range{IPRange: r})
			if !expires.IsZero() {
				u.Ranges[len(u.Ranges)-1].Expires = expires.UnixMilli()
			}
		}
	}
	return u
}

// A table that follows the changes holds what a new one would, and that is what the filter denies.
func TestUpdatesAgreeWithTheFilter(t *testing.T) {
	r, shop, now := rand.New(rand.NewPCG(1, 2)), policy.Scope{App: "shop"}, time.Unix(1e9, 0)
	e := policy.NewState().Edit(now)
	testutil.Must(0, e.CreateApp(policy.App{Name: "shop", Hosts: []string{"*"}}))
	testutil.Must(0, e.CreateList("l", false))
	state, followed, kernel := testutil.Must(e.Commit()), newElements(), map[Range]bool{}
	var old *export.Dropped
	guard := randomPrefix(r)
	for step := range 1500 {
		now = now.Add(10 * time.Second)
		e := state.Edit(now)
		testutil.Must(0, randomChange(r, e, state, shop, now))
		if state = testutil.Must(e.Commit()); r.IntN(50) == 0 {
			guard = randomPrefix(r)
		}
		d := testutil.Must(export.NewDropped(state, export.Options{Scope: shop}, []export.Guard{{Entries: policy.Entries{Prefixes: []netip.Prefix{guard}}}}, false, now))
		removed, added := followed.apply(update(d, old))
		for _, e := range removed {
			delete(kernel, e.Range)
		}
		for _, e := range added {
			kernel[e.Range], e.set = true, new(set)
		}
		old = d

		_, want := newElements().apply(update(d, nil))
		if len(want) != len(kernel) || slices.ContainsFunc(want, func(e *element) bool { return !kernel[e.Range] }) {
			t.Fatalf("step %d: the kernel has %v, and a new table %d others", step, kernel, len(want))
		}
		for range 20 {
			client := randomPrefix(r).Addr()
			i := slices.IndexFunc(want, func(e *element) bool { return e.Contains(client) })
			denies := func(at time.Time) bool { return state.Step(shop, policy.Request{Client: client, Time: at}).Denies }
			if spared := guard.Contains(client) || state.Trusted(netaddr.HostPrefix(client), now); (i >= 0) != (denies(now) && !spared) {
				t.Fatalf("step %d: %s is dropped: %v, denied: %v, spared: %v", step, client, i >= 0, denies(now), spared)
			}
			if i >= 0 && !denies(time.UnixMilli(cmp.Or(want[i].Expires, 1e13)-1)) {
				t.Fatalf("step %d: %s is dropped for longer than it is denied", step, client)
			}
		}
	}
}

func TestParsePorts(t *testing.T) {
	testutil.CheckParser(t, func(text string) ([]PortRange, error) { return ParsePorts([]string{text}) },
		map[string]string{"22": "[{22 22}]", "8000-8100": "[{8000 8100}]"},
		map[string]string{"0": "1 to 65535", "65536": "1 to 65535", "ssh": "a number", "9-8": "a range", "22-": "a range"})
}
