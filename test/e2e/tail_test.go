//go:build e2e

package e2e

import (
	"encoding/base64"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"testing"

	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
	"github.com/ipf-cluster/ipf/test/harness"
)

// startCounting starts three nodes with global settings, and returns a reporter's token.
// Of all loopback, only 127.0.0.1 is a trusted proxy.
func startCounting(t *testing.T, settings ...string) (c *harness.Cluster, token string) {
	c = harness.StartCluster(t, 3, "--trusted-proxies", "127.0.0.1")
	c.Ctl(append([]string{"policy", "set", "--ban-for", "1h"}, settings...)...).OK()
	token = strings.TrimSpace(c.Ctl("token", "create", "logs", "--role", "reporter").OK().Stdout)
	c.WaitSettled()
	return c, token
}

// waitBanned waits until a node lists bans of exactly these addresses.
func waitBanned(t *testing.T, n *harness.Node, want []string, flags ...string) {
	t.Helper()
	want = slices.Sorted(slices.Values(want))
	harness.Eventually(t, fmt.Sprint("the bans ", want, flags), func() error {
		var list ipfv1.ListRulesResponse
		n.Ctl(append([]string{"rule", "list", "--source", "auto", "-o", "json"}, flags...)...).OK().Decode(&list)
		var got []string
		for _, ban := range list.GetRules() {
			got = append(got, strings.TrimSuffix(ban.GetPrefix(), "/32"))
		}
		if slices.Sort(got); !slices.Equal(got, want) {
			return fmt.Errorf("there are %v", got)
		}
		return nil
	})
}

const loggingSite = `server {
	listen %s;
	access_log %s combined;
	location = / { return 200; }
	location /staff { auth_basic staff; auth_basic_user_file %s; }
	location / { return 404; }
}`

func TestTailOfNginx(t *testing.T) {
	t.Parallel()
	needTool(t, "nginx")
	const guesser, prober, trapped = "127.60.0.1", "127.61.0.1", "127.62.0.1"
	c, token := startCounting(t, "--failure-limit", "3/h", "--probe-limit", "5/h", "--trap-paths", "common")
	log := harness.NewLog(t)
	f := startFrontOf(t, func(t *testing.T, addr, _, _ string) {
		runNginx(t, fmt.Sprintf(loggingSite, addr, log, writeTemp(t, "users", "ann:{PLAIN}right\n")))
	}, "", "")
	harness.StartTail(t, token, t.TempDir(), c.Nodes[:1], log)
	login := func(user, password string) string {
		return "Authorization: Basic " + base64.StdEncoding.EncodeToString([]byte(user+":"+password))
	}

	for i := range 5 {
		f.want(f.get(visitorIP, "/"), http.StatusOK)
		f.want(f.get(visitorIP, "/staff"), http.StatusUnauthorized)
		f.want(f.get(visitorIP, "/gone"), http.StatusNotFound)
		f.want(f.get(visitorIP, fmt.Sprintf("/%d.png", i)), http.StatusNotFound)
	}
	forged := visitorIP + ` - - [29/Jan/2025 +0000] "GET /.env HTTP/1.1" 404 0 "-" "-`
	for range 3 {
		f.want(f.get(guesser, "/staff", login("x\n"+forged, "wrong")), http.StatusUnauthorized)
	}
	for i := range 5 {
		f.want(f.get(prober, fmt.Sprintf("/%d.php", i), `User-Agent: x" `+forged), http.StatusNotFound)
	}
	f.want(f.get(trapped, "/.git/config"), http.StatusNotFound)

	other := c.Nodes[2]
	waitBanned(t, other, []string{guesser, prober, trapped})
	other.WantAnswer(guesser, http.StatusForbidden)
	other.WantAnswer(visitorIP, http.StatusOK)
}
