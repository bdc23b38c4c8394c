package wal

import (
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
)

// Open locks the log in dir, which it makes if need be, and checks all of it. The
// error may wrap [ErrLocked], errs.ErrDamaged or errs.ErrNewerFormat.
func Open(dir string) (*Log, error) { return open(dir, segmentSize) }

func open(dir string, segmentSize int) (*Log, error) {
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, err
	}
	lock, err := lockFile(filepath.Join(dir, "lock"))
	if err != nil {
		return nil, err
	}
	l := &Log{dir: dir, lock: lock, segmentSize: segmentSize, contents: contents{values: map[string][]byte{}}}
	if err := l.load(); err != nil {
		return nil, errors.Join(err, l.Close())
	}
	return l, nil
}

// Exists reports whether dir holds a log.
func Exists(dir string) (bool, error) {
	numbers, _, err := listSegments(dir)
	if errors.Is(err, os.ErrNotExist) {
		return false, nil
	}
	return len(numbers) > 0, err
}

// listSegments returns the numbers of the segments in order, and the paths of
// those that were never finished.
func listSegments(dir string) (numbers []uint64, unfinished []string, err error) {
	files, err := os.ReadDir(dir)
	for _, f := range files {
		path := filepath.Join(dir, f.Name())
		if number, err := strconv.ParseUint(strings.TrimSuffix(f.Name(), segmentSuffix), 10, 64); err == nil && path == segmentPath(dir, number) {
			numbers = append(numbers, number)
		} else if strings.HasSuffix(path, segmentSuffix+unfinishedSuffix) {
			unfinished = append(unfinished, path)
		}
	}
	slices.Sort(numbers)
	return numbers, unfinished, err
}

// load replays the log. Only if that is sound does it tidy up after a crash.
func (l *Log) load() error {
	numbers, leftovers, err := listSegments(l.dir)
	if err != nil {
		return err
	}
	if len(numbers) == 0 {
		return l.create()
	}

	// Deletions reach the disk in any order, so old segments may come back with gaps.
	start := len(numbers) - 1
	for start > 0 && numbers[start-1] == numbers[start]-1 {
		start--
	}
	for _, number := range numbers[:start] {
		leftovers = append(leftovers, segmentPath(l.dir, number))
	}

	var image []byte
	numbers = numbers[start:]
	for next := true; next; numbers = numbers[1:] {
		if len(numbers) == 0 {
			return damaged(segmentPath(l.dir, l.tail().number+1), "it is missing")
		}
		if image, next, err = l.replay(numbers[0]); err != nil {
			return err
		}
	}
	for _, number := range numbers {
		if err := l.checkUnused(number); err != nil {
			return err
		}
		leftovers = append(leftovers, segmentPath(l.dir, number))
	}
	if uint64(len(l.locations)) != l.count() {
		return damaged(segmentPath(l.dir, l.segments[0].number-1), "it is missing")
	}

	if err := l.tail().dropTornFrame(image); err != nil {
		return err
	}
	for _, path := range leftovers {
		_ = os.Remove(path) // it only takes space
	}
	l.dropSegments()
	return nil
}

func (l *Log) create() error {
	s, err := createSegment(l.dir, 1, l.segmentSize, l.summary())
	if err != nil {
		return err
	}
	l.segments = []*segment{s}
	return SyncDir(filepath.Dir(l.dir))
}

// replay adds a segment to the log. It returns its bytes, and whether the log
// goes on in the next.
func (l *Log) replay(number uint64) (image []byte, next bool, err error) {
	s, image, err := openSegment(l.dir, number)
	if err != nil {
		return nil, false, err
	}
	l.segments = append(l.segments, s)
	for !next {
		records, ok := s.recordsAt(image, s.end)
		if !ok && s.end > headerSize {
			break
		}
		if ok {
			next, ok = l.apply(records, s, s.end+frameHeaderSize)
		}
		if !ok {
			return nil, false, s.unreadable()
		}
		s.end += frameHeaderSize + len(records)
	}
	return image, next, nil
}

// checkUnused accepts a segment beyond the end of the log if a crash came before
// anything was written to it. Otherwise that end is a false one.
func (l *Log) checkUnused(number uint64) error {
	s, image, err := openSegment(l.dir, number)
	if err != nil {
		return err
	}
	defer s.file.Close()
	if summary, ok := s.recordsAt(image, headerSize); !ok {
		return s.unreadable()
	} else if !isZero(image[headerSize+frameHeaderSize+len(summary):]) {
		return l.tail().unreadable()
	}
	return nil
}
