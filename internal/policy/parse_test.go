package policy

import (
	"strings"
	"testing"
	"time"
	"unicode"

	"github.com/ipf-cluster/ipf/internal/auth"
	"github.com/ipf-cluster/ipf/internal/util/errs"
	"github.com/ipf-cluster/ipf/internal/util/parse"
	"github.com/ipf-cluster/ipf/internal/util/testutil"
)

type cases = map[string]string

func TestParsePath(t *testing.T) {
	testutil.CheckParser(t, func(text string) (string, error) {
		p, err := ParsePath(text)
		return strings.Join(p.all(), " "), err
	}, cases{
		"/":                 "/",
		"/A/b/?C=%zz#d":     "/a/b/",
		"/a/./b/../c":       "/a/c /a/./b/../c",
		"//a//":             "/a/ //a//",
		"/%63%40%20":        "/c@%20 /%2563%2540%20",
		"/../a/%2e%2E/b/.":  "/b/ /../a/../b/. /a/../b/ /a/%252e%252e/b/ /../a/%252e%252e/b/.",
		"/.well-known/a..b": "/.well-known/a..b",
		"/a%252Fb":          "/a%252fb",
		"/CAFÉ/caf%c3%a9":   "/caf%C3%A9/caf%C3%A9",
		"/a b,*%ff%0a":      "/a%20b%2C%2A%FF%0A",
		"/a%2fb":            "/a/b /a%2Fb",
		`/a\b`:              "/a%5Cb /a/b",
		"/a%5cb":            "/a%5Cb /a/b",
		`/a\b%5Cc`:          "/a%5Cb%5Cc /a/b%5Cc /a%5Cb/c /a/b/c",
		"/a;x=1/b;y":        "/a%3Bx=1/b%3By /a/b",
		"/a/..;/b":          "/a/..%3B/b /b /a/../b",
		"/a//../b":          "/b /a/b /a/../b /a//../b",
		"/a%2Fb/../c%2Fd":   "/a/c/d /c%2Fd /c/d /a/b/../c/d /a%2Fb/../c%2Fd",
	}, cases{
		"": "start with a slash", "*": "start with a slash", "/%": "hexadecimal", "/%u002e": "hexadecimal",
		"/a#b": "fragment", "/a%00": "control character", "/a\tb": "control character",
		strings.Repeat("/", MaxPathLen+1):    "longer than 16384",
		strings.Repeat(`/%2e./a;b\%2F`, 100): "so many ways",
	})
	same(t, "the zero path", Path{}.all(), []string{"/"})
}

func TestParsePath_FoldsEveryLetterOnce(t *testing.T) {
	for _, letters := range unicode.CaseRanges {
		for r := rune(letters.Lo); r <= rune(letters.Hi); r++ {
			got := must(ParsePath("/" + string(r))).String()
			for _, other := range []string{got, "/" + string(unicode.ToUpper(r)), "/" + string(unicode.ToLower(r))} {
				same(t, other, must(ParsePath(other)).String(), got)
			}
		}
	}
}

func TestParsePattern(t *testing.T) {
	testutil.CheckParser(t, ParsePattern,
		cases{"/": "/", "/*": "/*", "/Admin//*": "/admin/*", "/login/": "/login", " /login\r\n": "/login", "/a/../b/*": "/b/*", "/a b": "/a%20b",
			"/Admin*": "/admin*", "/.*": "/.*", "/a/..*": "/a/..*", "/a/../X*": "/x*", "/é*": "/%C3%A9*"},
		cases{
			"": "start with a slash", "admin/*": "start with a slash", "/admin**": "only at the end", "*": "start with a slash", "/a%2*": "hexadecimal", "/a%2F*": "either", "/*/a": "only at the end",
			"/a?b": "query", "/a%2Fb/*": "either /a/b/ or /a%2Fb/", "/a;b": "either", "/" + strings.Repeat("a", MaxPatternLen): "longer than 512",
		})
	testutil.CheckParser(t, parseExemption, cases{"/Health/": "/health/", "/Static//*": "/static/*", "/A*": "/a*"}, cases{"/a*b": "only at the end", "/*": "every path", "health": "start with a slash"})
}

func TestParseWords(t *testing.T) {
	testutil.CheckParser(t, ParseAction, cases{" Deny": "deny"}, cases{"block": "want deny, allow or trust"})
	testutil.CheckParser(t, auth.ParseRole, cases{"ADMIN": "admin"}, cases{"root": "want admin, writer, reader, reporter or bypass"})
	testutil.CheckParser(t, ParseSource, cases{"auto": "auto", "Feed:Drop": "feed:drop"}, cases{"feed": "want manual, auto, file or feed:NAME"})
	testutil.CheckParser(t, func(text string) (string, error) { return parse.Name("name", text) },
		cases{"My_App-1.0": "my_app-1.0"},
		cases{"a/b": "use letters", "-a": "start with", "_a": "start with", strings.Repeat("a", 254): "longer than 253"})

	same(t, "scope", must(ParseScope("Shop", "/Admin/*")), scopeOf("shop/admin/*"))
	_, err := ParseScope("", "/a")
	testutil.WantError(t, err, errs.Invalid, `"/a"`, "needs its application")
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
		testutil.WantError(t, err, errs.Invalid, text)
	}
}

func TestStems(t *testing.T) {
	a := App{Name: "a", PathPrefix: "/admin"}
	for _, pattern := range []string{"/*", "/.*", "/adm*", "/admin*", "/admin/*", "/admin/u*", "/administrator"} {
		a.Routes = append(a.Routes, Route{Pattern: pattern})
	}
	for path, want := range map[string]string{
		"/ad": "/*", "/.env": "/.*", "/adm": "/adm*", "/admin.php": "/admin*", "/admin": "/admin/*", "/admin/users": "/admin/u*",
		"/administrator/": "/administrator", "/administrator/x": "/admin*",
	} {
		same(t, "route of "+path, a.routeFor(path).Pattern, want)
	}
	same(t, "wider than /admin*", len(a.WiderRoutes(&Route{Pattern: "/admin*"})), 2)
	same(t, "wider than /admin/*", len(a.WiderRoutes(&Route{Pattern: "/admin/*"})), 3)
	for pattern, want := range map[string]bool{"/adm*": true, "/admin*": true, "/admin/x*": true, "/admins*": false, "/b*": false} {
		same(t, pattern+" overlaps /admin/*", Overlap(pattern, "/admin/*"), want)
		same(t, pattern+" fits the prefix /admin", a.CheckRoute(pattern) == nil, want)
	}
	same(t, "/admin/* exempts /admin*", (&Policy{ExemptPaths: []string{"/admin/*"}}).Exempts("/admin*"), false)
	testutil.CheckParser(t, parsePathPrefix, cases{"/api/*": "/api"}, cases{"/api*": "whole segments"})
}

func TestUpgrades(t *testing.T) {
	parse := func(text string) (string, error) {
		protocols, err := parseUpgrades(text)
		return formatList(protocols), err
	}
	bad := cases{"a;b": "want a name", "*": "want a name"}
	for protocol := range strings.FieldsSeq("h2c H2C h2 h2c-14 h3 HTTP HTTP/2.0 http2 TLS TLS/1.2 TLSv1.3 ssl") {
		bad[protocol] = "unjudged"
	}
	testutil.CheckParser(t, parse, cases{"DERP, SPDY/3.1 derp": "derp,spdy/3.1", "tailscale-control-protocol": "tailscale-control-protocol"}, bad)
}
