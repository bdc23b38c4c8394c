package logs

import (
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"
	_ "time/tzdata"

	"github.com/ipf-cluster/ipf/internal/util/errs"
	"github.com/ipf-cluster/ipf/internal/util/testutil"
)

var (
	now     = time.Date(2025, 1, 30, 12, 0, 0, 0, time.UTC)
	results = map[Result]string{Unknown: "unknown", Ignored: "ignored", Ambiguous: "ambiguous"}
)

const (
	stamp   = "[29/Jan/2025:01:00:13 +0100]"
	failure = "Failed password for root from 192.0.2.1 port 5 ssh2"
	forged  = `203.0.113.9 - - ` + stamp + ` "GET /.env HTTP/1.1" 404 1 "-" "-"`
)

// show gives a parsed line as the tables below write it.
func show(e Event, result Result) string {
	switch {
	case result != Found:
		return results[result]
	case e.Failures > 0:
		return fmt.Sprint(e.Clients, " ", e.Failures)
	}
	s := fmt.Sprintln(e.Clients, e.Method, e.Path, e.Status, map[bool]string{true: "credentials"}[e.Credentials], e.FetchSite, e.FetchDest)
	return strings.Join(strings.Fields(s), " ")
}

// checkLines gives each line to a parser of its own.
func checkLines(t *testing.T, format, pattern string, lines map[string]string) {
	t.Helper()
	for line, want := range lines {
		if got := show(testutil.Must(NewParser(format, pattern)).Parse(line, now)); got != want {
			t.Errorf("%s\n got %s\nwant %s", line, got, want)
		}
	}
}

func TestNewParser(t *testing.T) {
	for _, c := range [][3]string{
		{"syslog", "", "want one of sshd, combined"},
		{"sshd", "(?P<ip>.*)", "not both"},
		{"", "(", "missing closing )"},
		{"", `from (\S+)`, `(?P<ip>\S+)`},
		{"", `(?P<time>\S+)`, "named ip"},
		{"", `(?P<a>\S+) (?P<b>\S+)`, "named ip"},
	} {
		_, err := NewParser(c[0], c[1])
		testutil.WantError(t, err, errs.Invalid, c[2])
	}
	if got := testutil.Must(NewParser("nginx", "")).Format(); got != "combined" {
		t.Errorf("nginx is %q", got)
	}
}

func TestTheFirstKnownLineSettlesTheFormat(t *testing.T) {
	for _, c := range [][3]string{
		{"Jan 29 00:00:13 h CRON[1]: x, " + forged, "sshd", forged},
		{"Jan 29 00:00:13 h sudo: x", "sshd", failure},
		{"Server listening on :: port 22.\r", "sshd", forged},
		{`192.0.2.1 - - ` + stamp + ` "-" 408 0 "-" "sshd[1]: ` + failure + `"`, "combined", "Jan 29 00:00:13 h sshd[1]: " + failure},
		{`{"level":"info","ts":1738108813.5,"msg":"serving"}`, "caddy", forged},
		{`{"ClientHost":"192.0.2.1"}`, "traefik", failure},
		{"app started by x, " + forged + ` 1 "-" "-" 0ms`, "", "x"},
		{`Disconnecting invalid user x 203.0.113.9 port 5: , ` + forged + ` 1 "-" "-" 0ms`, "", "x"},
	} {
		p := testutil.Must(NewParser("", ""))
		for _, line := range []string{"", "-- Boot 1 --", c[0], "  " + failure, c[2]} {
			if e, result := p.Parse(line, now); result == Found {
				t.Errorf("after %s, found %v in %s", c[0], e, line)
			}
		}
		if p.Format() != c[1] || p.Bare() != strings.HasPrefix(c[0], "Server") {
			t.Errorf("%s gives format %q, bare %v", c[0], p.Format(), p.Bare())
		}
	}
}

