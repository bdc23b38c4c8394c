package bench

import (
	"bufio"
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"
)

// A server under load has one core, and whatever loads it another.
const (
	serverCore = "0"
	loadCore   = "1"
	bothCores  = serverCore + "," + loadCore
)

// tool returns the path of a peer's program.
func tool(b *testing.B, name string) string {
	b.Helper()
	for _, candidate := range []string{name, "/usr/sbin/" + name} {
		if path, err := exec.LookPath(candidate); err == nil {
			return path
		}
	}
	b.Fatalf("%s is missing; on Debian: apt-get install nginx haproxy caddy etcd-server wrk", name)
	return ""
}

func onCore(core, program string, args ...string) *exec.Cmd {
	return exec.Command("taskset", append([]string{"-c", core, program}, args...)...)
}

// cpuTime returns how long the threads of a process have run.
func cpuTime(b *testing.B, pid int) (total time.Duration) {
	b.Helper()
	threads, _ := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/schedstat", pid))
	for _, path := range threads {
		var ns int64
		if text, err := os.ReadFile(path); err == nil {
			_, _ = fmt.Sscan(string(text), &ns) // the first number
		}
		total += time.Duration(ns)
	}
	if total == 0 {
		b.Fatalf("no CPU time for process %d", pid)
	}
	return total
}

// peakMB returns the most memory that a process has had resident.
func peakMB(b *testing.B, pid int) float64 { return statusMB(b, pid, "VmHWM:") }

func residentMB(b *testing.B, pid int) float64 { return statusMB(b, pid, "VmRSS:") }

func statusMB(b *testing.B, pid int, field string) float64 {
	b.Helper()
	text, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid))
	check(b, err)
	_, rest, _ := strings.Cut(string(text), field)
	var kB float64
	_, err = fmt.Sscan(rest, &kB)
	check(b, err)
	return kB * 1024 / 1e6
}

// writeFile returns the path of a new file.
func writeFile(b *testing.B, name, text string) string {
	b.Helper()
	path := filepath.Join(b.TempDir(), name)
	check(b, os.WriteFile(path, []byte(text), 0o600))
	return path
}

// writeList returns the path of a file with each prefix, and then suffix, on a line.
func writeList(b *testing.B, prefixes []netip.Prefix, suffix string) string {
	b.Helper()
	f, err := os.Create(filepath.Join(b.TempDir(), "list"))
	check(b, err)
	w := bufio.NewWriter(f)
	for _, p := range prefixes {
		fmt.Fprintf(w, "%s%s\n", p, suffix)
	}
	check(b, w.Flush())
	check(b, f.Close())
	return f.Name()
}

func check(b *testing.B, err error) {
	if err != nil {
		b.Helper()
		b.Fatal(err)
	}
}
