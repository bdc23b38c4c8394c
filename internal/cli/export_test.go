package cli

import (
	"bufio"
	"bytes"
	"io"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

// A fakeNode is a node whose streams send fixed messages and then end with err.
type fakeNode struct {
	ipfv1.UnimplementedManagementServiceServer
	export string
	watch  map[uint64][]*ipfv1.WatchResponse // by the index that is asked for
	err    error
}

var errDied = status.Error(codes.Unavailable, "the node died")

func (n fakeNode) ExportRules(_ *ipfv1.ExportRulesRequest, stream ipfv1.ManagementService_ExportRulesServer) error {
	_ = stream.Send(&ipfv1.ExportRulesResponse{Index: 7, Data: []byte(n.export)})
	return n.err
}

func (n fakeNode) Watch(req *ipfv1.WatchRequest, stream ipfv1.ManagementService_WatchServer) error {
	for _, resp := range n.watch[req.GetAfterIndex()] {
		_ = stream.Send(resp)
	}
	return n.err
}

func (n fakeNode) start(t *testing.T) (addr string) {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	s := grpc.NewServer()
	ipfv1.RegisterManagementServiceServer(s, n)
	go func() { _ = s.Serve(l) }()
	t.Cleanup(s.Stop)
	return l.Addr().String()
}

func TestExportIsWholeOrNothing(t *testing.T) {
	const whole = "10.0.0.0/24\n"
	broken, good := fakeNode{export: "192.0.2.0/24\n198.51.100.0/2", err: errDied}.start(t), fakeNode{export: whole}.start(t)
	for _, tt := range []struct {
		addrs, want string
		code        int
	}{{broken, "", exitFailed}, {broken + "," + good, whole, exitDone}} {
		var out strings.Builder
		if code, stderr := runMain(t.Context(), tt.addrs, "export", &out); code != tt.code || out.String() != tt.want {
			t.Errorf("got exit %d, %q and %q; want %d and %q", code, out.String(), stderr, tt.code, tt.want)
		}

		t.Chdir(t.TempDir())
		if os.WriteFile("list", nil, 0o600) != nil || os.Symlink("list", "link") != nil {
			t.Fatal("cannot make the files")
		}
		code, stderr := runMain(t.Context(), tt.addrs, "export --file link", io.Discard)
		got, _ := os.ReadFile("list")
		info, _ := os.Stat("list")
		files, _ := filepath.Glob("*")
		if code != tt.code || string(got) != tt.want || info.Mode() != 0o600 || len(files) != 2 {
			t.Errorf("got exit %d (%s), %q with mode %s among %q; want %d and %q", code, stderr, got, info.Mode(), files, tt.code, tt.want)
		}
	}
}

func TestExportIsTextOnATerminal(t *testing.T) {
	var out strings.Builder
	p := &program{stdout: bufio.NewWriter(&out), stderr: io.Discard, terminal: true}
	root := p.root()
	root.SetArgs([]string{"export", "--format", "csv", "--token", "secret", "--addr", fakeNode{export: "a\n\x1b[2J\r\u202eü\n"}.start(t)})
	if err := root.Execute(); err != nil {
		t.Fatal(err)
	}
	p.client.Close()
	if want := "a\n" + `\x1b[2J\r\u202eü` + "\n"; out.String() != want {
		t.Errorf("got %q, want %q", out.String(), want)
	}
}

func TestSpoolOutgrowsMemory(t *testing.T) {
	var s spool
	defer s.discard()
	large := make([]byte, spoolMemory)
	if s.write([]byte("a")) != nil || s.write(large) != nil || s.write([]byte("z")) != nil {
		t.Fatal("cannot write")
	}
	got, err := io.ReadAll(s.reader())
	if err != nil || s.memory.Len() > 0 || len(got) != len(large)+2 || got[0] != 'a' || !bytes.HasSuffix(got, []byte("z")) {
		t.Errorf("got %d bytes and %v, with %d in memory", len(got), err, s.memory.Len())
	}
}

func TestWatchResumesWithinAChangeAndLeavesAStaleNode(t *testing.T) {
	part := func(resume, index, id uint64) *ipfv1.WatchResponse {
		return &ipfv1.WatchResponse{Index: resume, Event: &ipfv1.Event{Index: index, Put: []*ipfv1.Rule{{Id: id}}}}
	}
	type script = map[uint64][]*ipfv1.WatchResponse
	addrs := []string{
		fakeNode{watch: script{4: {{Index: 4}, part(5, 5, 1), part(5, 6, 2)}}, err: errDied}.start(t),
		fakeNode{watch: script{5: {{Index: 5, Stale: true}}}}.start(t),
		fakeNode{watch: script{5: {{Index: 5}, part(5, 6, 2), part(6, 6, 3)}}, err: status.Error(codes.OutOfRange, "too old")}.start(t),
	}
	var out strings.Builder
	code, stderr := runMain(t.Context(), strings.Join(addrs, ","), "watch --from 4 -o json", &out)
	if code != exitInvalid || !strings.Contains(stderr, "too old") || !strings.Contains(stderr, addrs[1]+" knows of no leader") {
		t.Errorf("got exit %d and %s", code, stderr)
	}
	var got []string
	for line := range strings.Lines(out.String()) {
		var ids string
		for _, rest := range strings.Split(line, `{"id":"`)[1:] {
			ids += rest[:1]
		}
		got = append(got, ids)
	}
	if strings.Join(got, " ") != "1 23" {
		t.Errorf("got\n%swant rule 1 on one line, and rules 2 and 3 on the next", out.String())
	}
}
