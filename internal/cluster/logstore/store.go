// Package logstore keeps Raft's log, term and vote in a data folder, in one of
// two stores: raft-boltdb or package wal. The rules that must hold of a log
// whichever store has it are here, above both.
package logstore

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"

	"github.com/hashicorp/raft"

	"github.com/ipf-cluster/ipf/internal/cluster/wal"
	"github.com/ipf-cluster/ipf/internal/util/errs"
)

// Errors that both stores give.
var (
	ErrNotFound = wal.ErrNotFound // a key has no value
	ErrLocked   = wal.ErrLocked   // another process has the store open
)

// A Store is a [raft.LogStore] and a [raft.StableStore]. A write is durable when
// it returns, and one that has failed may be repeated. The log has no gaps.
type Store struct {
	backend
	Kind Kind
}

type backend interface {
	raft.LogStore
	io.Closer
	Get(key []byte) ([]byte, error)
	Set(key, value []byte) error
	Keys() []string // at least those that were there at the start
}

// StoreLog is [Store.StoreLogs] for one entry.
func (s *Store) StoreLog(entry *raft.Log) error { return s.StoreLogs([]*raft.Log{entry}) }

// StoreLogs appends entries, whose indexes follow each other.
func (s *Store) StoreLogs(entries []*raft.Log) error {
	if len(entries) == 0 {
		return nil
	}
	if err := s.truncateFor(entries[0].Index); err != nil {
		return err
	}
	return s.backend.StoreLogs(entries)
}

// truncateFor leaves only the entries that lead up to next. Those before a gap, as
// after a snapshot from the leader, may never have been committed: Raft would keep
// them, and as leader pass them on as if they had.
func (s *Store) truncateFor(next uint64) error {
	switch last, err := s.LastIndex(); {
	case err != nil || last == 0 || next == last+1:
		return err
	case next > last:
		return s.DeleteRange(0, last)
	default:
		return s.DeleteRange(next, last)
	}
}

// DeleteRange deletes the entries from one index to another, which must take in
// the first entry or the last.
func (s *Store) DeleteRange(from, to uint64) error {
	first, last, err := bounds(s)
	switch {
	case err != nil || last == 0 || to < max(from, first) || from > last:
		return err
	case from > first && to < last:
		return fmt.Errorf("entries %d to %d are in the middle of the log", from, to)
	}
	return s.backend.DeleteRange(from, to)
}

func bounds(log raft.LogStore) (first, last uint64, err error) {
	if first, err = log.FirstIndex(); err == nil {
		last, err = log.LastIndex()
	}
	return first, last, err
}

// DropSuperseded deletes the entries up to a snapshot's index, unless the log
// holds the entry that the snapshot ends with. Only that shows them to be the
// committed ones. Raft keeps them regardless (hashicorp/raft#697).
func DropSuperseded(log raft.LogStore, index, term uint64) error {
	var entry raft.Log
	if err := log.GetLog(index, &entry); err == nil && entry.Term == term {
		return nil
	} else if err != nil && !errors.Is(err, raft.ErrLogNotFound) {
		return err
	}
	return log.DeleteRange(0, index)
}

// GetUint64 returns a key's number, or [ErrNotFound].
func (s *Store) GetUint64(key []byte) (uint64, error) {
	value, err := s.Get(key)
	if err != nil {
		return 0, err
	}
	if len(value) != 8 {
		return 0, fmt.Errorf("%w: the value of %q is no number", errs.ErrDamaged, key)
	}
	return binary.BigEndian.Uint64(value), nil
}

// SetUint64 stores a number.
func (s *Store) SetUint64(key []byte, value uint64) error {
	return s.Set(key, binary.BigEndian.AppendUint64(nil, value))
}
