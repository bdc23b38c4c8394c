//go:build e2e

package e2e

import (
	"os"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
	"github.com/ipf-cluster/ipf/test/harness"
)

// A loggedMessage is a line of sshd. One process serves each connection.
type loggedMessage struct {
	after time.Duration // the start of the stretch
	pid   int
	text  string
}

// publicStretch returns two hours of the public sshd log.
func publicStretch(t *testing.T) (messages []loggedMessage) {
	log, err := os.ReadFile(harness.DataFile(t, "logs/openssh.log"))
	if err != nil {
		t.Fatal(err)
	}
	start := time.Date(0, time.January, 26, 23, 0, 0, 0, time.UTC)
	for _, m := range regexp.MustCompile(`(?m)^(.{15}) \S+ sshd\[(\d+)\]: (.*)`).FindAllStringSubmatch(string(log), -1) {
		at, err := time.Parse(time.Stamp, m[1])
		if err != nil {
			t.Fatal(err)
		}
		if after := at.Sub(start); after >= 0 && after < 2*time.Hour {
			pid, _ := strconv.Atoi(m[2])
			messages = append(messages, loggedMessage{after, pid, m[3]})
		}
	}
	return messages
}

// wouldBan returns the addresses that a dry run of a log bans, sorted.
func wouldBan(n *harness.Node, log, limit string) (banned []string) {
	var resp ipfv1.ReplayLogResponse
	n.Ctl("tail", log, "--dry-run", "--failure-limit", limit, "-o", "json").OK().Decode(&resp)
	for _, ban := range resp.GetBans() {
		banned = append(banned, strings.TrimSuffix(ban.GetPrefix(), "/32"))
	}
	slices.Sort(banned)
	return banned
}

func TestTenReadersBanAsOne(t *testing.T) {
	t.Parallel()
	const speed, limit = 300, "5/2s" // 5/10m at that speed
	messages := publicStretch(t)
	c, token := startCounting(t)
	for _, app := range []string{"one", "ten"} {
		c.Ctl("app", "create", app, "--host", app+".example").OK()
		c.Ctl("policy", "set", "--app", app, "--failure-limit", limit, "--ban-for", "1h").OK()
	}
	c.WaitSettled()

	// A message between nodes shifts times by as long as it takes, which this speed magnifies.
	// So no ban in the stretch may depend on the window's exact length.
	original, start := harness.NewLog(t), time.Now().Add(-3*time.Hour)
	for _, m := range messages {
		harness.Append(t, original, harness.SSHDLine(start.Add(m.after), m.pid, m.text))
	}
	want := wouldBan(c.Nodes[0], original, "5/10m")
	if len(want) != 19 || !slices.Equal(wouldBan(c.Nodes[0], original, "5/8m"), wouldBan(c.Nodes[0], original, "5/12m")) {
		t.Fatalf("the stretch has %d bans; want 19, with any window from 8 to 12 minutes", len(want))
	}

	whole, parts := harness.NewLog(t), make([]string, 10)
	harness.StartTail(t, token, t.TempDir(), c.Nodes[:1], whole, "--app", "one")
	for i := range parts {
		parts[i] = harness.NewLog(t)
		harness.StartTail(t, token, t.TempDir(), []*harness.Node{c.Nodes[i%3]}, parts[i], "--app", "ten")
	}
	dealt := map[int]string{}
	start = time.Now()
	for _, m := range messages {
		if dealt[m.pid] == "" {
			dealt[m.pid] = parts[len(dealt)%len(parts)]
		}
		at := start.Add(m.after / speed)
		time.Sleep(time.Until(at))
		line := harness.SSHDLine(at, m.pid, m.text)
		harness.Append(t, whole, line)
		harness.Append(t, dealt[m.pid], line)
	}
	waitBanned(t, c.Nodes[2], want, "--app", "one")
	waitBanned(t, c.Nodes[2], want, "--app", "ten")

	alone := map[string]bool{}
	for _, part := range parts {
		for _, addr := range wouldBan(c.Nodes[0], part, limit) {
			alone[addr] = true
		}
	}
	t.Logf("%d lines earn %d bans; ten hosts that each counted alone would make %d", len(messages), len(want), len(alone))
	if 2*len(alone) > len(want) {
		t.Error("the stretch does not show that counts are shared")
	}
}
