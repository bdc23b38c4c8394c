package sitefile

import (
	_ "embed"
	"encoding/base64"
	"errors"
	"fmt"
	"net/netip"
	"reflect"
	"regexp"
	"strings"
	"testing"

	"github.com/ipf-cluster/ipf/internal/policy"
	"github.com/ipf-cluster/ipf/internal/util/errs"
	"github.com/ipf-cluster/ipf/internal/util/netaddr"
	"github.com/ipf-cluster/ipf/internal/util/testutil"
)

//go:embed testdata/example.ipf
var example string

var someHash = "$2a$04$" + strings.Repeat("a", 53)

// fataler is a test, fuzz or property run.
type fataler interface {
	Helper()
	Fatalf(format string, args ...any)
}

func mustParse(t fataler, text string) (*File, []string) {
	t.Helper()
	f, warnings, err := Parse("f", text)
	if err != nil {
		t.Fatalf("%v\nin:\n%s", err, text)
	}
	return f, warnings
}

func prefixes(texts ...string) (ps []netip.Prefix) {
	for _, text := range texts {
		p, _, err := netaddr.ParsePrefix(text)
		ps = append(ps, testutil.Must(p, err))
	}
	return ps
}

func TestExampleHoweverItIsSpaced(t *testing.T) {
	type rules = map[policy.Action]policy.Entries
	want := &File{
		Lists:  map[string]policy.Entries{},
		Global: &Declaration{Rules: rules{}, Settings: map[string]string{"email": "ops@example.com"}},
		Sites: []Site{{
			App: policy.App{
				Name: "shop.example.com", Hosts: []string{"shop.example.com", "www.example.com"}, Upstream: "http://localhost:3000",
				Routes: []policy.Route{{Pattern: "/admin/*", Upstream: "http://localhost:9000", Users: policy.Users{"admin": "BCRYPT-HASH"}}},
			},
			Declared: Declaration{
				Rules:    rules{policy.Deny: {Prefixes: prefixes("198.51.100.7/32", "203.0.113.0/24")}},
				Settings: map[string]string{"default": "allow", "deny-body": "empty", "rate-limit": "500/s"},
			},
			RouteDeclarations: map[string]Declaration{"/admin/*": {
				Rules:    rules{policy.Allow: {Prefixes: prefixes("10.0.0.0/8", "2001:db8:5::/48")}},
				Settings: map[string]string{"default": "deny", "deny-body": "empty", "rate-limit": "10/s"},
			}},
		}},
	}
	for _, edit := range [][2]string{
		{`^`, ""}, {`(?m)^ +`, ""}, {`(?m)^`, "      "}, {`(?m)^ +(\w)`, "$1"}, {`(?m)^ *}`, "\t\t\t\t\t\t\t\t\t}"},
		{` +`, "\t"}, {` `, "\u00a0"}, {`\n`, " \r\n\r\n"}, {`\n`, "\u200b\n"}, {`^`, "\ufeff"}, {`\n$`, "\x1a"},
		{` {`, "{"}, {` {`, "\n{"}, {`\s*([{}])\s*`, "$1"}, {` +#`, "#"}, {`\n`, " # a { \" comment\n"},
		{`, www`, ",www"}, {`, www`, " www"}, {`, www`, ", # and\n\n  www"}, {`/24 `, "/24,\n"},
		{`(localhost:\d+|/admin/\*|BCRYPT-HASH)`, `"$1"`}, {`/s\n`, " / s\n"}, {`basic_auth`, "basicauth bcrypt"},
		{`shop\.example\.com`, "Shop.Example.COM."}, {`198.51.100.7`, "::ffff:198.51.100.7 198.51.100.7/32"},
	} {
		got, warnings := mustParse(t, regexp.MustCompile(edit[0]).ReplaceAllString(example, edit[1]))
		if !reflect.DeepEqual(got, want) || len(warnings) != 1 {
			t.Errorf("with %q: got %+v and the warnings %q", edit, got, warnings)
		}
	}
}

