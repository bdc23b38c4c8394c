package policy

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"
	"unicode"
)

// checkParser wants good texts to give their values, and bad ones an error that
// names the text and holds the cause.
func checkParser[T any](t *testing.T, parse func(string) (T, error), good, bad map[string]string) {
	t.Helper()
	for text, want := range good {
		if got, err := parse(text); err != nil || fmt.Sprint(got) != want {
			t.Errorf("%q gives %v, %v; want %s", text, got, err, want)
		}
	}
	for text, cause := range bad {
		_, err := parse(text)
		wantError(t, err, ErrInvalid, fmt.Sprintf("%.120q", text), cause)
	}
}

type cases = map[string]string

func TestParsePrefix(t *testing.T) {
	checkParser(t, func(text string) (string, error) {
		p, masked, err := ParsePrefix(text)
		return fmt.Sprint(p, masked), err
	}, cases{
		" 10.0.0.0/8\r\n": "10.0.0.0/8 false", "10.1.2.3": "10.1.2.3/32 false", "10.1.2.3/8": "10.0.0.0/8 true",
		"2001:DB8::1": "2001:db8::1/128 false", "fe80::1%eth0/64": "fe80::/64 true", "::/10": "::/10 false",
		"::ffff:1.2.3.4": "1.2.3.4/32 false", "::ffff:1.2.3.4/120": "1.2.3.0/24 true", "::ffff:0:0/96": "0.0.0.0/0 false",
	}, cases{
		"": "not an IPv4 or IPv6 address", "example": "not an IPv4 or IPv6 address", "1.2.3": "too short", "1.2.3.256": ">255",
		"010.0.0.1": "leading zero", "1.2.3.4/33": "from 0 to 32", "::/129": "from 0 to 128", "1.2.3.4/": "from 0 to 32",
		"1.2.3.4/08": "from 0 to 32", "1.2.3.4/-1": "from 0 to 32", "1.2.3.4/255.0.0.0": "from 0 to 32",
		"::ffff:1.2.3.4/24": "96 or more", "fe80::1%eth0,10.0.0.1": "zone", "1.2.3.4\x1b[2J": "unexpected character",
	})
}

func TestParseAddr(t *testing.T) {
	checkParser(t, ParseAddr,
		cases{" ::ffff:1.2.3.4 ": "1.2.3.4", "fe80::1%en0": "fe80::1"},
		cases{"1.2.3.4/32": "not a prefix", "1.2.3.4:80": "unexpected character", "::1%a b": "zone"})
}

func TestParseHost(t *testing.T) {
	checkParser(t, ParseHost, cases{
		" Shop.Example.COM.:443 ": "shop.example.com", "*.Example.com": "*.example.com", "*": "*", "my_host": "my_host",
		"192.0.2.1:80": "192.0.2.1", "[2001:DB8::1]:80": "2001:db8::1", "2001:db8::1": "2001:db8::1", "[::ffff:192.0.2.1]": "192.0.2.1",
	}, cases{
		"": "empty label", "a..b": "empty label", "https://a.test": "no scheme or path", "a.test:http": "not a port",
		"192.0.2.1:x": "not a port", "[::1]:x": "not a port", "[::1]x": "not an IPv6 address", "a:80:80": "one port", "1:::80": "one port",
		"*.": "first label", "a.*.test": "first label", "*a.test": "first label", "bücher.test": "xn--", "a.test,b.test": "use letters",
		strings.Repeat("a", 254): "longer than 253",
	})
}

func TestParseUpstream(t *testing.T) {
	checkParser(t, ParseUpstream,
		cases{"": "", "backend:8080": "http://backend:8080", "HTTPS://Backend/": "https://backend", "[::1]:80": "http://[::1]:80"},
		cases{
			"ftp://a": "http or https", "http://a/app": "no path or query", "a?b": "no path or query", "a:0": "from 1 to 65535",
			"a:65536": "from 1 to 65535", ":80": "want HOST:PORT", "a:": "want HOST:PORT", "*.a": "neither a name", "8080": "neither a name",
		})
	_, err := ParseUpstream("http://ann:hunter2@backend")
	if wantError(t, err, ErrInvalid, "password"); strings.Contains(fmt.Sprint(err), "hunter2") {
		t.Errorf("%q repeats the password", err)
	}
}

