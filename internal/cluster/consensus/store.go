package consensus

import (
	"bytes"
	"crypto/rand"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"runtime"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/raft"

	"github.com/ipf-cluster/ipf/internal/cluster/logstore"
	"github.com/ipf-cluster/ipf/internal/util/errs"
)

// Our keys in Raft's stable store. The id lives beside the votes and the log
// so that a node which loses those loses its id too: under the old one it could
// vote twice, or help elect a leader that lacks committed writes.
var (
	keyNodeID = []byte("ipf.node-id")
	keyFormat = []byte("ipf.format")
)

// folderFormat versions the layout of a data folder. Entries and snapshots carry
// their own format.
const folderFormat = 1

const (
	stallTimeout = 5 * time.Second // a write that takes longer counts as failed
	retryPause   = 250 * time.Millisecond
)

// A store is Raft's log and stable store.
//
// Given a failed write, Raft panics or steps down only to win again, and a hung
// write does not stop its heartbeats. So the store repeats a write until it
// works, and meanwhile reports a problem, which silences the transport. To the
// others the node is down; it comes back by itself when the disk does.
type store struct {
	Store
	kind   logstore.Kind
	nodeID string
	log    *slog.Logger

	writeMu      sync.Mutex // one write at a time
	writing      atomic.Pointer[write]
	closing      chan struct{}
	stopRetrying func() // makes a write that is being repeated fail

	trimTo func(index uint64) uint64 // bounds DeleteRange; nil until Raft starts

	appendedBytes, appendedEntries atomic.Uint64 // since compactIfLarge last acted
}

// A Store is what a replica needs of a [logstore.Store].
type Store interface {
	raft.LogStore
	raft.StableStore
	io.Closer
}

type write struct {
	since time.Time
	err   error // of the last try
}

func openStore(cfg Config, log *slog.Logger) (*store, error) {
	db, err := logstore.Open(cfg.DataDir, cfg.LogStore)
	if err != nil {
		return nil, err
	}
	s := &store{Store: db, kind: db.Kind, log: log, closing: make(chan struct{})}
	s.stopRetrying = sync.OnceFunc(func() { close(s.closing) })
	if err := s.loadID(); err != nil {
		return nil, errors.Join(err, db.Close())
	}
	if cfg.WrapStore != nil {
		s.Store = cfg.WrapStore(db)
	}
	return s, nil
}

// loadID checks the store's format and reads its id, giving a new store both.
func (s *store) loadID() error {
	id, err := s.Get(keyNodeID)
	if errors.Is(err, logstore.ErrNotFound) {
		id = []byte(newNodeID())
		if err = s.Store.SetUint64(keyFormat, folderFormat); err == nil {
			err = s.Store.Set(keyNodeID, id)
		}
	}
	if err != nil {
		return err
	}
	s.nodeID = string(id)
	format, err := s.GetUint64(keyFormat)
	if err == nil && format > folderFormat {
		return fmt.Errorf("format %d, %w", format, errs.ErrNewerFormat)
	}
	return err
}

func newNodeID() string {
	random := make([]byte, 8)
	_, _ = rand.Read(random) // never fails
	return hex.EncodeToString(random)
}

// problem says what is wrong with the disk, or returns "".
func (s *store) problem() string {
	switch w := s.writing.Load(); {
	case w == nil:
	case w.err != nil:
		return "cannot write the log: " + w.err.Error()
	case time.Since(w.since) > stallTimeout:
		return fmt.Sprintf("a write to the log has hung for %s", time.Since(w.since).Round(time.Second))
	}
	return ""
}

// retry calls try until it works or the node closes.
func (s *store) retry(try func() error) error {
	s.writeMu.Lock()
	defer s.writeMu.Unlock()
	since := time.Now()
	s.writing.Store(&write{since: since})
	defer s.writing.Store(nil)
	for {
		err := try()
		if err == nil {
			return nil
		}
		s.writing.Store(&write{since: since, err: err})
		s.log.Error("cannot write the log; enforcing the rules held and trying again", "error", err)
		select {
		case <-time.After(retryPause):
		case <-s.closing:
			return err
		}
	}
}

// retryOrExit is for writes whose failure makes Raft panic. If the node closes
// first it ends the calling goroutine, which is Raft's main loop and is to end anyway.
func (s *store) retryOrExit(try func() error) error {
	if s.retry(try) != nil {
		runtime.Goexit()
	}
	return nil
}

func (s *store) StoreLog(entry *raft.Log) error { return s.StoreLogs([]*raft.Log{entry}) }

func (s *store) StoreLogs(entries []*raft.Log) error {
	for _, e := range entries {
		s.countAppended(e)
	}
	return s.retry(func() error { return s.Store.StoreLogs(entries) })
}

func (s *store) DeleteRange(from, to uint64) error {
	if s.trimTo != nil {
		to = s.trimTo(to)
	}
	return s.retry(func() error { return s.Store.DeleteRange(from, to) })
}

// countAppended notes an entry that no snapshot holds yet.
func (s *store) countAppended(entry *raft.Log) {
	s.appendedEntries.Add(1)
	s.appendedBytes.Add(uint64(len(entry.Data)))
}

func (s *store) Set(key, value []byte) error {
	if old, err := s.Get(key); err == nil && bytes.Equal(old, value) {
		return nil
	}
	return s.retryOrExit(func() error { return s.Store.Set(key, value) })
}

func (s *store) SetUint64(key []byte, value uint64) error {
	if old, err := s.GetUint64(key); err == nil && old == value {
		return nil // Raft rewrites its term as it starts, which a full disk must not prevent
	}
	return s.retryOrExit(func() error { return s.Store.SetUint64(key, value) })
}
