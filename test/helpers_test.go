package test

import (
	"cmp"
	"flag"
	"fmt"
	"log"
	"net/http"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strconv"
	"testing"

	"google.golang.org/protobuf/proto"

	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
	"github.com/ipf-cluster/ipf/test/harness"
)

// TestMain raises the default of -parallel, since these tests mostly wait.
func TestMain(m *testing.M) {
	if err := flag.Set("test.parallel", strconv.Itoa(max(4, runtime.GOMAXPROCS(0)))); err != nil {
		log.Fatal(err)
	}
	m.Run()
}

const (
	badRange   = "203.0.113.0/24"
	badClient  = "203.0.113.7"
	lateClient = "192.0.2.1" // denied later in a test
	goodClient = "198.51.100.7"
)

// What the proxy answers.
const (
	allowed  = http.StatusOK
	denied   = http.StatusForbidden
	notReady = http.StatusServiceUnavailable
)

// The exit codes of ipfctl that scripts rely on.
const (
	exitDenied  = 1
	exitInvalid = 2
	exitFailed  = 3
)

// host returns the i-th of many addresses that no other rule covers.
func host(i int) string { return fmt.Sprintf("10.%d.%d.%d", i>>16, i>>8&0xff, i&0xff) }

// fillLog writes log entries, each of which denies perEntry new hosts.
func fillLog(t *testing.T, n *harness.Node, entries, perEntry int) {
	t.Helper()
	for entry := range entries {
		args := []string{"deny"}
		for i := range perEntry {
			args = append(args, host(entry*perEntry+i))
		}
		n.Ctl(args...).OK()
	}
}

// appliedIndex returns the index of the cluster's last change.
func appliedIndex(c *harness.Cluster) uint64 {
	return c.WaitSettled().GetMembers()[0].GetAppliedIndex()
}

// waitForSnapshot waits until the node has a snapshot that includes an index.
func waitForSnapshot(t *testing.T, n *harness.Node, index uint64) {
	t.Helper()
	harness.Eventually(t, fmt.Sprintf("%s to take a snapshot at %d or later", n.Name, index), func() error {
		snapshots, err := os.ReadDir(filepath.Join(n.DataDir(), "snapshots"))
		for _, s := range snapshots {
			var term, at, time uint64
			// One that is unfinished has a suffix, where the format wants the end.
			if _, err := fmt.Sscanf(s.Name(), "%d-%d-%d\n", &term, &at, &time); err == nil && at >= index {
				return nil
			}
		}
		return cmp.Or(err, fmt.Errorf("it has %v", snapshots))
	})
}

// sameRules returns the rules, once it has seen that each node lists the same.
func sameRules(t *testing.T, nodes ...*harness.Node) []*ipfv1.Rule {
	t.Helper()
	lists := make([]ipfv1.ListRulesResponse, len(nodes))
	for i, n := range nodes {
		harness.Eventually(t, "a list from "+n.Name+" that is not stale", func() error {
			if n.Ctl("rule", "list", "-o", "json").OK().Decode(&lists[i]); lists[i].GetStale() {
				return fmt.Errorf("%d stale rules", lists[i].GetTotal())
			}
			return nil
		})
		if !proto.Equal(&lists[i], &lists[0]) {
			t.Fatalf("%s and %s list different rules:\n%v\n%v", nodes[0].Name, n.Name, &lists[0], &lists[i])
		}
	}
	return lists[0].GetRules()
}

// wantSeen ends a watch and compares the statuses that it saw.
func wantSeen(t *testing.T, what string, stop func() []int, want ...int) {
	t.Helper()
	if seen := stop(); !slices.Equal(seen, want) {
		t.Errorf("%s was answered %v in turn, want %v", what, seen, want)
	}
}

// wantNeverAllowed ends the watch of a denied client on a node that began empty.
// The node may have caught up before its first answer.
func wantNeverAllowed(t *testing.T, stop func() []int) {
	t.Helper()
	if seen := stop(); !slices.Equal(seen, []int{notReady, denied}) && !slices.Equal(seen, []int{denied}) {
		t.Errorf("a denied client was answered %v in turn, want 503 and then 403", seen)
	}
}

// wantEmpty requires a node to be alive but to serve nobody.
func wantEmpty(t *testing.T, n *harness.Node) {
	t.Helper()
	n.WaitAnswer(goodClient, notReady)
	n.WantAnswer(badClient, notReady)
	wantProbe(t, n, "/healthz", http.StatusOK)
	wantProbe(t, n, "/readyz", notReady)
}

func wantProbe(t *testing.T, n *harness.Node, path string, status int) {
	t.Helper()
	if got := n.Get(harness.Admin, path); got.Status != status {
		t.Fatalf("%s of %s: got %s, want %d", path, n.Name, got, status)
	}
}
