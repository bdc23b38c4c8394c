package policy

import (
	"maps"
	"net/netip"
	"slices"
	"time"

	"pgregory.net/rapid"
)

// The pools are small, so that rules, hosts and routes often collide.
var (
	somePrefixes = prefixes("10.0.0.0/8", "10.1.0.0/16", "10.1.1.0/24", "10.1.1.1", "0.0.0.0/0", "10.1.1.0/25", "10.1.1.128/25",
		"10.2.0.0/15", "192.0.2.0/24", "::/0", "::/10", "2001:db8::/32", "2001:db8::/64", "2001:db8::1")
	someClients = []string{"10.1.1.1", "::ffff:10.1.1.1", "10.1.1.200", "10.1.2.3", "10.3.0.0", "192.0.2.255", "198.51.100.1",
		"2001:db8::1", "2001:db8::1%eth0", "2001:db8:1::1", "::a01:101"}
	someApps      = []string{"shop", "api", "shop2"}
	someAppHosts  = []string{"a.example.com", "*.example.com", "*", "example.com", "*.a.example.com"}
	somePatterns  = []string{"/admin/*", "/*", "/admin", "/admin/users/*", "/login", "/", "/adm*", "/admin*", "/admin/u*"}
	someUpstreams = []string{"", "http://one", "http://two"}
	someActions   = []Action{Deny, Allow, Deny, Allow, Trust}
	someSources   = []Source{Manual, Auto, "feed:x", "feed:y", "feed:z"}
	someSecrets   = []string{"s1", "s2", "s3"}

	someHosts = []spelling{
		{"a.example.com", []string{"a.example.com"}},
		{"A.Example.COM.:8080", []string{"a.example.com"}},
		{"x.y.a.example.com", []string{"x.y.a.example.com"}},
		{"ba.example.com", []string{"ba.example.com"}},
		{"example.com:80", []string{"example.com"}},
		{"notexample.com", []string{"notexample.com"}},
		{"", []string{""}},
	}
	somePaths = []spelling{
		{"/admin", []string{"/admin"}},
		{"/", []string{"/"}},
		{"/ADMIN/?x=/login", []string{"/admin/"}},
		{"/administrator", []string{"/administrator"}},
		{"//admin/./users/1", []string{"/admin/users/1", "//admin/users/1", "/admin/./users/1", "//admin/./users/1"}},
		{"/admin/%75sers", []string{"/admin/users", "/admin/%75sers"}},
		{"/./health", []string{"/health", "/./health"}},
		{"/admin/../login", []string{"/login", "/admin/../login"}},
		{"/health", []string{"/health"}},
		{"/health;x", []string{"/health%3Bx", "/health"}},
		{"/admin;x/users", []string{"/admin%3Bx/users", "/admin/users"}},
		{"/admin%2fusers", []string{"/admin/users", "/admin%2Fusers"}},
		{"/admin/..%2Fhealth", []string{"/health", "/admin/..%2Fhealth", "/admin/../health"}},
		{`/login\..\admin`, []string{"/login%5C..%5Cadmin", "/admin", "/login/../admin"}},
		{"/admin//../login", []string{"/login", "/admin/login", "/admin/../login", "/admin//../login"}},
	}
)

func pick[T any](t *rapid.T, label string, from ...T) T {
	return rapid.SampledFrom(from).Draw(t, label)
}

func pickSome[T any](t *rapid.T, label string, most int, from []T) []T {
	return rapid.SliceOfN(rapid.SampledFrom(from), 1, most).Draw(t, label)
}

// oneIn is true about once in n draws.
func oneIn(t *rapid.T, n int, label string) bool { return rapid.IntRange(1, n).Draw(t, label) == n }

func drawRoute(t *rapid.T) Scope {
	return Scope{App: pick(t, "app", someApps...), Route: pick(t, "pattern", somePatterns...)}
}

// drawScope mostly returns a scope that exists.
func drawScope(t *rapid.T, m *model) Scope {
	if oneIn(t, 12, "any scope") {
		return pick(t, "scope", drawRoute(t), Scope{App: pick(t, "app", someApps...)})
	}
	return pick(t, "scope", m.scopes()...)
}

func (m *model) scopes() []Scope {
	return slices.SortedFunc(maps.Keys(m.policies), func(a, b Scope) int {
		return slices.Compare([]string{a.App, a.Route}, []string{b.App, b.Route})
	})
}

// drawTime returns now, or an instant at or beside a rule's expiry.
func drawTime(t *rapid.T, m *model, now time.Time) time.Time {
	if rules := m.expiring(); len(rules) > 0 && oneIn(t, 2, "at an expiry") {
		return pick(t, "rule", rules...).Expires.Add(pick[time.Duration](t, "offset", 0, -1, 1))
	}
	return now
}