func TestParsePath(t *testing.T) {
	checkParser(t, func(text string) (string, error) {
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
	checkParser(t, ParsePattern,
		cases{"/": "/", "/*": "/*", "/Admin//*": "/admin/*", "/login/": "/login", " /login\r\n": "/login", "/a/../b/*": "/b/*", "/a b": "/a%20b"},
		cases{
			"": "start with a slash", "admin/*": "start with a slash", "/admin*": "only at the end", "/*/a": "only at the end",
			"/a?b": "query", "/a%2Fb/*": "either /a/b/ or /a%2Fb/", "/a;b": "either", "/" + strings.Repeat("a", MaxPatternLen): "longer than 512",
		})
	checkParser(t, parseExemption, cases{"/Health/": "/health/", "/Static//*": "/static/*"}, cases{"/a*": "only at the end", "/*": "every path", "health": "start with a slash"})
}

func TestParseDuration(t *testing.T) {
	checkParser(t, func(text string) (string, error) {
		d, err := ParseDuration(text)
		return FormatDuration(d), err
	}, cases{"90s": "1m30s", " 1.5h ": "1h30m", "7d": "7d", "2w1d12h": "15d12h", "48h": "2d", "500ms": "500ms", "36500d": "36500d"},
		cases{
			"": "a number and a unit", "10": "a number and a unit", "1M": "a number and a unit", "1y": "a number and a unit",
			"0s": "more than zero", "0d": "more than zero", "-1h": "more than zero", "1d-1h": "more than zero",
			"36500d1s": "100 years", "999999999w": "100 years",
		})
}

func TestParseTime(t *testing.T) {
	checkParser(t, func(text string) (string, error) {
		at, err := ParseTime(text)
		return at.Format(time.RFC3339), err
	}, cases{
		"2030-01-31": "2030-01-31T00:00:00Z", "2030-01-31 18:30": "2030-01-31T18:30:00Z",
		"2030-01-31t18:00:00z": "2030-01-31T18:00:00Z", "2030-01-31T18:00:00+01:00": "2030-01-31T17:00:00Z",
	}, cases{
		"01/02/2030": "want YYYY-MM-DD", "tomorrow": "want YYYY-MM-DD", "2030-31-01": "month out of range",
		"2030-02-30": "day out of range", "0001-01-01": "later than 1970", "1970-01-01": "later than 1970",
	})
}

func TestParseWords(t *testing.T) {
	checkParser(t, ParseAction, cases{" Deny": "deny"}, cases{"block": "want deny, allow or trust"})
	checkParser(t, ParseRole, cases{"ADMIN": "admin"}, cases{"root": "want admin, writer, reader or bypass"})
	checkParser(t, ParseSource, cases{"auto": "auto", "Feed:Drop": "feed:drop"}, cases{"feed": "want manual, auto, file or feed:NAME"})
	checkParser(t, func(text string) (string, error) { return ParseName("name", text) },
		cases{"My_App-1.0": "my_app-1.0"},
		cases{"a/b": "use letters", "-a": "start with", "_a": "start with", strings.Repeat("a", 254): "longer than 253"})

	same(t, "scope", must(ParseScope("Shop", "/Admin/*")), scopeOf("shop/admin/*"))
	_, err := ParseScope("", "/a")
	wantError(t, err, ErrInvalid, `"/a"`, "needs its application")
}

func TestRole_Includes(t *testing.T) {
	roles := []Role{Admin, Writer, Reader, Bypass}
	for role, want := range map[Role][]Role{Admin: roles, Writer: {Writer, Reader}, Reader: {Reader}, Bypass: {Bypass}} {
		same(t, string(role), slices.DeleteFunc(slices.Clone(roles), func(r Role) bool { return !role.Includes(r) }), want)
	}
}

func TestCheckSecret(t *testing.T) {
	if err := CheckSecret(NewSecret()); err != nil {
		t.Error(err)
	}
	for secret, cause := range (cases{"hunter2": "16 to 256", "hunter2 hunter2 hunter2": "no spaces"}) {
		err := CheckSecret(secret)
		if wantError(t, err, ErrInvalid, cause); strings.Contains(fmt.Sprint(err), "hunter2") {
			t.Errorf("%q repeats the secret", err)
		}
	}
}
