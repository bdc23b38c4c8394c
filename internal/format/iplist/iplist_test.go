package iplist

import (
	"bytes"
	"compress/gzip"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"testing/iotest"
	"time"

	"golang.org/x/text/encoding/unicode"

	"github.com/ipf-cluster/ipf/internal/policy"
)

// describe writes each run as ACTION "REASON" EXPIRY PREFIX..., then each broken entry as !LINE.
func describe(list *List) string {
	var parts []string
	for _, run := range list.Runs {
		fields := []string{string(run.Action), string(run.Source), run.Author}
		if run.Reason != "" {
			fields = append(fields, fmt.Sprintf("%q", run.Reason))
		}
		if !run.Expires.IsZero() {
			fields = append(fields, run.Expires.Format("2006-01-02T15:04"))
		} else if run.Forever {
			fields = append(fields, "never")
		}
		for _, p := range run.Prefixes {
			fields = append(fields, strings.TrimSuffix(p.String(), fmt.Sprint("/", p.Addr().BitLen())))
		}
		parts = append(parts, strings.Join(slices.DeleteFunc(fields, func(s string) bool { return s == "" }), " "))
	}
	for _, f := range list.BrokenEntries {
		parts = append(parts, fmt.Sprint("!", f.Line))
	}
	if !list.Complete {
		parts = append(parts, "cut")
	}
	return list.Format + ": " + strings.Join(parts, " | ")
}

