package wal

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"os"
	"slices"
	"sync"

	"github.com/hashicorp/raft"
)

// ErrNotFound means that a key has no value. Raft knows it by its text.
var ErrNotFound = errors.New("not found")

const (
	// segmentSize is the size of a segment, unless one frame needs more.
	segmentSize = 4 << 20
	// maxFrameSize bounds one write. More entries than that take several.
	maxFrameSize = 64 << 20
	// lastFrameSize is kept free in each segment, to say that the log goes on.
	lastFrameSize = frameHeaderSize + recordHeaderSize
)

// A Log is a [raft.LogStore] that also holds values. It is safe for concurrent
// use, and reads do not wait for a sync. A write that has failed may be repeated.
type Log struct {
	dir         string
	lock        *os.File
	segmentSize int

	writeMu  sync.Mutex
	segments []*segment // oldest first; nil once closed
	written  bool       // since Open

	mu sync.RWMutex // a change needs writing too
	contents
}

// FirstIndex returns the index of the first entry, or 0 if there is none.
func (l *Log) FirstIndex() (uint64, error) {
	l.mu.RLock()
	defer l.mu.RUnlock()
	return l.first, nil
}

// LastIndex returns the index of the last entry, or 0 if there is none.
func (l *Log) LastIndex() (uint64, error) {
	l.mu.RLock()
	defer l.mu.RUnlock()
	return l.last, nil
}

// GetLog reads an entry's index, term, type and data. The log keeps no more of it.
func (l *Log) GetLog(index uint64, entry *raft.Log) error {
	l.mu.RLock()
	defer l.mu.RUnlock()
	if l.first == 0 || index < l.first || index > l.last {
		return raft.ErrLogNotFound
	}
	p := l.locations[index-l.first]
	body := make([]byte, p.size)
	if _, err := p.segment.file.ReadAt(body, int64(p.offset)); err != nil {
		return err
	}
	*entry = parseEntry(body)
	return nil
}

// StoreLog is [Log.StoreLogs] for one entry.
func (l *Log) StoreLog(entry *raft.Log) error { return l.StoreLogs([]*raft.Log{entry}) }

// StoreLogs makes each entry in turn the last. The log cannot hold a gap: it
// starts anew with an entry that does not follow on.
func (l *Log) StoreLogs(entries []*raft.Log) error {
	l.writeMu.Lock()
	defer l.writeMu.Unlock()
	for len(entries) > 0 {
		count, size := 0, 0
		for ; count < len(entries) && size < maxFrameSize; count++ {
			size += recordHeaderSize + entryHeaderSize + len(entries[count].Data)
		}
		frame := newFrame(size)
		for _, e := range entries[:count] {
			frame = appendEntry(frame, e)
		}
		if err := l.write(frame); err != nil {
			return err
		}
		entries = entries[count:]
	}
	return nil
}

// DeleteRange deletes the entries from one index to another, which must take in
// the first entry or the last.
func (l *Log) DeleteRange(from, to uint64) error {
	l.writeMu.Lock()
	defer l.writeMu.Unlock()
	first, last := l.first, l.last
	switch {
	case first == 0 || to < max(from, first) || from > last:
		return nil
	case from <= first && to >= last:
		first, last = 0, 0
	case from <= first:
		first = to + 1
	case to >= last:
		last = from - 1
	default:
		return fmt.Errorf("entries %d to %d are in the middle of the log", from, to)
	}
	return l.write(appendKeep(newFrame(0), first, last))
}

// Get returns a key's value, or [ErrNotFound].
func (l *Log) Get(key []byte) ([]byte, error) {
	l.mu.RLock()
	defer l.mu.RUnlock()
	value, ok := l.values[string(key)]
	if !ok {
		return nil, ErrNotFound
	}
	return bytes.Clone(value), nil
}

// Set stores a value. Every segment repeats them all, so they must be few and small.
func (l *Log) Set(key, value []byte) error {
	l.writeMu.Lock()
	defer l.writeMu.Unlock()
	return l.write(appendValue(newFrame(0), string(key), value))
}

// Keys returns the keys that have a value.
func (l *Log) Keys() []string {
	l.mu.RLock()
	defer l.mu.RUnlock()
	return slices.Sorted(maps.Keys(l.values))
}

func (l *Log) tail() *segment { return l.segments[len(l.segments)-1] }

// write makes a frame durable, and then lets it be read.
func (l *Log) write(frame []byte) error {
	if l.segments == nil {
		return os.ErrClosed
	}
	if s := l.tail(); s.end+len(frame)+lastFrameSize > s.size {
		if err := l.addSegment(len(frame)); err != nil {
			return err
		}
	}
	s := l.tail()
	offset := s.end + frameHeaderSize
	if err := s.append(frame); err != nil {
		return err
	}
	l.written = true
	l.mu.Lock()
	l.apply(frame[frameHeaderSize:], s, offset)
	l.mu.Unlock()
	l.dropSegments()
	return nil
}

// addSegment goes on to a segment with room for a frame. The new one counts only
// once the old one points to it, so a log can tell that it has lost its newest.
func (l *Log) addSegment(room int) error {
	old, summary := l.tail(), l.summary()
	s, err := createSegment(l.dir, old.number+1, max(l.segmentSize, headerSize+len(summary)+room+lastFrameSize), summary)
	if err != nil {
		return err
	}
	if err := old.append(appendRecordHeader(newFrame(0), kindNext, 0)); err != nil {
		return errors.Join(err, s.file.Close())
	}
	l.segments = append(l.segments, s)
	return nil
}

// dropSegments deletes the segments before that of the first entry.
func (l *Log) dropSegments() {
	needed := l.tail()
	if len(l.locations) > 0 {
		needed = l.locations[0].segment
	}
	for ; l.segments[0] != needed; l.segments = l.segments[1:] {
		_ = l.segments[0].remove() // else the next Open does
	}
}

// Close closes the files and unlocks the folder.
func (l *Log) Close() error {
	l.writeMu.Lock()
	defer l.writeMu.Unlock()
	if l.written {
		_ = l.write(newFrame(0)) // without it, the log is as after a crash
	}
	var err error
	for _, s := range l.segments {
		err = errors.Join(err, s.file.Close())
	}
	l.segments = nil
	return errors.Join(err, l.lock.Close())
}
