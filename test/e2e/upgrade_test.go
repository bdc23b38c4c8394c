//go:build e2e

package e2e

import (
	"context"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
	"github.com/ipf-cluster/ipf/test/harness"
)

// An upgrade is a cluster that began as the release, and the released ipfctl
// writing to it all the while.
type upgrade struct {
	*harness.Cluster
	t       *testing.T
	release string // its ipf-node
	written atomic.Int64
	stop    func() // ends the writes
}

func startReleasedCluster(t *testing.T) *upgrade {
	needTool(t, "git")
	u := &upgrade{Cluster: harness.NewCluster(t, "--snapshot-every", "16"), t: t, release: harness.ReleasedBinary(t, "ipf-node")}
	for range 3 {
		u.Add("--bootstrap-expect", "3").Program = u.release
	}
	for _, n := range u.Nodes {
		n.Flags = append(n.Flags, "--join", harness.Addrs(harness.Gossip, u.Nodes...))
		n.Start()
	}
	u.WaitSettled()

	ctx, cancel := context.WithCancel(t.Context())
	var writing sync.WaitGroup
	ctl := u.oldCtl(u.Nodes...)
	writing.Go(func() {
		for ctx.Err() == nil {
			if r := ctl.Run(t, "deny", writtenClient(u.written.Load())); r.Code == 0 {
				u.written.Add(1)
			} else if ctx.Err() == nil {
				t.Errorf("a write failed: %s", r)
				return
			}
		}
	})
	u.stop = func() { cancel(); writing.Wait() }
	t.Cleanup(u.stop)
	u.awaitWrites()
	return u
}

func writtenClient(i int64) string { return fmt.Sprintf("10.%d.%d.1", i>>8, i&0xff) }

func (u *upgrade) oldCtl(nodes ...*harness.Node) harness.Ctl {
	return harness.Ctl{Program: harness.ReleasedBinary(u.t, "ipfctl"), Dir: u.t.TempDir(), Env: harness.Env{
		"IPF_ADDR": harness.Addrs(harness.GRPC, nodes...), "IPF_TOKEN": u.Token, "IPF_TIMEOUT": harness.Patience.String(),
	}}
}

// awaitWrites waits for enough writes to bring on a snapshot.
func (u *upgrade) awaitWrites() {
	u.t.Helper()
	goal := u.written.Load() + 40
	harness.Eventually(u.t, "writes", func() error {
		if short := goal - u.written.Load(); short > 0 {
			return fmt.Errorf("they are %d short", short)
		}
		return nil
	})
}

// change restarts a node as another version, has it lead, and compares all states.
func (u *upgrade) change(n *harness.Node, program string) {
	u.t.Helper()
	n.Stop()
	u.awaitWrites()
	if n.Program = program; program == u.release {
		n.Convert("wal").OK()
	}
	n.Start()
	n.WaitAnswer(writtenClient(u.written.Load()-1), http.StatusForbidden)
	u.lead(n)
	u.awaitWrites()
	u.Ctl("cluster", "verify").OK()
}

func (u *upgrade) lead(n *harness.Node) {
	u.t.Helper()
	for _, other := range u.Nodes {
		other.WaitStatus(n.Name+" to be ready", func(s *ipfv1.GetClusterStatusResponse) bool { return n.Member(s).GetReady() })
	}
	u.Ctl("cluster", "transfer-leader", n.Name).OK()
}

func (u *upgrade) wantFormats(via *harness.Node, cluster uint32, members ...uint32) {
	u.t.Helper()
	via.WaitStatus(fmt.Sprint("the formats ", cluster, members), func(s *ipfv1.GetClusterStatusResponse) bool {
		return s.GetFormat() == cluster && slices.EqualFunc(u.Nodes, members, func(n *harness.Node, format uint32) bool { return n.Member(s).GetFormat() == format })
	})
}

var needsFormat2 = strings.Fields("policy set --exempt-paths /static/*")

