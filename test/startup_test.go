package test

import (
	"bytes"
	"errors"
	"flag"
	"io/fs"
	"log/slog"
	"math/rand/v2"
	"net"
	"os"
	"path/filepath"
	"testing"

	"github.com/ipf-cluster/ipf/internal/auth"
	"github.com/ipf-cluster/ipf/internal/cluster"
	"github.com/ipf-cluster/ipf/internal/cluster/consensus"
	"github.com/ipf-cluster/ipf/internal/cluster/logstore"
	"github.com/ipf-cluster/ipf/internal/fsm"
	"github.com/ipf-cluster/ipf/internal/util/errs"
	"github.com/ipf-cluster/ipf/internal/util/testutil"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
	"github.com/ipf-cluster/ipf/test/harness"
)

var damages = flag.Int("damages", 40, "how many bytes of each file of a data folder to damage, in turn")

func onlyMatch(t *testing.T, dir, pattern string) string {
	t.Helper()
	paths, err := filepath.Glob(filepath.Join(dir, pattern))
	if err != nil || len(paths) != 1 {
		t.Fatalf("want one %s, got %v (%v)", pattern, paths, err)
	}
	return paths[0]
}

func editFile(t *testing.T, path string, edit func([]byte) []byte) {
	t.Helper()
	noError(t, os.WriteFile(path, edit(readFile(t, path)), 0o600))
}

func wantNoStart(t *testing.T, n *harness.Node, texts ...string) {
	t.Helper()
	if n.Start(); n.Wait() != 1 {
		t.Errorf("want the exit code 1 from:\n%s", n.Log())
	}
	wantText(t, n.Log(), texts...)
}

func TestABadDataFolderStopsTheStart(t *testing.T) {
	t.Parallel()
	const damaged, advice = "damaged", "move the folder aside"
	cut := func(b []byte) []byte { return b[:len(b)/8] }
	reword := func(b []byte) []byte { return bytes.ReplaceAll(b, []byte("scanner"), []byte("spanner")) }
	for name, c := range map[string]struct {
		file string
		edit func([]byte) []byte
	}{
		"changed log":      {"log/*.wal", reword},
		"cut-off log":      {"log/*.wal", func(b []byte) []byte { return b[:3*os.Getpagesize()] }},
		"zeroed log":       {"log/*.wal", func(b []byte) []byte { return make([]byte, len(b)) }},
		"emptied log":      {"log/*.wal", func([]byte) []byte { return nil }},
		"changed snapshot": {"snapshots/*/state.bin", reword},
		"cut-off snapshot": {"snapshots/*/state.bin", cut},
		"cut-off label":    {"snapshots/*/meta.json", cut},
	} {
		n := harness.NewNode(t, name)
		unpackFixture(t, 1, n.DataDir())
		editFile(t, onlyMatch(t, n.DataDir(), c.file), c.edit)
		wantNoStart(t, n, "ipf-data", damaged, advice)
	}

	n := harness.NewNode(t, "newer")
	unpackFixture(t, 1, n.DataDir())
	store, err := logstore.Open(n.DataDir(), "")
	noError(t, err)
	noError(t, errors.Join(store.SetUint64([]byte("ipf.format"), fsm.Format+1), store.Close()))
	wantNoStart(t, n, "newer version", "upgrade this node")
}

func TestAPortInUseStopsTheStart(t *testing.T) {
	t.Parallel()
	n := harness.NewCluster(t).Add("--bootstrap-expect", "1")
	for _, l := range []harness.Listener{harness.Proxy, harness.Check, harness.Envoy, harness.Admin, harness.GRPC, harness.Raft, harness.Gossip} {
		taken, err := net.Listen("tcp", "127.0.0.1:0")
		noError(t, err)
		n.Flags = []string{"--bootstrap-expect", "1", string(l), taken.Addr().String()}
		wantNoStart(t, n, "in use", "stop what listens there, or choose another "+string(l))
		noError(t, taken.Close())
	}
}

// Damage must be refused, or else be where it does not matter.
func TestDamageAnywhereIsRefusedOrHarmless(t *testing.T) {
	t.Parallel()
	t.Run("bolt", func(t *testing.T) { damageFolder(t, "bolt", "raft.db") })
	t.Run("wal", func(t *testing.T) { damageFolder(t, "wal", "log/*.wal", "snapshots/*/*") })
}

