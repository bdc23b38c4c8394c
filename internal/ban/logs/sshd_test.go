package logs

import (
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"
	"time"

	"github.com/ipf-cluster/ipf/internal/util/testutil"
)

const header = "Jan 29 00:00:13 h sshd[1]: "

func TestHeaders(t *testing.T) {
	journal := `{"__REALTIME_TIMESTAMP":"1738108813000000","_UID":"0","SYSLOG_IDENTIFIER":"sshd","MESSAGE":"` + failure + `"}`
	for _, line := range []string{
		journal,
		header + failure,
		"Jan 29 00:00:13.000042 sshd-session[1]: " + failure,
		"Jan 29 00:00:13 h auth.info sshd-auth[1]: " + failure,
		"2025-01-29T01:00:13.000042+01:00 h sshd[1]: " + failure,
		"2025-01-29T01:00:13+0100 sshd: " + failure,
		"Wed 2025-01-29 00:00:13 WET h sshd[1]: " + failure,
		"Wed 2025-01-29 03:00:13 +03 sshd[1]: " + failure,
		"1738108813.000042 h sshd[1]: " + failure,
		"<38>1 2025-01-29T00:00:13Z h sshd 1 - - " + failure,
		`<38>1 2025-01-29T00:00:13Z h sshd 1 - [a b="c"] ` + failure,
	} {
		e, result := testutil.Must(NewParser("", "")).Parse(line, now)
		if got := show(e, result) + " " + e.Time.UTC().Format(time.DateTime); got != "[192.0.2.1] 1 2025-01-29 00:00:13" {
			t.Errorf("%s gives %s", line, got)
		}
	}
	checkLines(t, "sshd", "", map[string]string{
		failure + "\r": "[192.0.2.1] 1",
		header + "Failed password for root from fe80::1%eth0 port 5 ssh2": "[fe80::1] 1",
		header + "message repeated 3 times: [ " + failure + "]":           "[192.0.2.1] 3",
		header + "message repeated 999 times: [ " + failure + "]":         "[192.0.2.1] 100",
		"Jan 29 00:00:13 sudo[1]: sshd[1]: " + failure:                    "ignored",
		"Jan 29 00:00:13 h sudo sshd[1]: " + failure:                      "unknown",
		"    " + header + failure:                                         "ignored",
		strings.Replace(journal, `"0"`, `"1000"`, 1):                      "ignored",
		forged: "unknown",
	})
}

// TestConnections has one connection in each case, with a "!" before each message that counts.
func TestConnections(t *testing.T) {
	const closed, pam = "Connection closed by authenticating user root @ [preauth]", "error: PAM: Authentication failure for root from "
	const answer = "Failed keyboard-interactive/pam for root from @ ssh2"
	const invalid, key = "Invalid user x from @", "Failed publickey for root from @ ssh2: ED25519 SHA256:abc"
	for _, messages := range [][]string{
		{"pam_unix(sshd:auth): authentication failure; rhost=192.0.2.1", "!" + failure, "!" + failure, closed, "!" + closed},
		{invalid, "Failed none for invalid user x from @ ssh2", "!Failed password for invalid user x from @ ssh2", "Connection reset by invalid user x @ [preauth]"},
		{invalid, "Received disconnect from @:11: Bye [preauth]", "!Disconnected from invalid user x @ [preauth]"},
		{invalid, "!Connection closed by @ [preauth]"},
		{"!" + pam + "192.0.2.1", "!" + pam + "192.0.2.1", closed},
		{"!" + pam + "192.0.2.1", "!" + pam + "192.0.2.1", answer, closed},
		{"Postponed keyboard-interactive for root from @ ssh2 [preauth]", "!" + pam + "192.0.2.1", answer, "!" + pam + "192.0.2.1", answer, closed},
		{pam + "client.example", "!" + answer, closed},
		{key, key, "Accepted publickey for root from @ ssh2: ED25519 SHA256:abc", "Connection closed by @", "Disconnected from user root @"},
		{key, "error: maximum authentication attempts exceeded for root from @ ssh2 [preauth]", "!Disconnecting authenticating user root @: Too many authentication failures [preauth]"},
		{key, "!fatal: Timeout before authentication for @"},
		{"!ssh_dispatch_run_fatal: Connection from authenticating user root @: Broken pipe [preauth]"},
		{"Connection from @ on 10.0.0.1 port 22", "Connection closed by @ [preauth]", "fatal: Timeout before authentication for @"},
	} {
		for _, prefix := range []string{header, ""} {
			p := testutil.Must(NewParser("sshd", ""))
			for i, message := range messages {
				message, counts := strings.CutPrefix(strings.Replace(message, "@", "192.0.2.1 port 5", 1), "!")
				if e, result := p.Parse(prefix+message, now); counts != (result == Found) || counts && show(e, result) != "[192.0.2.1] 1" {
					t.Errorf("%q: message %d of %q gives %s", prefix, i, messages, show(e, result))
				}
			}
		}
	}
}

