package logstore

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"os"
	"path/filepath"
	"runtime/debug"
	"slices"
	"time"

	"github.com/hashicorp/raft"
	raftboltdb "github.com/hashicorp/raft-boltdb/v2"
	"go.etcd.io/bbolt"
	bolterrors "go.etcd.io/bbolt/errors"

	"github.com/ipf-cluster/ipf/internal/cluster/wal"
	"github.com/ipf-cluster/ipf/internal/util/errs"
)

// lockTimeout is how long to wait for a process that is about to end.
const lockTimeout = time.Second

// A boltStore is raft-boltdb with checksums, which Bolt has only on its first two
// pages. An entry has a CRC-32C in its Extensions, and a value has one appended.
type boltStore struct {
	*raftboltdb.BoltStore
	keys []string // raft-boltdb cannot list them
}

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

func checksum(head, body []byte) []byte {
	return binary.BigEndian.AppendUint32(nil, crc32.Update(crc32.Checksum(head, castagnoli), castagnoli, body))
}

func entryChecksum(e *raft.Log) []byte {
	head := binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(nil, e.Index), e.Term)
	return checksum(append(head, byte(e.Type)), e.Data)
}

// cutChecksum returns a stored value without its checksum, if that is right.
func cutChecksum(key, stored []byte) ([]byte, error) {
	if end := len(stored) - crc32.Size; end >= 0 && bytes.Equal(stored[end:], checksum(key, stored[:end])) {
		return stored[:end], nil
	}
	return nil, fmt.Errorf("the value of %.40q has a wrong checksum", key)
}

func (b boltStore) StoreLog(entry *raft.Log) error { return b.StoreLogs([]*raft.Log{entry}) }

func (b boltStore) StoreLogs(entries []*raft.Log) error {
	summed := make([]*raft.Log, len(entries))
	for i, e := range entries {
		summed[i] = &raft.Log{Index: e.Index, Term: e.Term, Type: e.Type, Data: e.Data, Extensions: entryChecksum(e)}
	}
	return b.BoltStore.StoreLogs(summed)
}

func (b boltStore) GetLog(index uint64, entry *raft.Log) error {
	*entry = raft.Log{}
	if err := b.BoltStore.GetLog(index, entry); err != nil {
		return err
	}
	if entry.Index != index || !bytes.Equal(entry.Extensions, entryChecksum(entry)) {
		return errors.New("wrong checksum")
	}
	entry.Extensions = nil
	return nil
}

func (b boltStore) Set(key, value []byte) error {
	return b.BoltStore.Set(key, slices.Concat(value, checksum(key, value)))
}

func (b boltStore) Get(key []byte) ([]byte, error) {
	stored, err := b.BoltStore.Get(key)
	if errors.Is(err, raftboltdb.ErrKeyNotFound) {
		return nil, ErrNotFound
	} else if err != nil {
		return nil, err
	}
	return cutChecksum(key, stored)
}

func (b boltStore) Keys() []string { return b.keys }

func openBolt(path string) (b boltStore, _ error) {
	exists, err := Bolt.existsAt(path)
	if exists {
		err = b.verifyFile(path)
	}
	if err == nil {
		b.BoltStore, err = raftboltdb.New(raftboltdb.Options{
			Path: path,
			// A stored freelist is rewritten whole with every commit.
			BoltOptions:             &bbolt.Options{Timeout: lockTimeout, NoFreelistSync: true, FreelistType: bbolt.FreelistMapType},
			MsgpackUseNewTimeFormat: true,
		})
	}
	if errors.Is(err, bolterrors.ErrTimeout) {
		return b, ErrLocked
	} else if err != nil {
		return b, err
	}
	if err = b.verifyEntries(); err != nil {
		err = damaged(path, err)
	} else if !exists {
		err = wal.SyncDir(filepath.Dir(path))
	}
	if err != nil {
		return b, errors.Join(err, b.Close())
	}
	return b, nil
}

func damaged(path string, how error) error {
	return fmt.Errorf("%s: %w: %w", path, errs.ErrDamaged, how)
}

// verifyFile checks a file's pages and values before Bolt writes to it.
func (b *boltStore) verifyFile(path string) (err error) {
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		if cause := recover(); cause != nil { // which is how Bolt meets bad data
			err = damaged(path, fmt.Errorf("%v", cause))
		}
	}()
	db, err := bbolt.Open(path, 0o600, &bbolt.Options{ReadOnly: true, Timeout: lockTimeout})
	if _, isPath := errors.AsType[*os.PathError](err); isPath || errors.Is(err, bolterrors.ErrTimeout) {
		return err
	}
	if err == nil {
		defer db.Close()
		if err = db.View(verifyPages); err == nil {
			err = db.View(b.verifyValues)
		}
	}
	if err != nil {
		return damaged(path, err)
	}
	return nil
}

// verifyValues also notices a bucket or key whose name is damaged, which would
// be taken for one that was never written.
func (b *boltStore) verifyValues(tx *bbolt.Tx) error {
	if first, _ := tx.Cursor().First(); first == nil {
		return nil
	}
	entries, values := tx.Bucket([]byte("logs")), tx.Bucket([]byte("conf"))
	if entries == nil || values == nil {
		return errors.New("a part of it is missing")
	}
	return values.ForEach(func(key, stored []byte) error {
		b.keys = append(b.keys, string(key))
		_, err := cutChecksum(key, stored)
		return err
	})
}

// verifyEntries reads every entry, since this node may pass any of them on.
func (b boltStore) verifyEntries() error {
	first, last, err := bounds(b)
	if err != nil || first == 0 && last == 0 {
		return err
	}
	for index := first; index <= last; index++ {
		if err := b.GetLog(index, new(raft.Log)); err != nil {
			return fmt.Errorf("entry %d: %w", index, err)
		}
	}
	return nil
}
