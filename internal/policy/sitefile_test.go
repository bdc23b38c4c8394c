package policy

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"
)

var someHash = "$2a$04$" + strings.Repeat("a", 53)

// site declares an application whose host is its name.
func site(name string, own Declaration, routes ...Route) Site {
	s := Site{App: App{Name: name, Hosts: []string{name}, Routes: routes}, Own: own, OfRoutes: map[string]Declaration{}}
	for _, r := range routes {
		s.OfRoutes[r.Pattern] = Declaration{}
	}
	return s
}

func denying(texts ...string) Declaration {
	return Declaration{Rules: map[Action][]netip.Prefix{Deny: prefixes(texts...)}}
}

func sites(list ...Site) *SiteFile { return &SiteFile{Sites: list} }

func applying(f *SiteFile) change {
	return func(e *Editor) error {
		_, err := e.ApplySites(f, false, "test")
		return err
	}
}

// wantChanges applies f and checks its changes, and that a second time has none.
func wantChanges(t *testing.T, s *State, f *SiteFile, prune bool, want ...string) *State {
	t.Helper()
	for range 2 {
		e := s.Edit(t0)
		var got []string
		for _, c := range must(e.ApplySites(f, prune, "test")) {
			got = append(got, fmt.Sprintf("%s: %s %s %s>%s", c.Scope.key(), c.Op, c.What, c.Old, c.New))
		}
		if !slices.Equal(got, want) {
			t.Errorf("got changes %q\nwant %q", got, want)
		}
		s, want = must(e.Commit()), nil
	}
	return s
}

func TestFileOwnsOnlyItsRules(t *testing.T) {
	s := build(applying(sites(site("a", denying("10.0.0.0/8", "::1")))), rule("a", Deny, "10.0.0.0/8"))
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
	stated := &SiteFile{Global: &Declaration{Settings: map[string]string{"mode": "observe", "retention": "1d", "exempt-paths": "none"}}}
	s := build(applying(stated), set("", "retention", "2d"), set("", "default", "deny"))
	wantChanges(t, s, &SiteFile{}, true)
	wantChanges(t, s, stated, false, ": update retention 2d>1d")
	wantChanges(t, s, &SiteFile{Global: &Declaration{}}, false,
		": update exempt-paths none>/health,/api/v1/health", ": update mode observe>enforce")
}

func TestUnlistedRoutes(t *testing.T) {
	listed := site("a", Declaration{}, Route{Pattern: "/file"}, Route{Pattern: "/hand", Users: Users{"ann": someHash}})
	listed.OfRoutes["/hand"] = Declaration{Rules: map[Action][]netip.Prefix{Allow: prefixes("::1")}, Settings: map[string]string{"default": "deny"}}
	s := build(app("a", "", "a"), route("a/hand"), route("a/other"), applying(sites(listed)), rule("a/file", Deny, "::2"))
	s = wantChanges(t, s, sites(site("a", Declaration{})), false,
		"a/file: remove route /file>", "a/file: remove other-rules 1>", "a/hand: remove user ann>", "a/hand: remove allow ::1/128>")
	if p := must(s.Policy(scopeOf("a/hand"))); p.Default != Deny || len(s.App("a").Routes) != 2 {
		t.Errorf("left default %s and the routes %v", p.Default, s.App("a").Routes)
	}
}

func TestPruneRemovesWhatFilesMade(t *testing.T) {
	s := build(app("hand", "", "hand"), applying(sites(site("hand", Declaration{}), site("a", denying("::1"), Route{Pattern: "/x"}))))
	wantChanges(t, s, sites(), false)
	renamed := site("b", Declaration{})
	renamed.App.Hosts = []string{"a"}
	wantChanges(t, s, sites(renamed), true,
		"b: add site >b", "b: add hosts >a", "a/x: remove route /x>", "a: remove site a>", "a: remove deny ::1/128>")

	_, err := tryEdit(s, t0, applying(sites(renamed)))
	wantError(t, err, ErrExists, "cannot both serve a")
	_, err = tryEdit(s, t0, applying(sites(site("c", Declaration{}), site("c", Declaration{}))))
	wantError(t, err, ErrInvalid, "listed twice")
}

func TestPathPrefixMovesWithItsRoutes(t *testing.T) {
	under := func(prefix string) *SiteFile {
		s := site("a", Declaration{}, Route{Pattern: prefix + "/x"})
		s.App.PathPrefix = prefix
		return sites(s)
	}
	wantChanges(t, build(applying(under("/v1"))), under("/v2"), false,
		"a: update path-prefix /v1>/v2", "a/v1/x: remove route /v1/x>", "a/v2/x: add route >/v2/x")
	_, err := tryEdit(build(applying(under("/v1")), route("a/v1/hand")), t0, applying(under("/v2")))
	wantError(t, err, ErrInvalid, "/v1/hand lies outside /v2")
}

func TestUsers(t *testing.T) {
	with := func(users Users) *SiteFile {
		s := site("a", Declaration{})
		s.App.Users = users
		return sites(s)
	}
	s := build(applying(with(Users{"ann": PlaceholderHash, "bob": someHash})))
	wantChanges(t, s, with(Users{"ann": someHash, "eve": someHash}), false,
		"a: remove user bob>", "a: update user ann>ann", "a: add user >eve")

	for want, users := range map[string]Users{
		"not a bcrypt hash": {"ann": "hunter2"},
		"starts with $2a$":  {"ann": someHash + "\n"},
		"cost is 15":        {"ann": strings.Replace(someHash, "04", "15", 1)},
		"cost is 3":         {"ann": strings.Replace(someHash, "04", "03", 1)},
		`name "a:b"`:        {"a:b": someHash},
		`name "a\n"`:        {"a\n": someHash},
		`name ""`:           {"": someHash},
	} {
		_, err := tryEdit(s, t0, applying(with(users)))
		wantError(t, err, ErrInvalid, want)
		if strings.Contains(fmt.Sprint(err), "hunter2") {
			t.Errorf("%q repeats the password", err)
		}
	}
}

func TestDestination(t *testing.T) {
	a := site("a", Declaration{Settings: map[string]string{"mode": "off"}},
		Route{Pattern: "/admin/*", Upstream: "admin:1", Users: Users{"root": someHash}}, Route{Pattern: "/plain/*"})
	a.App.Upstream, a.App.Users = "app:1", Users{"ann": someHash}
	s := build(applying(sites(a)))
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

func TestParseRateReadsAndRefuses(t *testing.T) {
	for text, want := range map[string]Rate{
		"none": {}, "500/s": {500, time.Second}, "5/d": {5, day}, "1000/10m": {1000, 10 * time.Minute},
		"5/30s": {5, 30 * time.Second}, "5/1m30s": {5, 90 * time.Second}, "5/2h": {5, 2 * time.Hour},
	} {
		if got, err := ParseRate(text); err != nil || got != want || got.String() != text {
			t.Errorf("ParseRate(%q) = %v, %v", text, got, err)
		}
	}
	for text, want := range map[string]string{" 5 / 60s ": "5/m", "5/.5m": "5/30s"} {
		if got := must(ParseRate(text)).String(); got != want {
			t.Errorf("ParseRate(%q) = %s, want %s", text, got, want)
		}
	}
	for _, text := range []string{"5", "5/", "/s", "5/1", "0/s", "-1/s", "1.5/s", "1000000001/s", "5/ms", "5/500ms", "5/2d", "5/M", "5/m30s", "5/s/s"} {
		_, err := ParseRate(text)
		wantError(t, err, ErrInvalid, text)
	}
}
