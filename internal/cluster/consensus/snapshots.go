package consensus

import (
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"strings"

	"github.com/hashicorp/raft"
)

const snapshotsKept = 2

// A snapshotStore is Raft's own, but deletes the snapshots that were never
// finished. Raft leaves one behind for good after a crash or a failed write, so
// a snapshot that fills the disk would keep it full.
type snapshotStore struct {
	raft.SnapshotStore
	dir string
	log *slog.Logger
}

// openSnapshots is for the holder of the data folder's lock.
func openSnapshots(dataDir string, log *slog.Logger) (raft.SnapshotStore, error) {
	s := &snapshotStore{dir: filepath.Join(dataDir, snapshotDir), log: log}
	s.dropUnfinished("")
	var err error
	s.SnapshotStore, err = raft.NewFileSnapshotStoreWithLogger(dataDir, snapshotsKept, raftLogger(log))
	return s, err
}

// dropUnfinished deletes the unfinished snapshots whose ids start with prefix.
func (s *snapshotStore) dropUnfinished(prefix string) {
	entries, err := os.ReadDir(s.dir)
	for _, e := range entries {
		if strings.HasPrefix(e.Name(), prefix) && strings.HasSuffix(e.Name(), ".tmp") {
			err = errors.Join(err, os.RemoveAll(filepath.Join(s.dir, e.Name())))
		}
	}
	if err != nil && !errors.Is(err, os.ErrNotExist) {
		s.log.Warn("cannot delete an unfinished snapshot", "error", err)
	}
}

func (s *snapshotStore) Create(version raft.SnapshotVersion, index, term uint64, members raft.Configuration, membersIndex uint64, trans raft.Transport) (raft.SnapshotSink, error) {
	sink, err := s.SnapshotStore.Create(version, index, term, members, membersIndex, trans)
	if err != nil {
		s.dropUnfinished(fmt.Sprintf("%d-%d-", term, index))
		return nil, err
	}
	return snapshotSink{sink, s}, nil
}

type snapshotSink struct {
	raft.SnapshotSink
	store *snapshotStore
}

func (s snapshotSink) Close() error {
	defer s.store.dropUnfinished(s.ID())
	return s.SnapshotSink.Close()
}

func (s snapshotSink) Cancel() error {
	defer s.store.dropUnfinished(s.ID())
	return s.SnapshotSink.Cancel()
}
