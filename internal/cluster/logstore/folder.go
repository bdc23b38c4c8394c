package logstore

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"github.com/ipf-cluster/ipf/internal/cluster/wal"
	"github.com/ipf-cluster/ipf/internal/util/errs"
)

// A Kind names one of the stores, as --log-store does.
type Kind string

// The stores.
const (
	Bolt Kind = "bolt" // the default
	WAL  Kind = "wal"
)

// Kinds lists the stores.
var Kinds = []Kind{Bolt, WAL}

// Path returns the file or folder that a store has in the data folder dir.
func (k Kind) Path(dir string) string {
	if k == WAL {
		return filepath.Join(dir, "log")
	}
	return filepath.Join(dir, "raft.db")
}

func (k Kind) existsAt(path string) (bool, error) {
	if k == WAL {
		return wal.Exists(path)
	}
	info, err := os.Stat(path)
	if errors.Is(err, os.ErrNotExist) {
		return false, nil
	}
	return err == nil && info.Size() > 0, err
}

func (k Kind) openAt(path string) (s *Store, err error) {
	s = &Store{Kind: k}
	if k == WAL {
		s.backend, err = wal.Open(path)
	} else {
		s.backend, err = openBolt(path)
	}
	if errors.Is(err, ErrLocked) {
		return nil, fmt.Errorf("%w; stop that one, or give this node its own --data-dir", err)
	} else if err != nil {
		return nil, err
	}
	return s, nil
}

// Find returns the store that the data folder dir has, or "" if it has none.
func Find(dir string) (found Kind, _ error) {
	for _, k := range Kinds {
		switch exists, err := k.existsAt(k.Path(dir)); {
		case err != nil:
			return "", err
		case exists && found != "":
			return "", fmt.Errorf("it has two logs, %s and %s; move aside the one that the node did not use last", found.Path(dir), k.Path(dir))
		case exists:
			found = k
		}
	}
	if found == "" && findOldStore(dir) != "" {
		return "", errInterrupted
	}
	return found, nil
}

// Open locks the store in the data folder dir and checks all of it. If there is
// none it makes one of the kind wanted. With want "", any kind will do.
//
// The error may wrap [ErrLocked], errs.ErrDamaged or errs.ErrNewerFormat.
func Open(dir string, want Kind) (*Store, error) {
	found, err := Find(dir)
	if err != nil {
		return nil, err
	}
	if found != "" && want != "" && want != found {
		return nil, errs.Invalid.Errorf("its log store is %s, but --log-store or IPF_LOG_STORE says %s; leave that out, or switch the folder with: "+
			"ipf-node convert --data-dir %s --log-store %[2]s", found, want, dir)
	}
	kind := cmp.Or(found, want, Bolt)
	return kind.openAt(kind.Path(dir))
}