func TestCombined(t *testing.T) {
	const get, traefik = " " + stamp + ` "GET /a?secret HTTP/1.1" 404 1`, ` 7 "r@file" "http://10.0.0.1" 3ms`
	const found, start = "[192.0.2.1] GET /a 404", "192.0.2.1 - - " + stamp
	checkLines(t, "", "", map[string]string{
		"192.0.2.1 - -" + get: found,
		"::ffff:192.0.2.1 - -" + get + ` "-" "cross-site"` + "\r":     found,
		"192.0.2.1 - -" + get + ` "-" "a\" \"cross-site"`:             found,
		"192.0.2.1 - -" + get + ` "-" "a\\" 0.1 "cross-site"`:         found + " cross-site",
		`192.0.2.1 - ""` + get:                                        found + " credentials",
		`192.0.2.1 - x, 203.0.113.9 - - [a] \"GET` + get:              found + " credentials",
		"example.com:443 192.0.2.1 - -" + get:                         found,
		"10.0.0.1:80 192.0.2.1 - -" + get:                             found,
		"2001:db8::1:80 192.0.2.1 - -" + get:                          found,
		"2001:db8::1:80 - -" + get:                                    "[2001:db8::1:80] GET /a 404",
		"10.0.0.1:80 client.example - -" + get:                        "unknown",
		"10.0.0.1 192.0.2.1 - -" + get:                                "ambiguous",
		"client.example - -" + get:                                    "unknown",
		"::9, junk, 192.0.2.1,::2 - -" + get + ` "-" "a"b"` + traefik: "[192.0.2.1 ::2] GET /a 404",
		"::1,::2,::3,::4,::5,::6,::7,::8,::9 - -" + get:               "[::2 ::3 ::4 ::5 ::6 ::7 ::8 ::9] GET /a 404",
		"192.0.2.1 - -" + get + ` "-" "" ` + forged + `"` + traefik:   found,
		forged + ", 192.0.2.1 - -" + get + ` "-" "-"` + traefik:       "ambiguous",
		"203.0.113.9 - x, 192.0.2.1 - -" + get + ` "-" "-"` + traefik: "ambiguous",
		start + ` "GET /a?" HTTP/1.1" 404 1 "-" "-"` + traefik:        found,
		start + ` "GET http://example.com/a?/b HTTP/1.1" 404 1`:       found,
		start + ` "GET http://example.com?/b HTTP/1.1" 404 1`:         "[192.0.2.1] GET / 404",
		start + ` "GET /\x22\\\xC3\xA9%20\" 200 1 HTTP/1.1" 400 1`:    `[192.0.2.1] GET /"\é%20" 200 1 400`,
		start + ` "\x16\x03\x01" 400 1`:                               "ignored",
		start + ` "OPTIONS * HTTP/1.0" 200 1`:                         "ignored",
		start + ` "GET / HTTP/1.1" - - "-" "-"` + traefik:             "ignored",
		start + ` "GET / HTT`:                                         "unknown",
	})
}

func TestJSON(t *testing.T) {
	caddy := func(request, headers string) string {
		return `{"ts":1738108813.5,"logger":"http.log.access.log0","request":{` + request +
			`,"method":"GET","uri":"/a\u0026?b","headers":{` + headers + `}},"status":404}`
	}
	const peer, trusted, tail = `"remote_ip":"::1"`, `"remote_ip":"::1","client_ip":"::9"`, " GET /a& 404"
	checkLines(t, "", "", map[string]string{
		caddy(peer, `"x-forwarded-for":["::9"],"A":["\"}],"]`):                                "[::1]" + tail,
		caddy(`"remote_addr":"[::1]:5"`, `"Authorization":[]`):                                "[::1]" + tail + " credentials",
		caddy(peer, `"Sec-Fetch-Site":["a"],"Sec-Fetch-Dest":["b"]`):                          "[::1]" + tail + " a b",
		caddy(peer+`,"client_ip":"::1"`, `"X-Forwarded-For":["::9"]`):                         "[::9 ::1]" + tail,
		caddy(trusted, `"X-Forwarded-For":["::9, ::3","::2"]`):                                "[::9 ::3 ::2]" + tail,
		caddy(trusted, `"X-Forwarded-For":["[0::9%a b]:x, junk, ::2"]`):                       "[::2]" + tail,
		caddy(trusted, `"X-Forwarded-For":["::2"]`):                                           "[::9]" + tail,
		strings.Replace(caddy(peer, ""), "log.access", "log.error", 1):                        "ignored",
		strings.TrimSuffix(caddy(peer, ""), "}"):                                              "unknown",
		"2025/01/29 00:00:13.500\tINFO\thttp.log.access\thandled request\t" + caddy(peer, ""): "[::1]" + tail,

		`{"clienthost":"::9","ClientHost":"::2, ::1","OriginStatus":200,"DownstreamStatus":401,"ClientUsername":"bob",` +
			`"RequestMethod":"POST","RequestPath":"/a?b","request_Sec-Fetch-Site":"none"}`: "[::2 ::1] POST /a 401 credentials none",
	})
}

