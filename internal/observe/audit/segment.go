package audit

import (
	"bytes"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"io/fs"
	"iter"
	"os"
	"path/filepath"
	"slices"
	"sync/atomic"
	"time"
)

// A file is a sequence of blocks. Each has this magic, the length and the CRC-32C of its
// records, and then the records of one batch.
const (
	blockMagic  = "ipA1"
	blockHeader = len(blockMagic) + 4 + 4

	fileName = "%010d.refusals"
	// fileCount is how many files the limits on size and age are divided among.
	fileCount = 16
	// minFileCost is what a file takes on disk, however short it is.
	minFileCost = 4096
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// sealBlock fills in the header that block starts with.
func sealBlock(block []byte) {
	records := block[blockHeader:]
	header := le.AppendUint32(append(block[:0], blockMagic...), uint32(len(records)))
	le.AppendUint32(header, crc32.Checksum(records, castagnoli))
}

// recordsIn yields the records in a file's content, oldest first. It passes over
// blocks that are torn or damaged.
func recordsIn(content []byte) iter.Seq[record] {
	return func(yield func(record) bool) {
		for found := true; found; {
			if _, content, found = bytes.Cut(content, []byte(blockMagic)); len(content) < 8 {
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

// A segment is an immutable view of a file's first size bytes. An append makes a new
// one.
type segment struct {
	path     string
	size     int64
	modified time.Time
	summary  atomic.Pointer[summary] // once a query has read the file
}

// A summary lets most queries count a segment's records without reading them.
type summary struct {
	oldest, newest int64
	records        [actions]int
}

func (d *summary) add(r record) {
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

// A directory holds a store's files. It never appends to a file that an earlier run or a
// failed write may have left torn.
type directory struct {
	path     string
	maxBytes int64
	maxAge   time.Duration

	loaded   bool
	segments []*segment // oldest first
	serial   int        // of the newest file
	file     *os.File   // the newest, while it is open for appending
	created  time.Time  // of file
}

// load finds the files of earlier runs, unless that is done.
func (d *directory) load() error {
	if d.loaded {
		return nil
	}
	entries, err := os.ReadDir(d.path)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	for _, e := range entries {
		var serial int
		if _, err := fmt.Sscanf(e.Name(), fileName, &serial); err != nil || e.Name() != fmt.Sprintf(fileName, serial) {
			continue
		}
		d.serial = max(d.serial, serial)
		if info, err := e.Info(); err == nil && info.Mode().IsRegular() {
			d.segments = append(d.segments, &segment{path: filepath.Join(d.path, e.Name()), size: info.Size(), modified: info.ModTime()})
		}
	}
	d.loaded = true
	return nil
}

// size returns the bytes that the files take.
func (d *directory) size() (n int64) {
	for _, s := range d.segments {
		n += max(s.size, minFileCost)
	}
	return n
}

// trim deletes the files that are too old, then the oldest until more bytes fit.
func (d *directory) trim(now time.Time, more int) error {
	if err := d.load(); err != nil {
		return err
	}
	for len(d.segments) > 0 && (d.size()+int64(more) > d.maxBytes || now.Sub(d.segments[0].modified) > d.maxAge) {
		if len(d.segments) == 1 {
			d.closeFile()
		}
		if err := os.Remove(d.segments[0].path); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
		d.segments = d.segments[1:]
	}
	return nil
}

// append writes a block. It does not sync, which would hold up Raft's writes to
// the same disk.
func (d *directory) append(block []byte, now time.Time) error {
	if err := d.trim(now, len(block)+minFileCost); err != nil {
		return err
	}
	if d.file != nil && !d.canAppend(now) {
		d.closeFile()
	}
	if d.file == nil {
		if err := d.createFile(now); err != nil {
			return err
		}
	}
	newest := len(d.segments) - 1
	old := d.segments[newest]
	if _, err := d.file.Write(block); err != nil {
		d.closeFile()
		if old.size == 0 { // or a full disk would gain an empty file every second
			d.segments = d.segments[:newest]
			return errors.Join(err, os.Remove(old.path))
		}
		return errors.Join(err, os.Truncate(old.path, old.size))
	}
	d.segments[newest] = &segment{path: old.path, size: old.size + int64(len(block)), modified: now}
	return nil
}

// canAppend reports whether the open file is within its share of the limits, and still
// exists: an operator who is short of space may have deleted it.
func (d *directory) canAppend(now time.Time) bool {
	info, err := os.Stat(d.file.Name())
	return err == nil && info.Size() < d.maxBytes/fileCount && now.Sub(d.created) < d.maxAge/fileCount
}

func (d *directory) createFile(now time.Time) error {
	if err := os.MkdirAll(d.path, 0o700); err != nil {
		return err
	}
	d.serial++
	file, err := os.OpenFile(filepath.Join(d.path, fmt.Sprintf(fileName, d.serial)), os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return err
	}
	d.file, d.created = file, now
	d.segments = append(d.segments, &segment{path: file.Name(), modified: now})
	return nil
}

func (d *directory) closeFile() {
	if d.file != nil {
		_ = d.file.Close() // every write has been checked
		d.file = nil
	}
}
