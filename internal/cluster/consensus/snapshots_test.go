package consensus

import (
	"errors"
	"log/slog"
	"os"
	"syscall"
	"testing"

	"github.com/hashicorp/raft"
)

// fullDisk fails as Raft's store does when there is no space: at the start of a
// snapshot or at its end, and leaving its folder behind.
type fullDisk struct {
	raft.SnapshotStore
	atStart bool
}

func (d fullDisk) Create(v raft.SnapshotVersion, index, term uint64, c raft.Configuration, at uint64, trans raft.Transport) (raft.SnapshotSink, error) {
	sink, err := d.SnapshotStore.Create(v, index, term, c, at, trans)
	if err == nil && d.atStart {
		return nil, syscall.ENOSPC
	}
	return fullSink{sink}, err
}

type fullSink struct{ raft.SnapshotSink }

func (fullSink) Close() error  { return syscall.ENOSPC }
func (fullSink) Cancel() error { return syscall.ENOSPC }

func TestUnfinishedSnapshotsAreDeleted(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	open := func() *snapshotStore {
		s, err := openSnapshots(dir, slog.New(slog.DiscardHandler))
		must(t, err)
		return s.(*snapshotStore)
	}
	s := open()
	create := func(index uint64) (raft.SnapshotSink, error) {
		return s.Create(raft.SnapshotVersionMax, index, 1, raft.Configuration{}, 1, nil)
	}
	wantFolders := func(when string, want int) {
		t.Helper()
		if found, err := os.ReadDir(s.dir); err != nil || len(found) != want {
			t.Fatalf("%s: got %v and %v, want %d folders", when, found, err, want)
		}
	}
	whole, err := create(1)
	must(t, err)
	must(t, whole.Close())
	_, err = create(20)
	must(t, err)

	files := s.SnapshotStore
	s.SnapshotStore = fullDisk{files, true}
	if _, err := create(2); !errors.Is(err, syscall.ENOSPC) {
		t.Fatalf("got %v from a full disk", err)
	}
	wantFolders("after a failed start, with one whole and one under way", 2)

	s.SnapshotStore = fullDisk{files, false}
	for name, end := range map[string]func(raft.SnapshotSink) error{"Close": raft.SnapshotSink.Close, "Cancel": raft.SnapshotSink.Cancel} {
		sink, err := create(3)
		must(t, err)
		if err := end(sink); !errors.Is(err, syscall.ENOSPC) {
			t.Fatalf("got %v from %s on a full disk", err, name)
		}
		wantFolders("after a failed "+name, 2)
	}

	if kept, err := open().List(); err != nil || len(kept) != 1 {
		t.Fatalf("got %v and %v, want the whole snapshot", kept, err)
	}
	wantFolders("after a restart", 1)
}