var samples = []struct{ name, text, want string }{
	{"comments", "# was 9.9.9.9\n1.2.3.4 # 8.8.8.8\n\n  1.2.4.0/24 ; SBL1 7.7.7.7\n// x\n2001:DB8::/32\n", "plain: 1.2.3.4 1.2.4.0/24 2001:db8::/32"},
	{"typed forms", "10.0.0.0/255.0.0.0\n11.1.*.*\n012.001.002.003\n13.0.0.0 255.255.0.0\n14.0.0.0 / 8\n15.1.*\n::ffff:16.0.0.1", "plain: 10.0.0.0/8 11.1.0.0/16 12.1.2.3 13.0.0.0/16 14.0.0.0/8 15.1.0.0/16 16.0.0.1"},
	{"ranges", "1.0.0.0-1.0.0.2\n2.0.0.0 – 2.0.0.3\n3.0.0.0 to 3.0.0.1\n4.0.0.0 4.0.1.255\n5.0.0.1 - a scanner\n1::-1::3", "plain: 1.0.0.0/31 1.0.0.2 2.0.0.0/30 3.0.0.0/31 4.0.0.0/23 5.0.0.1 1::/126"},
	{"ports", "[2001:db8::1]:443\n1.2.3.4:8080\n1.2.3.5:99999", "plain: 1.2.3.4 2001:db8::1 | !3"},
	{"broken", "1.2.3\n010.1.2.3\n1.2.3.256\n1.2.3.4/33\n1.*.3.4\n1.0.0.0/255.0.255.0\n2.0.0.9-2.0.0.1\n1.0.0.1 - 9\nexample.com\n1.1.1.1", "plain: 1.1.1.1 | !1 | !2 | !3 | !4 | !5 | !6 | !7 | !8 | !9"},
	{"whole family", "::ffff:0:0/96\n1.2.3.4/0\n*.*.*.*\n0.0.0.0-255.255.255.255\n1.2.3.4/0.0.0.0\n::1-1::\n0.0.0.0/0", "plain: 0.0.0.0/0 | !1 | !2 | !3 | !4 | !5 | !6"},
	{"not entries", "1.1.1.1\nhttp://2.2.2.2/x\nChrome/120.0.0.0\n0.0.0.0 ads.example\n3.3.3.3 9.9.9.9\n4.4.4.4 seen by 5.5.5.5", "plain: 1.1.1.1 4.4.4.4 | !2 | !3 | !4 | !5"},
	{"action words", "1.1.1.1\nALLOW 2.2.2.2\n3.3.3.3 allow\n4.4.4.4 whitelisted by Ann\n5.5.5.5 # allow\ndeny 6.6.6.6\n[Whitelist]\n7.7.7.7", "plain: 1.1.1.1 | allow 2.2.2.2 3.3.3.3 7.7.7.7 | deny 6.6.6.6 | !4 | !5"},
	{"heading", "Allowed IPs\n1.1.1.1\nBlocked IPs\n2.2.2.2\n", "plain: allow 1.1.1.1 | deny 2.2.2.2"},
	{"one column", "Bad hosts\n\nIP Address\n1.1.1.1\n2.2.2.2 ; note\n", "plain: 1.1.1.1 2.2.2.2"},
	{"aligned", "ip       action reason\n1.1.1.1  allow  our office\n", `plain: allow "our office" 1.1.1.1`},
	{"firehol cut", "# Entries   : 3 subnets, 9 unique IPs\n1.1.1.0/24\n2.0.0.0/2", "plain: 1.1.1.0/24 | !3 | cut"},
	{"firehol hosts", "# Entries   : 3 unique IPs\n1.1.1.1\n", "plain: 1.1.1.1 | cut"},
	{"p2p", "A, b; #1: c:1.0.0.0-1.0.0.3\n9.9.9.9:2.0.0.0-2.0.0.1\n3.3.3.3 # x:8.0.0.0-8.0.0.1\n", "p2p: 1.0.0.0/30 2.0.0.0/31 3.3.3.3"},
	{"emule", "001.000.000.000 - 001.000.000.255 , 000 , \"a\n2.0.0.0 - 2.0.0.1 , 200 , b\n3.0.0.0 - 3.0.0.1,127,c\n004.000.000.000 , 004.000.000.001 , 255 , d", "emule: deny 1.0.0.0/24 | allow 2.0.0.0/31 4.0.0.0/31 | !3"},
	{"emule from a spreadsheet", "Report;;\n\"1.0.0.0 - 1.0.0.1\";0;a\n2.0.0.0 - 2.0.0.1;200;b\n", "csv: deny 1.0.0.0/31 | allow 2.0.0.0/31"},
	{"title and no header", "sep=,\nReport,,\n1.0.0.0,1.0.0.255,a\n", "csv: 1.0.0.0/24"},
	{"json comments", "// was 9.9.9.9\n{\"allow\": [ # 8.8.8.8\n\"1.1.1.1\"]}", "json: allow 1.1.1.1"},
	{"garbled directive", "Require ip 1.1.1.1\n\x1b[1mRequire not ip 2.2.2.2\x1b[0m\n", "apache: allow 1.1.1.1 | !2"},
	{"tor", "ExitNode AB12\nPublished 2024-03-11 13:07:19\nExitAddress 1.1.1.1 2024-03-12 08:10:51\nExitAddress\n", "tor: 1.1.1.1 | !4"},

	{"csv", "Office list\n\nReason;Action;IP;Expires\n\"a; \"\"b\"\"\nc\";Allow;1.1.1.1;31.12.2040\n;;;\n;;2.2.2.2;never\n9.9.9.9;block;3.3.3.3;\n", `csv: allow "a; \"b\"\nc" 2040-12-31T00:00 1.1.1.1 | never 2.2.2.2 | deny "9.9.9.9" 3.3.3.3`},
	{"csv faults", "ip,reason,action,expiry\n1.1.1.1,,,01/02/2040\n1.1.1.2,,maybe\n1.1.1.3,a,b,allow,2040-01-01\n,9.9.9.9\n1.1.1.4,allow\nip,reason,action,expiry\n", "csv: !2 | !3 | !4 | !5 | !6"},
	{"commented header", "# a list of IP addresses\n# seen,dst_ip,comment\n2024-01-01,1.1.1.1,x\n# END\n", `csv: "x" 1.1.1.1`},
	{"no header", "7,1.1.1.1,http://9.9.9.9/\n8,2.2.2.2,allow\n", "csv: 1.1.1.1 | allow 2.2.2.2"},
	{"start and end", "Start\tEnd\tNetmask\n1.0.0.5\t1.0.1.4\t24\n2.0.0.0\n", "tsv: 1.0.0.5 1.0.0.6/31 1.0.0.8/29 1.0.0.16/28 1.0.0.32/27 1.0.0.64/26 1.0.0.128/25 1.0.1.0/30 1.0.1.4 | !3"},
	{"unnamed range", "1.0.0.0,1.1.255.255,A\n2.0.0.4,2.0.0.7,B\n", "csv: 1.0.0.0/15 2.0.0.4/30"},
	{"spaced semicolons", "1.0.0.0; 1.0.0.255\n", "csv: 1.0.0.0/24"},
	{"length column", "network,netmask,gateway\n1.0.0.0,255.255.0.0,1.0.0.1\n2.0.0.0,24,2.0.0.1\n", "csv: 1.0.0.0/16 2.0.0.0/24"},
	{"flag column", "ip,version,is_allowed\n1.1.1.1,1.2.3.4,yes\n2.2.2.2,1.2.3.4,no\n", "csv: allow 1.1.1.1 | 2.2.2.2"},
	{"repeats", "ip,expires\n1.1.1.1,2040-01-01\n1.1.1.1,2041-01-01\n", "csv: 2041-01-01T00:00 1.1.1.1"},
	{"own csv", exportHeader + "\n1,global,1.1.1.1/32,trust,auto,\"'=a\n b \",ann,2030-01-01T00:00:00Z,,\n2,global,2.2.2.2/32,deny", `ipf-csv: trust auto ann "=a\n b " never 1.1.1.1 | !4`},
	{"other csv", "prefix,source,author\n1.1.1.1,auto,ann\n", "csv: 1.1.1.1"},

	{"json", `{"version":"1.2.3.4","by":"9.9.9.9","dns":["8.8.8.8"],"a":{"b":[{"ipv6Prefix":"1::/16"},{"ip_prefix":"1.0.0.0/8","gateway":"9.0.0.1"}]},"hooks":["2.2.2.2"]}`, "json: 1.0.0.0/8 2.2.2.2 1::/16"},
	{"json actions", `[{"ips":["1.1.1.1"],"action":"allow"},{"whitelist":{"v4":["2.2.2.2"]}},{"ip":"3.3.3.3","isWhitelisted":true},{"ip":"4.4.4.4","reason":"9.9.9.9","expires":2208988800}]`, `json: allow 1.1.1.1 2.2.2.2 3.3.3.3 | "9.9.9.9" 2040-01-01T00:00 4.4.4.4`},
	{"json keys", `{"1.1.1.1":{"action":"allow","via":"9.9.9.9"},"2.2.2.2":3,"3.3.3.3":"allow"}`, "json: allow 1.1.1.1 3.3.3.3 | 2.2.2.2"},
	{"json rows", `[["1.0.0.0","1.0.0.255"],["2.2.2.2","allow"],["3.3.3.3","9.9.9.9"]]`, "json: 1.0.0.0/24 | allow 2.2.2.2 | !1"},
	{"json lines", "{\"start\":\"1.0.0.0\",\"end\":\"1.0.0.1\"}\n{\"src_ip\":\"2.2.2.2\",\"dst_ip\":\"3.3.3.3\"}\n{\"ip\":\"1.2.3\"}\n{\"ip\":\"4.4.4.4\",\"blocked\":false}\n{\"network\":\"5.0.0.0\",\"prefix\":8}", "jsonl: 1.0.0.0/31 5.0.0.0/8 | !2 | !3 | !4"},
	{"spamhaus cut", `{"cidr":"1.0.0.0/8","sblid":"SBL1"}`, "json: 1.0.0.0/8 | cut"},
	{"own json", `{"format":"ipf-rules","version":1,"rules":[{"id":1,"scope":"global","prefix":"1.1.1.1/32","action":"deny","source":"feed:x","reason":" allow\r\n","author":"ann","created_at":"2030-01-01T00:00:00Z","expires_at":null,"country":""}]}`, `ipf-json: deny feed:x ann " allow\r\n" never 1.1.1.1`},

	{"nginx", "server {\n listen 9.9.9.9:80;\n allow 1.1.1.1; DENY 2.0.0.0/8; # 8.8.8.8\n denny 3.3.3.3;\n deny all;\n}", "nginx: allow 1.1.1.1 | deny 2.0.0.0/8 | !4"},
	{"apache", "<RequireAll>\nRequire all granted\nBrowserMatch Chrome/9.9.9.9 bad\nRequire not ip 1.1.1.1 \\\n 2.2\nRequire ip 3.3.3.3\n<RequireNone>\nRequire ip 4.4.4.4\n</RequireNone>\nDeny from 5.5.5. evil.example\nAllow from all\n", "apache: deny 1.1.1.1 2.2.0.0/16 4.4.4.4 5.5.5.0/24 | allow 3.3.3.3 | !10"},
	{"ipset", "create a hash:net\ncreate b hash:ip netmask 24\nadd a 1.0.0.0/8 comment \"no nomatch\"\nadd a 1.1.0.0/16 nomatch\nadd b 2.2.2.0 timeout 0\nadd whitelist4 3.3.3.3\nadd c 4.4.4.4,tcp:80\ndel a 5.5.5.5", `ipset: "no nomatch" 1.0.0.0/8 | allow 1.1.0.0/16 3.3.3.3 | never 2.2.2.0/24 | !7 | !8`},
	{"nft", "table inet f {\n set a {\n type ipv4_addr; flags interval\n elements = { 1.0.0.0/8,\n 2.2.2.2 }\n }\n}\nadd element inet f allowed { 1::/16 }\n", "nft: 1.0.0.0/8 2.2.2.2 | allow 1::/16"},
}

