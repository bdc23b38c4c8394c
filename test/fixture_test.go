package test

import (
	"archive/tar"
	"bytes"
	"compress/gzip"
	"crypto/tls"
	"errors"
	"flag"
	"fmt"
	"io"
	"log/slog"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"testing/fstest"

	"github.com/ipf-cluster/ipf/internal/cluster"
	"github.com/ipf-cluster/ipf/internal/cluster/consensus"
	"github.com/ipf-cluster/ipf/internal/format/certfile/certtest"
	"github.com/ipf-cluster/ipf/internal/fsm"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
	"github.com/ipf-cluster/ipf/test/harness"
)

var writeFixture = flag.Bool("write-fixture", false, "make testdata/formatN for this version's format, unless it exists")

const fixtureToken = "the-fixture-admin-token"

// closedPort stands for the servers that a fixture names, so that its node calls none.
const closedPort = "127.0.0.1:1"

// fixture returns the path of one of a format's files. Every later version must open them, so never change one.
func fixture(format int, name string) string { return fmt.Sprint("testdata/format", format, "/", name) }

// unpackFixture puts the data folder of a format at dir.
func unpackFixture(t *testing.T, format int, dir string) {
	t.Helper()
	zipped, err := gzip.NewReader(bytes.NewReader(readFile(t, fixture(format, "data.tar.gz"))))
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

func TestEveryFormatStillOpens(t *testing.T) {
	t.Parallel()
	for format := 1; format <= 2; format++ {
		t.Run(fmt.Sprint(format), func(t *testing.T) { openFixture(t, format) })
	}
}

func openFixture(t *testing.T, format int) {
	want := string(readFile(t, fixture(format, "content.txt")))
	backup := stateIn(t, readFile(t, fixture(format, "ipf.backup")))
	wantSameLines(t, "the backup", listAll(backup), want)

	n := harness.NewNode(t, "old", "--resolver", closedPort)
	n.Token = fixtureToken
	unpackFixture(t, format, n.DataDir())
	state, err := openFolder(n.DataDir())
	noError(t, err)
	wantSameLines(t, "the data folder", listAll(state), want)

	n.Start()
	n.WaitReady()
	wantFurnished(t, n, "shop")
	wantFurnished(t, n, "blog")
	n.Ctl("app", "delete", "shop").OK()
	n.Ctl("restore", saveDatabase(t, readFile(t, fixture(format, "ipf.backup"))), "--yes").OK()
	wantSameLines(t, "the restored backup", listContent(stateOf(t, n)), listContent(backup))
	if format >= 2 {
		wantFormat2(t, n, backup)
	}
}

// wantFormat2 requires a node to judge by what useFormat2 gave it, and to open its certificate's key.
func wantFormat2(t *testing.T, n *harness.Node, backup *fsm.State) {
	addr := harness.ReserveAddr(t)
	n.Restart("--https-addr", addr, "--acme-directory", "https://"+closedPort+"/dir")
	for _, client := range []string{"10.20.0.1", "10.21.0.1", "10.22.0.1"} {
		n.WaitAnswer(client, denied)
	}
	conn, err := tls.Dial("tcp", addr, &tls.Config{ServerName: "shop.test", InsecureSkipVerify: true})
	noError(t, err)
	defer conn.Close()
	if got, want := conn.ConnectionState().PeerCertificates[0].SerialNumber.Text(16), backup.Certificate("shop.test").GetSerial(); got != want {
		t.Errorf("the node serves the certificate %s, want %s", got, want)
	}
}

func TestWriteFixture(t *testing.T) {
	if !*writeFixture {
		t.Skip("needs -write-fixture")
	}
	dir := fixture(fsm.Format, "")
	if _, err := os.Stat(dir); !errors.Is(err, os.ErrNotExist) {
		t.Fatalf("%s exists, and a fixture is never replaced", dir)
	}

	// One application goes in the snapshot, and the other in the log after it.
	n := harness.NewNode(t, "fixture", "--name", "fixture", "--resolver", closedPort)
	n.Token, n.Env["IPF_ADMIN_TOKEN"] = fixtureToken, fixtureToken
	n.Start()
	n.WaitReady()
	furnish(t, n, "shop")
	useFormat2(t, n, "shop")
	n.Stop()
	recoverNode(t, n, 0, "--yes")
	n.Restart("--reset-admin-token")
	n.WaitLog("admin token reset")
	n.Ctl("restore", saveFile(t, n.Ctl("backup", "-").OK().Stdout), "--yes").OK()
	furnish(t, n, "blog")
	useFormat2(t, n, "blog")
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

// useFormat2 gives a furnished application what format 2 added. It needs pebble.
func useFormat2(t *testing.T, n *harness.Node, app string) {
	for _, line := range []string{
		"asn load " + saveFile(t, "10.20.0.0\t10.20.255.255\t64500\tUS\tExample\n"),
		"deny AS64500",
		"list create APP-bad 10.21.0.0/16 10.23.0.0/16 AS64500 home.test",
		"list remove APP-bad 10.23.0.0/16",
		"feed add APP-members " + newPublisher(t, "10.22.0.0/16\n").URL + " --list APP-bad --keep-private --format plain --every 1h",
		"feed update APP-members --every never",
		"deny @APP-bad",
		"list create APP-gone",
		"list delete APP-gone",
		"rule edit 1 --reason APP",
		"deny 10.24.0.0/16",
		"undo",
		"app create APP-more --host APP-more.test --upstream h2c://" + closedPort,
		"route create /stem* --app APP-more",
		"policy set --app APP-more --exempt-paths /static/* --preflight pass --deny-body page --contact ops@example.com --satisfy any " +
			"--failure-limit 5/10m --failure-statuses 401,403 --probe-limit 10/m --trap-paths common --ban-neighbours 5 " +
			"--upstream-verify off --upstream-server-name inner.test --upstream-upgrades derp",
		"policy set --email ops@example.com",
		"token create APP-logs --role reporter",
		"webhook add APP-hook http://" + closedPort + "/hook",
		"webhook add APP-gone http://" + closedPort + "/hook",
		"webhook delete APP-gone",
	} {
		n.Ctl(strings.Fields(strings.ReplaceAll(line, "APP", app))...).OK()
	}

	ca, addr := certtest.Write(t, "127.0.0.1"), harness.ReserveAddr(t)
	pebble := exec.Command("pebble", "-config", saveFile(t, fmt.Sprintf(`{"pebble": {"listenAddress": %q, "certificate": %q, "privateKey": %q,
		"certificateValidityPeriod": 3000000000}}`, addr, ca.Cert, ca.Key)))
	pebble.Env = []string{"PEBBLE_VA_ALWAYS_VALID=1", "PEBBLE_VA_NOSLEEP=1", "PEBBLE_WFE_NONCEREJECT=0"}
	harness.StartProcess(t, "pebble", pebble).WaitLog("ACME directory available")
	n.Restart("--https-addr", harness.ReserveAddr(t), "--acme-directory", "https://"+addr+"/dir", "--acme-ca-file", ca.Cert, "--trusted-proxies", "127.0.0.1,@"+app+"-bad")
	for _, host := range []string{".test", "-site.test", "-more.test"} {
		n.WaitLog(`msg="got a certificate" host=` + app + host)
	}
	harness.Eventually(t, "the certificates", func() error {
		if list := n.Ctl("cert", "list").OK().Stdout; strings.Contains(list, "pending") {
			return errors.New(list)
		}
		return nil
	})
	n.Restart()
	n.WaitReady()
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
