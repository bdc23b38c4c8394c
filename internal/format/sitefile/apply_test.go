package sitefile

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/ipf-cluster/ipf/internal/policy"
	"github.com/ipf-cluster/ipf/internal/util/errs"
	"github.com/ipf-cluster/ipf/internal/util/testutil"
)

// site declares an application whose host is its name.
func site(name string, own Declaration, routes ...policy.Route) Site {
	s := Site{App: policy.App{Name: name, Hosts: []string{name}, Routes: routes}, Declared: own, RouteDeclarations: map[string]Declaration{}}
	for _, r := range routes {
		s.RouteDeclarations[r.Pattern] = Declaration{}
	}
	return s
}

func denying(texts ...string) Declaration {
	return Declaration{Rules: map[policy.Action]policy.Entries{policy.Deny: {Prefixes: prefixes(texts...)}}}
}

func sites(list ...Site) *File { return &File{Sites: list} }

func applying(f *File) change {
	return func(e *policy.Editor) error {
		_, err := Apply(e, f, false, "test")
		return err
	}
}

// wantChanges applies f and checks its changes, and that a second time has none.
func wantChanges(t *testing.T, s *policy.State, f *File, prune bool, want ...string) *policy.State {
	t.Helper()
	for range 2 {
		e := s.Edit(t0)
		var got []string
		for _, c := range testutil.Must(Apply(e, f, prune, "test")) {
			got = append(got, fmt.Sprintf("%s: %s %s %s>%s", c.Scope.App+c.Scope.Route, c.Op, c.What, c.Old, c.New))
		}
		if !slices.Equal(got, want) {
			t.Errorf("got changes %q\nwant %q", got, want)
		}
		s, want = testutil.Must(e.Commit()), nil
	}
	return s
}

func TestFileOwnsOnlyItsRules(t *testing.T) {
	s := build(applying(sites(site("a", denying("10.0.0.0/8", "::1")))), rule("a", policy.Deny, "10.0.0.0/8"))
	s = wantChanges(t, s, sites(site("a", denying("::2", "::1", "::2"))), false,
		"a: remove deny 10.0.0.0/8>", "a: add deny >::2/128")
	var got []string
	for r := range s.Rules(0) {
		got = append(got, fmt.Sprint(r.ID, " ", r.Prefix, " ", r.Source))
	}
	if want := []string{"2 ::1/128 file", "3 10.0.0.0/8 manual", "4 ::2/128 file"}; !slices.Equal(got, want) {
		t.Errorf("rules = %q, want %q", got, want)
	}
}

func TestFileOwnsTheSettingsThatItSetLast(t *testing.T) {
	stated := &File{Global: &Declaration{Settings: map[string]string{"mode": "observe", "retention": "1d", "exempt-paths": "none"}}}
	s := build(applying(stated), set("", "retention", "2d"), set("", "default", "deny"))
	wantChanges(t, s, &File{}, true)
	wantChanges(t, s, stated, false, ": update retention 2d>1d")
	wantChanges(t, s, &File{Global: &Declaration{}}, false,
		": update exempt-paths none>/health,/api/v1/health", ": update mode observe>enforce")
}

func TestUnlistedRoutes(t *testing.T) {
	listed := site("a", Declaration{}, policy.Route{Pattern: "/file"}, policy.Route{Pattern: "/hand", Users: policy.Users{"ann": someHash}})
	listed.RouteDeclarations["/hand"] = Declaration{Rules: map[policy.Action]policy.Entries{policy.Allow: {Prefixes: prefixes("::1")}}, Settings: map[string]string{"default": "deny"}}
	s := build(app("a", "", "a"), route("a/hand"), route("a/other"), applying(sites(listed)), rule("a/file", policy.Deny, "::2"))
	s = wantChanges(t, s, sites(site("a", Declaration{})), false,
		"a/file: remove route /file>", "a/file: remove other-rules 1>", "a/hand: remove user ann>", "a/hand: remove allow ::1/128>")
	if p := testutil.Must(s.Policy(scopeOf("a/hand"))); p.Default != policy.Deny || len(s.App("a").Routes) != 2 {
		t.Errorf("left default %s and the routes %v", p.Default, s.App("a").Routes)
	}
}

