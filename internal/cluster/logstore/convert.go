package logstore

import (
	"errors"
	"fmt"
	"os"
	"syscall"

	"github.com/hashicorp/raft"

	"github.com/ipf-cluster/ipf/internal/cluster/wal"
)

// Convert builds the new store under its name plus newSuffix, and gives the old
// one oldSuffix before the new one takes its place. So a folder never has two
// stores that a node could open.
const (
	newSuffix = ".new"
	oldSuffix = ".old"
)

var errInterrupted = errors.New("ipf-node convert was cut short; run it again")

// copyBatchBytes bounds the memory that a conversion takes.
const copyBatchBytes = 4 << 20

// Convert moves the log of a stopped node into a store of another kind, and
// returns the kind that the folder had. If it is cut short nothing is lost, and it
// can be run again.
func Convert(dir string, to Kind) (from Kind, err error) {
	if from, err = findSource(dir); err != nil {
		return "", err
	}
	source, err := from.openAt(from.Path(dir))
	if err != nil {
		return "", err
	}
	defer func() { err = errors.Join(err, source.Close()) }()
	if err := removeLeftovers(dir); err != nil || from == to {
		return from, err
	}

	built := to.Path(dir) + newSuffix
	if err := copyStore(source, to, built); err != nil {
		return "", errors.Join(err, os.RemoveAll(built))
	}
	// A folder of WAL segments that is empty is no store, but would be in the way.
	if err := os.RemoveAll(to.Path(dir)); err != nil {
		return "", err
	}
	for _, move := range [][2]string{{from.Path(dir), from.Path(dir) + oldSuffix}, {built, to.Path(dir)}} {
		if err := errors.Join(os.Rename(move[0], move[1]), wal.SyncDir(dir)); err != nil {
			return "", err
		}
	}
	return from, removeLeftovers(dir)
}

// findSource returns the folder's store, after putting back one that an earlier
// conversion had set aside.
func findSource(dir string) (Kind, error) {
	info, err := os.Stat(dir)
	if err != nil {
		return "", err
	}
	if owner := info.Sys().(*syscall.Stat_t).Uid; int(owner) != os.Geteuid() {
		return "", fmt.Errorf("it belongs to user %d; convert it as that user, or the node could not open the new files", owner)
	}
	found, err := Find(dir)
	switch {
	case errors.Is(err, errInterrupted):
		found = findOldStore(dir)
		err = os.Rename(found.Path(dir)+oldSuffix, found.Path(dir))
	case err == nil && found == "":
		err = errors.New("it has no log")
	}
	return found, err
}

// findOldStore returns the store that a conversion has renamed and not deleted, or "".
func findOldStore(dir string) Kind {
	for _, k := range Kinds {
		if exists, _ := k.existsAt(k.Path(dir) + oldSuffix); exists {
			return k
		}
	}
	return ""
}

func removeLeftovers(dir string) (err error) {
	for _, k := range Kinds {
		err = errors.Join(err, os.RemoveAll(k.Path(dir)+newSuffix), os.RemoveAll(k.Path(dir)+oldSuffix))
	}
	return err
}

func copyStore(source *Store, to Kind, path string) (err error) {
	target, err := to.openAt(path)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, target.Close()) }()
	for _, key := range source.Keys() {
		value, err := source.Get([]byte(key))
		if err == nil {
			err = target.Set([]byte(key), value)
		}
		if err != nil {
			return err
		}
	}

	index, last, err := bounds(source)
	for err == nil && index != 0 && index <= last {
		var batch []*raft.Log
		for size := 0; size < copyBatchBytes && index <= last; index++ {
			entry := new(raft.Log)
			if err := source.GetLog(index, entry); err != nil {
				return err
			}
			batch, size = append(batch, entry), size+len(entry.Data)
		}
		err = target.StoreLogs(batch)
	}
	return err
}
