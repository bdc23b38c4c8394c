package policy

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/ipf-cluster/ipf/internal/auth"
)

// explain writes a verdict as "OUTCOME: SCOPE CAUSE [PREFIX], ...", with "!"
// after each step that denies.
func explain(v Verdict) string {
	var steps []string
	for _, s := range v.Steps {
		text := cmp.Or(s.Scope.key(), "global") + " " + string(s.Cause)
		if !s.Rule.IsZero() {
			text += " " + s.Rule.Prefix.String()
		}
		if s.Denies {
			text += "!"
		}
		steps = append(steps, text)
	}
	return map[bool]string{true: "pass: ", false: "refuse: "}[v.Allowed()] + strings.Join(steps, ", ")
}

func TestState_Decide(t *testing.T) {
	type changes = []change
	shop, admin, denyAll := app("shop", "", "shop"), route("shop/admin/*"), rule("", Deny, "0.0.0.0/0")
	closedAdmin := changes{shop, admin, set("shop/admin/*", "default", "deny")}
	const refusedByRoute = "refuse: global default, shop default, shop/admin/* default!"
	ban := add(Addition{Action: Deny, Source: Auto, Expires: t0.Add(time.Hour)}, prefixes("10.1.1.1")...)

	// Unless a case says otherwise, 10.1.1.1 asks the host "shop" for "/".
	tests := []struct {
		name                string
		changes             changes
		client, path, token string
		after               time.Duration
		want                string
	}{
		{name: "an empty state allows", want: "pass: global default"},
		{name: "default deny", changes: changes{set("", "default", "deny")}, want: "refuse: global default!"},
		{name: "an allow opens default deny", changes: changes{set("", "default", "deny"), rule("", Allow, "10.0.0.0/8")}, want: "pass: global rule 10.0.0.0/8"},
		{name: "deny wins globally", changes: changes{rule("", Deny, "10.0.0.0/8"), rule("", Allow, "10.1.1.1")}, want: "refuse: global rule 10.0.0.0/8!"},
		{name: "longest prefix globally", changes: changes{set("", "precedence", "longest-prefix"), denyAll, rule("", Allow, "10.1.1.1")}, want: "pass: global rule 10.1.1.1/32"},
		{name: "a longer allow in an application", changes: changes{shop, rule("shop", Deny, "10.0.0.0/8"), rule("shop", Allow, "10.1.0.0/16")}, want: "pass: global default, shop rule 10.1.0.0/16"},
		{name: "a longer deny in an application", changes: changes{shop, rule("shop", Allow, "10.0.0.0/8"), rule("shop", Deny, "10.1.0.0/16")}, want: "refuse: global default, shop rule 10.1.0.0/16!"},
		{name: "deny wins at equal length", changes: changes{shop, rule("shop", Deny, "10.0.0.0/8"), rule("shop", Allow, "10.0.0.0/8")}, want: "refuse: global default, shop rule 10.0.0.0/8!"},
		{name: "a global refusal is final", changes: changes{denyAll, shop, rule("shop", Trust, "10.1.1.1")}, want: "refuse: global rule 0.0.0.0/0!"},
		{name: "an application's refusal is final", changes: changes{shop, admin, set("shop", "default", "deny"), rule("shop/admin/*", Allow, "10.1.1.1")}, path: "/admin", want: "refuse: global default, shop default!"},

		{name: "trust beats a longer deny", changes: changes{rule("", Deny, "10.1.1.1"), rule("", Trust, "10.0.0.0/8")}, want: "pass: global trust 10.0.0.0/8"},
		{name: "global trust opens no allowlist", changes: changes{rule("", Trust, "10.1.1.1"), shop, set("shop", "default", "deny")}, want: "refuse: global trust 10.1.1.1/32, shop default!"},
		{name: "an application's trust opens no route", changes: changes{shop, admin, set("shop/admin/*", "default", "deny"), rule("shop", Trust, "10.1.1.1")}, path: "/admin", want: "refuse: global default, shop trust 10.1.1.1/32, shop/admin/* default!"},
		{name: "observe records and goes on", changes: changes{denyAll, set("", "mode", "observe"), shop}, want: "pass: global rule 0.0.0.0/0!, shop default"},
		{name: "off skips its own scope only", changes: changes{denyAll, set("", "mode", "off"), shop, set("shop", "default", "deny")}, want: "refuse: global off, shop default!"},

		{name: "health is exempt", changes: changes{denyAll}, path: "/health?full", want: "pass: global exempt-path"},
		{name: "API health is exempt", changes: changes{denyAll}, path: "/api/v1/Health", want: "pass: global exempt-path"},
		{name: "an exemption is exact", changes: changes{denyAll}, path: "/health/", want: "refuse: global rule 0.0.0.0/0!"},
		{name: "an exemption ends with its path", changes: changes{denyAll}, path: "/health/../admin", want: "refuse: global rule 0.0.0.0/0!"},
		{name: "dot segments are never exempt", changes: changes{denyAll}, path: "/admin/../health", want: "refuse: global rule 0.0.0.0/0!"},
		{name: "an exemption needs every variant", changes: changes{denyAll}, path: "/admin%2F..%2Fhealth", want: "refuse: global rule 0.0.0.0/0!"},
		{name: "subtree exemption of /static", changes: changes{denyAll, set("", "exempt-paths", "/static/*")}, path: "/static", want: "pass: global exempt-path"},
		{name: "subtree exemption of /Static/a..b/c.js", changes: changes{denyAll, set("", "exempt-paths", "/static/*")}, path: "/Static/a..b/c.js", want: "pass: global exempt-path"},
		{name: "subtree exemption of /statics", changes: changes{denyAll, set("", "exempt-paths", "/static/*")}, path: "/statics", want: "refuse: global rule 0.0.0.0/0!"},
		{name: "subtree exemption of /static/../admin", changes: changes{denyAll, set("", "exempt-paths", "/static/*")}, path: "/static/../admin", want: "refuse: global rule 0.0.0.0/0!"},
		{name: "subtree exemption of /static/..%2Fadmin", changes: changes{denyAll, set("", "exempt-paths", "/static/*")}, path: "/static/..%2Fadmin", want: "refuse: global rule 0.0.0.0/0!"},
		{name: "subtree exemption of /admin/../static/a", changes: changes{denyAll, set("", "exempt-paths", "/static/*")}, path: "/admin/../static/a", want: "refuse: global rule 0.0.0.0/0!"},
		{name: "subtree exemption of /admin/%2e%2E/static/a", changes: changes{denyAll, set("", "exempt-paths", "/static/*")}, path: "/admin/%2e%2E/static/a", want: "refuse: global rule 0.0.0.0/0!"},
		{name: "subtree exemption of /static/..;/admin", changes: changes{denyAll, set("", "exempt-paths", "/static/*")}, path: "/static/..;/admin", want: "refuse: global rule 0.0.0.0/0!"},
		{name: "subtree exemption of /./static/a", changes: changes{denyAll, set("", "exempt-paths", "/static/*")}, path: "/./static/a", want: "refuse: global rule 0.0.0.0/0!"},
		{name: "exemptions can be removed", changes: changes{denyAll, set("", "exempt-paths", "none")}, path: "/health", want: "refuse: global rule 0.0.0.0/0!"},
		{name: "an application inherits no exemption", changes: changes{shop, set("shop", "default", "deny")}, path: "/health", want: "refuse: global exempt-path, shop default!"},
		{name: "an application's exemption needs every variant", changes: changes{shop, set("shop", "default", "deny"), set("shop", "exempt-paths", "/a/b")}, path: "/a%2Fb", want: "refuse: global default, shop default!"},

		{name: "admin token", changes: changes{denyAll, token("t", auth.Admin)}, token: "t", want: "pass: global token"},
		{name: "bypass token", changes: changes{denyAll, token("t", auth.Bypass)}, token: "t", want: "pass: global token"},
		{name: "writer token", changes: changes{denyAll, token("t", auth.Writer)}, token: "t", want: "refuse: global rule 0.0.0.0/0!"},
		{name: "reader token", changes: changes{denyAll, token("t", auth.Reader)}, token: "t", want: "refuse: global rule 0.0.0.0/0!"},
		{name: "unknown token", changes: changes{denyAll, token("t", auth.Admin)}, token: "T", want: "refuse: global rule 0.0.0.0/0!"},
		{name: "a token opens no application", changes: changes{token("t", auth.Admin), shop, set("shop", "default", "deny")}, token: "t", want: "refuse: global token, shop default!"},

		{name: "just before expiry", changes: changes{ban}, after: time.Hour - 1, want: "refuse: global rule 10.1.1.1/32!"},
		{name: "at expiry", changes: changes{ban}, after: time.Hour, want: "pass: global default"},
		{name: "the next rule applies after expiry", changes: changes{ban, add(Addition{Action: Deny, Source: Auto}, prefixes("10.0.0.0/8")...)}, after: time.Hour, want: "refuse: global rule 10.0.0.0/8!"},
		{name: "a ban does not shorten a manual block", changes: changes{rule("", Deny, "10.1.1.1"), ban}, after: day, want: "refuse: global rule 10.1.1.1/32!"},

		{name: "mapped client", changes: changes{denyAll}, client: "::ffff:10.1.1.1", want: "refuse: global rule 0.0.0.0/0!"},
		{name: "mapped rule", changes: changes{rule("", Deny, "::ffff:10.0.0.0/104")}, want: "refuse: global rule 10.0.0.0/8!"},
		{name: "short IPv6 prefixes miss IPv4", changes: changes{rule("", Deny, "::/10"), rule("", Deny, "::/0")}, client: "::ffff:10.1.1.1", want: "pass: global default"},
		{name: "IPv4 prefixes miss IPv6", changes: changes{denyAll}, client: "::10.1.1.1", want: "pass: global default"},
		{name: "a zone is dropped", changes: changes{rule("", Deny, "fe80::1")}, client: "fe80::1%eth0", want: "refuse: global rule fe80::1/128!"},

		{name: "encoded slash", changes: closedAdmin, path: "/admin%2fx", want: refusedByRoute},
		{name: "encoded slash as text", changes: closedAdmin, path: "/admin/..%2Fx", want: refusedByRoute},
		{name: "encoded slash decoded late", changes: closedAdmin, path: "/x%2Fy/../admin%2Fz", want: refusedByRoute},
		{name: "backslash", changes: closedAdmin, path: `/x\..\admin`, want: refusedByRoute},
		{name: "backslash beside an encoded one", changes: closedAdmin, path: `/admin\x%5C..%5C..%5Cy`, want: refusedByRoute},
		{name: "parameter", changes: closedAdmin, path: "/x/..;/admin", want: refusedByRoute},
		{name: "empty segment", changes: closedAdmin, path: "/admin//../x", want: refusedByRoute},
		{name: "unresolved dots", changes: closedAdmin, path: "/admin/../x", want: refusedByRoute},
		{name: "unresolved dots, encoded", changes: closedAdmin, path: "/%61dmin/%2e%2E/x", want: refusedByRoute},
		{name: "unresolved dots behind an encoded slash", changes: closedAdmin, path: "/admin%2F../x", want: refusedByRoute},
		{name: "only literal dots resolved", changes: closedAdmin, path: "/x/../%61dmin/%2e%2e/y", want: refusedByRoute},
		{name: "an open route with a double slash", changes: append(closedAdmin, route("shop/admin/login")), path: "/admin//login", want: "refuse: global default, shop default, shop/admin/login default, shop/admin/* default!"},
		{name: "an open route with an escape", changes: append(closedAdmin, route("shop/admin/login")), path: "/admin/%6cogin", want: "refuse: global default, shop default, shop/admin/login default, shop/admin/* default!"},
		{name: "harmless readings", changes: closedAdmin, path: `/x/a%2Fb;v=1\c`, want: "pass: global default, shop default"},

		{name: "detached rules are not enforced", changes: changes{shop, rule("shop", Deny, "10.1.1.1"), drop("shop", true), shop}, want: "pass: global default, shop default"},
	}
	for _, tt := range tests {
		t.Run(tt.name, func(t *testing.T) {
			req := request(cmp.Or(tt.client, "10.1.1.1"), "shop", cmp.Or(tt.path, "/"))
			req.Token, req.Time = tt.token, t0.Add(tt.after)
			if got := explain(build(tt.changes...).Decide(req, nil)); got != tt.want {
				t.Errorf("\n got %s\nwant %s", got, tt.want)
			}
		})
	}
}

