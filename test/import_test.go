package test

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/ipf-cluster/ipf/internal/util/testutil"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
	"github.com/ipf-cluster/ipf/test/harness"
)

// tenParts is how many IPv6 hosts fill about ten log entries.
const tenParts = 150_000

// largeList returns n prefixes, or tenParts under the race detector.
func largeList(n int) []string {
	if testutil.HasRaceDetector() {
		n = tenParts
	}
	prefixes := make([]string, n)
	for i := range prefixes {
		prefixes[i] = fmt.Sprintf("2001:db8::%x:%x", i>>16, i&0xffff)
	}
	return prefixes
}

// startImport runs ipfctl import in the background.
func startImport(t *testing.T, c *harness.Cluster, prefixes []string, flags ...string) <-chan harness.Result {
	t.Helper()
	path := filepath.Join(t.TempDir(), "list.txt")
	if err := os.WriteFile(path, []byte(strings.Join(prefixes, "\n")), 0o600); err != nil {
		t.Fatal(err)
	}
	done := make(chan harness.Result, 1)
	go func() { done <- c.Ctl(append([]string{"import", path, "-o", "json", "--timeout", "90s"}, flags...)...) }()
	return done
}

func wantAdded(t *testing.T, result harness.Result, want int) {
	t.Helper()
	var summary struct{ Added int }
	if err := json.Unmarshal([]byte(result.OK().Stdout), &summary); err != nil || summary.Added != want {
		t.Fatalf("want %d added: %v\n%s", want, err, result)
	}
}

// ruleCount returns how many rules with an action a node has, once it is level with the leader.
func ruleCount(t *testing.T, n *harness.Node, action string) (count int) {
	t.Helper()
	harness.Eventually(t, "a count from "+n.Name+" that is not stale", func() error {
		var list ipfv1.ListRulesResponse
		n.Ctl("rule", "list", "--action", action, "--limit", "1", "-o", "json").OK().Decode(&list)
		if count = int(list.GetTotal()); list.GetStale() {
			return fmt.Errorf("%d stale rules", count)
		}
		return nil
	})
	return count
}

// killAtFirstPart kills the leader as soon as it has applied an entry after index.
func killAtFirstPart(leader *harness.Node, index uint64) {
	leader.WaitStatus("the first part of the import", func(s *ipfv1.GetClusterStatusResponse) bool {
		return leader.Member(s).GetAppliedIndex() > index
	})
	leader.Kill()
}

// These tests keep both cores busy, so they do not run in parallel.

func TestLeaderKilledDuringImport(t *testing.T) {
	c := harness.StartCluster(t, 3)
	prefixes := largeList(1_000_000)

	// Nobody repeats this import.
	leader, before := c.Leader(), appliedIndex(c)
	stream, err := leader.Client().ImportRules(t.Context())
	if err != nil {
		t.Fatal(err)
	}
	for chunk := range slices.Chunk(prefixes, 5000) {
		if err := stream.Send(&ipfv1.ImportRulesRequest{Runs: []*ipfv1.RuleRun{{Action: "deny", Prefixes: chunk}}}); err != nil {
			t.Fatal(err)
		}
	}
	if err := stream.CloseSend(); err != nil {
		t.Fatal(err)
	}
	killAtFirstPart(leader, before)
	c.Leader(leader)
	leader.Restart()
	c.WaitSettled()
	kept := ruleCount(t, leader, "deny")
	t.Logf("%d rules were kept, after %d log entries", kept, appliedIndex(c)-before)
	if kept != 0 && kept != len(prefixes) {
		t.Fatalf("%d of %d rules were kept", kept, len(prefixes))
	}
	for _, n := range c.Up(leader) {
		if got := ruleCount(t, n, "deny"); got != kept {
			t.Fatalf("%s has %d rules, and %s has %d", n.Name, got, leader.Name, kept)
		}
	}

	// ipfctl repeats this one, which must count once.
	prefixes = prefixes[:tenParts]
	leader, before = c.Leader(), appliedIndex(c)
	done := startImport(t, c, prefixes, "--action", "allow")
	killAtFirstPart(leader, before)
	wantAdded(t, <-done, len(prefixes))
	leader.Restart()
	c.WaitSettled()
	for _, n := range c.Nodes {
		if allows, denies := ruleCount(t, n, "allow"), ruleCount(t, n, "deny"); allows != len(prefixes) || denies != kept {
			t.Errorf("%s has %d allows and %d denies, want %d and %d", n.Name, allows, denies, len(prefixes), kept)
		}
	}
}

func TestWritesAreServedDuringImport(t *testing.T) {
	c := harness.StartCluster(t, 3)
	prefixes := largeList(2 * tenParts)
	leader, before := c.Leader(), appliedIndex(c)
	api := leader.Client()
	done := startImport(t, c, prefixes)

	// Ids rise, so a write whose id is low came before the import took effect. One
	// that follows a log entry which was no write came after its first part.
	var writes, between int
	for staged := false; len(done) == 0; writes++ {
		status, err := leader.Status()
		staged = staged || err == nil && leader.Member(status).GetAppliedIndex() > before+uint64(writes)
		resp, err := api.AddRules(t.Context(), &ipfv1.AddRulesRequest{Action: "allow", Prefixes: []string{host(writes)}})
		if err != nil {
			t.Fatalf("write %d: %v", writes, err)
		}
		if staged && resp.GetRules()[0].GetId() < uint64(len(prefixes)) {
			between++
		}
	}
	wantAdded(t, <-done, len(prefixes))
	t.Logf("%d writes, %d of them between the import's parts", writes, between)
	if between == 0 {
		t.Error("no write was served between the import's first part and its end")
	}
	for _, n := range c.Nodes {
		if allows, denies := ruleCount(t, n, "allow"), ruleCount(t, n, "deny"); allows != writes || denies != len(prefixes) {
			t.Errorf("%s has %d allows and %d denies, want %d and %d", n.Name, allows, denies, writes, len(prefixes))
		}
	}
}
