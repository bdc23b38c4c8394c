package test

import (
	"bytes"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/ipf-cluster/ipf/internal/fsm"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
	"github.com/ipf-cluster/ipf/test/harness"
)

func TestBackupAndRestore(t *testing.T) {
	t.Parallel()
	c := harness.StartCluster(t, 3)
	n := c.Follower()
	kept := furnish(t, n, "shop")
	revoked := strings.TrimSpace(n.Ctl("token", "create", "old", "--role", "reader").OK().Stdout)

	dir := t.TempDir()
	path := filepath.Join(dir, "ipf.backup")
	noError(t, os.WriteFile(path, []byte("the last one"), 0o644))
	n.Ctl("backup", path, "--token", kept).Want(exitFailed, "admin role")
	if left, _ := os.ReadDir(dir); len(left) != 1 || string(readFile(t, path)) != "the last one" {
		t.Errorf("a failed backup changed the file, or left another: %v", left)
	}
	n.Ctl("backup", dir).Want(2, "regular file")
	wantStdout(t, n.Ctl("backup", path), "9 rules, 2 applications and 1 feed")
	if info, err := os.Stat(path); err != nil || info.Mode() != 0o600 {
		t.Errorf("got %v (%v), want the mode 0600", info, err)
	}
	backup := readFile(t, path)
	saved := listContent(stateIn(t, backup))

	n.Ctl("app", "delete", "shop").OK()
	n.Ctl("deny", lateClient).OK()
	n.Ctl("token", "revoke", "old").OK()
	later := strings.TrimSpace(n.Ctl("token", "create", "later", "--role", "reader").OK().Stdout)
	before := stateOf(t, n)

	flipped := bytes.Clone(backup)
	flipped[len(flipped)/2] ^= 1
	for reason, data := range map[string][]byte{
		"damaged": flipped, "cut off": backup[:len(backup)/2], "checksum": backup[:len(backup)-1], "empty": nil,
		"newer version": slices.Concat(backup[:7], []byte{fsm.Format + 1}, backup[8:]), "not an ipf": []byte(badRange + "\n"),
	} {
		n.Ctl("restore", saveDatabase(t, data), "--yes").Want(2, reason)
	}
	n.Ctl("restore", path).Want(2, "would replace", "--yes", `"old" has been revoked`)
	wantStdout(t, n.Ctl("restore", path, "--yes", "--dry-run"), "Nothing was changed")
	wantSameLines(t, "the state after refusals and dry runs", listAll(stateOf(t, n)), listAll(before))

	// The same cluster keeps its tokens as they are now.
	wantStdout(t, n.Ctl("restore", path, "--yes"), "Restored 9 rules")
	verify(t, n)
	after := stateOf(t, n)
	wantSameLines(t, "the restored state", listContent(after), saved)
	if after.LastRuleID() != before.LastRuleID() {
		t.Errorf("rule ids go on from %d, want %d", after.LastRuleID(), before.LastRuleID())
	}
	for _, n := range c.Nodes {
		wantFurnished(t, n, "shop")
		n.WantAnswer(lateClient, http.StatusNotFound)
	}
	n.Ctl("rule", "list", "--token", later).OK()
	n.Ctl("rule", "list", "--token", revoked).Want(exitFailed, "revoked")

	// A new one keeps its own, and gains the backup's.
	fresh := harness.StartNode(t)
	env := harness.Env{"IPF_ADDR": fresh.Addr(harness.GRPC), "IPF_TOKEN": fresh.AdminToken()}
	harness.Ctl{Env: env, Stdin: string(backup)}.Run(t, "restore", "-", "--yes").Want(0, `"admin" is left out`, `brings its token "shop-reader"`)
	fresh.Restart()
	wantFurnished(t, fresh, "shop")
	wantSameLines(t, "the new cluster's state", listContent(stateOf(t, fresh)), saved)
	fresh.Ctl("rule", "list", "--token", kept).OK()
	fresh.Ctl("rule", "list", "--token", c.Token).Want(exitFailed, "unknown")
}

// recoverNode runs "ipf-node recover" on a node's folder, and returns its output.
func recoverNode(t *testing.T, n *harness.Node, code int, flags ...string) string {
	t.Helper()
	cmd := exec.Command(harness.Binary(t, "ipf-node"), append([]string{"recover", "--data-dir", n.DataDir()}, flags...)...)
	cmd.Env = []string{"GORACE=atexit_sleep_ms=0"}
	p := harness.StartProcess(t, "recover", cmd)
	if got := p.Wait(); got != code {
		t.Fatalf("recover: exit code %d, want %d: %s", got, code, p.Log())
	}
	return p.Log()
}

func wantText(t *testing.T, got string, texts ...string) {
	t.Helper()
	for _, text := range texts {
		if !strings.Contains(got, text) {
			t.Errorf("want %q in:\n%s", text, got)
		}
	}
}

func TestRecoveryFromALostQuorum(t *testing.T) {
	t.Parallel()
	c := harness.StartCluster(t, 3)
	c.Ctl("deny", badRange).OK()
	c.WaitAnswer(badClient, denied)
	oldID := c.WaitSettled().GetClusterId()
	survivor := c.Follower()
	lost := c.Up(survivor)
	lost[0].Wipe()
	lost[1].Kill()

	survivor.WaitNoLeader()
	survivor.Ctl("backup", filepath.Join(t.TempDir(), "last.backup")).Want(0, "may be out of date")
	wantText(t, recoverNode(t, survivor, 1, "--yes"), "another process is using it")
	wantText(t, recoverNode(t, lost[0], 1, "--yes"), "not a data folder")
	survivor.Stop()
	wantText(t, recoverNode(t, survivor, 0), "Rules: 1.", "Nothing was changed")
	wantText(t, recoverNode(t, survivor, 0, "--yes"), "only member of a new cluster")

	watch := survivor.Watch(badClient)
	survivor.Restart()
	survivor.Ctl("deny", lateClient).OK()
	lost[0].Restart()
	survivor.WaitStatus("two voters", func(s *ipfv1.GetClusterStatusResponse) bool { return lost[0].Member(s).GetRole() == "voter" })

	// An old member keeps to its old rules, and is named, until it is emptied.
	lost[1].Restart()
	survivor.WaitLog("the node at " + lost[1].Addr(harness.Raft) + " belongs to another cluster")
	lost[1].WantAnswer(badClient, denied)
	lost[1].WantAnswer(lateClient, allowed)
	survivor.Ctl("deny", host(1)).OK()
	lost[1].WaitUnready()
	if members := verify(t, survivor); members != 2 {
		t.Errorf("%d members beside an old one, want 2", members)
	}
	lost[1].Wipe()
	lost[1].Start()
	if id := c.WaitSettled().GetClusterId(); id == oldID {
		t.Errorf("the cluster kept its id %s", id)
	}
	wantSeen(t, "a denied client", watch, denied)

	survivor.Kill()
	c.Ctl("deny", host(2)).OK()
	if rules := sameRules(t, lost...); len(rules) != 4 {
		t.Errorf("got %v, want four rules", rules)
	}
}