// TestMeaning compares files with their formatted form, which is canonical.
func TestMeaning(t *testing.T) {
	for text, want := range map[string]string{
		"{ ip_filter { } }":                     "{ ip_filter { default allow } }",
		"{ mode Observe }":                      "{ mode observe }",
		"{ trust 10.0.0.1/8 }":                  "{ ip_filter { trust 10.0.0.0/8 default allow } }",
		"{ ip_filter { exempt_paths /A, /b } }": "{ ip_filter { default allow } exempt_paths /a /b }",
		"a { retention 24h\nretention 1d }":     "{ } a { retention 1d }",
		"a { deny_body reason }":                "{ } a { deny_body reason }",
		"a { deny 0.0.0.0/0 ::/0 }":             "{ } a { ip_filter { deny 0.0.0.0/0 ::/0 } }",
		":80, :443 { }":                         "{ } * { }",
		"http://a, https://a:8443/ [::1]:80 {}": "{ } a, ::1 { }",
		"contact, satisfy { }":                  "{ } contact, satisfy { }",
		`"mode" { }`:                            `{ } "mode" { }`,
		"a { handle /z {} handle {} }":          "{ } a { handle /* { } handle /z { } }",
		"a { name B\npath_prefix /API/ } a {}":  "{ } a { name b path_prefix /api } a { }",
		`a { basicauth { "x \"y\" #\\" ` + base64.StdEncoding.EncodeToString([]byte(someHash)) + " } }": `{ } a { basic_auth { "x \"y\" #\\" ` + someHash + " } }",
	} {
		f, _ := mustParse(t, text)
		if got := strings.Join(strings.Fields(Format(f, nil)), " "); got != want {
			t.Errorf("%q means\n%s, want\n%s", text, got, want)
		}
	}
	if f, _ := mustParse(t, "a { }"); f.Global != nil {
		t.Error("a file with no global block declares the global scope")
	}
}

func TestEverySettingIsADirective(t *testing.T) {
	values := new(policy.DefaultPolicy(policy.Global)).Values()
	for _, s := range policy.Settings {
		if !s.In(policy.Scope{App: "a"}) {
			continue
		}
		for _, body := range []string{"%s %s", "ip_filter { %s %s }"} {
			body = fmt.Sprintf(body, directiveFor(s), values[s.Name])
			f, _ := mustParse(t, fmt.Sprintf("{ %s }\na { %[1]s\nhandle { %[1]s } }", body))
			for _, d := range []Declaration{*f.Global, f.Sites[0].Declared, f.Sites[0].RouteDeclarations["/*"]} {
				if d.Settings[s.Name] != values[s.Name] {
					t.Errorf("%q gave %v", body, d.Settings)
				}
			}
		}
	}
}

// wantLines checks that there is a line for each of want, which starts with it.
func wantLines(t *testing.T, text string, got, want []string) {
	t.Helper()
	ok := len(got) == len(want)
	for i := 0; ok && i < len(got); i++ {
		ok = strings.HasPrefix(got[i], "f:"+want[i])
	}
	if !ok {
		t.Errorf("%.200q\ngot  %q\nwant %q", text, got, want)
	}
}

func TestWarnings(t *testing.T) {
	for text, want := range map[string][]string{
		example:                              {`16:19: BCRYPT-HASH is a placeholder, so nobody can log in as "admin"`},
		"{ email ops }":                      {`1:9: email is taken as none: invalid e-mail address "ops"`},
		"a { deny 10.0.0.1/8 }":              {`1:10: "10.0.0.1/8" has host bits set, so it was read as 10.0.0.0/8`},
		":80 { }":                            {`1:1: the scheme and port in ":80" are ignored: it stands for any host`},
		"a { ip_filter { allow ::1 } }":      {"1:17: these allow rules keep nobody out"},
		"a { allow ::1\ndeny ::/64 }":        nil,
		"a { allow ::1\ndefault deny } b {}": nil,
	} {
		_, got := mustParse(t, text)
		wantLines(t, text, got, want)
	}
}

func numbered(format string, n int) string {
	var b strings.Builder
	for i := range n {
		fmt.Fprintf(&b, format, i)
	}
	return b.String()
}