func packed(text string) string {
	var b bytes.Buffer
	z := gzip.NewWriter(&b)
	_, _ = io.WriteString(z, text) // a buffer takes everything
	_ = z.Close()
	return b.String()
}

func TestFormatsHoweverSaved(t *testing.T) {
	for _, s := range samples {
		t.Run(s.name, func(t *testing.T) {
			crlf := strings.ReplaceAll(s.text, "\n", "\r\n")
			wide, err := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(crlf)
			if err != nil {
				t.Fatal(err)
			}
			for how, text := range map[string]string{"as it is": s.text, "CRLF": crlf, "BOM": "\ufeff" + s.text, "UTF-16": wide, "gzip": packed(wide)} {
				list, err := Read(iotest.OneByteReader(strings.NewReader(text)), Options{})
				if err != nil {
					t.Fatalf("%s: %v", how, err)
				}
				if got := describe(list); got != s.want {
					t.Fatalf("%s:\n got %s\nwant %s\n%v", how, got, s.want, list.BrokenEntries)
				}
			}
		})
	}
}

func TestRefusedFiles(t *testing.T) {
	for _, tc := range []struct{ text, want string }{
		{"\n<!DOCTYPE html>\n1.1.1.1", "HTML"},
		{"```json\n[]\n```", "Markdown"},
		{"PK\x03\x04", "zip"},
		{"\x7fELF\x02\x01\x01\x00 and more", "NUL"},
		{"\xff\xfe1\x00.", "ends within a character"},
		{packed("1.1.1.1\n")[:20], "cut off"},
		{packed(strings.Repeat("\n", 1<<20+1)), "limit of 1 MiB"},
		{"1.1.1.1\n" + strings.Repeat("x", MaxLineLen+1), "line 2 is longer"},
		{`["` + strings.Repeat("x", MaxLineLen), "longer than the limit"},
		{strings.Repeat("[", MaxDepth+1), "deeper"},
		{"[\n\"1.1.1.1\",", "line 2: the JSON is cut off"},
		{`["1.1.1.1" "2.2.2.2"]`, "invalid JSON"},
		{`{"format":"ipf-rules","version":2}`, "version"},
		{"src_ip,dst_ip\n1.0.0.0,1.0.0.255\n", `"src_ip" and "dst_ip"`},
		{"1.2.3.4,5.6.7.8\n", "ambiguous"},
		{"1.1.1.1,1.1.1.2,1.1.1.3\n", "ambiguous"},
		{"ip,reason\n1.1.1.1,\"a\n2.2.2.2,\"b\"\n", "line 2: a quote is not closed"},
		{exportHeader + "\n1,global,1.1.1.1,deny,,,,,,\n2,app a,1.1.1.1,allow,,,,,,\n", "split it"},
		{"table inet f {\nset a { elements = { 1.1.1.1 } }\nchain c {\nip saddr @a accept\n}}", "lets the set"},
	} {
		if _, err := Read(strings.NewReader(tc.text), Options{MaxBytes: 1 << 20}); err == nil || !strings.Contains(err.Error(), tc.want) {
			t.Errorf("%.60q: got %v, want %q", tc.text, err, tc.want)
		}
	}
}

