package policy

import (
	"errors"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/ipf-cluster/ipf/internal/trie"
)

func TestSatisfyAny(t *testing.T) {
	const office, stranger, denied, banned, trusted = "10.0.0.1", "192.0.2.1", "10.0.0.66", "10.0.0.77", "198.51.100.1"
	type settings = map[string]string
	rule := func(e *Editor, scope Scope, action Action, source Source, prefix string) error {
		_, _, err := e.AddRules(Addition{Scope: scope, Action: action, Source: source}, []netip.Prefix{netip.MustParsePrefix(prefix)})
		return err
	}
	a, own, lan, metrics := Scope{App: "a"}, Scope{App: "a", Route: "/own/*"}, Scope{App: "a", Route: "/lan/*"}, Scope{App: "a", Route: "/metrics"}
	users := Users{"ann": PlaceholderHash}
	set := func(scope Scope, values settings) func(*Editor) error {
		return func(e *Editor) error { return e.SetPolicy(scope, values) }
	}
	countries := func(e *Editor) error {
		table := trie.Table[Country]{}.Edit()
		table.Set(netip.MustParsePrefix("0.0.0.0/1"), must(ParseCountry("DE")))
		return errors.Join(e.SetCountries(table.Table()), e.SetPolicy(a, settings{"allow-countries": "FR"}))
	}
	for _, tt := range []struct {
		name   string
		change func(*Editor) error
		// want has, for "CLIENT PATH", 403 or the scopes whose passwords are needed.
		want map[string]string
	}{
		{"as it is", set(a, nil), map[string]string{
			office + " /": "", trusted + " /": "", stranger + " /": "a", denied + " /": "403", banned + " /": "403",
			office + " /plain": "", stranger + " /plain": "a",
			office + " /own/x": "a/own/*", stranger + " /own/x": "a a/own/*",
			office + " /lan/x": "", stranger + " /lan/x": "403",
			office + " /metrics": "a", stranger + " /metrics": "a", // the route's allow does not lift the application's default
			office + " /own/../x": "a/own/*", stranger + " /lan/../x": "403",
			office + " /static/x": "", stranger + " /static/x": "a", denied + " /static/x": "a",
			stranger + " /.env": "403", office + " /.env": "403",
		}},
		{"default allow", set(a, settings{"default": "allow"}), map[string]string{office + " /": "", stranger + " /": "a", stranger + " /own/x": "a/own/*"}},
		{"only the route", set(a, settings{"default": "allow", "satisfy": "all"}), map[string]string{
			office + " /": "a", stranger + " /metrics": "", office + " /metrics": "a", stranger + " /metrics/../x": "a", stranger + " /x/../metrics": "a",
		}},
		{"all", set(a, settings{"satisfy": "all"}), map[string]string{office + " /": "a", stranger + " /": "403", stranger + " /metrics": "403"}},
		{"observe", set(a, settings{"mode": "observe"}), map[string]string{office + " /": "a", stranger + " /": "a", denied + " /": "a"}},
		{"off", set(a, settings{"mode": "off"}), map[string]string{office + " /": "a", stranger + " /": "a"}},
		{"no users", func(e *Editor) error { return e.SetUsers(a, nil) }, map[string]string{office + " /": "", stranger + " /": "403", stranger + " /own/x": "403"}},
		{"global", set(Global, settings{"satisfy": "any", "default": "deny"}), map[string]string{office + " /": "403", stranger + " /": "403"}},
		{"countries", countries, map[string]string{office + " /": "403", stranger + " /": "403"}},
		{"preflight", set(a, settings{"preflight": "pass"}), map[string]string{office + " /own/x": "", stranger + " /": "a"}},
	} {
		s := build(func(e *Editor) error {
			return errors.Join(e.CreateApp(App{Name: "a", Hosts: []string{"a"}}),
				e.CreateRoute(own, ""), e.CreateRoute(lan, ""), e.CreateRoute(metrics, ""), e.CreateRoute(Scope{App: "a", Route: "/plain"}, ""),
				e.SetUsers(a, users), e.SetUsers(own, users),
				e.SetPolicy(a, settings{"satisfy": "any", "default": "deny", "exempt-paths": "/static/*", "trap-paths": "/.env"}),
				rule(e, a, Allow, Manual, "10.0.0.0/8"), rule(e, a, Trust, Manual, trusted+"/32"),
				rule(e, a, Deny, Manual, denied+"/32"), rule(e, a, Deny, Auto, banned+"/32"),
				e.SetPolicy(lan, settings{"default": "deny"}), rule(e, lan, Allow, Manual, "10.0.0.0/8"),
				e.SetPolicy(metrics, settings{"satisfy": "any"}), rule(e, metrics, Allow, Manual, stranger+"/32"),
				tt.change(e))
		})
		for request, want := range tt.want {
			client, path, _ := strings.Cut(request, " ")
			// Marking it as a preflight must change nothing, unless a scope passes those.
			for _, preflight := range []bool{true, tt.name == "preflight"} {
				v := s.Decide(Request{Client: netip.MustParseAddr(client), Host: "a", Path: must(ParsePath(path)), Time: time.Now(), Preflight: preflight}, nil)
				var got []string
				for _, login := range v.Logins {
					got = append(got, login.Scope.key())
				}
				if !v.Allowed() {
					got = []string{"403"}
				}
				same(t, tt.name+": "+request, strings.Join(got, " "), want)
			}
		}
	}
}
