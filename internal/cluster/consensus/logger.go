package consensus

import (
	"context"
	"fmt"
	"io"
	"log/slog"

	"github.com/hashicorp/go-hclog"
)

// raftLogger returns a logger for Raft that writes to log.
func raftLogger(log *slog.Logger) hclog.Logger {
	l := hclog.NewInterceptLogger(&hclog.LoggerOptions{Output: io.Discard, Level: hclog.Off})
	l.RegisterSink(raftSink{log})
	return l
}

// expectedErrors holds Raft's errors that only mean that a peer is absent or has hung
// up, or that this node is stopping.
var expectedErrors = map[string]bool{
	"failed to accept connection":               true,
	"failed to appendEntries to":                true,
	"failed to decode incoming command":         true,
	"failed to flush response":                  true,
	"failed to heartbeat to":                    true,
	"failed to install snapshot":                true, // reported again as "failed to send snapshot to"
	"failed to make requestVote RPC":            true,
	"peer has newer term, stopping replication": true,
}

type raftSink struct{ log *slog.Logger }

// Accept lowers each level: Raft warns in the normal course of an election and
// calls an absent peer an error. The node itself logs what an operator must know.
func (s raftSink) Accept(_ string, from hclog.Level, msg string, args ...any) {
	level := slog.LevelDebug
	if from >= hclog.Error && !expectedErrors[msg] {
		level = slog.LevelWarn
	}
	if !s.log.Enabled(context.Background(), level) {
		return
	}
	attrs := make([]slog.Attr, 0, len(args)/2)
	for ; len(args) >= 2; args = args[2:] {
		value := fmt.Sprint(args[1])
		if f, ok := args[1].(hclog.Format); ok && len(f) > 0 {
			value = fmt.Sprintf(fmt.Sprint(f[0]), f[1:]...)
		}
		attrs = append(attrs, slog.String(fmt.Sprint(args[0]), value))
	}
	s.log.LogAttrs(context.Background(), level, "raft: "+msg, attrs...)
}