func TestState_DecideFindsScope(t *testing.T) {
	s := build(
		app("exact", "", "Shop.Example.com.", "[2001:DB8::1]:80", "192.0.2.1"), app("wild", "", "*.example.com"), app("deep", "", "*.eu.example.com"),
		app("api", "/api", "shop.example.com", "api.example.com"), app("v2", "/api/v2/", "shop.example.com"), app("any", "/any", "*"),
		route("exact/*"), route("exact/admin/*"), route("exact/admin/users/*"), route("exact/admin/users"), route("exact/login"))
	for _, tt := range []struct{ host, path, want string }{
		{"SHOP.example.com.:8443", "/", "exact/*"},
		{"[2001:db8:0::1]:443", "/", "exact/*"},
		{"[::ffff:192.0.2.1]", "/", "exact/*"},
		{"a.example.com", "/", "wild"},
		{"a.b.example.com", "/", "wild"},
		{strings.Repeat("a.", 300) + "example.com", "/", "wild"},
		{"a.eu.example.com", "/", "deep"},
		{"eu.example.com", "/", "wild"},
		{"example.com", "/", ""},
		{"notexample.com", "/", ""},
		{"a.example.com.test", "/", ""},
		{"other.test", "/any/x", "any"},
		{"", "/any", "any"},
		{"a.example.com", "/any", "wild"},
		{"shop.example.com", "/api", "api"},
		{"shop.example.com", "/API/v2", "v2"},
		{"shop.example.com", "/api/v21", "api"},
		{"shop.example.com", "/apix", "exact/*"},
		{"api.example.com", "/x", "wild"},
		{"shop.example.com", "/admin", "exact/admin/*"},
		{"shop.example.com", "/Admin//%41/./y?z", "exact/admin/*"},
		{"shop.example.com", "/administrator", "exact/*"},
		{"shop.example.com", "/admin/users", "exact/admin/users"},
		{"shop.example.com", "/admin/users/1", "exact/admin/users/*"},
		{"shop.example.com", "/login/", "exact/login"},
		{"shop.example.com", "/login/x", "exact/*"},
	} {
		if got := s.Decide(request("10.1.1.1", tt.host, tt.path), nil).Deciding().Scope; got != scopeOf(tt.want) {
			t.Errorf("%s %s reaches %v, want %v", tt.host, tt.path, got, scopeOf(tt.want))
		}
	}
}