func TestPruneRemovesWhatFilesMade(t *testing.T) {
	s := build(app("hand", "", "hand"), applying(sites(site("hand", Declaration{}), site("a", denying("::1"), policy.Route{Pattern: "/x"}))))
	wantChanges(t, s, sites(), false)
	renamed := site("b", Declaration{})
	renamed.App.Hosts = []string{"a"}
	wantChanges(t, s, sites(renamed), true,
		"b: add site >b", "b: add hosts >a", "a/x: remove route /x>", "a: remove site a>", "a: remove deny ::1/128>")

	_, err := tryEdit(s, t0, applying(sites(renamed)))
	testutil.WantError(t, err, errs.Exists, "cannot both serve a")
	_, err = tryEdit(s, t0, applying(sites(site("c", Declaration{}), site("c", Declaration{}))))
	testutil.WantError(t, err, errs.Invalid, "listed twice")
}

func TestPathPrefixMovesWithItsRoutes(t *testing.T) {
	under := func(prefix string) *File {
		s := site("a", Declaration{}, policy.Route{Pattern: prefix + "/x"})
		s.App.PathPrefix = prefix
		return sites(s)
	}
	wantChanges(t, build(applying(under("/v1"))), under("/v2"), false,
		"a: update path-prefix /v1>/v2", "a/v1/x: remove route /v1/x>", "a/v2/x: add route >/v2/x")
	_, err := tryEdit(build(applying(under("/v1")), route("a/v1/hand")), t0, applying(under("/v2")))
	testutil.WantError(t, err, errs.Invalid, "/v1/hand lies outside /v2")
}

func TestUsers(t *testing.T) {
	with := func(users policy.Users) *File {
		s := site("a", Declaration{})
		s.App.Users = users
		return sites(s)
	}
	s := build(applying(with(policy.Users{"ann": policy.PlaceholderHash, "bob": someHash})))
	wantChanges(t, s, with(policy.Users{"ann": someHash, "eve": someHash}), false,
		"a: remove user bob>", "a: update user ann>ann", "a: add user >eve")

	for want, users := range map[string]policy.Users{
		"not a bcrypt hash": {"ann": "hunter2"},
		"starts with $2a$":  {"ann": someHash + "\n"},
		"cost is 15":        {"ann": strings.Replace(someHash, "04", "15", 1)},
		"cost is 3":         {"ann": strings.Replace(someHash, "04", "03", 1)},
		`name "a:b"`:        {"a:b": someHash},
		`name "a\n"`:        {"a\n": someHash},
		`name ""`:           {"": someHash},
	} {
		_, err := tryEdit(s, t0, applying(with(users)))
		testutil.WantError(t, err, errs.Invalid, want)
		if strings.Contains(fmt.Sprint(err), "hunter2") {
			t.Errorf("%q repeats the password", err)
		}
	}
}

var t0 = time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)

// scopeOf reads "", "shop" or "shop/admin/*".
func scopeOf(text string) policy.Scope {
	if i := strings.IndexByte(text, '/'); i >= 0 {
		return policy.Scope{App: text[:i], Route: text[i:]}
	}
	return policy.Scope{App: text}
}

// A change is one call to an editor.
type change func(*policy.Editor) error

func tryEdit(s *policy.State, now time.Time, changes ...change) (*policy.State, error) {
	e := s.Edit(now)
	for _, c := range changes {
		if err := c(e); err != nil {
			return nil, err
		}
	}
	return e.Commit()
}

func build(changes ...change) *policy.State {
	return testutil.Must(tryEdit(policy.NewState(), t0, changes...))
}

func add(a policy.Addition, ps ...netip.Prefix) change {
	return func(e *policy.Editor) error {
		_, _, err := e.AddRules(a, ps)
		return err
	}
}

func rule(scope string, action policy.Action, prefix string) change {
	return add(policy.Addition{Scope: scopeOf(scope), Action: action, Source: policy.Manual}, prefixes(prefix)...)
}

func set(scope, name, value string) change {
	return func(e *policy.Editor) error { return e.SetPolicy(scopeOf(scope), map[string]string{name: value}) }
}

func app(name, pathPrefix string, hosts ...string) change {
	return func(e *policy.Editor) error {
		return e.CreateApp(policy.App{Name: name, Hosts: hosts, PathPrefix: pathPrefix})
	}
}

func route(scope string) change {
	return func(e *policy.Editor) error { return e.CreateRoute(scopeOf(scope), "") }
}
