//go:build e2e

package e2e

import (
	"encoding/json"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/ipf-cluster/ipf/internal/util/testutil"
)

// TestPrometheusMetrics checks that a node has every metric that the dashboard names.
const dashboardPath = "../../deploy/grafana/ipf.json"

func TestGrafanaQueriesParse(t *testing.T) {
	var dashboard struct {
		Panels []struct {
			Type, Title string
			Targets     []struct{ Expr string }
		}
	}
	if err := json.Unmarshal(testutil.Must(os.ReadFile(dashboardPath)), &dashboard); err != nil {
		t.Fatal(err)
	}
	variables := strings.NewReplacer("$job", "ipf", "$instance", ".*", "$__rate_interval", "1m")
	selected := regexp.MustCompile(`(\w+)\{`)
	var rules strings.Builder
	for _, panel := range dashboard.Panels {
		if len(panel.Targets) == 0 && panel.Type != "row" {
			t.Errorf("%q has no query", panel.Title)
		}
		for _, target := range panel.Targets {
			query := variables.Replace(target.Expr)
			if strings.Contains(query, "$") {
				t.Errorf("%q has an unknown variable: %s", panel.Title, query)
			}
			for _, match := range selected.FindAllStringSubmatch(query, -1) {
				if name := match[1]; name != "up" && metricName.FindString(name) != name {
					t.Errorf("%q names %s, which is not a node's metric", panel.Title, name)
				}
			}
			rules.WriteString("      - {record: query, expr: '" + query + "'}\n")
		}
	}
	if rules.Len() == 0 {
		t.Fatal("the dashboard has no queries")
	}
	path := filepath.Join(t.TempDir(), "rules.yml")
	testutil.Must(0, os.WriteFile(path, []byte("groups:\n  - name: dashboard\n    rules:\n"+rules.String()), 0o600))
	promtool(t, "", "check", "rules", "--lint=none", path)
}