func drawAddition(t *rapid.T, m *model, now time.Time) (Addition, Entries) {
	a := Addition{
		Scope:   drawScope(t, m),
		Action:  pick(t, "action", someActions...),
		Source:  pick(t, "source", someSources...),
		Reason:  pick(t, "reason", "", "Spam", "spam and scans"),
		Author:  pick(t, "author", "ann", "bob"),
		Forever: oneIn(t, 4, "forever"),
	}
	if oneIn(t, 2, "expires") {
		a.Expires = now.Add(pick[time.Duration](t, "ttl", 1, 2, 3, 10, 0) * time.Second).In(time.FixedZone("", 3600))
	}
	ps := pickSome(t, "prefixes", 5, somePrefixes)
	texts := Entries{Prefixes: ps}.Strings()
	for i, set := range pickSome(t, "sets", len(texts), someRuleSets) {
		if m.canUse(set) != oneIn(t, 20, "wrong choice") && oneIn(t, 2, "use the set") {
			texts[i] = set.String()
		}
	}
	if len(m.rules) > 0 && oneIn(t, 3, "again") {
		r := pick(t, "rule", m.rules...)
		a.Scope, a.Action, a.Source, texts[0] = r.Scope, r.Action, r.Source, r.target()
	}
	return a, entriesOf(texts...)
}

// drawFilter sets a few fields, mostly so that they fit one rule.
func drawFilter(t *rapid.T, m *model) (f Filter) {
	like := flatRule{m.lastID + 1, somePrefixes[0], RuleMeta{Scope: drawScope(t, m), Action: Deny, Source: Manual}}
	if len(m.rules) > 0 && !oneIn(t, 8, "unlike any rule") {
		like = pick(t, "rule", m.rules...)
	}
	for _, field := range pickSome(t, "fields", 3, []string{"prefixes", "scope", "ids", "overlaps", "action", "source", "detached", "text", "none"}) {
		switch field {
		case "ids":
			f.IDs = append(f.IDs, like.ID, pick(t, "id", like.ID, like.ID-1, like.ID+1))
		case "prefixes":
			named := entriesOf(like.target(), pick(t, "prefix", like.target(), "10.1.0.0/16", "@tor"))
			f.Prefixes, f.Sets = append(f.Prefixes, named.Prefixes...), append(f.Sets, named.Sets...)
		case "scope":
			f.Scope = &like.Scope
		case "overlaps":
			f.Overlaps = pick(t, "overlaps", somePrefixes...)
		case "action":
			f.Action = like.Action
		case "source":
			f.Source = like.Source
		case "detached":
			f.Detached = true
		case "text":
			f.Text = pick(t, "text", "sPAM", "scan")
		}
	}
	return f
}

// drawSetting returns one setting as text, and makes the same change to p.
func drawSetting(t *rapid.T, p *Policy) (name, value string) {
	switch name = pick(t, "setting", "default", "precedence", "mode", "retention", "exempt-paths", "deny-body"); name {
	case "default":
		p.Default = pick(t, name, Deny, Allow)
		value = string(p.Default)
	case "precedence":
		p.Precedence = pick(t, name, LongestPrefix, DenyWins)
		value = string(p.Precedence)
	case "mode":
		p.Mode = pick(t, name, Observe, Enforce, Off)
		value = string(p.Mode)
	case "deny-body":
		p.DenyBody = pick(t, name, BodyReason, BodyGeneric, BodyEmpty)
		value = string(p.DenyBody)
	case "retention":
		value = pick(t, name, "2s", "none")
		p.Retention = map[string]time.Duration{"2s": 2 * time.Second}[value]
	case "exempt-paths":
		value = pick(t, name, "/Login,/health", "/admin/users", "/Admin/*", "none")
		p.ExemptPaths = map[string][]string{"/Login,/health": {"/login", "/health"}, "/admin/users": {"/admin/users"}, "/Admin/*": {"/admin/*"}}[value]
	}
	return name, value
}

func drawRequest(t *rapid.T, m *model, now time.Time) modelRequest {
	req := modelRequest{
		client: netip.MustParseAddr(pick(t, "client", someClients...)),
		host:   pick(t, "host", someHosts...),
		path:   pick(t, "path", somePaths...),
		now:    drawTime(t, m, now),
	}
	if oneIn(t, 3, "with token") {
		req.token = pick(t, "secret", someSecrets...)
	}
	if oneIn(t, 6, "names its application") {
		req.app = pick(t, "scope", m.scopes()...).App
	}
	return req
}
