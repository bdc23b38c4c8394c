//go:build e2e

package e2e

import (
	"crypto/rand"
	"fmt"
	"net/http"
	"net/netip"
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"

	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
	"github.com/ipf-cluster/ipf/test/harness"
)

var composeNodes = []string{"node1", "node2", "node3"}

// A composed is one run of the shipped Compose file.
type composed struct {
	t       *testing.T
	project string
	command []string
	env     []string
	proxies map[string]string // published addresses, by node
	ctl     harness.Ctl
}

// newComposed prepares a project that has the same name as its image.
func newComposed(t *testing.T, project string) *composed {
	c := &composed{t: t, project: project, command: []string{"docker", "compose"}, proxies: map[string]string{}}
	if exec.Command("docker", "compose", "version").Run() != nil {
		c.command = []string{needTool(t, "docker-compose")}
	}
	c.command = append(c.command, "--project-name", project, "--file", "../../deploy/docker/compose.yaml", "--env-file", writeTemp(t, "env", ""))
	c.env = slices.DeleteFunc(os.Environ(), func(v string) bool { return strings.HasPrefix(v, "IPF_") })
	if out, err := c.try("config"); err == nil || !strings.Contains(out, "ipf-node init") {
		t.Fatalf("with no secrets set, want advice on making them; got %v: %s", err, out)
	}

	// Each node's own admin listener stands in for a backend.
	token := rand.Text()
	c.env = append(c.env, "IPF_IMAGE="+project, "IPF_CLUSTER_SECRET="+rand.Text(), "IPF_ADMIN_TOKEN="+token, "IPF_UPSTREAM=http://127.0.0.1:7090")
	var grpcAddrs []string
	for _, node := range composeNodes {
		proxy, admin, grpc := harness.ReserveAddr(t), harness.ReserveAddr(t), harness.ReserveAddr(t)
		name := strings.ToUpper(node)
		c.env = append(c.env, name+"_PROXY="+proxy,
			fmt.Sprint(name, "_ADMIN_PORT=", netip.MustParseAddrPort(admin).Port()),
			fmt.Sprint(name, "_GRPC_PORT=", netip.MustParseAddrPort(grpc).Port()))
		c.proxies[node], grpcAddrs = proxy, append(grpcAddrs, grpc)
	}
	c.ctl.Env = harness.Env{"IPF_ADDR": strings.Join(grpcAddrs, ","), "IPF_TOKEN": token, "IPF_TIMEOUT": harness.Patience.String()}
	t.Cleanup(func() {
		if t.Failed() {
			logs, _ := c.try("logs", "--no-color", "--tail=50")
			t.Log(logs)
		}
		c.run("down", "--volumes", "--timeout=1")
	})
	return c
}

func (c *composed) try(args ...string) (string, error) {
	return runWith(c.env, exec.Command(c.command[0], slices.Concat(c.command[1:], args)...))
}

func (c *composed) run(args ...string) {
	c.t.Helper()
	if _, err := c.try(args...); err != nil {
		c.t.Fatal(err)
	}
}

// container returns the id of a node's container.
func (c *composed) container(node string) string {
	return mustRun(c.t, "docker", "ps", "--all", "--quiet",
		"--filter=label=com.docker.compose.project="+c.project, "--filter=label=com.docker.compose.service="+node)
}

func (c *composed) inspect(node, format string) string {
	return mustRun(c.t, "docker", "inspect", "--format", format, c.container(node))
}

// address returns the "IPAddress" or "Gateway" of a node.
func (c *composed) address(node, field string) netip.Addr {
	return netip.MustParseAddr(c.inspect(node, "{{range .NetworkSettings.Networks}}{{."+field+"}}{{end}}"))
}

