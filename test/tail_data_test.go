package test

import (
	"maps"
	"net/netip"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
	"github.com/ipf-cluster/ipf/test/harness"
)

// dryRun returns the addresses that a log would have had banned, sorted, and the notes.
func dryRun(n *harness.Node, args ...string) (banned []string, notes string) {
	var resp ipfv1.ReplayLogResponse
	n.Ctl(append([]string{"tail", "--dry-run", "-o", "json"}, args...)...).OK().Decode(&resp)
	for _, ban := range resp.GetBans() {
		banned = append(banned, strings.TrimSuffix(ban.GetPrefix(), "/32"))
	}
	slices.Sort(banned)
	return banned, strings.Join(resp.GetNotes(), "\n")
}

// guessersIn returns who has five failures within ten minutes. The log's server takes no
// passwords, so a failure is a connection that names a user and ends before it logs in.
func guessersIn(t *testing.T, log string) []string {
	failure := regexp.MustCompile(`(?m)^(.{15}) .* (?:invalid|authenticating) user .* (\S+) port \d+(?:: Too many authentication failures)? \[preauth\]$`)
	times, guessers := map[string][]time.Time{}, map[string]bool{}
	for _, m := range failure.FindAllStringSubmatch(log, -1) {
		at, err := time.Parse(time.Stamp, m[1])
		noError(t, err)
		client := m[2]
		times[client] = append(times[client], at)
		if n := len(times[client]); n >= 5 && at.Sub(times[client][n-5]) < 10*time.Minute {
			guessers[client] = true
		}
	}
	return slices.Sorted(maps.Keys(guessers))
}

func TestDryRunOfPublicSSHLog(t *testing.T) {
	t.Parallel()
	const owner = "99.114.233.134"
	path := harness.DataFile(t, "logs/openssh.log")
	n := harness.StartNode(t)
	banned, notes := dryRun(n, path, "--failure-limit", "5/10m")
	wantSameLines(t, "the dry run", strings.Join(banned, "\n"), strings.Join(guessersIn(t, string(readFile(t, path))), "\n"))
	if len(banned) != 289 || slices.Contains(banned, owner) || notes != "" {
		t.Errorf("got %d bans, want 289; the owner's too: %t; notes: %q", len(banned), slices.Contains(banned, owner), notes)
	}
	noError(t, wantBans(n, 0))
}

// scannersIn returns who asks for one of the common traps that occur in the log, or for ten
// missing pages within a minute.
func scannersIn(t *testing.T, log string) []string {
	request := regexp.MustCompile(`(?m)^(\S+) \S+ \S+ \[(.*?)\] "[A-Z]+ (/[^ ?]*)\S* HTTP/\S+" (\d+) `)
	trap := regexp.MustCompile(`^/+(\.env$|\.git/|vendor/phpunit/)`)
	static := regexp.MustCompile(`\.(css|gif|ico|jpe?g|js|map|png|svg|woff2?)$`)
	missed, scanners := map[string]map[string]time.Time{}, map[string]bool{}
	for _, m := range request.FindAllStringSubmatch(log, -1) {
		client, path, status := m[1], m[3], m[4]
		at, err := time.Parse("02/Jan/2006:15:04:05 -0700", m[2])
		noError(t, err)
		if missed[client] == nil {
			missed[client] = map[string]time.Time{}
		}
		if status == "404" && !static.MatchString(path) {
			missed[client][path] = at
		}
		maps.DeleteFunc(missed[client], func(_ string, then time.Time) bool { return at.Sub(then) >= time.Minute })
		if trap.MatchString(path) || len(missed[client]) >= 10 {
			scanners[client] = true
		}
	}
	return slices.Sorted(maps.Keys(scanners))
}

func TestDryRunOfPublicApacheLog(t *testing.T) {
	t.Parallel()
	path, cloudflare := harness.DataFile(t, "logs/apache_access.log"), harness.DataFile(t, "lists/cloudflare_ips-v4.txt")
	ranges := strings.Fields(string(readFile(t, cloudflare)))
	all := scannersIn(t, string(readFile(t, path)))
	direct := slices.DeleteFunc(slices.Clone(all), func(client string) bool {
		return slices.ContainsFunc(ranges, func(r string) bool { return netip.MustParsePrefix(r).Contains(netip.MustParseAddr(client)) })
	})
	if len(all) != 21 || len(direct) != 15 {
		t.Fatalf("the reference finds %d scanners, %d of them outside Cloudflare; want 21 and 15", len(all), len(direct))
	}
	want := func(what string, n *harness.Node, scanners []string, warning bool) {
		t.Helper()
		banned, notes := dryRun(n, path, "--probe-limit", "10/m", "--trap-paths", "common")
		wantSameLines(t, what, strings.Join(banned, "\n"), strings.Join(scanners, "\n"))
		if warning {
			wantOutput(t, notes, "most clients in the log are a CDN, cloudflare")
		} else if notes != "" {
			t.Errorf("%s has the notes %q", what, notes)
		}
	}

	n := harness.StartNode(t)
	want("the run without trust", n, all, true)
	n.Ctl("import", cloudflare, "--action", "trust").OK()
	want("the run with trust rules", n, direct, false)
	want("the run with trusted proxies", harness.StartNode(t, "--trusted-proxies", strings.Join(ranges, ",")), direct, false)
}
