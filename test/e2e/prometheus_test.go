//go:build e2e

package e2e

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"regexp"
	"strings"
	"testing"

	"github.com/ipf-cluster/ipf/internal/format/certfile/certtest"
	"github.com/ipf-cluster/ipf/test/harness"
)

const prometheusDir = "../../deploy/prometheus/"

var metricName = regexp.MustCompile(`\b(ipf|process)_\w+`)

func promtool(t *testing.T, stdin string, args ...string) {
	t.Helper()
	cmd := exec.CommandContext(t.Context(), needTool(t, "promtool"), args...)
	cmd.Dir, cmd.Stdin = prometheusDir, strings.NewReader(stdin)
	if out, err := cmd.CombinedOutput(); err != nil {
		t.Errorf("promtool %v: %v\n%s", args, err, out)
	}
}

func TestPrometheusAlerts(t *testing.T) {
	promtool(t, "", "check", "config", "prometheus.yml")
	promtool(t, "", "test", "rules", "alerts_test.yml")
}

func TestPrometheusMetrics(t *testing.T) {
	needTool(t, "promtool")
	list := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { fmt.Fprintln(w, "45.10.0.0/16") }))
	defer list.Close()
	own := certtest.Write(t, shopHost)
	n := harness.StartNode(t, append(serveCA(t, http.NotFound), "--access-log", "access.log",
		"--https-addr", harness.ReserveAddr(t), "--proxy-cert", own.Cert, "--proxy-key", own.Key)...)
	n.Ctl("list", "create", "office").OK()
	n.Ctl("feed", "add", "drop", list.URL+"/?key=hush").OK()
	n.Ctl("webhook", "add", "ops", list.URL+"/hush").OK()
	n.Ctl("deny", "203.0.113.0/24").OK()
	n.WantAnswer("203.0.113.7", http.StatusForbidden)
	n.WantAnswer("192.0.2.1", http.StatusOK, "Host", "other.test")
	createApp(n, shopHost)

	var metrics string
	harness.Eventually(t, "the metrics", func() error {
		metrics = n.Get(harness.Admin, "/metrics").Body
		for _, line := range []string{
			`ipf_decisions_total{outcome="allowed"} 1`, `ipf_decisions_total{outcome="denied"} 1`, `ipf_refusals_total{action="ip_blocked"} 1`,
			`ipf_rules{action="deny",source="manual"} 1`, `ipf_rules{action="deny",source="feed"} 1`, `ipf_feed_stale{feed="drop"} 0`,
			"ipf_ready 1", "ipf_problem 0", "ipf_raft_is_leader 1", `ipf_certificate_failing{host="shop.test"} 0`,
		} {
			if !strings.Contains(metrics, "\n"+line+"\n") {
				return fmt.Errorf("no %s in:\n%s", line, metrics)
			}
		}
		return nil
	})
	promtool(t, metrics, "check", "metrics")
	for _, private := range []string{"203.0.113", "127.0.0.1", "hush", n.AdminToken()} {
		if strings.Contains(metrics, private) {
			t.Errorf("the metrics hold %q", private)
		}
	}

	for _, path := range []string{prometheusDir + "alerts.yml", dashboardPath, "../../docs/reference/metrics.md"} {
		text, err := os.ReadFile(path)
		if err != nil {
			t.Fatal(err)
		}
		for _, name := range metricName.FindAllString(string(text), -1) {
			if !strings.Contains(metrics, "# TYPE "+name+" ") {
				t.Errorf("%s names %s, which the node does not have", path, name)
			}
		}
	}
}
