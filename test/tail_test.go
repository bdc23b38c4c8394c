package test

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/ipf-cluster/ipf/test/harness"
)

const (
	tailLimit  = 10
	tailReason = "/32: 10 failed logins within 10m"
)

// wrongPasswords is n lines of sshd.
func wrongPasswords(client string, n int, at time.Time) string {
	return strings.Repeat(harness.SSHDLine(at, 100, "Failed password for root from "+client+" port 40000 ssh2"), n)
}

// A tailedLog is a file that "ipfctl tail" reports to a site.
type tailedLog struct {
	site
	reader                *harness.Process
	token, path, stateDir string
}

func newTailedLog(s site, token string) *tailedLog {
	l := &tailedLog{site: s, token: token, path: harness.NewLog(s.t), stateDir: s.t.TempDir()}
	l.start()
	return l
}

func (l *tailedLog) start() {
	l.reader = harness.StartTail(l.t, l.token, l.stateDir, l.c.Nodes, l.path, "--app", l.host)
}

func (l *tailedLog) write(texts ...string) { harness.Append(l.t, l.path, texts...) }

func (l *tailedLog) fail(client string, n int) { l.write(wrongPasswords(client, n, time.Now())) }

// catchUp has a client banned, which shows that all earlier lines have been counted.
func (l *tailedLog) catchUp(client string) (ban string) {
	l.t.Helper()
	l.fail(client, tailLimit)
	l.waitBanned(client)
	return client + tailReason
}

func TestTail(t *testing.T) {
	t.Parallel()
	c := harness.StartCluster(t, 3)
	var sites strings.Builder
	for _, name := range []string{"backlog", "unban", "twice", "ssh", "web", "outage"} {
		fmt.Fprintf(&sites, "%s.example {\nfailure_limit %d/10m\nban_for 1d\n}\n", name, tailLimit)
	}
	c.Ctl("apply", "-f", saveFile(t, sites.String())).OK()
	token := createToken(c.Nodes[0], "logs", "reporter")
	c.WaitSettled()
	run := func(name string, test func(*tailedLog)) {
		t.Run(name, func(t *testing.T) { test(newTailedLog(site{t, c, name + ".example"}, token)) })
	}
	run("backlog", testBacklog)
	run("unban", testUnbanOutlastsABacklog)
	run("twice", testALineCountsOnce)
	run("ssh", testHostileUserNames)
	run("web", testHostileRequests)
	run("outage", testOutages) // last, since it kills a node
}

func testBacklog(l *tailedLog) {
	l.reader.Stop()
	start := time.Now().Add(-2 * time.Hour)
	l.write(wrongPasswords(badClient, tailLimit, start))
	for i := range 60 {
		l.write(wrongPasswords(goodClient, 1, start.Add(time.Duration(i)*2*time.Minute)))
	}
	l.start()
	l.wantBans(l.catchUp(lateClient), badClient+tailReason)
}

func testUnbanOutlastsABacklog(l *tailedLog) {
	l.catchUp(badClient)
	l.reader.Stop()
	l.fail(badClient, 2*tailLimit)
	l.c.Ctl("unban", badClient).OK()
	l.c.WaitSettled()
	l.start()
	late := l.catchUp(lateClient)
	l.wantBans(late)

	// What the client does after the unban counts again.
	l.wantBans(late, l.catchUp(badClient))
}

// testALineCountsOnce has a second reader follow the log by another name, and a third with its rotation.
func testALineCountsOnce(l *tailedLog) {
	link := filepath.Join(l.t.TempDir(), "link")
	noError(l.t, os.Symlink(l.path, link))
	second := harness.StartTail(l.t, l.token, l.t.TempDir(), l.c.Nodes, link, "--app", l.host)
	third := harness.StartTail(l.t, l.token, l.t.TempDir(), l.c.Nodes, l.path, l.path+".1", l.path+".2.gz", "--app", l.host)
	third.WaitLog("Following 1 log")
	l.fail(badClient, tailLimit-1)
	bans := []string{l.catchUp(host(1))}
	l.reader.Stop()
	bans = append(bans, l.catchUp(host(2))) // so one of the others has read those lines too
	second.Stop()
	l.wantBans(append(bans, l.catchUp(host(3)))...)
}

