package policy

import (
	"fmt"
	"net/netip"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/ipf-cluster/ipf/internal/auth"
)

// hostRoutes returns n consecutive addresses from 10.0.0.0 plus first.
func hostRoutes(first, n int) []netip.Prefix {
	ps := make([]netip.Prefix, n)
	for i := range ps {
		a := first + i
		ps[i] = netip.PrefixFrom(netip.AddrFrom4([4]byte{10, byte(a >> 16), byte(a >> 8), byte(a)}), 32)
	}
	return ps
}

func remove(f Filter) change {
	return func(e *Editor) error {
		_, err := e.DeleteRules(f, false)
		return err
	}
}

// describe renders enough of a state to show a change to any part of it.
func describe(s *State) string {
	text := fmt.Appendln(nil, s.Tokens.All(), *must(s.Policy(Global)))
	for a := range s.Apps() {
		text = fmt.Appendln(text, *a, *must(s.Policy(Scope{App: a.Name})))
	}
	for r := range s.Rules(0) {
		step := s.Decide(request(r.Prefix.Addr().String(), "shop", "/admin"), nil).Deciding()
		text = fmt.Appendln(text, r, r.Reason, r.Expires.Unix(), r.Detached, step.Rule.ID)
	}
	next, _ := s.NextExpiry()
	return string(fmt.Appendln(text, next, slices.Collect(must(s.Select(Filter{Detached: true}, 0, t0)))))
}

func TestState_NeverChanges(t *testing.T) {
	// Enough of everything for the trees to have inner nodes to share.
	expiring := Addition{Action: Deny, Source: Auto, Expires: t0.Add(time.Hour)}
	changes := []change{app("shop", "", "shop"), route("shop/admin/*"), token("root", auth.Admin), add(expiring, hostRoutes(0, 400)...)}
	for i := range 100 {
		name := fmt.Sprint("app", i)
		changes = append(changes, app(name, "", name), rule(name, Allow, "10.0.0.0/8"), rule(name, Deny, "10.0.0.0/9"))
		if i%2 == 1 {
			changes = append(changes, drop(name, true))
		}
	}
	base := build(changes...)
	before := describe(base)

	fork := func(n int) string {
		return describe(must(tryEdit(base, t0,
			add(Addition{Action: Deny, Source: Auto, Reason: fmt.Sprint(n), Expires: t0.Add(time.Minute)}, hostRoutes(300+n, 200)...),
			remove(Filter{Prefixes: hostRoutes(100*n, 100)}),
			remove(Filter{Detached: true, Action: []Action{Allow, Deny}[n]}),
			drop(fmt.Sprint("app", 2*n), true),
			func(e *Editor) error { return e.UpdateRoute(scopeOf("shop/admin/*"), fmt.Sprint("backend", n)) },
			route(fmt.Sprint("shop/", n)),
			set("", "exempt-paths", fmt.Sprint("/", n)),
			token(fmt.Sprint("token", n), auth.Reader))))
	}
	alone := []string{fork(0), fork(1)}

	var wg sync.WaitGroup
	for n := range 2 {
		wg.Go(func() {
			for range 5 {
				if fork(n) != alone[n] {
					t.Errorf("editor %d got another result beside a second editor", n)
				}
			}
		})
		wg.Go(func() {
			for range 5 {
				if describe(base) != before {
					t.Error("an edit changed the state that it started from")
				}
			}
		})
	}
	wg.Wait()
}

func TestState_SelectAroundSortLimit(t *testing.T) {
	// The list grows from exactly the limit to one more, and is then detached.
	shop := Scope{App: "shop"}
	feed := Addition{Scope: shop, Action: Deny, Source: "feed:x"}
	bulk := hostRoutes(0, sortLimit+1)
	slices.Reverse(bulk) // so that the order of ids is not that of addresses
	s, m := build(app("shop", "", "shop")), newModel()
	if err := m.putApp("shop", modelApp{}, true); err != nil {
		t.Fatal(err)
	}
	grow := func(a Addition, ps []netip.Prefix) {
		s = must(tryEdit(s, t0, add(a, ps...)))
		for _, p := range ps {
			m.lastID++
			m.rules = append(m.rules, flatRule{m.lastID, p, RuleMeta{Scope: a.Scope, Action: a.Action, Source: a.Source, Created: t0}})
		}
	}
	check := func(stage string, filters ...Filter) {
		for _, f := range filters {
			want, rules := must(m.selectRules(f, 7, t0)), must(s.Select(f, 7, t0))
			got := slices.Collect(rules)
			if !slices.EqualFunc(got, want, func(a *Rule, b flatRule) bool { return a.ID == b.ID }) || len(want) == 0 {
				t.Errorf("%s: %+v selects %d rules, want %d in order of id", stage, f, len(got), len(want))
			}
		}
	}
	wide, narrow := Filter{Overlaps: prefixes("10.0.0.0/8")[0]}, Filter{Overlaps: prefixes("10.0.1.0/24")[0]}
	exact := Filter{Prefixes: hostRoutes(5, 3)}

	grow(Addition{Action: Allow, Source: Manual}, prefixes("192.0.2.0/24"))
	grow(feed, bulk[:sortLimit])
	check("at the limit", Filter{Scope: &shop}, Filter{Source: "feed:x"}, wide)
	grow(feed, bulk[sortLimit:])
	grow(Addition{Action: Allow, Source: Manual}, hostRoutes(5, 1))
	check("above the limit", Filter{Scope: &shop}, Filter{Source: "feed:x"}, Filter{Action: Allow}, wide, narrow, exact)
	s = must(tryEdit(s, t0, drop("shop", true)))
	must(m.deleteScope(shop, true, t0))
	check("detached", Filter{Detached: true}, Filter{Action: Allow}, narrow, exact)
}

func TestState_SmallSelectionsVisitFewRules(t *testing.T) {
	s := build(add(Addition{Action: Deny, Source: "feed:x"}, hostRoutes(0, 5000)...), rule("", Allow, "10.0.0.7"),
		app("old", "", "old"), rule("old", Deny, "10.0.0.7"), drop("old", true))
	one := hostRoutes(7, 1)
	for _, f := range []Filter{
		{IDs: []uint64{7}}, {Prefixes: one}, {Prefixes: one, Scope: &Global}, {Overlaps: one[0]},
		{Overlaps: one[0], Scope: &Global}, {Source: Manual}, {Action: Allow}, {Detached: true},
	} {
		if n := len(slices.Collect(must(s.candidates(&f, 0)))); n == 0 || n > 5 {
			t.Errorf("%+v visits %d rules", f, n)
		}
	}
}

func BenchmarkEditor_AddAndDelete(b *testing.B) {
	for _, held := range []int{1000, 1_000_000} {
		b.Run(fmt.Sprint(held), func(b *testing.B) {
			ban := Addition{Action: Deny, Source: Auto, Expires: t0.Add(time.Hour)}
			s, one := build(add(ban, hostRoutes(1, held)...)), hostRoutes(0, 1)
			b.ReportAllocs()
			for b.Loop() {
				s = must(tryEdit(s, t0, add(ban, one...)))
				s = must(tryEdit(s, t0, remove(Filter{Prefixes: one})))
			}
		})
	}
}
