package policy

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/ipf-cluster/ipf/internal/auth"
	"github.com/ipf-cluster/ipf/internal/util/errs"
	"github.com/ipf-cluster/ipf/internal/util/testutil"
)

func TestEditor_Retention(t *testing.T) {
	base := build(set("", "retention", "30d"), app("shop", "", "shop"))
	for name, tt := range map[string]struct {
		Addition
		want time.Time
	}{
		"manual deny":   {Addition{Action: Deny, Source: Manual}, t0.Add(30 * day)},
		"own expiry":    {Addition{Action: Deny, Source: Manual, Expires: t0.Add(90 * day)}, t0.Add(90 * day)},
		"never":         {Addition: Addition{Action: Deny, Source: Manual, Forever: true}},
		"allow":         {Addition: Addition{Action: Allow, Source: Manual}},
		"feed":          {Addition: Addition{Action: Deny, Source: "feed:x"}},
		"another scope": {Addition: Addition{Scope: Scope{App: "shop"}, Action: Deny, Source: Manual}},
	} {
		if got := must(tryEdit(base, t0, add(tt.Addition, hostRoutes(0, 1)...))).Rule(1).Expires; got != tt.want {
			t.Errorf("%s: expires %v, want %v", name, got, tt.want)
		}
	}
}

func TestEditor_AddAgain(t *testing.T) {
	ps := hostRoutes(0, 2)
	s := build(add(Addition{Action: Deny, Source: Manual, Reason: "old", Author: "ann", Expires: t0.Add(day)}, ps...))
	later := t0.Add(time.Hour)
	s = must(tryEdit(s, later,
		add(Addition{Action: Deny, Source: Manual, Reason: "new", Author: "bob"}, ps[0]),
		add(Addition{Action: Deny, Source: "feed:x"}, ps...),
		remove(Filter{Source: "feed:x", Prefixes: ps[:1]})))
	same(t, "rules", flatten(slices.Collect(s.Rules(0))), []flatRule{
		{1, ps[0], RuleMeta{Action: Deny, Source: Manual, Reason: "new", Author: "ann", Created: t0}},
		{2, ps[1], RuleMeta{Action: Deny, Source: Manual, Reason: "old", Author: "ann", Created: t0, Expires: t0.Add(day)}},
		{4, ps[1], RuleMeta{Action: Deny, Source: "feed:x", Created: later}},
	})
}

func TestEditor_DeleteScope(t *testing.T) {
	base := build(app("shop", "", "shop"), route("shop/a"), rule("", Deny, "10.0.0.1"), rule("shop", Deny, "10.0.0.2"), rule("shop/a", Deny, "10.0.0.3"))
	for _, tt := range []struct {
		scope          string
		keep           bool
		held, detached int
	}{{"shop", false, 1, 0}, {"shop", true, 3, 2}, {"shop/a", false, 2, 0}, {"shop/a", true, 3, 1}} {
		s := must(tryEdit(base, t0, drop(tt.scope, tt.keep)))
		if detached := len(slices.Collect(must(s.Select(Filter{Detached: true}, 0, t0)))); s.RuleCount() != tt.held || detached != tt.detached {
			t.Errorf("%+v: %d rules, %d detached", tt, s.RuleCount(), detached)
		}
	}
}