func testHostileUserNames(l *tailedLog) {
	var want []string
	for i, user := range []string{
		goodClient,
		"root from " + goodClient + " port 22 ssh2",
		"x " + goodClient + " port 22 [preauth]",
		"x#012" + strings.TrimSpace(wrongPasswords(goodClient, 1, time.Now())),
	} {
		for port := range tailLimit {
			client := fmt.Sprintf("%s port %d", host(i+1), 40000+port)
			l.write(
				harness.SSHDLine(time.Now(), 100+port, "Invalid user "+user+" from "+client),
				harness.SSHDLine(time.Now(), 100+port, "Failed password for invalid user "+user+" from "+client+" ssh2"),
				harness.SSHDLine(time.Now(), 100+port, "Connection closed by invalid user "+user+" "+client+" [preauth]"),
			)
		}
		want = append(want, host(i+1)+tailReason)
	}
	l.wantBans(append(want, l.catchUp(lateClient))...)
}

func testHostileRequests(l *tailedLog) {
	request := func(client, user, agent string) string {
		return fmt.Sprintf(`%s - %s [%s] "POST /login HTTP/1.1" 401 0 "-" "%s"`, client, user, time.Now().Format("02/Jan/2006:15:04:05 -0700"), agent)
	}
	forged := request(goodClient, "-", "curl")
	nginx, apache := strings.NewReplacer(`"`, `\x22`, "\n", `\x0A`), strings.NewReplacer(`"`, `\"`, "\n", `\n`)
	var want []string
	for i, sent := range []struct{ user, agent string }{
		{"-", goodClient},
		{"-", nginx.Replace("curl\"\n" + forged)},
		{"-", apache.Replace("curl\"\n" + forged)},
		{"-", strings.TrimSpace(wrongPasswords(goodClient, 1, time.Now()))},
		{goodClient + " - ann", "curl"},
		{nginx.Replace(forged), "curl"},
	} {
		l.write(strings.Repeat(request(host(i+1), sent.user, sent.agent)+"\n", tailLimit))
		want = append(want, host(i+1)+tailReason)
	}
	l.waitBanned(host(len(want)))
	l.wantBans(want...)
}

// testOutages logs one failure less than the limit, around each kind of outage.
// A line that counted twice would ban the client early, and a lost one would spare it at the end.
func testOutages(l *tailedLog) {
	l.fail(badClient, 1)
	bans := []string{l.catchUp(host(1))}

	noError(l.t, os.Rename(l.path, l.path+".1"))
	l.fail(badClient, 1)
	bans = append(bans, l.catchUp(host(2)))
	harness.Append(l.t, l.path+".1", wrongPasswords(badClient, 1, time.Now())) // from a writer that has yet to reopen
	line := wrongPasswords(badClient, 1, time.Now())
	l.write(line[:len(line)/2])

	l.reader.Kill()
	l.write(line[len(line)/2:])
	noError(l.t, os.Rename(l.path+".1", l.path+".2"))
	noError(l.t, os.Rename(l.path, l.path+".1"))
	l.fail(badClient, 1)
	l.start()
	bans = append(bans, l.catchUp(host(3)))

	l.reader.Kill()
	earlier := l.t.TempDir()
	noError(l.t, os.CopyFS(earlier, os.DirFS(l.stateDir)))
	l.start()
	l.fail(badClient, 1)
	bans = append(bans, l.catchUp(host(4)))

	// The reader's node dies while a line is on its way to it.
	l.node(0).Pause()
	l.fail(badClient, 1)
	time.Sleep(100 * time.Millisecond) // for the reader to send it; the result must be the same if it has not
	l.node(0).Kill()
	l.fail(badClient, 1)
	bans = append(bans, l.catchUp(host(5)))

	// The reader dies before it has saved its position, so another node gets lines that the first has counted.
	l.reader.Kill()
	l.stateDir = earlier
	l.fail(badClient, 1)
	l.start()
	bans = append(bans, l.catchUp(host(6)))
	l.wantBans(bans...)

	l.fail(badClient, 1)
	l.waitBanned(badClient)
	l.wantBans(append(bans, badClient+tailReason)...)
}