func TestUpgradeRollBackAndUpgrade(t *testing.T) {
	u := startReleasedCluster(t)
	first, last := u.Nodes[0], u.Nodes[2]
	u.change(first, "")
	u.change(u.Nodes[1], "")
	u.wantFormats(first, 1, 2, 2, 1)
	for _, leader := range []*harness.Node{first, last} {
		u.lead(leader)
		first.Ctl(needsFormat2...).Want(3, last.Name, "reads only format 1")
		first.Ctl("list", "create", "office").Want(3, last.Name)
		first.Ctl("rule", "delete", "@office", "--ignore-missing").Want(3, last.Name)
	}
	first.Ctl("apply", "--dry-run", "-f", writeTemp(t, "site.ipf", "shop.test {\n\texempt_paths /static/*\n}\n")).Want(3, last.Name)
	u.change(last, "")

	// One node is replaced, and so gets Bolt and a snapshot written by this version.
	wiped := first.Member(u.WaitSettled()).GetId()
	first.Wipe()
	first.Restart()
	first.WaitLog("snapshot installed")
	first.WaitStatus("its vote", func(s *ipfv1.GetClusterStatusResponse) bool { return first.Member(s).GetRole() == "voter" })
	u.Ctl("cluster", "remove", wiped).OK() // or the release would list it as a member that is down
	for _, program := range []string{u.release, ""} {
		for _, n := range u.Nodes {
			u.change(n, program)
		}
	}
	u.wantFormats(first, 1, 2, 2, 2)

	u.Ctl(needsFormat2...).Want(0, "raises the cluster's format to 2")
	u.wantFormats(first, 2, 2, 2, 2)
	u.awaitWrites()
	u.stop()
	if held := int64(u.WaitSettled().GetRuleCount()); held != u.written.Load() {
		t.Errorf("%d writes were acknowledged, and %d are held", u.written.Load(), held)
	}
	for _, n := range u.Nodes {
		if a := n.Get(harness.Proxy, "/static/app.js", "X-Forwarded-For", writtenClient(0)); a.Status != http.StatusOK {
			t.Errorf("%s answers an exempt path with %s", n.Name, a)
		}
	}

	t.Run("a released node cannot join", func(*testing.T) {
		leader, old := u.Leader(), u.AddJoiner()
		old.Program = u.release
		old.Start()
		for _, n := range []*harness.Node{old, leader} {
			n.WaitLog("the cluster uses format 2, and ipf " + harness.Release + " reads only format 1")
		}
		old.WantAnswer("192.0.2.1", http.StatusServiceUnavailable)
		old.Stop()
		u.Nodes = u.Nodes[:3]
		u.WaitSettled()
	})

	t.Run("a backup without the new setting goes back", func(t *testing.T) {
		old := harness.NewNode(t, "old")
		old.Program, old.Token, old.Env["IPF_ADMIN_TOKEN"] = u.release, u.Token, u.Token
		old.Start()
		old.WaitReady()
		restore := func() harness.Result {
			backup := filepath.Join(t.TempDir(), "ipf.backup")
			u.Ctl("backup", backup).OK()
			return u.oldCtl(old).Run(t, "restore", backup, "--yes")
		}
		restore().Want(2, "newer version")
		u.Ctl("policy", "set", "--exempt-paths", "/health").OK()
		restore().OK()
		old.WantAnswer(writtenClient(0), http.StatusForbidden)
	})
}

func TestReleasedCtlAgainstThisVersion(t *testing.T) {
	needTool(t, "git")
	u := &upgrade{Cluster: harness.StartCluster(t, 3), t: t}
	old := u.oldCtl(u.Nodes...)
	site := "shop.test {\n\tdeny 198.51.100.0/24\n\treverse_proxy 127.0.0.1:9\n}\n"
	for name, text := range map[string]string{"site.ipf": site, "list.txt": "192.0.2.0/25\n192.0.2.200\n"} {
		if err := os.WriteFile(filepath.Join(old.Dir, name), []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	u.Ctl(needsFormat2...).OK()
	for _, step := range []struct {
		line string
		code int
		text string
	}{
		{"deny 203.0.113.0/24 --ttl 1h --reason scanner", 0, "203.0.113.0/24"},
		{"check 203.0.113.7", 1, "scanner"},
		{"import list.txt", 0, ""},
		{"apply -f site.ipf", 0, ""},
		{"app create api --host api.test", 0, "api"},
		{"route create /admin/* --app api", 0, "/admin/*"},
		{"policy set --app api --rate-limit 10/s", 0, "10/s"},
		{"policy show", 0, "/static/*"},
		{"rule list -o json", 0, `"192.0.2.200/32"`},
		{"export", 0, "192.0.2.0/25"},
		{"token create ci --role writer", 0, ""},
		{"rule delete 203.0.113.0/24", 0, ""},
		{"audit", 0, "rules_deleted"},
		{"cluster status", 0, "node3"},
		{"cluster transfer-leader", 0, "The leader is"},
		{"cluster verify", 0, "the same state"},
		{"policy set --exempt-paths none", 0, ""},
		{"backup ipf.backup", 0, ""},
		{"restore ipf.backup --yes", 0, ""},
	} {
		wantText(t, old.Run(t, strings.Fields(step.line)...).Want(step.code).Stdout, step.text)
	}
}
