package test

import (
	"archive/tar"
	"bytes"
	"compress/gzip"
	"errors"
	"flag"
	"fmt"
	"io"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"testing/fstest"

	"github.com/ipf-cluster/ipf/internal/cluster"
	"github.com/ipf-cluster/ipf/internal/cluster/consensus"
	"github.com/ipf-cluster/ipf/internal/fsm"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
	"github.com/ipf-cluster/ipf/test/harness"
)

var writeFixture = flag.Bool("write-fixture", false, "make testdata/formatN for this version's format, unless it exists")

// Every later version must open the files in this folder. Never change them.
const (
	format1      = "testdata/format1"
	fixtureToken = "the-fixture-admin-token"
)

// unpackFixture puts the data folder of format 1 at dir.
func unpackFixture(t *testing.T, dir string) {
	t.Helper()
	zipped, err := gzip.NewReader(bytes.NewReader(readFile(t, format1+"/data.tar.gz")))
	noError(t, err)
	files := fstest.MapFS{}
	for archive := tar.NewReader(zipped); ; {
		header, err := archive.Next()
		if errors.Is(err, io.EOF) {
			break
		}
		noError(t, err)
		if header.Typeflag == tar.TypeReg {
			data, err := io.ReadAll(archive)
			noError(t, err)
			files[header.Name] = &fstest.MapFile{Data: data}
		}
	}
	noError(t, os.CopyFS(dir, files))
}

// openFolder returns the state that a node would enforce from a data folder.
func openFolder(dir string) (*fsm.State, error) {
	node, err := cluster.Open(cluster.Config{Config: consensus.Config{DataDir: dir, Log: slog.New(slog.DiscardHandler)}})
	if err != nil {
		return nil, err
	}
	state := node.State()
	return state, node.Close()
}

func TestFormat1StillOpens(t *testing.T) {
	t.Parallel()
	want := string(readFile(t, format1+"/content.txt"))
	backup := stateIn(t, readFile(t, format1+"/ipf.backup"))
	wantSameLines(t, "the backup", listAll(backup), want)

	n := harness.NewNode(t, "old")
	n.Token = fixtureToken
	unpackFixture(t, n.DataDir())
	state, err := openFolder(n.DataDir())
	noError(t, err)
	wantSameLines(t, "the data folder", listAll(state), want)

	n.Start()
	n.WaitReady()
	wantFurnished(t, n, "shop")
	wantFurnished(t, n, "blog")
	n.Ctl("app", "delete", "shop").OK()
	n.Ctl("restore", saveDatabase(t, readFile(t, format1+"/ipf.backup")), "--yes").OK()
	wantSameLines(t, "the restored backup", listContent(stateOf(t, n)), listContent(backup))
}

func TestWriteFixture(t *testing.T) {
	if !*writeFixture {
		t.Skip("needs -write-fixture")
	}
	dir := fmt.Sprint("testdata/format", fsm.Format)
	if _, err := os.Stat(dir); !errors.Is(err, os.ErrNotExist) {
		t.Fatalf("%s exists, and a fixture is never replaced", dir)
	}

	// One application goes in the snapshot, and the other in the log after it.
	n := harness.NewNode(t, "fixture", "--name", "fixture")
	n.Token, n.Env["IPF_ADMIN_TOKEN"] = fixtureToken, fixtureToken
	n.Start()
	n.WaitReady()
	furnish(t, n, "shop")
	n.Stop()
	recoverNode(t, n, 0, "--yes")
	n.Restart("--reset-admin-token")
	n.WaitLog("admin token reset")
	n.Ctl("restore", saveFile(t, n.Ctl("backup", "-").OK().Stdout), "--yes").OK()
	furnish(t, n, "blog")
	useOtherCommands(t, n)
	backup := []byte(n.Ctl("backup", "-").OK().Stdout)
	n.Stop()

	noError(t, os.RemoveAll(filepath.Join(n.DataDir(), "audit")))
	var packed bytes.Buffer
	zipped := gzip.NewWriter(&packed)
	archive := tar.NewWriter(zipped)
	noError(t, errors.Join(archive.AddFS(os.DirFS(n.DataDir())), archive.Close(), zipped.Close()))
	noError(t, os.CopyFS(dir, fstest.MapFS{
		"data.tar.gz": {Data: packed.Bytes()},
		"ipf.backup":  {Data: backup},
		"content.txt": {Data: []byte(listAll(stateIn(t, backup)))},
	}))
}

// useOtherCommands puts in the log the kinds of command that furnish does not.
func useOtherCommands(t *testing.T, n *harness.Node) {
	for _, line := range []string{
		"app create api --host api.test",
		"app update api --path-prefix /v1 --upstream http://127.0.0.1:9001",
		"route create /v1/a/* --app api",
		"route update /v1/a/* --app api --upstream http://127.0.0.1:9002",
		"route create /v1/b/* --app api",
		"route delete /v1/b/* --app api",
		"policy set --app api --mode observe --precedence deny-wins --retention 30d --exempt-paths /v1/ping",
		"deny 10.7.0.0/16",
		"rule delete 10.7.0.0/16",
		"feed refresh blog-list",
		"feed add gone " + newPublisher(t, listOf(0, 2)).URL + " --every never",
		"feed delete gone",
		"token create gone --role writer",
		"token revoke gone",
		"token create probe --role bypass",
		"cluster verify",
	} {
		n.Ctl(strings.Fields(line)...).OK()
	}

	// Too large for one entry, so it is staged.
	run := &ipfv1.RuleRun{Action: "deny", Prefixes: []string{"10.8.0.0/16"}, Reason: strings.Repeat("staged ", 28)}
	stream, err := n.Client().ImportRules(t.Context())
	noError(t, err)
	noError(t, stream.Send(&ipfv1.ImportRulesRequest{Runs: slices.Repeat([]*ipfv1.RuleRun{run}, fsm.MaxEntrySize/200)}))
	_, err = stream.CloseAndRecv()
	noError(t, err)

	held := uint32(stateOf(t, n).RuleCount())
	n.Ctl("deny", "10.9.0.0/16", "--ttl", "1s").OK()
	n.WaitStatus("an expiry", func(s *ipfv1.GetClusterStatusResponse) bool { return s.GetRuleCount() == held })
}
