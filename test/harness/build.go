package harness

import (
	"fmt"
	"io/fs"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/ipf-cluster/ipf/internal/util/testutil"
)

// Binary returns the path of "ipf-node" or "ipfctl". The first call builds both,
// the node with the race detector if the test has it. ipfctl starts three times as
// fast without, and package cli has it in its own tests.
func Binary(t testing.TB, name string) string {
	t.Helper()
	dir, err := build()
	if err != nil {
		t.Fatal(err)
	}
	return filepath.Join(dir, name)
}

var build = sync.OnceValues(func() (dir string, err error) {
	guard, err := theGuard()
	if err != nil {
		return "", err
	}
	goMod, err := exec.Command("go", "env", "GOMOD").Output()
	if err != nil {
		return "", fmt.Errorf("finding the module: %w", err)
	}
	root := filepath.Dir(strings.TrimSpace(string(goMod)))
	if err := dependOnSources(root); err != nil {
		return "", err
	}
	for name, pkg := range map[string]string{"ipf-node": "./cmd/node", "ipfctl": "./cmd/ipfctl"} {
		cmd := exec.Command("go", "build", "-buildvcs=false", "-ldflags=-w", fmt.Sprint("-race=", testutil.HasRaceDetector() && name == "ipf-node"),
			"-o", filepath.Join(guard.dir, name), pkg)
		cmd.Dir = root
		var out output
		cmd.Stdout, cmd.Stderr = &out, &out
		if err := run(cmd); err != nil {
			return "", fmt.Errorf("building %s: %w\n%s", name, err, &out)
		}
	}
	return guard.dir, nil
})

// dependOnSources lists the programs' source folders. "go test" notes what a
// test reads, and would otherwise report a cached pass after they have changed.
func dependOnSources(root string) error {
	for _, name := range []string{"go.mod", "cmd", "internal", "proto"} {
		if err := filepath.WalkDir(filepath.Join(root, name), func(_ string, _ fs.DirEntry, err error) error { return err }); err != nil {
			return err
		}
	}
	return nil
}
