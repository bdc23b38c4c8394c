package harness

import (
	"fmt"
	"os/exec"
	"path/filepath"
	"sync"
	"testing"
)

// Release is the commit of the release that reads only format 1.
const Release = "6765fad"

// ReleasedBinary is [Binary] for [Release]. The first call builds it from the
// repository's history.
func ReleasedBinary(t testing.TB, name string) string {
	t.Helper()
	dir, err := buildRelease()
	if err != nil {
		t.Fatal(err)
	}
	return filepath.Join(dir, "bin", name)
}

const releaseScript = `mkdir "$0" && git -C "$(git rev-parse --show-toplevel)" archive "$1" | tar -x -C "$0" && make -C "$0" build VERSION="$1"`

var buildRelease = sync.OnceValues(func() (string, error) {
	guard, err := theGuard()
	if err != nil {
		return "", err
	}
	dir := filepath.Join(guard.dir, "release")
	cmd := exec.Command("/bin/sh", "-c", releaseScript, dir, Release)
	var out output
	cmd.Stdout, cmd.Stderr = &out, &out
	if err := run(cmd); err != nil {
		return "", fmt.Errorf("building commit %s, which needs a clone with its history: %w\n%s", Release, err, &out)
	}
	return dir, nil
})