func TestReadErrorIsNotAnEnd(t *testing.T) {
	broken := errors.New("connection reset")
	for _, line := range []string{"1.1.1.1\n", "1.1.1.1,x\n", `["1.1.1.1"]`} {
		for _, n := range []int{0, 1, 80_000} {
			r := io.MultiReader(strings.NewReader(strings.Repeat(line, n)), iotest.ErrReader(broken))
			if _, err := Read(r, Options{}); !errors.Is(err, broken) {
				t.Errorf("after %d of %q: got %v", n, line, err)
			}
		}
	}
}

func TestOwnCSVKeepsEveryByte(t *testing.T) {
	const reason = "\ra\r\n\ufeff# b\x00\"\n"
	text := exportHeader + "\n1,global,1.1.1.1/32,deny,manual,\"'" + strings.ReplaceAll(reason, `"`, `""`) + "\",ann,2030-01-01T00:00:00.5Z,,\n"
	list, err := Read(strings.NewReader(text), Options{})
	if err != nil || len(list.Runs) != 1 {
		t.Fatal(list, err)
	}
	if run := list.Runs[0]; run.Reason != reason || !run.Created.Equal(time.Date(2030, 1, 1, 0, 0, 0, 5e8, time.UTC)) {
		t.Errorf("got %q, created %s", run.Reason, run.Created)
	}
}