func damageFolder(t *testing.T, store string, patterns ...string) {
	t.Parallel()
	n := harness.NewNode(t, "small", "--snapshot-every", "4", "--log-store", store)
	n.Start()
	n.WaitReady()
	fillLog(t, n, 4, 20)
	waitForSnapshot(t, n, 4)
	n.Restart("--snapshot-every", "1000")
	api := n.Client()
	for i := range 60 {
		_, err := api.AddRules(t.Context(), &ipfv1.AddRulesRequest{Action: "allow", Prefixes: []string{host(i)}})
		noError(t, err)
	}
	n.Stop()
	state, err := openFolder(n.DataDir())
	noError(t, err)
	want := listAll(state)

	random := rand.New(rand.NewPCG(1, 2))
	for _, pattern := range patterns {
		paths, err := filepath.Glob(filepath.Join(n.DataDir(), pattern))
		noError(t, err)
		refused := 0
		for try := range *damages {
			path := paths[try%len(paths)]
			whole := readFile(t, path)
			at := random.IntN(len(whole))
			if try%10 > 0 { // most of a log is free space
				at = random.IntN(len(bytes.TrimRight(whole, "\x00")))
			}
			data := bytes.Clone(whole)
			data[at] ^= 1 << random.IntN(8)
			noError(t, os.WriteFile(path, data, 0o600))
			switch state, err := openFolder(n.DataDir()); {
			case errors.Is(err, errs.ErrDamaged), errors.Is(err, errs.ErrNewerFormat):
				refused++
			case err != nil:
				t.Errorf("byte %d of %s: the error gives no advice: %v", at, path, err)
			case state == nil || listAll(state) != want:
				t.Errorf("byte %d of %s: it opened with another state", at, path)
			}
			noError(t, os.WriteFile(path, whole, 0o600))
		}
		if t.Logf("%s: refused %d of %d", pattern, refused, *damages); refused == 0 {
			t.Errorf("no damage to %s was noticed", pattern)
		}
	}
}

func folderSize(t *testing.T, dir string) (size int64) {
	t.Helper()
	// A snapshot may be renamed or deleted meanwhile.
	noError(t, filepath.WalkDir(dir, func(_ string, entry fs.DirEntry, err error) error {
		if err == nil {
			if info, err := entry.Info(); err == nil {
				size += info.Size()
			}
		}
		return nil
	}))
	return size
}

func TestDiskStaysBoundedUnderSmallEntries(t *testing.T) {
	t.Parallel()
	const rounds, perRound = 4, 100
	n := harness.StartNode(t, "--snapshot-every", "32")
	api := n.Client()
	for round := range rounds {
		for i := range perRound / 2 {
			added, err := api.AddRules(t.Context(), &ipfv1.AddRulesRequest{Action: "deny", Prefixes: []string{host(i)}})
			noError(t, err)
			_, err = api.DeleteRules(t.Context(), &ipfv1.DeleteRulesRequest{Filter: &ipfv1.RuleFilter{Ids: []uint64{added.GetRules()[0].GetId()}}})
			noError(t, err)
		}
		waitForSnapshot(t, n, uint64((round+1)*perRound-32))
	}
	n.Stop()
	store, err := logstore.Open(n.DataDir(), "")
	noError(t, err)
	defer store.Close()
	first, _ := store.FirstIndex()
	last, _ := store.LastIndex()
	snapshots, _ := os.ReadDir(filepath.Join(n.DataDir(), "snapshots"))
	if last < rounds*perRound || last-first > perRound || len(snapshots) > 2 {
		t.Errorf("the log has the entries %d to %d, beside %d snapshots", first, last, len(snapshots))
	}
}

// Far fewer entries are written than make a snapshot by their number.
func TestDiskStaysBoundedUnderLargeEntries(t *testing.T) {
	if testutil.HasRaceDetector() {
		t.Skip("the race detector takes a minute over these bytes; .ci/run runs this without it")
	}
	t.Parallel()
	const rounds, roundSize, entrySize = 4, 65 << 20, 500 << 10
	n := harness.NewNode(t, "large")
	// A cluster ignores every Init but its first, so this costs only its bytes.
	cmd := &ipfv1.Command{Change: &ipfv1.Command_Init_{Init: &ipfv1.Command_Init{AdminTokenHash: make([]byte, entrySize)}}}
	var node *cluster.Node
	start := func() {
		var err error
		node, err = cluster.Open(cluster.Config{Expect: 1, Config: consensus.Config{DataDir: n.DataDir(), Log: slog.New(slog.DiscardHandler)}})
		noError(t, err)
		noError(t, node.Start(new(auth.HashSecret(fixtureToken))))
		harness.Receive(t, "the node", node.Ready())
	}
	start()
	defer func() { noError(t, node.Close()) }()
	for round := range rounds {
		before := node.State().Index
		for i := range roundSize / entrySize {
			if round == 0 && i == roundSize/entrySize/2 { // what it wrote before must still count
				noError(t, node.Close())
				start()
			}
			_, err := node.Propose(t.Context(), cmd)
			noError(t, err)
		}
		waitForSnapshot(t, n, before+1)
	}
	if size := folderSize(t, n.DataDir()); size > 3*roundSize {
		t.Errorf("the folder takes %d MiB after %d MiB of entries", size>>20, rounds*roundSize>>20)
	}
}
