package sitefile

import (
	"flag"
	"net/netip"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/ipf-cluster/ipf/internal/policy"
)

// TestMain fixes rapid's seed. Pass -rapid.seed=0 for a random one.
func TestMain(m *testing.M) {
	if flag.Set("rapid.seed", "1") != nil || flag.Set("rapid.nofailfile", "true") != nil {
		panic("rapid's flags have changed")
	}
	os.Exit(m.Run())
}

func apply(t fataler, s *policy.State, f *File) (*policy.State, []Change) {
	t.Helper()
	e := s.Edit(time.Now())
	changes, err := Apply(e, f, true, "test")
	if err == nil {
		s, err = e.Commit()
	}
	if err != nil {
		t.Fatalf("%v\nin:\n%s", err, Format(f, nil))
	}
	return s, changes
}

func TestFormat(t *testing.T) {
	f, _ := mustParse(t, example)
	got := Format(f, nil)
	const want = `{
	email ops@example.com
}

shop.example.com, www.example.com {
	ip_filter {
		deny 198.51.100.7 203.0.113.0/24
	}
	rate_limit 500/s
	reverse_proxy http://localhost:3000

	handle /admin/* {
		ip_filter {
			allow 10.0.0.0/8 2001:db8:5::/48
			default deny
		}
		rate_limit 10/s
		basic_auth {
			admin BCRYPT-HASH
		}
		reverse_proxy http://localhost:9000
	}
}
`
	if got != want {
		t.Errorf("got:\n%s\nwant:\n%s", got, want)
	}
}

// randomEdit changes something as a person or a file might. It may fail.
func randomEdit(t *rapid.T, s *policy.State, e *policy.Editor) error {
	pick := func(choices ...string) string { return rapid.SampledFrom(choices).Draw(t, "choice") }
	odd := rapid.StringOfN(rapid.RuneFrom([]rune("aZé/ ,#{}$\"'\\%2C05\u00a0\u200b“")), 0, 5, -1)
	path := func() string {
		return "/" + pick("", "api/") + odd.Draw(t, "path") + pick("", "", "%20", "%2C", "%23", "%0a", "%25", "%ff")
	}
	scope := rapid.SampledFrom(slices.Collect(s.Scopes())).Draw(t, "scope")
	upstream := pick("", "localhost:1", "https://[::1]:8443", "h2c://:2")

	switch pick("app", "route", "setting", "setting", "rules", "users", "file") {
	case "app":
		host := func() string { return pick("a.example", "*.example", "*", "::1", "10.0.0.1", "handle", "import") }
		return e.CreateApp(policy.App{Name: pick("shop", host()), Hosts: []string{host(), host()}, PathPrefix: pick("", "/api", path()), Upstream: upstream})
	case "route":
		route, err := policy.ParseScope(scope.App, path()+pick("", "/*", "*"))
		if err != nil {
			return err
		}
		return e.CreateRoute(route, upstream)
	case "setting":
		setting := rapid.SampledFrom(policy.Settings).Draw(t, "setting")
		values := setting.Choices
		if values == nil {
			values = []string{"none", "36h", "7", "5/s", "100/10m", "de,fr", path(), path() + ",/b"}
		}
		switch setting.Form {
		case policy.Words:
		case policy.Line:
			values = []string{"none", "<<A", odd.Draw(t, "line")}
		case policy.Document:
			values = []string{"none", "<p>a, b", "<p>\n\n\t END\nEND2\n{{.Address}} " + strings.ReplaceAll(odd.Draw(t, "text"), "{", "")}
			if setting.Name == "upstream-ca" {
				values = []string{"none", someCA}
			}
		}
		return e.SetPolicy(scope, map[string]string{setting.Name: pick(values...)})
	case "rules":
		var ps []netip.Prefix
		for _, b := range rapid.SliceOfN(rapid.Byte(), 1, 20).Draw(t, "bytes") {
			ps = append(ps, netip.PrefixFrom(netip.AddrFrom4([4]byte{b, 1, b, 2}), int(b)%33).Masked(),
				netip.PrefixFrom(netip.AddrFrom16([16]byte{b, 15: b}), int(b)%129).Masked())
		}
		action, source := rapid.SampledFrom(policy.Actions).Draw(t, "action"), policy.Source(pick("manual", "file"))
		_, _, err := e.AddRules(policy.Addition{Scope: scope, Action: action, Source: source}, ps)
		return err
	case "users":
		return e.SetUsers(scope, policy.Users{odd.Draw(t, "user"): someHash, "deny": policy.PlaceholderHash})
	}
	f, _ := mustParse(t, pick(example, "{ ip_filter { deny ::1 }\nexempt_paths none }", "a.example { name shop\nmode enforce }"))
	_, err := Apply(e, f, false, "test")
	return err
}

func TestDumpAppliesBack(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		s := policy.NewState()
		for range 60 {
			if e := s.Edit(time.Now()); randomEdit(t, s, e) == nil {
				if next, err := e.Commit(); err == nil {
					s = next
				}
			}
		}
		text := Format(Dump(s), s)
		f, _ := mustParse(t, text)
		if _, changes := apply(t, s, f); len(changes) > 0 {
			t.Fatalf("the dump changes %+v:\n%s", changes, text)
		}
		// It also rebuilds the same scopes from nothing.
		rebuilt, _ := apply(t, policy.NewState(), f)
		if again, _ := mustParse(t, Format(Dump(rebuilt), nil)); Format(again, nil) != Format(f, nil) {
			t.Fatalf("%s\nwas rebuilt as\n%s", text, Format(again, nil))
		}
	})
}