var faulty = map[string][]string{
	"# nothing\n":                        {"1:1: the file has no blocks"},
	"{}\n{}":                             {`2:1: this "{" has no host`},
	"a {}\n{ default deny }":             {`2:1: this "{" has no host`},
	"a\nreverse_proxy b\nmode off":       {`1:1: want "{" after the site address "a"`},
	"a\nb {}":                            {`1:1: want "{" after`},
	"ip_filter { deny ::1 }":             {`1:1: "ip_filter" must be inside`},
	"a ip_filter { deny ::1 }":           {`1:3: "ip_filter" is a directive`},
	"(common) { }\nimport common":        {`1:1: "(common)": snippets`, `2:1: "import": snippets`},
	"a/api {}":                           {`1:1: invalid site address "a/api": give a path with`},
	"ftp://a {}":                         {`1:1: invalid site address "ftp://a"`},
	"é a:0 {}":                           {`1:1: invalid host "é"`, `1:3: invalid host "a:0"`},
	"a, A {}":                            {`1:4: host "A" is listed twice`},
	"a {}\na {}":                         {`2:1: "a" is already served by the site on line 1`},
	"a, b {}\nc, b {}":                   {`2:4: "b" is already served`},
	"a {}\na { path_prefix /x }":         {`2:1: the site on line 1 is also called "a"`},
	"a {}\na { name ?\npath_prefix x }":  {`2:10: invalid application name "?"`, `3:13: invalid path prefix "x"`},
	"{$HOST} { deny {$BAD} }":            {"1:1: {$...} variables", "1:16: {$...} variables"},
	"a { ip_fliter { x } }":              {`1:5: unknown directive "ip_fliter": did you mean "ip_filter"?`},
	"a { rate-limit 1/s }":               {`1:5: unknown directive "rate-limit": did you mean "rate_limit"?`},
	"a { crowdsec }":                     {`1:5: unknown directive "crowdsec": it might guard something`},
	"a { deny ::1\n::2 }":                {`2:1: unknown directive "::2": start the line with deny`},
	"a { @m path /x }":                   {`1:5: matchers such as "@m" are not supported; write "handle PATTERN { ... }" for each of /x`},
	"a { email x }":                      {`1:5: "email" cannot stand in a site's block`},
	"{ reverse_proxy x }":                {`1:3: "reverse_proxy" cannot stand in the global block`},
	"a { { } }":                          {`1:5: this "{" has no directive`},
	"a { ip_filter }":                    {`1:5: "ip_filter" needs a block`},
	"a { deny }":                         {`1:5: "deny" needs a value`},
	`a { rate_limit "" }`:                {`1:5: "rate_limit" has an empty value`},
	"a { deny all }":                     {`1:10: invalid prefix "all": write`},
	"a { deny ::1 default deny }":        {`1:14: "default" must start a line`},
	"a { deny 10.0.0.1/0 ::ffff:0:0/96}": {`1:10: invalid prefix "10.0.0.1/0": it covers every`, `1:21: invalid prefix "::ffff:0:0/96": it covers every`},
	"a { default deny allow }":           {`1:13: default: invalid value "deny allow"`},
	"a { rate_limit 1,000/s }":           {`1:16: rate_limit: invalid rate`},

	"a { mode off\nip_filter { mode observe } }":       {`2:18: mode is "observe" here, but "off" on line 1`},
	"a { ip_filter /x { } }":                           {`1:15: matchers such as "/x"`},
	"a { reverse_proxy /x/* b }":                       {`1:19: matchers such as "/x/*"`},
	"a { reverse_proxy b c }":                          {`1:21: unexpected "c": reverse_proxy takes one value`},
	"a { reverse_proxy b\nreverse_proxy c }":           {`2:1: a second "reverse_proxy"`},
	"a { mode off { x } }":                             {`1:14: unexpected "{"`},
	"a { reverse_proxy b u:hunter2@c }":                {`1:21: unexpected "...@c"`},
	"a { reverse_proxy u:hunter2@c }":                  {`1:19: invalid upstream`},
	"a { handle /x { handle /y { } } }":                {`1:17: "handle" cannot stand in a handle`},
	"a { handle /x {}\nhandle /X/ {} }":                {`2:8: there is already a handle for "/x" on line 1`},
	"a { handle /ad*min { mode on } }":                 {`1:12: invalid route pattern "/ad*min"`, `1:27: mode: invalid value "on"`},
	"a { handle /x /y {} handle @m {} }":               {`1:15: unexpected "/y"`, `1:28: named matchers`},
	"a { handle /x {}\npath_prefix /api }":             {`1:12: route /x lies outside /api`},
	"a { basic_auth { } }":                             {`1:5: "basic_auth" has no users`},
	"a { basic_auth { u hunter2 } }":                   {`1:20: user "u": not a bcrypt hash`},
	"a { basic_auth { u:hunter2 } }":                   {`1:18: want a user's name`},
	"a { basic_auth { u my hunter2 } }":                {`1:18: want a user's name`},
	"a { basic_auth { u \"hunter2 } }":                 {`1:20: this quote`},
	"a { basic_auth { 'u' BCRYPT-HASH } }":             {`1:18: a word starts with '`},
	"a { basic_auth argon2id { u BCRYPT-HASH } }":      {`1:16: want "basic_auth {"`},
	"a { basicauth { u BCRYPT-HASH\nu BCRYPT-HASH } }": {`2:1: user "u" is listed twice`},

	"a {\n ip_filter {\n  deny ::1\n reverse_proxy b\n}\nb {\n x\n}": {`2:12: this "{" has no closing`, `7:2: unknown directive "x"`},
	"a {\n mode off\nb {\n mode off\n}":                              {`1:3: this "{" has no closing`},
	"a {\n ip_filter {\n  deny ::1\n }\n }\n mode off\n}":            {`5:2: this "}" has no opening`},
	"a { } }":                 {`1:7: this "}" has no opening`},
	"a {\nmode off":           {`1:3: this "{" has no closing`},
	strings.Repeat("{", 1000): {`1:33: this "{" lies within 32 others`},
}