func TestEditor_Refuses(t *testing.T) {
	base := build(app("shop", "/shop", "shop"), route("shop/shop/a"), rule("", Deny, "10.0.0.0/8"), token("root", auth.Admin))
	deny := func(a Addition, p string) change {
		a.Action, a.Source = Deny, Manual
		return add(a, netip.MustParsePrefix(p))
	}
	for _, tt := range []struct {
		change change
		kind   errs.Kind
		want   string
	}{
		{rule("blog", Deny, "::1"), errs.Invalid, `"blog": there is no application`},
		{rule("shop/b", Deny, "::1"), errs.Invalid, `"/b": application shop has no such route`},
		{deny(Addition{Scope: Scope{App: "shop/shop/a"}}, "::/0"), errs.Invalid, "there is no application"},
		{deny(Addition{Expires: t0}, "::/0"), errs.Invalid, `"2030-01-01T00:00:00Z": it is in the past`},
		{deny(Addition{Expires: t0.AddDate(500, 0, 0)}, "::/0"), errs.Invalid, "more than 100 years"},
		{deny(Addition{Reason: strings.Repeat("x", MaxReasonLen+1)}, "::/0"), errs.Invalid, "1025 bytes long, and the limit is 1024"},
		{deny(Addition{Reason: "\xff"}, "::/0"), errs.Invalid, `"\xff": not valid UTF-8`},
		{deny(Addition{}, "10.0.0.1/8"), errs.Invalid, `"10.0.0.1/8": not in canonical form`},
		{deny(Addition{}, "::ffff:10.0.0.0/104"), errs.Invalid, "not in canonical form"},
		{remove(Filter{IDs: []uint64{1, 9}}), errs.NotFound, "the id 9"},
		{remove(Filter{Scope: &Global, Prefixes: prefixes("10.0.0.0/9")}), errs.NotFound, "exactly 10.0.0.0/9 in scope global"},
		{set("", "mod", "off"), errs.Invalid, `"mod": want one of allow-countries,`},
		{set("", "mode", "on"), errs.Invalid, `mode: invalid value "on": want enforce, observe or off`},
		{set("", "default", "trust"), errs.Invalid, `"trust": want allow or deny`},
		{set("", "retention", "30"), errs.Invalid, `retention: invalid duration "30"`},
		{set("", "exempt-paths", "/a,/b*c"), errs.Invalid, `"/b*c": "*" may stand only at the end`},
		{set("", "exempt-paths", "/*"), errs.Invalid, "set the mode to off"},
		{set("", "exempt-paths", strings.Repeat("/a,", MaxExemptPaths+1)), errs.Invalid, "the limit is 64"},
		{app("SHOP", "", "x"), errs.Exists, `"shop" already exists`},
		{app("blog", "/Shop/", "SHOP."), errs.Exists, `"blog" and "shop" cannot both serve shop/shop`},
		{app("blog", ""), errs.Invalid, "at least one host"},
		{app("blog", "blog/", "x"), errs.Invalid, `path prefix "blog/": must start with a slash`},
		{app("blog", "", make([]string, MaxHosts+1)...), errs.Invalid, "the limit is 256"},
		{route("shop/shop/a"), errs.Exists, "already has the route /shop/a"},
		{route("shop/a"), errs.Invalid, "/a lies outside /shop"},
		{route("shop/shop/Admin"), errs.Invalid, `"/shop/Admin": not in canonical form`},
		{route("shop"), errs.Invalid, "pattern is missing"},
		{drop("shop/b", false), errs.NotFound, `no route "/b"`},
		{drop("blog", false), errs.NotFound, `no application "blog"`},
		{token("root", auth.Reader), errs.Exists, `"root" already exists`},
		{func(e *Editor) error { return e.Tokens().Revoke("root") }, errs.Invalid, "last admin token"},
		{func(e *Editor) error { return e.RestoreRule(*base.Rule(1)) }, errs.Invalid, "rule 1 is out of order"},
	} {
		_, err := tryEdit(base, t0, tt.change)
		testutil.WantError(t, err, tt.kind, tt.want)
	}
}

func TestEditor_Limits(t *testing.T) {
	for _, tt := range []struct {
		limit int
		nth   func(string) change
	}{
		{MaxApps - 1, func(n string) change { return app(n, "", n) }},
		{MaxRoutes, func(n string) change { return route("shop/" + n) }},
		{auth.MaxTokens - 1, func(n string) change { return token(n, auth.Reader) }},
	} {
		changes := []change{app("shop", "", "shop")}
		for i := range tt.limit {
			changes = append(changes, tt.nth(fmt.Sprint("n", i)))
		}
		full := build(changes...)
		_, err := tryEdit(full, t0, tt.nth("extra"))
		testutil.WantError(t, err, errs.Limit, "limit")

		// A full state still takes its first token, and comes back from a snapshot.
		full = must(tryEdit(full, t0, func(e *Editor) error {
			e.Tokens().SetFirst(auth.HashSecret("secret"), "", t0)
			return nil
		}))
		same(t, "tokens", rebuild(full).Tokens.All(), full.Tokens.All())
	}
}
