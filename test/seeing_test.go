package test

import (
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/ipf-cluster/ipf/test/harness"
)

func TestAccessLogAndStatisticsOfALoneNode(t *testing.T) {
	t.Parallel()
	n := harness.StartNode(t, "--access-log", "access.log", "--access-log-format", "combined")
	path := filepath.Join(n.Dir, "access.log")
	n.Ctl("policy", "set", "--rate-limit", "2/h", "--ban-after", "1").OK()
	n.WantAnswer("198.51.100.1", http.StatusOK)
	noError(t, os.Rename(path, path+".1"))
	n.Signal(syscall.SIGHUP)
	n.WaitLog("reopened the access log")
	for _, status := range []int{http.StatusOK, http.StatusOK, http.StatusTooManyRequests, http.StatusForbidden} {
		n.WantAnswer("192.0.2.7", status)
	}
	n.WaitLog("banned for exceeding")
	env := harness.Env{"IPF_ADDR": n.Addr(harness.GRPC), "IPF_TOKEN": n.AdminToken()}
	harness.Ctl{Env: env, Stdin: "203.0.113.1\n203.0.113.2\n203.0.113.1\n"}.Run(t, "ban", "-").OK()
	wantOutput(t, n.Get(harness.Admin, "/metrics").Body, `ipf_bans_total{cause="api"} 2 `, `ipf_bans_total{cause="rate-limit"} 1 `)
	n.Stop()

	rotated, current := string(readFile(t, path+".1")), string(readFile(t, path))
	wantOutput(t, rotated, "198.51.100.1 - - [", `"GET / HTTP/1.1" 200`, "verdict=allowed")
	wantOutput(t, current, "verdict=allowed", "verdict=limited", "verdict=denied")
	if strings.Count(rotated, "\n") != 1 || strings.Count(current, "\n") != 4 {
		t.Errorf("want 1 and 4 lines in:\n%s\n%s", rotated, current)
	}

	n.Restart("--access-log", "-", "--access-log-format", "json")
	n.WantAnswer("192.0.2.8", http.StatusOK)
	n.WaitLog(`"client":"192.0.2.8"`)
	wantOutput(t, n.Ctl("stats").OK().Stdout, "Total 4 1 1 0", "BUSIEST CLIENT REQUESTS SHARE REFUSED 192.0.2.7 4 66.7% 2", "192.0.2.0/24 5 83.3% 2")

	noError(t, os.Truncate(filepath.Join(n.DataDir(), "stats.gz"), 40))
	n.Restart()
	n.WaitLog("cannot read the saved statistics")
	wantOutput(t, n.Ctl("stats").OK().Stdout, "No requests")
}
