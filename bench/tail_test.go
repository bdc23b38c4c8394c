package bench

import (
	"bufio"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/ipf-cluster/ipf/test/harness"
)

// A logWatcher follows a log of sshd, and bans for five failures in ten minutes.
type logWatcher struct {
	log    string
	banned func(client string) bool // any goroutine may call it
	bans   func() int
	stop   func()
}

// watchWithIPF counts a ban as in force once every node refuses the client.
func watchWithIPF(b *testing.B, nodes int) logWatcher {
	c := startLimited(b, nodes, "--failure-limit", "5/10m")
	log := harness.NewLog(b)
	token := strings.TrimSpace(c.Ctl("token", "create", "logs", "--role", "reporter").OK().Stdout)
	c.WaitSettled()
	reader := harness.StartTail(b, token, b.TempDir(), c.Nodes, log, "--app", "limited")
	return logWatcher{
		log: log,
		banned: func(client string) bool {
			for node := range c.Nodes {
				if c.status(node, limitedHost, client) != http.StatusForbidden {
					return false
				}
			}
			return true
		},
		bans: func() int { return int(c.WaitSettled().GetRuleCount()) },
		stop: func() {
			reader.Stop()
			for _, n := range c.Nodes {
				n.Kill()
			}
		},
	}
}

// These are Debian's settings but for the paths, the action and no use of DNS.
var fail2banFiles = map[string]string{
	"fail2ban.conf": `[Definition]
loglevel = INFO
logtarget = DIR/fail2ban.log
syslogsocket = auto
allowipv6 = yes
socket = DIR/socket
pidfile = DIR/pid
dbfile = DIR/db
dbpurgeage = 1d
dbmaxmatches = 10
`,
	"jail.conf": `[sshd]
enabled = true
filter = sshd
logpath = DIR/log
backend = pyinotify
usedns = no
ignoreself = false
maxretry = 5
findtime = 10m
bantime = 10m
action = tell
`,
	"action.d/tell.conf": "[Definition]\nactionban = echo <ip> > DIR/bans\n",
	"log":                "",
}

// watchWithFail2ban counts a ban as in force once its action has written the address to a pipe.
func watchWithFail2ban(b *testing.B) logWatcher {
	dir := b.TempDir()
	check(b, os.Mkdir(filepath.Join(dir, "action.d"), 0o700))
	check(b, os.Symlink("/etc/fail2ban/filter.d", filepath.Join(dir, "filter.d")))
	for name, text := range fail2banFiles {
		harness.Append(b, filepath.Join(dir, name), strings.ReplaceAll(text, "DIR", dir))
	}
	check(b, syscall.Mkfifo(filepath.Join(dir, "bans"), 0o600))
	pipe, err := os.OpenFile(filepath.Join(dir, "bans"), os.O_RDWR, 0)
	check(b, err)
	var banned sync.Map
	go func() {
		for lines := bufio.NewScanner(pipe); lines.Scan(); {
			banned.Store(lines.Text(), true)
		}
	}()
	server := harness.StartProcess(b, "fail2ban", exec.Command(tool(b, "fail2ban-server"), "-c", dir, "-f", "start"))
	server.WaitLog("Server ready")
	return logWatcher{
		log: filepath.Join(dir, "log"),
		banned: func(client string) bool {
			_, ok := banned.Load(client)
			return ok
		},
		bans: func() (n int) {
			for range banned.Range {
				n++
			}
			return n
		},
		stop: func() {
			server.Kill()
			check(b, pipe.Close())
		},
	}
}

// waitBan may be called by any goroutine.
func (w logWatcher) waitBan(b *testing.B, client string) {
	for start := time.Now(); !w.banned(client); time.Sleep(2 * time.Millisecond) {
		if time.Since(start) > harness.Patience {
			b.Errorf("%s was not banned", client)
			return
		}
	}
}

const (
	linesPerGuess = 4
	guessers      = 100 // in each part of a round
	burstLines    = 100_000
)