// answers requires a status of each node. The client claims another's address,
// which no node may believe.
func (c *composed) answers(status int, nodes ...string) error {
	for _, node := range nodes {
		if a := harness.Get(c.t.Context(), "http://"+c.proxies[node]+"/healthz", "X-Forwarded-For", "198.51.100.7"); a.Status != status {
			return fmt.Errorf("%s answers %s, want %d", node, a, status)
		}
	}
	return nil
}

func (c *composed) waitAnswers(status int, nodes ...string) {
	c.t.Helper()
	harness.Eventually(c.t, "the nodes to answer", func() error { return c.answers(status, nodes...) })
}

// waitLeader returns the leader's name, once there are three members and all are well.
func (c *composed) waitLeader() (leader string) {
	c.t.Helper()
	harness.Eventually(c.t, "three members and a leader", func() error {
		var status ipfv1.GetClusterStatusResponse
		c.ctl.Run(c.t, "cluster", "status", "-o", "json").OK().Decode(&status)
		members := status.GetMembers()
		at := slices.IndexFunc(members, func(m *ipfv1.Member) bool { return m.GetId() == status.GetLeaderId() })
		if at < 0 || len(members) != len(composeNodes) || slices.ContainsFunc(members, func(m *ipfv1.Member) bool { return !m.GetReady() }) {
			return fmt.Errorf("the status is %v", &status)
		}
		leader = members[at].GetName()
		return nil
	})
	return leader
}

func testCompose(t *testing.T, project string) {
	c := newComposed(t, project)
	c.run("up", "--detach")
	c.waitAnswers(http.StatusOK, composeNodes...)
	harness.Eventually(t, "Docker's health check", func() error {
		if health := c.inspect("node1", "{{.State.Health.Status}}"); health != "healthy" {
			return fmt.Errorf("node1 is %s", health)
		}
		return nil
	})
	wantText(t, c.inspect("node1", "user {{.Config.User}}"), "user 65532")
	wantText(t, mustRun(t, "docker", "port", c.container("node1"), "7091"), "127.0.0.1:")

	// Docker relays a connection to loopback, so the test comes from the gateway.
	client := c.address("node1", "Gateway").String()
	mustRun(t, "docker", "exec", c.container("node1"), "ipfctl", "deny", client)
	c.waitAnswers(http.StatusForbidden, composeNodes...)

	leader := c.waitLeader()
	others := slices.DeleteFunc(slices.Clone(composeNodes), func(node string) bool { return node == leader })
	mustRun(t, "docker", "stop", c.container(leader))
	wantText(t, c.inspect(leader, "exit code {{.State.ExitCode}}"), "exit code 0")
	if err := c.answers(http.StatusForbidden, others...); err != nil {
		t.Fatalf("with the leader stopped: %v", err)
	}
	c.ctl.Run(t, "rule", "delete", client).OK()
	c.waitAnswers(http.StatusOK, others...)
	mustRun(t, "docker", "start", c.container(leader))
	c.waitAnswers(http.StatusOK, composeNodes...)

	// New containers on the old volumes. Docker gives out the lowest free address,
	// so in this order each node gets another's.
	c.ctl.Run(t, "deny", client).OK()
	before := map[string]netip.Addr{}
	for _, node := range composeNodes {
		before[node] = c.address(node, "IPAddress")
	}
	order := slices.SortedFunc(slices.Values(composeNodes), func(a, b string) int { return before[a].Compare(before[b]) })
	mustRun(t, "docker", "rm", "--force", c.container("node1"), c.container("node2"), c.container("node3"))
	c.run("up", "--no-start")
	for _, node := range append(order[1:], order[0]) {
		mustRun(t, "docker", "start", c.container(node))
		if c.address(node, "IPAddress") == before[node] {
			t.Fatalf("%s has kept the address %s", node, before[node])
		}
	}
	c.waitAnswers(http.StatusForbidden, composeNodes...)
	c.waitLeader()
	c.ctl.Run(t, "rule", "delete", client).OK()
	c.waitAnswers(http.StatusOK, composeNodes...)
}
