package filtertest

import (
	"encoding/json"
	"log/slog"
	"strings"
	"testing"

	"github.com/ipf-cluster/ipf/internal/observe/accesslog"
	"github.com/ipf-cluster/ipf/internal/util/testutil"
)

// An AccessLog is an access log in JSON that a test reads line by line.
type AccessLog struct {
	*accesslog.Log
	lines chan string
}

// OpenAccessLog returns a log that is closed when the test ends. It holds 1,000 lines.
func OpenAccessLog(t testing.TB) *AccessLog {
	l := &AccessLog{lines: make(chan string, 1000)}
	l.Log = testutil.Must(accesslog.Open(accesslog.Config{Stream: l, Format: accesslog.JSON, Log: slog.Default()}))
	t.Cleanup(l.Close)
	return l
}

func (l *AccessLog) Write(p []byte) (int, error) {
	for line := range strings.Lines(string(p)) {
		l.lines <- line
	}
	return len(p), nil
}

// Want waits for the next line, and compares its fields with those of a JSON object, in
// which null stands for absent. It fails the test if the line holds the secret "hush".
func (l *AccessLog) Want(t *testing.T, object string) {
	t.Helper()
	line := Await(t, "a line in the access log", l.lines)
	var got, want map[string]json.RawMessage
	NoError(t, json.Unmarshal([]byte(line), &got))
	NoError(t, json.Unmarshal([]byte(object), &want))
	for name, value := range want {
		if string(got[name]) != strings.TrimPrefix(string(value), "null") {
			t.Errorf("want %s to be %s in %s", name, value, line)
		}
	}
	if strings.Contains(line, "hush") {
		t.Errorf("a secret is in %s", line)
	}
}