func TestTheListenerReportsATimeout(t *testing.T) {
	p := testutil.Must(NewParser("", ""))
	p.Parse(header+"Invalid user x from 192.0.2.1 port 5", now)
	const timeout = " sshd[9]: Timeout before authentication for connection from 192.0.2.1 to 10.0.0.1, pid = 1"
	for _, c := range [][2]string{{"other", "ignored"}, {"h", "[192.0.2.1] 1"}, {"h", "ignored"}} {
		if got := show(p.Parse("Jan 29 00:02:13 "+c[0]+timeout, now)); got != c[1] {
			t.Errorf("on host %s: %s, want %s", c[0], got, c[1])
		}
	}
}

func TestTablesAreBounded(t *testing.T) {
	p := testutil.Must(NewParser("", ""))
	for i := range 3 * maxTracked {
		p.Parse(fmt.Sprintf("Jan 29 00:00:13 h sshd[%d]: Invalid user x from 192.0.2.1 port %d", i, i), now)
	}
	c, pids := p.sshd.connections, p.sshd.processes
	if n := max(len(c.newer)+len(c.older), len(pids.newer)+len(pids.older)); n > maxTracked {
		t.Errorf("a table has %d entries", n)
	}
}

func TestACutMessageCannotEndInAForgery(t *testing.T) {
	cut := "Connection closed by invalid user " + strings.Repeat(`\\001`, 70) + " 203.0.113.9 port 22 [preauth]"
	checkLines(t, "sshd", "", map[string]string{header + cut: "ambiguous"})
}

// TestHostileFields writes connections as OpenSSH does, with hostile text wherever a client can put it.
func TestHostileFields(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	pieces := []string{
		" ", ": ", ", ", `"`, "]", " from ", " ssh2", " [preauth]", " timed out", "invalid user ", "203.0.113.9", " 203.0.113.9 port",
		" 203.0.113.9 port 22", " from 203.0.113.9 port 22 ssh2", strings.Repeat("\x01", 30), strings.Repeat(" ", 30), "sshd[1]: ", forged,
	}
	hostile := func() (s string) {
		for range random.IntN(9) {
			s += pieces[random.IntN(len(pieces))]
		}
		return s
	}
	for range 20_000 {
		addr := []string{"192.0.2.1", "2001:db8::1", "2001::"}[random.IntN(3)]
		client := addr + " port 5"
		user, _, _ := strings.Cut(hostile(), ":")
		who := fmt.Sprintf("%.200s %s", "invalid user "+user, client)
		messages, want := []string{fmt.Sprintf("Invalid user %.100s from %s", user, client)}, 0
		for range random.IntN(3) {
			from := fmt.Sprintf("for invalid user %.100s from %s ssh2", user, client)
			switch random.IntN(3) {
			case 0:
				messages = append(messages, "Failed publickey "+from+": RSA-CERT ID "+hostile())
			case 1:
				messages, want = append(messages, "Failed password "+from), want+1
			case 2:
				pam := fmt.Sprintf("error: PAM: Authentication failure for illegal user %.100s from %s", user, addr)
				messages, want = append(messages, pam, "Failed keyboard-interactive/pam "+from), want+1
			}
		}
		messages = append(messages, "Received disconnect from "+client+":11: "+hostile(), []string{
			"Connection closed by " + who,
			"Connection from " + who + " timed out",
			fmt.Sprintf("Disconnecting %s: Change of username or service not allowed: (%.56s", who, user+","+hostile()),
		}[random.IntN(3)]+" [preauth]")

		p, got, hasPID := testutil.Must(NewParser("", "")), 0, random.IntN(2) == 0
		for _, message := range messages {
			escape := `\001`
			if strings.HasSuffix(message, "[preauth]") {
				escape = `\\001`
			}
			line := strings.TrimRight(fmt.Sprintf("%.500s", strings.ReplaceAll(message, "\x01", escape)), " ")
			if hasPID {
				line = header + line
			}
			e, result := p.Parse(line, now)
			if got += e.Failures; result == Found && e.Clients[0].String() != addr {
				t.Fatalf("%s blames %v", line, e.Clients)
			}
		}
		if want = max(want, 1); got > want || hasPID && got < want {
			t.Fatalf("%q has %d failures, want %d", messages, got, want)
		}

		quoted := func() string { return strings.ReplaceAll(hostile(), `"`, []string{`\"`, `\x22`}[random.IntN(2)]) }
		line := fmt.Sprintf(`%s - %s %s "GET /%s HTTP/1.1" 401 1 "%s" "%s"`, addr, quoted(), stamp, quoted(), quoted(), quoted())
		if e, _ := testutil.Must(NewParser("", "")).Parse(line, now); fmt.Sprint(e.Clients, e.Status) != "["+addr+"] 401" {
			t.Fatalf("%s gives %v", line, e)
		}
	}
}
