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
	"github.com/ipf-cluster/ipf/internal/util/parse"
)

// describe writes each run as ACTION "REASON" EXPIRY PREFIX..., then each broken entry as !LINE.
// An expiry within a month is written as the time left, to the nearest minute.
func describe(list *List) string {
	var parts []string
	for _, run := range list.Runs {
		fields := []string{string(run.Action), string(run.Source), run.Author}
		if run.Reason != "" {
			fields = append(fields, fmt.Sprintf("%q", run.Reason))
		}
		if left := time.Until(run.Expires); left > 0 && left < 30*24*time.Hour {
			fields = append(fields, parse.FormatDuration(left.Round(time.Minute)))
		} else if !run.Expires.IsZero() {
			fields = append(fields, run.Expires.Format("2006-01-02T15:04"))
		} else if run.Forever {
			fields = append(fields, "never")
		}
		for _, p := range run.Prefixes {
			fields = append(fields, strings.TrimSuffix(p.String(), fmt.Sprint("/", p.Addr().BitLen())))
		}
		for _, asn := range run.ASNs {
			fields = append(fields, fmt.Sprint("AS", asn))
		}
		for _, name := range run.Lists {
			fields = append(fields, "@"+name)
		}
		parts = append(parts, strings.Join(slices.DeleteFunc(fields, func(s string) bool { return s == "" }), " "))
	}
	for _, f := range list.BrokenEntries {
		parts = append(parts, fmt.Sprint("!", f.Line))
	}
	if list.LeftOut > 0 {
		parts = append(parts, fmt.Sprint(list.LeftOut, " left out"))
	}
	if list.Unselected > 0 {
		parts = append(parts, fmt.Sprint(list.Unselected, " unselected"))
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
	{"no header", "7,1.1.1.1,http://9.9.9.9/,deny\n8,2.2.2.2,x,allow\n", "csv: deny 1.1.1.1 | allow 2.2.2.2"},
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
	{"ipset", "create a hash:net\ncreate b hash:ip netmask 24\nadd a 1.0.0.0/8 comment \"no nomatch\"\nadd a 1.1.0.0/16 nomatch\nadd b 2.2.2.0 timeout 0\nadd whitelist4 3.3.3.3\nadd c 4.4.4.4,tcp:80\ntest a 5.5.5.5", `ipset: "no nomatch" 1.0.0.0/8 | allow 1.1.0.0/16 3.3.3.3 | never 2.2.2.0/24 | !7 | !8`},
	{"nft", "table inet f {\n set a {\n type ipv4_addr; flags interval\n elements = { 1.0.0.0/8,\n 2.2.2.2 }\n }\n}\nadd element inet f allowed { 1::/16 }\n", "nft: 1.0.0.0/8 2.2.2.2 | allow 1::/16"},

	// Free text sets no action.
	{"user names after", "1.1.1.1 trusted\n2.2.2.2 root\n3.3.3.3 allow", "plain: 2.2.2.2 | !1 | !3"},
	{"user names before", "trusted 1.1.1.1\nroot 2.2.2.2", "plain: !1 | !2"},
	{"user names with no header", "1.1.1.1,trusted,x\n2.2.2.2,,pass\n3.3.3.3,root,y", "csv: 3.3.3.3 | !1 | !2"},
	{"password that is a flag's value", "ip,user,pass\n1.1.1.1,trusted,1\n2.2.2.2,trusted,yes", "csv: 1.1.1.1 2.2.2.2"},
	{"user names in json", `{"src_ip":"1.1.1.1","username":"trusted","password":"9.9.9.9"}`, "json: 1.1.1.1"},
	{"user names under addresses", `{"1.1.1.1":"trusted","2.2.2.2":"root"}`, "json: 2.2.2.2 | !1"},
	{"user names in rows", `[["1.1.1.1","trusted"],["2.2.2.2","root"]]`, "json: 2.2.2.2 | !1"},
	{"user name with a comma", "1.1.1.1,root\n2.2.2.2,x,trusted", "csv: 1.1.1.1 | !2"},
	{"cell beyond the header", "ip,user\n2.2.2.2,x,trusted", "csv: !2"},
	{"actions below a title", "Report,,\n1.1.1.1,allow,a\n2.2.2.2,deny,b", "csv: allow 1.1.1.1 | deny 2.2.2.2"},
	{"p2p labels", "trusted:1.0.0.0-1.0.0.1\nx:2.0.0.0-2.0.0.1", "p2p: 2.0.0.0/31 | !1"},
	{"count after a range", "1.0.0.0-1.0.0.1,200,hits", "emule: !1"},
	{"status column", "ip,status\n1.1.1.1,new\n2.2.2.2,whitelisted\n3.3.3.3,expired\n4.4.4.4,pass", "csv: 1.1.1.1 | allow 2.2.2.2 | !5 | 1 left out"},
	{"counts beside a list", `{"allowed":1,"removed":1,"ips":["1.1.1.1"]}`, "json: 1.1.1.1"},

	// What may change an entry's meaning is understood or reported.
	{"unknown heading", "[whitelist]\n1.1.1.1\n[scanners]\n2.2.2.2\n[blocklist]\n3.3.3.3", "plain: allow 1.1.1.1 | deny 3.3.3.3 | !3 | !4"},
	{"heading in prose", "1.1.1.1\nDo not block these:\n2.2.2.2", "plain: 1.1.1.1 | !2 | !3"},
	{"heading in a table", "1.1.1.1,a\n[whitelist]\n2.2.2.2,b", "csv: 1.1.1.1 | allow 2.2.2.2"},
	{"limits after an entry", "1.1.1.1 24h\n2.2.2.2 timeout 300\n3.0.0.0/8 except 3.3.3.3\n4.4.4.4 unbanned\n5.5.5.5 x", "plain: 5.5.5.5 | !1 | !2 | !3 | !4"},
	{"pairs", "1.0.0.4 1.0.0.7\n2.0.0.4 2.0.0.5", "plain: 1.0.0.4/30 2.0.0.4/31"},
	{"a pair among hosts", "1.0.0.4 1.0.0.7\n2.0.0.4", "plain: 2.0.0.4 | !1"},
	{"length of a packet", "ip,length\n1.1.1.7,20\n2.2.2.0,24", "csv: 2.2.2.0/24 | !2"},
	{"duration", "ip,duration\n1.1.1.1,24h\n2.2.2.2,12.5", "csv: 2.2.2.2 | !2"},
	{"not in force", `[{"ip":"1.1.1.1","enabled":false},{"ip":"2.2.2.2","deleted_at":null},{"ip":"3.3.3.3","deleted_at":"2020-01-01"},{"removed":["4.4.4.4"]}]`, "json: 2.2.2.2 | 3 left out"},
	{"sender and receiver", `[{"from":"1.1.1.1","to":"9.9.9.9"},{"from":"2.0.0.0","to":"2.0.0.255"}]`, "json: 2.0.0.0/24 | !1"},
	{"loose quotes", "ip,reason\n\"1.1.1.1\" , \"a, b\" \n2.2.2.2,a 5\" disk\n3.3.3.3,\"c\" d", `csv: "a, b" 1.1.1.1 | "a 5\" disk" 2.2.2.2 | "c d" 3.3.3.3`},
	{"trailing commas", "{\"ips\":[\"1.1.1.1\",\n\"x\",],},\n{\"ip\":\"2.2.2.2\"}", "jsonl: 1.1.1.1 2.2.2.2 | !2"},
	{"defanged table", "ioc,type\n1.1.1[.]1,ip\n2(.)2(.)2(.)0/24,ip", "csv: 1.1.1.1 2.2.2.0/24"},

	{"asns", "; list\nAS64501 ; RU | A, B\nas64500\nAS64501\n1.1.1.1\nAS0\nAS4294967296\nAS1 2.2.2.0/24", "plain: 1.1.1.1 AS64500 AS64501 | !6 | !7 | !8"},
	{"asn in a title", "Prefixes of AS64500\nip,reason\n1.1.1.1,a", `csv: "a" 1.1.1.1`},
	{"rows under a key", `{"ips":[["1.1.1.1","allow"],["2.2.2.2","allow"]]}`, "json: allow 1.1.1.1 2.2.2.2"},
	{"asn column", "ASN,Name\n64500,a\nAS64501,Network", "csv: AS64500 AS64501"},
	{"asn beside an address", "asn,ip\n64500,1.1.1.1\n64501,", "csv: 1.1.1.1 | !3"},
	{"asn-drop", `{"asn":64500,"rir":"arin","domain":"a.example","cc":"US","asname":"A"}` + "\n" + `{"type":"metadata","records":1}`, "jsonl: AS64500"},
	{"asn-drop cut", `{"asn":64500,"rir":"arin","asname":"A"}`, "json: AS64500 | cut"},
	{"asn in json", "[{\"asn\":1},\n{\"ip\":\"1.1.1.1\",\"asn\":2},{\"asn\":3},{\"asns\":[4],\"prefixes\":[\"2.0.0.0/8\"]}]", "json: 1.1.1.1 2.0.0.0/8 | !1"},
	{"asn of no address", `[{"ip":null,"asn":1},{"asn":2,"prefixes":[]}]`, "json: "},
	{"own names", exportHeader + "\n1,global,@tor,deny,,,,,,\n2,global,AS64500,deny,,,,,,\n3,global,@bad,deny,,,,,,\n4,global,@tor,deny,,,,,,\n5,global,@,deny,,,,,,", "ipf-csv: deny never AS64500 @bad @tor | !6"},
	{"own names in json", `{"format":"ipf-rules","version":1,"rules":[{"prefix":"@tor","action":"allow"},{"prefix":"AS1","action":"allow"}]}`, "ipf-json: allow never AS1 @tor"},
	{"list name elsewhere", "prefix,action\n@tor,allow\n1.1.1.1,deny", "csv: deny 1.1.1.1 | !2"},

	{"geo among maps", "map $http_user_agent $bad {\n\"~*a;b#}\" 3;\n\"9.9.9.9\" 1;\n}\ngeo $client\n{\ndefault 0;\nproxy 9.9.9.9;\ninclude own.conf;\n1.1.1.1 1;\n2.2.2.2 1;\n3.3.3.3 1;\n1.0.0.0/8 0;\n2.2.2.2 0;\ndelete 3.3.3.3;\n}\ngeo $limited {\ndefault 1;\n1.1.1.1 0;\n}", "nginx-geo: 1.1.1.1 | 5 left out"},
	{"geo ranges", "geo $a { ranges; 1.0.0.0-1.0.0.3 1; 1.0.0.1-1.0.0.2 0; }", "nginx-geo: 1.0.0.0 1.0.0.3 | 1 left out"},
	{"geo with another value", "1.0.0.0/31 1;\n1.0.0.1 2;", "nginx-geo: 1.0.0.0 | !2"},
	{"geo with words", "1.0.0.0/31 yes;\n1.0.0.1 no;", "nginx-geo: 1.0.0.0 | 1 left out"},
	{"geo cut", "geo $a {\n1.1.1.1 1;", "nginx-geo: 1.1.1.1 | cut"},
	{"geo beside deny", "geo $a { 1.1.1.1 1; }\ndeny 2.2.2.2;", "nginx: deny 2.2.2.2 | 1 left out"},
	{"map of clients", "map $remote_addr $a { default 0; 1.1.1.1 1; }", "nginx-geo: 1.1.1.1"},
	{"ipset timeouts", "create a hash:ip timeout 600\nipset add a 1.1.1.1 || true\nadd a 2.2.2.2 timeout 60 packets 1 bytes 2 comment \"a # b\"", `ipset: 10m 1.1.1.1 | "a # b" 1m 2.2.2.2`},
	{"nft options", "table ip f {\nset a {\ntimeout 1h\nelements = { 1.1.1.1 counter packets 1 bytes 2, 2.2.2.2 timeout 2d expires 1d2h4s500ms comment \"a, }\",\n3.3.3.3 . 22, 4.4.4.4 : accept }\n}\n}", `nft: 1h 1.1.1.1 | "a, }" 1d2h 2.2.2.2 | !5 | !5`},
	{"hosts.deny options", "ALL: 1.0.0.0/8 EXCEPT 1.1.1.1\nsshd: 2.2.2.2 : ALLOW\nALL: a.example, \\\n 3.3.3.3 : spawn echo 9.9.9.9\nALL: PARANOID", "hosts-deny: allow 2.2.2.2 | 3.3.3.3 | !1 | !4"},
	{"router export", "/ip address\nadd address=9.9.9.1/24\n/ip firewall address-list\nadd comment=\"a address=9.9.9.9\" list=bad timeout=1d00:10:00 address=\\\n    1.1.1.1\nadd address=3.3.3.3 disabled=yes list=bad\nadd address=4.4.4.4 list=trusted\n/ipv6/firewall/address-list add list=bad address=1::/16 timeout=none-static", `mikrotik: "a address=9.9.9.9" 1d10m 1.1.1.1 | allow 4.4.4.4 | 1::/16 | 1 left out`},
	{"fail2ban banned", "[{'sshd': ['1.1.1.1', '::2']}, {'web': []}]", "fail2ban: 1.1.1.1 ::2"},
	{"fail2ban far apart", "1.1.1.1 9.9.9.254", "fail2ban: 1.1.1.1 9.9.9.254"},
	{"fail2ban for good", "1.1.1.1 \t2020-01-01 10:00:00 + -1 = 9999-12-31 23:59:59", "fail2ban: never 1.1.1.1"},
	{"fail2ban cut", "Status for the jail: a\n   |- Currently banned:\t2\n   `- Banned IP list:\t1.1.1.1", "fail2ban: 1.1.1.1 | cut"},
	{"crowdsec kinds", `[{"duration":"1h","scope":"Country","type":"ban","value":"NL"},{"duration":"1h","scope":"AS","type":"ban","value":"64500"},{"duration":"-1s","value":"1.1.1.1"},{"duration":"1h","simulated":true,"value":"2.2.2.2"},{"duration":"soon","value":"3.3.3.3"}]`, "crowdsec: deny 1h AS64500 | !1 | 3 left out"},
	{"crowdsec country first", "duration,scope,value\n1h,country,NL\n4h,ip,1.1.1.1", "crowdsec: deny 4h 1.1.1.1 | 1 left out"},
	{"host name first", "host,expires\na.example,never\n1.1.1.1,2040-01-01", "csv: 2040-01-01T00:00 1.1.1.1 | !2"},
	{"crowdsec alert alone", `[{"scenario":"a","decisions":null,"source":{"ip":"1.1.1.1"}}]`, "crowdsec: "},
	{"crowdsec raw IPv6", "id,source,ip,reason,action,expiration,simulated\n1,cscli,Ip:1::1,,ban,1h,false\n2,cscli,Ip:2.2.2.2,,captcha,1h,false", "crowdsec: deny 1h 1::1 | 1 left out"},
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
		{"ip,aktion\n1.1.1.1,allow\n2.2.2.2,deny\n", `"aktion" holds only`},
		{"1.0.0.4,1.0.0.7\n", "ambiguous"},
		{"add a 1.1.1.1\ndel a 1.1.1.1\n", "line 2 deletes"},
		{"add element inet f a { 1.1.1.1 }\ndelete element inet f a { 1.1.1.1 }\n", "line 2 deletes"},
		{"1.0.0.0/8 1;\n1.0.0.256 0;\n", "line 2 may be an exception"},
		{strings.Repeat("1.0.0.0/8\n", sampleSize/10+1) + "1.0.0.1 0;\n", "nginx geo"},
		{"geo $a { 1.1.1.1 1; }\ngeo $b { 2.2.2.2 1; }\n", "--select geo=NAME"},
		{"geo $blocked { default 1; 1.1.1.1 0; }\n", "--action allow"},
		{"geo $allowed { default 0; 1.1.1.1 1; }\n", "--action allow"},
		{"geo $whitelist { default 1; 1.1.1.1 0; }\n", "blocked or exempt"},
		{"add list=bad address=1.1.1.1\nadd list=lan address=2.2.2.2\n", "--select list=NAME"},
		{"These IP addresses/networks are ignored:\n`- 1.1.1.1\n", "--action trust"},
		{"['1.1.1.1', '2.2.2.2", "cut off"},
		{"+----+\n| ID | Source | Scope:Value | Reason |\n", "-o json"},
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
		seen, others := map[string]bool{}, 0
		for _, run := range list.Runs {
			if !slices.Contains(policy.Actions, run.Action) || policy.CheckReason(run.Reason) != nil || !slices.IsSortedFunc(run.Prefixes, netip.Prefix.Compare) {
				t.Fatalf("bad run %+v", run)
			}
			others += len(run.ASNs) + len(run.Lists)
			for _, p := range run.Prefixes {
				key := fmt.Sprint(p, run.Action, run.Source)
				if again, _, err := policy.ParseRulePrefix(p.String()); err != nil || again != p || seen[key] {
					t.Fatalf("%s is repeated or not canonical: %v", p, err)
				}
				seen[key] = true
			}
		}
		if len(seen)+others+list.Repeated < list.Entries || len(list.BrokenEntries) != min(list.Broken, MaxBrokenEntries) {
			t.Fatalf("the counts disagree: %+v", list)
		}
	})
}
