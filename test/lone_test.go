package test

import (
	"errors"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/ipf-cluster/ipf/test/harness"
)

func TestLoneNodeNeedsNoSetUp(t *testing.T) {
	t.Parallel()
	n := harness.StartNode(t)
	n.WaitLog("deny " + badRange) // what to try next
	token := n.AdminToken()
	if info, err := os.Stat(filepath.Join(n.DataDir(), "admin.token")); err != nil || info.Mode().Perm() != 0o600 {
		t.Errorf("admin.token: %v, %v; want a file for its owner alone", info, err)
	}
	if strings.Contains(n.Log(), token) {
		t.Error("the log holds the admin token")
	}

	ctl := harness.Ctl{Dir: n.Dir, Env: harness.Env{"IPF_ADDR": n.Addr(harness.GRPC)}}
	n.WantAnswer(badClient, allowed)
	ctl.Run(t, "deny", badRange).OK()
	n.WantAnswer(badClient, denied)

	n.Kill()
	watch := n.Watch(badClient)
	n.Restart()
	ctl.Run(t, "check", badClient).Want(exitDenied)
	ctl.Run(t, "deny", lateClient).OK()
	wantSeen(t, "a denied client", watch, denied)
	if n.AdminToken() != token {
		t.Error("the restart changed admin.token")
	}
}

func TestSecondProcessOnADataFolderIsRefused(t *testing.T) {
	t.Parallel()
	n := harness.StartNode(t)
	second := harness.NewNode(t, "second", "--data-dir", n.DataDir())
	second.Start()
	if code := second.Wait(); code != 1 {
		t.Errorf("the exit code is %d, want 1", code)
	}
	second.WaitLog(n.DataDir() + ": another process is using it")

	n.Ctl("deny", badRange).OK()
	n.Restart()
	n.WantAnswer(badClient, denied)
}

func TestSIGTERMDrainsARequestInFlight(t *testing.T) {
	t.Parallel()
	arrived, release := make(chan struct{}), make(chan struct{})
	backend := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/slow" {
			close(arrived)
			select {
			case <-release:
			case <-r.Context().Done():
			}
		}
		_, _ = io.WriteString(w, "the whole answer")
	}))
	t.Cleanup(backend.Close)
	n := harness.StartNode(t, "--upstream", backend.URL, "--drain-timeout", harness.Patience.String())

	answer := make(chan harness.Answer, 1)
	go func() { answer <- n.Get(harness.Proxy, "/slow") }()
	harness.Receive(t, "the request to reach the backend", arrived)
	n.Signal(syscall.SIGTERM)
	harness.Eventually(t, "the proxy to refuse new connections", func() error {
		if got := n.Probe(goodClient); !errors.Is(got.Err, syscall.ECONNREFUSED) {
			return errors.New(got.String())
		}
		return nil
	})
	if got := n.Get(harness.Admin, "/readyz"); got.Status == http.StatusOK {
		t.Error("a node that is stopping says that it is ready")
	}

	close(release)
	if got := harness.Receive(t, "the answer", answer); got.Err != nil || got.Status != allowed || got.Body != "the whole answer" {
		t.Errorf("the request in flight got %s", got)
	}
	if code := n.Wait(); code != 0 {
		t.Errorf("the exit code is %d, want 0", code)
	}
}

func TestLoneNodeSwitchesItsLogStore(t *testing.T) {
	t.Parallel()
	n := harness.StartNode(t)
	n.WaitLog("log_store=bolt")
	n.Ctl("deny", badRange).OK()
	n.Convert("wal").Want(1, "stop the node first")
	for i, store := range []string{"wal", "bolt"} {
		n.Ctl("deny", host(i)).OK()
		n.Stop()
		if n.Start("--log-store", store); n.Wait() != 2 {
			t.Fatalf("want the exit code 2 from:\n%s", n.Log())
		}
		wantText(t, n.Log(), "ipf-node convert --data-dir ./ipf-data --log-store "+store)
		n.Convert(store).OK()
		n.Restart()
		n.WaitLog("log_store=" + store)
		n.WantAnswer(badClient, denied)
		n.WantAnswer(host(i), denied)
	}
}