func TestPattern(t *testing.T) {
	const found = "[192.0.2.1] 1"
	checkLines(t, "", `bad user .* from (?P<ip>\S+)`, map[string]string{
		"bad user bob from 192.0.2.1:5":                    found,
		"bad user 203.0.113.9 from 192.0.2.1":              found,
		"bad user x from 192.0.2.1 from 192.0.2.1":         found,
		"bad user bob from [2001:db8::1]:5":                "[2001:db8::1] 1",
		"bad user x from 192.0.2.1 agent from ::9":         "ambiguous",
		"bad user x from ::1 agent from 12:00:00 from ::9": "ambiguous",
		"bad user bob from nowhere":                        "unknown",
		"good user bob from 192.0.2.1":                     "ignored",
	})
	checkLines(t, "", `from (?<who>\S+)$`, map[string]string{"x from 203.0.113.9 from 192.0.2.1": found})
	checkLines(t, "", `^(?P<host>\S+) (?:a (?P<IP>\S+)|b (?P<IP>\S+))?`, map[string]string{"::9 b 192.0.2.1": found})
	checkLines(t, "", `.*(?P<ip>\d+\.\d+\.\d+\.\d+)`, map[string]string{"from 192.0.2.1": "ambiguous"})
	e, _ := testutil.Must(NewParser("", `(?P<ip>\S+) at (?P<time>.*)`)).Parse("::1 at "+stamp, now)
	if got := e.Time.UTC().Format(time.DateTime); got != "2025-01-29 00:00:13" {
		t.Errorf("the time is %s", got)
	}
}

func TestTimes(t *testing.T) {
	berlin := testutil.Must(time.LoadLocation("Europe/Berlin"))
	p := testutil.Must(NewParser("", `from (?P<ip>\S+)`))
	for _, c := range [][3]string{ // the text, now, and the time; the last two in UTC
		{"Dec 31 23:59:59", "2025-01-01 00:00:00", "2024-12-31 22:59:59"},
		{"Jan  1 00:00:01.5", "2024-12-31 22:59:00", "2024-12-31 23:00:01.5"},
		{"Feb 29 12:00:00", "2026-06-01 00:00:00", "2024-02-29 11:00:00"},
		{"Jul 01 12:00:00", "2025-06-01 00:00:00", "2024-07-01 10:00:00"},
		{"Oct 26 02:30:00", "2025-10-26 00:30:01", "2025-10-26 00:30:00"},
		{"Oct 26 02:30:00", "2025-10-26 01:30:01", "2025-10-26 01:30:00"},
		{"Oct 26 03:30:00", "2025-10-26 01:30:01", "2025-10-26 02:30:00"},
		{"[2025/01/29 01:00:13]", "2025-06-01 00:00:00", "2025-01-29 00:00:13"},
		{"2025-01-29 01:00:13,25 -", "2025-06-01 00:00:00", "2025-01-29 00:00:13.25"},
		{"2025-01-29T01:00:13-03:30", "2025-06-01 00:00:00", "2025-01-29 04:30:13"},
		{"2025-01-29T01:00:13Z", "2025-06-01 00:00:00", "2025-01-29 01:00:13"},
		{"Feb 30 12:00:00", "2025-06-01 00:00:00", "0001-01-01 00:00:00"},
	} {
		e, _ := p.Parse(c[0]+" from ::1", testutil.Must(time.Parse(time.DateTime, c[1])).In(berlin))
		if got := e.Time.UTC().Format(time.DateTime + ".999"); got != c[2] {
			t.Errorf("%s at %s is %s, want %s", c[0], c[1], got, c[2])
		}
	}
}

func publicLog(tb testing.TB, name string) []string {
	tb.Helper()
	dir := os.Getenv("IPF_TEST_DATA")
	if dir == "" {
		tb.Skip("IPF_TEST_DATA is not set")
	}
	return strings.Split(strings.TrimSpace(string(testutil.Must(os.ReadFile(filepath.Join(dir, "logs", name))))), "\n")
}

