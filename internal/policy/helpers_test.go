package policy

import (
	"flag"
	"net/netip"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/ipf-cluster/ipf/internal/auth"
	"github.com/ipf-cluster/ipf/internal/util/netaddr"
)

// TestMain fixes rapid's seed. Pass -rapid.seed=0 for a random one.
func TestMain(m *testing.M) {
	for name, value := range map[string]string{"rapid.seed": "1", "rapid.nofailfile": "true"} {
		if err := flag.Set(name, value); err != nil {
			panic(err)
		}
	}
	os.Exit(m.Run())
}

var t0 = time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func prefixes(texts ...string) (ps []netip.Prefix) {
	for _, text := range texts {
		p, _, err := netaddr.ParsePrefix(text)
		ps = append(ps, must(p, err))
	}
	return ps
}

// scopeOf reads "", "shop" or "shop/admin/*".
func scopeOf(text string) Scope {
	if i := strings.IndexByte(text, '/'); i >= 0 {
		return Scope{App: text[:i], Route: text[i:]}
	}
	return Scope{App: text}
}

// A change is one call to an editor.
type change func(*Editor) error

func tryEdit(s *State, now time.Time, changes ...change) (*State, error) {
	e := s.Edit(now)
	for _, c := range changes {
		if err := c(e); err != nil {
			return nil, err
		}
	}
	return e.Commit()
}

func build(changes ...change) *State { return must(tryEdit(NewState(), t0, changes...)) }

func add(a Addition, ps ...netip.Prefix) change {
	return func(e *Editor) error {
		_, _, err := e.AddRules(a, ps)
		return err
	}
}

func rule(scope string, action Action, prefix string) change {
	return add(Addition{Scope: scopeOf(scope), Action: action, Source: Manual}, prefixes(prefix)...)
}

func set(scope, name, value string) change {
	return func(e *Editor) error { return e.SetPolicy(scopeOf(scope), map[string]string{name: value}) }
}

func app(name, pathPrefix string, hosts ...string) change {
	return func(e *Editor) error { return e.CreateApp(App{Name: name, Hosts: hosts, PathPrefix: pathPrefix}) }
}

func route(scope string) change {
	return func(e *Editor) error { return e.CreateRoute(scopeOf(scope), "") }
}

func drop(scope string, keepRules bool) change {
	return func(e *Editor) error {
		_, err := e.DeleteScope(scopeOf(scope), keepRules)
		return err
	}
}

// token makes a token whose secret is its name.
func token(name string, role auth.Role) change {
	return func(e *Editor) error {
		return e.Tokens().Create(auth.Token{Name: name, Role: role, Hash: auth.HashSecret(name)})
	}
}

func request(client, host, path string) Request {
	return Request{Client: netip.MustParseAddr(client), Host: host, Path: must(ParsePath(path)), Time: t0}
}

func flatten(rules []*Rule) (flat []flatRule) {
	for _, r := range rules {
		flat = append(flat, flatRule{r.ID, r.Prefix, *r.RuleMeta})
	}
	return flat
}

// all returns every variant, the canonical one first.
func (p Path) all() (variants []string) {
	for _, variant := range p.variants {
		variants = append(variants, variant)
	}
	return variants
}
