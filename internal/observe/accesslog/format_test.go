package accesslog

import (
	"encoding/json"
	"net/netip"
	"regexp"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/ipf-cluster/ipf/internal/policy"
)

var (
	noon = time.Date(2030, 1, 2, 13, 0, 0, 5e6, time.FixedZone("", 3600))

	proxied = Entry{
		Time: noon, Duration: 12345 * time.Microsecond, Listener: "proxy", Client: netip.MustParseAddr("192.0.2.1"), Country: policy.Country{'D', 'E'}, ASN: 64500,
		Method: "GET", Host: "shop.example", Target: "/cart?token=hush", Protocol: "HTTP/2.0", Referer: "https://blog.example/a?hush", UserAgent: "curl/8 (x)",
		Status: 200, Bytes: 512, Verdict: "allowed", App: "shop", Upstream: "http://app:3000", UpstreamStatus: 200, UpstreamDuration: 9 * time.Millisecond,
	}
	checked = Entry{
		Time: noon, Listener: "check", Client: netip.MustParseAddr("2001:db8::1"), Method: "POST", Host: "shop.example", Target: "/admin/caf\u00e9 \"x\"",
		Status: 403, Verdict: "denied", App: "shop", Cause: "rule", Scope: policy.Scope{App: "shop", Route: "/admin/*"}, Rule: 7, Reason: "scanner",
	}
)

func equal[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s:\n got %v\nwant %v", what, got, want)
	}
}

func TestFormats(t *testing.T) {
	for _, tt := range []struct {
		format Format
		entry  Entry
		want   string
	}{
		{JSON, proxied, `{"time":"2030-01-02T12:00:00.005Z","listener":"proxy","client":"192.0.2.1","country":"DE","asn":64500,"method":"GET",` +
			`"host":"shop.example","path":"/cart","protocol":"HTTP/2.0","status":200,"bytes":512,"duration":0.012345,"verdict":"allowed","app":"shop",` +
			`"upstream":"http://app:3000","upstream_status":200,"upstream_duration":0.009000,"referer":"https://blog.example/a","user_agent":"curl/8 (x)"}`},
		{JSON, checked, `{"time":"2030-01-02T12:00:00.005Z","listener":"check","client":"2001:db8::1","method":"POST","host":"shop.example",` +
			`"path":"/admin/caf\u00E9 \u0022x\u0022","status":403,"bytes":0,"duration":0.000000,"verdict":"denied","app":"shop","cause":"rule",` +
			`"scope":"` + checked.Scope.String() + `","rule":7,"reason":"scanner"}`},
		{Combined, proxied, `192.0.2.1 - - [02/Jan/2030:12:00:00 +0000] "GET /cart HTTP/2.0" 200 512 "https://blog.example/a" "curl/8 (x)" ` +
			`verdict=allowed duration=0.012345 upstream_status=200 host=shop.example`},
		{Combined, checked, `2001:db8::1 - - [02/Jan/2030:12:00:00 +0000] "POST /admin/caf\xC3\xA9\x20\x22x\x22 HTTP/1.1" 403 0 "-" "-" ` +
			`verdict=denied duration=0.000000 host=shop.example`},
	} {
		equal(t, "line", string(tt.format.appendLine(nil, &tt.entry)), tt.want+"\n")
	}
}

func TestWithoutSecrets(t *testing.T) {
	for text, want := range map[string]string{
		"/a?key=hush": "/a", "/a#hush": "/a", "/users/@ann": "/users/@ann", "/go/http://a@b": "/go/http://a@b", "*": "*",
		"https://ann:hush@a.example/b?hush": "a.example/b", "https://a.example/@ann": "https://a.example/@ann", "ann:hush@a.example:443": "a.example:443",
	} {
		equal(t, text, withoutSecrets(text), want)
	}
}

var combinedLine = regexp.MustCompile(`^192\.0\.2\.1 - - \[[^]]+\] "[^ "]+ [^ "]+ HTTP/2\.0" 200 512 "[^"]+" "[^"]+" verdict=allowed duration=\S+ upstream_status=200 host=[^ "]+\n$`)

func TestAnyTextStaysInItsField(t *testing.T) {
	text := rapid.OneOf(rapid.String(), rapid.StringOf(rapid.RuneFrom([]rune("\"\\ \n\r\x1b\x7f\u202e\U0001F600?@/"))),
		rapid.Map(rapid.SliceOf(rapid.Byte()), func(b []byte) string { return string(b) }), rapid.Just(strings.Repeat("\x00", 70_000)))
	rapid.Check(t, func(t *rapid.T) {
		e := proxied
		for _, field := range []*string{&e.Method, &e.Host, &e.Target, &e.Referer, &e.UserAgent} {
			*field = text.Draw(t, "text")
		}
		combined, inJSON := Combined.appendLine(nil, &e), JSON.appendLine(nil, &e)
		for _, line := range [][]byte{combined, inJSON} {
			if len(line) > 32<<10 || strings.ContainsFunc(string(line[:len(line)-1]), func(c rune) bool { return c < ' ' || c > '~' }) {
				t.Fatalf("%q is too long, or not printable", line)
			}
		}
		if !combinedLine.Match(combined) {
			t.Errorf("%s is not in the combined format", combined)
		}
		var got struct {
			UserAgent string `json:"user_agent"`
		}
		if err := json.Unmarshal(inJSON, &got); err != nil || got.UserAgent != string([]rune(clip(e.UserAgent, maxText))) {
			t.Errorf("%s gives %q, %v", inJSON, got.UserAgent, err)
		}
	})
}

func TestFormatsDoNotAllocate(t *testing.T) {
	buf := make([]byte, 0, 1024)
	for _, format := range []Format{JSON, Combined} {
		equal(t, "allocations", testing.AllocsPerRun(100, func() { format.appendLine(format.appendLine(buf, &checked), &proxied) }), 0)
	}
}