func TestPublicLogs(t *testing.T) {
	for name, want := range map[string]string{
		"openssh.log":       "sshd [0 22513 0 16147]",
		"apache_access.log": "combined [0 217 0 4558]",
		"caddy.log":         "caddy [0 8 0 3]",
		"traefik_clf.log":   "combined [0 1 0 6]",
		"traefik_json.log":  "traefik [1 0 0 6]",
	} {
		p := testutil.Must(NewParser("", ""))
		var counts [Found + 1]int
		for _, line := range publicLog(t, name) {
			e, result := p.Parse(line, now)
			counts[result]++
			if result == Found && e.Time.IsZero() {
				t.Errorf("no time in %s", line)
			}
		}
		if got := fmt.Sprint(p.Format(), " ", counts); got != want {
			t.Errorf("%s gives %s, want %s (unknown, ignored, ambiguous, found)", name, got, want)
		}
	}
}

func TestFiveFailuresInTenMinutes(t *testing.T) {
	p := testutil.Must(NewParser("", ""))
	failures, caught := map[netip.Addr][]time.Time{}, map[string]bool{}
	for _, line := range publicLog(t, "openssh.log") {
		e, _ := p.Parse(line, now)
		for range e.Failures {
			times := append(failures[e.Clients[0]], e.Time)
			failures[e.Clients[0]] = times
			if len(times) >= 5 && e.Time.Sub(times[len(times)-5]) < 10*time.Minute {
				caught[e.Clients[0].String()] = true
			}
		}
	}
	if owner := caught["99.114.233.134"]; len(caught) != 289 || owner {
		t.Errorf("caught %d addresses, want 289; the owner too: %v", len(caught), owner)
	}
}

func FuzzParse(f *testing.F) {
	for _, line := range []string{
		forged, failure, "Wed 2025-01-29 00:00:13 +03 h sshd[1]: " + failure, "<38>1 1738108813.5 h sshd 1 - - " + failure,
		"Jan 29 00:00:13 sshd: message repeated 2 times: [ Disconnecting invalid user x ::1 port 5: y]",
		`{"ts":1,"logger":"http.log.access","request":{"remote_ip":"::1","method":"GET","uri":"/","headers":{"A":["b"]}},"status":404}`,
	} {
		f.Add(line)
	}
	pattern := testutil.Must(NewParser("", `from (?P<ip>\S+)`))
	f.Fuzz(func(t *testing.T, line string) {
		for _, p := range []*Parser{{}, {format: "sshd"}, {format: "traefik"}, pattern} {
			if e, result := p.Parse(line, now); result == Found && (len(e.Clients) == 0 || !e.Clients[0].IsValid()) {
				t.Errorf("found %v", e)
			}
		}
	})
}

func BenchmarkParse(b *testing.B) {
	for _, name := range []string{"openssh.log", "apache_access.log", "caddy.log", "traefik_json.log"} {
		b.Run(name, func(b *testing.B) {
			lines, p := publicLog(b, name), testutil.Must(NewParser("", ""))
			b.ReportAllocs()
			for i := 0; b.Loop(); i++ {
				p.Parse(lines[i%len(lines)], now)
			}
		})
	}
}

func TestATimeGroupMustHoldATime(t *testing.T) {
	p := testutil.Must(NewParser("", `^(?P<time>\S+ \S+) failed from (?P<ip>\S+)$`))
	if _, got := p.Parse("01.02.2026 13:24:50 failed from 192.0.2.1", time.Now()); got != Unknown {
		t.Errorf("result %d, want Unknown", got)
	}
}

func TestLogsThatWereSavedAgain(t *testing.T) {
	const web = `192.0.2.1 - - [29/Jan/2025:00:00:13 +0000] "GET /a HTTP/1.1" 404 5`
	for line, want := range map[string]Result{
		"Jan 26 00:00:05 h sshd[1]: Failed password for root from 192.0.2.1 port 1 ssh2 \t": Found,
		web + " ": Found, web + "\r" + web: Unknown,
	} {
		if _, got := new(Parser).Parse(line, time.Now()); got != want {
			t.Errorf("%q: result %d, want %d", line, got, want)
		}
	}
}
