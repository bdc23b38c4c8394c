//go:build faults && linux

package faults

import (
	"errors"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"runtime"
	"syscall"
	"testing"

	"github.com/ipf-cluster/ipf/internal/cluster/logstore"
	"github.com/ipf-cluster/ipf/test/harness"
)

var (
	seed     = flag.Uint64("seed", 1, "chooses the order of faults, their victims and the clients' calls")
	duration = flag.Duration("duration", 0, "go on with further rounds of faults for this long")
	voters   = flag.Int("voters", 3, "nodes in a cluster: 3 or 5")
	only     = flag.String("fault", "", "apply only the faults whose names hold this text")
	logStore = flag.String("log-store", "", "run on this store only: bolt or wal")
)

func stores() []logstore.Kind {
	if *logStore == "" {
		return logstore.Kinds
	}
	return []logstore.Kind{logstore.Kind(*logStore)}
}

// isolated is the name under which the tests run in their own namespaces.
const isolated = "ipf-faults-isolated"

// TestMain runs the tests again in new network and mount namespaces. There is no
// route out of those, and all that is made in them ends with the last process.
func TestMain(m *testing.M) {
	run := isolate
	if os.Args[0] == isolated {
		run = func() (int, error) {
			// "ip netns" keeps its names in /run.
			if err := syscall.Mount("tmpfs", "/run", "tmpfs", 0, ""); err != nil {
				return 1, err
			}
			return m.Run(), nil
		}
	}
	code, err := run()
	if err != nil {
		fmt.Fprintln(os.Stderr, "the fault suite needs root and the repository's history:", err)
	}
	os.Exit(code)
}

func isolate() (code int, err error) {
	// The nodes are built inside, where no module can be fetched.
	const fetch = `go list -deps ../../cmd/... && cd ../.. && release=$(mktemp -d) && trap 'rm -r "$release"' EXIT &&
		git archive "$0" | tar -x -C "$release" && go -C "$release" list -deps ./cmd/...`
	if out, err := exec.Command("/bin/sh", "-c", fetch, harness.Release).CombinedOutput(); err != nil {
		return 1, fmt.Errorf("%w\n%s", err, out)
	}
	runtime.LockOSThread() // Pdeathsig goes by the thread
	cmd := &exec.Cmd{
		Path: "/proc/self/exe", Args: append([]string{isolated}, os.Args[1:]...), Stdout: os.Stdout, Stderr: os.Stderr,
		SysProcAttr: &syscall.SysProcAttr{Unshareflags: syscall.CLONE_NEWNET | syscall.CLONE_NEWNS, Pdeathsig: syscall.SIGKILL},
	}
	err = cmd.Run()
	if _, ran := errors.AsType[*exec.ExitError](err); ran || err == nil {
		return cmd.ProcessState.ExitCode(), nil
	}
	return 1, err
}