// guess is what sshd logs of a connection with one wrong password.
func guess(client string, pid int) string {
	now, from := time.Now(), fmt.Sprint(client, " port ", 1024+pid%60_000)
	return harness.SSHDLine(now, pid, "pam_unix(sshd:auth): authentication failure; logname= uid=0 euid=0 tty=ssh ruser= rhost="+client+"  user=root") +
		harness.SSHDLine(now, pid, "Failed password for root from "+from+" ssh2") +
		harness.SSHDLine(now, pid, "Received disconnect from "+from+":11: Bye Bye [preauth]") +
		harness.SSHDLine(now, pid, "Disconnected from authenticating user root "+from+" [preauth]")
}

func guesser(group, i int) string { return fmt.Sprintf("10.%d.%d.%d", group, i/250, 1+i%250) }

// burst returns burstLines lines, and who fails five times in them. All others fail at most four
// times. The last connection earns a ban, so that ban shows that all has been read.
func burst() (lines string, offenders []string) {
	const guesses = burstLines / linesPerGuess
	const perOffender = guesses / guessers
	var text strings.Builder
	for i := range guesses {
		client := guesser(1, i/4)
		if i%perOffender >= perOffender-5 {
			client = guesser(2, i/perOffender)
		}
		text.WriteString(guess(client, 1000+i))
	}
	for i := range guessers {
		offenders = append(offenders, guesser(2, i))
	}
	return text.String(), offenders
}

// timeBans adds, for each guesser, the time from writing its fifth failure to its ban.
func (w logWatcher) timeBans(b *testing.B, millis *samples) {
	const gap = 103 * time.Millisecond // out of step with either program's polling
	for i := range 4 * guessers {
		harness.Append(b, w.log, guess(guesser(3, i/4), 100_000+i))
	}
	time.Sleep(2 * time.Second)
	var waiting sync.WaitGroup
	taken := make(samples, guessers)
	for i := range guessers {
		time.Sleep(gap)
		client := guesser(3, i)
		if w.banned(client) {
			b.Errorf("%s was banned for four failures", client)
		}
		start := time.Now()
		harness.Append(b, w.log, guess(client, 200_000+i))
		waiting.Go(func() {
			w.waitBan(b, client)
			taken[i] = time.Since(start).Seconds() * 1000
		})
	}
	waiting.Wait()
	*millis = append(*millis, taken...)
}

// BenchmarkTail has "ipfctl tail" and fail2ban follow a log, each started anew for a round and
// alone on the machine. It times single bans, and then a burst of lines until its last ban.
func BenchmarkTail(b *testing.B) {
	var millis, rates [3]samples
	watchers := []func() logWatcher{
		func() logWatcher { return watchWithFail2ban(b) },
		func() logWatcher { return watchWithIPF(b, 1) },
		func() logWatcher { return watchWithIPF(b, 3) },
	}
	for b.Loop() {
		for i, watch := range watchers {
			w := watch()
			w.timeBans(b, &millis[i])

			lines, offenders := burst()
			start := time.Now()
			harness.Append(b, w.log, lines)
			for _, client := range offenders {
				w.waitBan(b, client)
			}
			rates[i].add(burstLines / time.Since(start).Seconds())
			// A node enforces its own ban a moment before it is committed, and so counted.
			for start := time.Now(); w.bans() != 2*guessers; time.Sleep(10 * time.Millisecond) {
				if time.Since(start) > harness.Patience {
					b.Fatalf("there are %d bans, want %d", w.bans(), 2*guessers)
				}
			}
			w.stop()
		}
	}
	for i, setup := range []string{"1 node", "3 nodes"} {
		ipf := millis[i+1]
		compare("sshd log, until the last ban, "+setup, "lines/s", rates[i+1], "fail2ban", rates[0], atLeast(20))
		report("line until ban, "+setup+": p50", "ms", ipf.median(), "fail2ban", millis[0].median(), goal{})
		report("line until ban, "+setup+": p99", "ms", ipf.percentile(99), "fail2ban", millis[0].percentile(99), goal{})
		report("line until ban, "+setup+": p99", "ms", ipf.percentile(99), "the bound", 250, atMost(1))
	}
}