func wantErrors(t *testing.T, text string, want ...string) {
	t.Helper()
	f, _, err := Parse("f", text)
	if f != nil || !errors.Is(err, errs.Invalid) || strings.Contains(err.Error(), "hunter2") {
		t.Errorf("%.200q: got %v, %v", text, f, err)
		return
	}
	wantLines(t, text, strings.Split(err.Error(), "\n"), want)
}

func TestErrors(t *testing.T) {
	for text, want := range faulty {
		wantErrors(t, text, want...)
	}
}

func TestOneLostBraceIsOneError(t *testing.T) {
	for _, at := range regexp.MustCompile(`}`).FindAllStringIndex(example, -1) {
		wantErrors(t, example[:at[0]]+example[at[1]:], "")
	}
}

func TestLimits(t *testing.T) {
	wantErrors(t, numbered("h%d,\n", 300)+"{}", `257:1: host "h256" is one more`)
	wantErrors(t, "a {"+numbered("handle /%d {}\n", 300)+"}", `257:8: handle "/256" is one more`)
	wantErrors(t, "a { basic_auth {"+numbered("u%d BCRYPT-HASH\n", 1100)+"} }", `1001:1: user "u1000" is one more`)
	wantErrors(t, numbered("h%d {}\n", policy.MaxApps+5), `10001:1: site "h10000" is one more`)
	wantErrors(t, "{}"+strings.Repeat(" ", MaxSize), " larger than 3 MiB")
	wantErrors(t, "a {"+numbered("deny x%d\n", 500)+"}", append(make([]string, maxDiagnostics), " only 100 of the 500 errors")...)
}

func FuzzParse(f *testing.F) {
	f.Add(example)
	f.Add(`{ trust ::1 } "mode", :80 { name n` + "\n" + `exempt_paths /a%20b /c` + "\n" + `handle "/a b,c/*" { basicauth { "x y" ` + someHash + " } } }")
	for text := range faulty {
		f.Add(text)
	}
	for text := range refusedFromCaddy {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		file, _, err := Parse("f", text)
		if err != nil {
			if !errors.Is(err, errs.Invalid) || strings.Count(err.Error(), "\n") > maxDiagnostics || strings.Count("\n"+err.Error(), "\nf:") != strings.Count(err.Error(), "\n")+1 {
				t.Fatalf("a malformed error: %q", err)
			}
			return
		}
		apply(t, policy.NewState(), file)
		again, _ := mustParse(t, Format(file, nil))
		if file.Global == nil {
			again.Global = nil
		}
		if !reflect.DeepEqual(file, again) {
			t.Fatalf("%+v\ncame back as\n%+v", file, again)
		}
	})
}

func TestHeredoc(t *testing.T) {
	const text = "a {\n\tpage_template <<HTML \n\t\t<p style=\"a, b\"> # }\n\n\t\t  {{.Address}} HTML\n\t\tHTML\n\tcontact \"Ann, #4\"\n}\n"
	f, _ := mustParse(t, text)
	if got := f.Sites[0].Declared.Settings; got["page-template"] != "<p style=\"a, b\"> # }\n\n  {{.Address}} HTML" || got["contact"] != "Ann, #4" {
		t.Errorf("got %q", got)
	}
	for old, want := range map[[2]string]string{
		{"contact", "contacts"}: "f:7:2: unknown directive",
		{".Address", ".Reason"}: `f:2:16: page_template: template: page:3:4: ".Reason" is no field`,
		{"\t\tHTML\n", ""}:      "f:2:16: this heredoc does not end",
	} {
		if _, _, err := Parse("f", strings.Replace(text, old[0], old[1], 1)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %s", err, want)
		}
	}
}
