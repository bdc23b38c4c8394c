package testutil

import (
	"bytes"
	"errors"
	"flag"
	"os"
	"sync"
	"testing"
	"time"
)

// Patience is how long a test waits for what must happen.
const Patience = 30 * time.Second

// PrepareForRaft is for the TestMain of a package that runs Raft in its own process.
func PrepareForRaft() {
	// The tests mostly wait on timers, so more run at once than there are cores.
	err := flag.Set("test.parallel", "6")
	// On a disk that other tests keep busy, a sync can outlast an election timeout.
	if probe, noShm := os.MkdirTemp("/dev/shm", ""); noShm == nil {
		err = errors.Join(err, os.Remove(probe), os.Setenv("TMPDIR", "/dev/shm"))
	}
	Must(0, err)
}

// Eventually polls until done, and fails the test after [Patience].
func Eventually(t *testing.T, what string, done func() bool) {
	t.Helper()
	for deadline := time.Now().Add(Patience); !done(); time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting for %s", what)
		}
	}
}

// NoError fails the test at once on an error.
func NoError(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// A LogBuffer collects what any goroutine logs.
type LogBuffer struct {
	mu   sync.Mutex
	text bytes.Buffer
}

func (l *LogBuffer) Write(p []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.Write(p)
}

func (l *LogBuffer) String() string {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.String()
}
