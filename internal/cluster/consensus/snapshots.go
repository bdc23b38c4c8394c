package consensus

import (
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/hashicorp/raft"

	"github.com/ipf-cluster/ipf/internal/util/errs"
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

// checkSnapshotMeta compares each snapshot's meta.json with its folder's name. Raft would
// pass over one that it cannot read, and believe a wrong index.
func checkSnapshotMeta(dir string) error {
	folders, err := os.ReadDir(dir)
	if errors.Is(err, os.ErrNotExist) {
		return nil
	}
	for _, folder := range folders {
		name := folder.Name()
		if !folder.IsDir() || strings.HasSuffix(name, ".tmp") {
			continue
		}
		data, err := os.ReadFile(filepath.Join(dir, name, "meta.json"))
		if errors.Is(err, os.ErrNotExist) {
			continue // it was being deleted
		} else if err != nil {
			return err
		}
		var meta raft.SnapshotMeta
		if json.Unmarshal(data, &meta) != nil || meta.ID != name || meta.Version != raft.SnapshotVersionMax ||
			!strings.HasPrefix(name, fmt.Sprintf("%d-%d-", meta.Term, meta.Index)) || !validMembers(meta.Configuration) {
			return fmt.Errorf("snapshot %s: %w: its meta.json is wrong", name, errs.ErrDamaged)
		}
	}
	return err
}

// validMembers reports whether a list of members could have been written by a node.
func validMembers(members raft.Configuration) bool {
	for _, s := range members.Servers {
		if m := ParseMember(string(s.Address)); m.serverID() != s.ID || m.Addr == "" {
			return false
		}
	}
	return slices.ContainsFunc(members.Servers, func(s raft.Server) bool { return s.Suffrage == raft.Voter })
}
