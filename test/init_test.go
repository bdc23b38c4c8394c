package test

import (
	"fmt"
	"math/rand/v2"
	"net"
	"net/http"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/ipf-cluster/ipf/test/harness"
)

// TestInitSteps gives a shell the commands that "ipf-node init" prints, as they are.
func TestInitSteps(t *testing.T) {
	t.Parallel()
	network := fmt.Sprintf("127.%d.%d.", 1+rand.N(250), rand.N(256)) // where the default ports are free
	l, err := net.Listen("tcp", network+"1:0")
	if err != nil {
		t.Skipf("loopback has only one address: %v", err)
	}
	noError(t, l.Close())
	dir, path := t.TempDir(), filepath.Dir(harness.Binary(t, "ipf-node"))
	sh := harness.Ctl{Program: "/bin/sh", Dir: dir, Env: harness.Env{"PATH": path}}

	printed := sh.Run(t, "-c", fmt.Sprintf("ipf-node init --dir 'my cluster' %s1 %[1]s2 %[1]s3", network)).OK().Stdout
	steps := regexp.MustCompile(`(?m)^  .*`).FindAllString(printed, -1)
	if len(steps) != 5 {
		t.Fatalf("want three starts, an export and a check in:\n%s", printed)
	}
	export, check := steps[3]+"\n", steps[4]
	start := func(i int) *harness.Process {
		cmd := exec.Command("/bin/sh", "-c", "exec"+steps[i])
		cmd.Dir, cmd.Env = dir, []string{"PATH=" + path}
		return harness.StartProcess(t, steps[i], cmd)
	}

	const waiting = "2 of 3 nodes are here"
	for _, node := range []*harness.Process{start(0), start(1)} {
		node.WaitLog(waiting)
	}
	if a := harness.Get(t.Context(), "http://"+network+"2:7090/readyz"); a.Status != http.StatusServiceUnavailable || !strings.Contains(a.Body, waiting) {
		t.Errorf("/readyz says %s", a)
	}
	sh.Run(t, "-c", export+check+" --timeout 2s").Want(exitFailed, waiting)

	start(2)
	harness.Eventually(t, "three ready nodes", func() error {
		if status := sh.Run(t, "-c", export+check); strings.Count(status.Stdout, " ready\n") != 3 {
			return fmt.Errorf("got %s", status)
		}
		return nil
	})
	// The CA is the same on every node, and plain text still works on loopback.
	sh.Run(t, "-c", export+fmt.Sprintf("ipf-node ca --env-file my*/%s3.env >3.pem && ipfctl --ca-file 3.pem --addr %[1]s2 deny %s", network, badRange)).OK()
	sh.Run(t, "-c", export+"ipfctl --tls=false --addr "+network+"2 check "+badClient).Want(exitDenied)
}