func TestState_DecideAllocatesNothing(t *testing.T) {
	secret := auth.NewSecret()
	s := build(app("shop", "", "*.example.com", "2001:db8::1"), route("shop/admin/*"), token(secret, auth.Reader),
		rule("", Allow, "10.0.0.0/8"), rule("shop/admin/*", Deny, "10.1.0.0/16"),
		add(Addition{Action: Deny, Source: Auto, Expires: t0.Add(time.Second)}, hostRoutes(0x10100, 20)...),
		func(e *Editor) error {
			err := errors.Join(e.SetASNs(asnTable(someASNTables[0])), e.CreateList("office", false))
			_, _, listErr := e.ChangeList("office", Manual, entriesOf(someMembers...), Entries{})
			e.SetResolutions(map[string]Resolution{"home.example": {Addrs: []netip.Addr{netip.MustParseAddr("10.1.1.1")}}})
			_, _, ruleErr := e.AddRules(Addition{Scope: scopeOf("shop"), Action: Allow, Source: Manual}, nil, Set{List: "office"}, Set{ASN: 1})
			return errors.Join(err, listErr, ruleErr)
		})
	buf := make([]Step, 3)
	for _, host := range []string{"a.b.example.com", "a.example.com:8080", "[2001:db8::1]:443"} {
		req := request("10.1.1.1", host, "/")
		req.Token, req.Time = secret, t0.Add(time.Minute)
		var v Verdict
		allocs := testing.AllocsPerRun(100, func() {
			req.Path = must(ParsePath("/admin/users/1.json?Q=%zz"))
			v = s.Decide(req, buf)
		})
		if allocs != 0 || len(v.Steps) != 3 {
			t.Errorf("%s: %v allocations for %s", host, allocs, explain(v))
		}
	}
}