func TestDates(t *testing.T) {
	for text, want := range map[string]string{
		"2040/1/2": "2040-01-02 00:00", "13/01/2040 6:30 PM": "2040-01-13 18:30", "1/13/2040": "2040-01-13 00:00",
		"2040-01-02 10:00:00 UTC": "2040-01-02 10:00", "2040-01-02T10:00+01:00": "2040-01-02 09:00",
		"2 Jan 2040": "2040-01-02 00:00", "January 2, 2040": "2040-01-02 00:00", "2208988800000": "2040-01-01 00:00",
		"01.02.2040": "", "13/01/40": "", "2040-02-30": "", "51136": "", "2040-01-02 10:00 EST": "", "0001-01-01T00:00:00Z": "",
	} {
		got, err := parseDate(text)
		if (err != nil) != (want == "") || err == nil && got.Format("2006-01-02 15:04") != want {
			t.Errorf("%s: got %s, %v; want %q", text, got, err, want)
		}
	}
}

func TestPrivate(t *testing.T) {
	for text, want := range map[string]bool{
		"10.1.0.0/16": true, "8.0.0.0/6": true, "100.64.0.1/32": true, "::1/128": true, "8000::/1": true,
		"11.0.0.0/8": false, "172.32.0.0/16": false, "2001:db8::/32": false,
	} {
		if got := Private(netip.MustParsePrefix(text)); got != want {
			t.Errorf("%s: got %t", text, got)
		}
	}
}

// FuzzRead checks that whatever is read would be accepted as rules.
func FuzzRead(f *testing.F) {
	for _, s := range samples {
		f.Add(s.text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		list, err := Read(strings.NewReader(text), Options{MaxBytes: 1 << 20, Action: policy.Deny})
		if err != nil {
			return
		}
		seen := map[string]bool{}
		for _, run := range list.Runs {
			if !slices.Contains(policy.Actions, run.Action) || policy.CheckReason(run.Reason) != nil || !slices.IsSortedFunc(run.Prefixes, netip.Prefix.Compare) {
				t.Fatalf("bad run %+v", run)
			}
			for _, p := range run.Prefixes {
				key := fmt.Sprint(p, run.Action, run.Source)
				if again, _, err := policy.ParseRulePrefix(p.String()); err != nil || again != p || seen[key] {
					t.Fatalf("%s is repeated or not canonical: %v", p, err)
				}
				seen[key] = true
			}
		}
		if len(seen)+list.Repeated < list.Entries || len(list.BrokenEntries) != min(list.Broken, MaxBrokenEntries) {
			t.Fatalf("the counts disagree: %+v", list)
		}
	})
}
