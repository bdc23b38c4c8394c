package harness

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"
)

// StartTail runs "ipfctl tail" on files, reporting to the first of the nodes that answers.
// It returns once the files are open, so no later line is missed.
func StartTail(t testing.TB, token, stateDir string, nodes []*Node, args ...string) *Process {
	t.Helper()
	cmd := exec.Command(Binary(t, "ipfctl"), append([]string{"tail", "--state-dir", stateDir}, args...)...)
	cmd.Env = ctlEnv(Addrs(GRPC, nodes...), token).list()
	p := StartProcess(t, "ipfctl tail", cmd)
	p.WaitLog("Following ")
	return p
}

// NewLog returns the path of an empty file, in a folder of its own.
func NewLog(t testing.TB) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "log")
	Append(t, path)
	return path
}

// Append adds texts to a file in one write, and creates it if need be.
func Append(t testing.TB, path string, texts ...string) {
	t.Helper()
	f, err := os.OpenFile(path, os.O_WRONLY|os.O_APPEND|os.O_CREATE, 0o600)
	if err == nil {
		_, err = f.WriteString(strings.Join(texts, ""))
		err = errors.Join(err, f.Close())
	}
	if err != nil {
		t.Fatal(err)
	}
}

// SSHDLine is a message of sshd as rsyslog writes it, with its newline.
func SSHDLine(at time.Time, pid int, message string) string {
	return fmt.Sprintf("%s host sshd[%d]: %s\n", at.Format("2006-01-02T15:04:05.000000-07:00"), pid, message)
}

// DataFile returns the path of a file in IPF_TEST_DATA, and skips the test if that is not set.
func DataFile(t testing.TB, name string) string {
	t.Helper()
	dir := os.Getenv("IPF_TEST_DATA")
	if dir == "" {
		t.Skip("IPF_TEST_DATA is not set")
	}
	path, err := filepath.Abs(filepath.Join(dir, name))
	if err != nil {
		t.Fatal(err)
	}
	return path
}