func TestVerdict_Deciding(t *testing.T) {
	s := build(app("shop", "", "shop"), rule("", Trust, "10.0.0.1"), rule("", Deny, "10.0.0.2"), set("shop", "default", "deny"), set("shop", "mode", "observe"),
		add(Addition{Action: Deny, Source: Manual, Reason: "spam"}, prefixes("10.0.0.3")...))
	for client, want := range map[string]string{
		"10.0.0.1": "app shop: IP address is not on the allowlist",
		"10.0.0.2": "global: IP address is blocked",
		"10.0.0.3": "global: spam",
	} {
		step := s.Decide(request(client, "shop", "/"), nil).Deciding()
		if got := fmt.Sprintf("%v: %s", step.Scope, step.Reason()); got != want || step.Skipped() {
			t.Errorf("%s: got %q, skipped %v; want %q", client, got, step.Skipped(), want)
		}
	}
}

func TestState_Shadowing(t *testing.T) {
	wideDeny := rule("", Deny, "10.0.0.0/8")
	for _, tt := range []struct {
		name    string
		changes []change // the last rule is the one asked about
		want    uint64
	}{
		{"allow under a global deny", []change{wideDeny, rule("", Allow, "10.1.1.1")}, 1},
		{"allow under longest prefix", []change{wideDeny, set("", "precedence", "longest-prefix"), rule("", Allow, "10.1.1.1")}, 0},
		{"allow at equal length", []change{rule("shop", Deny, "10.0.0.0/8"), rule("shop", Allow, "10.0.0.0/8")}, 1},
		{"allow around a deny", []change{wideDeny, rule("", Allow, "10.0.0.0/7")}, 0},
		{"deny under trust", []change{rule("", Trust, "10.0.0.0/8"), rule("", Deny, "10.1.1.1")}, 1},
		{"deny under a deny", []change{wideDeny, rule("", Deny, "10.1.1.1")}, 0},
		{"trust under a deny", []change{wideDeny, rule("", Trust, "10.1.1.1")}, 0},
		{"deny under trust further out", []change{rule("", Trust, "10.0.0.0/8"), rule("shop", Deny, "10.1.1.1")}, 0},
		{"trust under a deny further out", []change{wideDeny, rule("shop/admin/*", Trust, "10.1.1.1")}, 1},
		{"route under its application", []change{rule("shop", Deny, "10.0.0.0/8"), rule("shop/admin/*", Allow, "10.1.1.1")}, 1},
		{"outer deny is only observed", []change{wideDeny, set("", "mode", "observe"), rule("shop", Allow, "10.1.1.1")}, 0},
		{"outer deny is overruled", []change{wideDeny, rule("", Trust, "10.1.0.0/16"), rule("shop", Allow, "10.1.1.1")}, 0},
		{"deny has expired", []change{add(Addition{Action: Deny, Source: Auto, Expires: t0.Add(time.Hour)}, prefixes("10.0.0.0/8")...), rule("", Allow, "10.1.1.1")}, 0},
		{"detached", []change{wideDeny, rule("shop", Allow, "10.1.1.1"), drop("shop", true)}, 0},
	} {
		s := must(tryEdit(build(app("shop", "", "shop"), route("shop/admin/*")), t0, tt.changes...))
		r := s.Rule(s.LastRuleID())
		if got := s.Shadowing(r, t0.Add(time.Hour)); !reflect.DeepEqual(got, s.Rule(tt.want)) {
			t.Errorf("%s: got %v, want %v", tt.name, got, s.Rule(tt.want))
		}
		if got := NewState().Shadowing(r, t0); got != nil {
			t.Errorf("%s: got %v from a state without the rule's scope", tt.name, got)
		}
	}
}

