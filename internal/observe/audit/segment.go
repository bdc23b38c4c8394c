package audit

import (
	"bytes"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"io/fs"
	"iter"
	"math"
	"os"
	"path/filepath"
	"slices"
	"sync/atomic"
	"time"
)

// A file is a run of blocks. Each has this mark, the length and the CRC-32C of
// its records, and then the records of one batch.
const (
	blockMark   = "ipA1"
	blockHeader = len(blockMark) + 4 + 4

	fileName = "%010d.refusals"
	// shares is into how many files the limits on size and age are divided.
	shares = 16
	// leastFileCost is what a file takes on disk, however short it is.
	leastFileCost = 4096
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// sealBlock fills in the header that block starts with.
func sealBlock(block []byte) {
	records := block[blockHeader:]
	header := le.AppendUint32(append(block[:0], blockMark...), uint32(len(records)))
	le.AppendUint32(header, crc32.Checksum(records, castagnoli))
}

// recordsIn yields the records in a file's content, oldest first. It passes over
// blocks that are torn or damaged.
func recordsIn(content []byte) iter.Seq[record] {
	return func(yield func(record) bool) {
		for found := true; found; {
			if _, content, found = bytes.Cut(content, []byte(blockMark)); len(content) < 8 {
				return
			}
			size, sum, rest := le.Uint32(content), le.Uint32(content[4:]), content[8:]
			if uint64(size) > uint64(len(rest)) || crc32.Checksum(rest[:size], castagnoli) != sum {
				continue
			}
			content, rest = rest[size:], rest[:size]
			for r := firstRecord(rest); r != nil; r = firstRecord(rest) {
				if rest = rest[len(r):]; r.action() < actions && !yield(r) {
					return
				}
			}
		}
	}
}

// A segment is one file, up to a size. It never changes: a file that grows gets
// a new segment.
type segment struct {
	path     string
	size     int64
	modified time.Time
	digest   atomic.Pointer[digest] // once a query has read the file
}

// A digest lets most queries count a segment's records without reading them.
type digest struct {
	oldest, newest int64
	records        [actions]int
}

func newDigest() *digest { return &digest{oldest: math.MaxInt64, newest: math.MinInt64} }

func (d *digest) add(r record) {
	d.oldest, d.newest = min(d.oldest, r.last()), max(d.newest, r.last())
	d.records[r.action()]++
}

// read returns the content, in buf if that is large enough. A file that has
// been deleted meanwhile has none.
func (s *segment) read(buf []byte) ([]byte, error) {
	f, err := os.Open(s.path)
	if errors.Is(err, fs.ErrNotExist) {
		return buf[:0], nil
	} else if err != nil {
		return nil, err
	}
	defer f.Close()
	buf = slices.Grow(buf[:0], int(s.size))[:s.size]
	n, err := f.ReadAt(buf, 0)
	if errors.Is(err, io.EOF) {
		err = nil
	}
	return buf[:n], err
}

// A folder is the files of a store. It never appends to a file that an earlier
// run or a failed write may have left torn.
type folder struct {
	path     string
	maxBytes int64
	maxAge   time.Duration

	loaded   bool
	segments []*segment // oldest first
	serial   int        // of the newest file
	file     *os.File   // the newest, while it takes more
	created  time.Time  // of file
}

// load finds the files of earlier runs, unless that is done.
func (f *folder) load() error {
	if f.loaded {
		return nil
	}
	entries, err := os.ReadDir(f.path)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	for _, e := range entries {
		var serial int
		if _, err := fmt.Sscanf(e.Name(), fileName, &serial); err != nil || e.Name() != fmt.Sprintf(fileName, serial) {
			continue
		}
		f.serial = max(f.serial, serial)
		if info, err := e.Info(); err == nil && info.Mode().IsRegular() {
			f.segments = append(f.segments, &segment{path: filepath.Join(f.path, e.Name()), size: info.Size(), modified: info.ModTime()})
		}
	}
	f.loaded = true
	return nil
}

// size returns the bytes that the files take.
func (f *folder) size() (n int64) {
	for _, s := range f.segments {
		n += max(s.size, leastFileCost)
	}
	return n
}

// trim deletes the files that are too old, and as many as leave room for more bytes.
func (f *folder) trim(now time.Time, more int) error {
	if err := f.load(); err != nil {
		return err
	}
	for len(f.segments) > 0 && (f.size()+int64(more) > f.maxBytes || now.Sub(f.segments[0].modified) > f.maxAge) {
		if len(f.segments) == 1 {
			f.closeFile()
		}
		if err := os.Remove(f.segments[0].path); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
		f.segments = f.segments[1:]
	}
	return nil
}

// append writes a block. It does not sync, which would hold up Raft's writes to
// the same disk.
func (f *folder) append(block []byte, now time.Time) error {
	if err := f.trim(now, len(block)+leastFileCost); err != nil {
		return err
	}
	if f.file != nil && !f.takesMore(now) {
		f.closeFile()
	}
	if f.file == nil {
		if err := f.createFile(now); err != nil {
			return err
		}
	}
	newest := len(f.segments) - 1
	old := f.segments[newest]
	if _, err := f.file.Write(block); err != nil {
		f.closeFile()
		if old.size == 0 { // or a full disk would gain an empty file every second
			f.segments = f.segments[:newest]
			return errors.Join(err, os.Remove(old.path))
		}
		return errors.Join(err, os.Truncate(old.path, old.size))
	}
	f.segments[newest] = &segment{path: old.path, size: old.size + int64(len(block)), modified: now}
	return nil
}

// takesMore reports whether the open file is within its share, and still there:
// an operator who is short of space may have deleted it.
func (f *folder) takesMore(now time.Time) bool {
	info, err := os.Stat(f.file.Name())
	return err == nil && info.Size() < f.maxBytes/shares && now.Sub(f.created) < f.maxAge/shares
}

func (f *folder) createFile(now time.Time) error {
	if err := os.MkdirAll(f.path, 0o700); err != nil {
		return err
	}
	f.serial++
	file, err := os.OpenFile(filepath.Join(f.path, fmt.Sprintf(fileName, f.serial)), os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return err
	}
	f.file, f.created = file, now
	f.segments = append(f.segments, &segment{path: file.Name(), modified: now})
	return nil
}

func (f *folder) closeFile() {
	if f.file != nil {
		_ = f.file.Close() // every write has been checked
		f.file = nil
	}
}