func TestDestination(t *testing.T) {
	hash, own, admin := "$2a$04$"+strings.Repeat("a", 53), scopeOf("a"), scopeOf("a/admin/*")
	s := build(func(e *Editor) error {
		return errors.Join(e.CreateApp(App{Name: "a", Hosts: []string{"a"}, Upstream: "app:1"}), e.SetUsers(own, Users{"ann": hash}),
			e.CreateRoute(admin, "admin:1"), e.SetUsers(admin, Users{"root": hash}))
	}, route("a/plain/*"), set("a", "mode", "off"))
	for target, want := range map[string]string{
		"b/":                "",
		"A.:80/":            "http://app:1 a[ann]",
		"a/plain/x":         "http://app:1 a[ann]",
		"a/Admin/x/..":      "http://admin:1 a/admin/*[root]",
		"a/admin;x/y":       "http://app:1 a[ann] a/admin/*[root]",
		"a/admin/..%2Fopen": "http://app:1 a[ann] a/admin/*[root]",
	} {
		at := scopeOf(target)
		d := s.Destination(request("::1", at.App, at.Route))
		got := d.Upstream
		for _, l := range d.Logins {
			got += fmt.Sprintf(" %s%v", l.Scope.key(), l.Users.Names())
		}
		if got != want {
			t.Errorf("%s leads to %q, want %q", target, got, want)
		}
	}
}
