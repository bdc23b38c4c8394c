package wal

import (
	"bytes"
	"crypto/rand"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"os"
	"path/filepath"
	"slices"
	"syscall"
	"time"

	"github.com/ipf-cluster/ipf/internal/util/errs"
)

// A segment's header is magic, a version byte, its number, its size and a salt.
// A frame's is the length of its records, their CRC-32C, and a CRC-32C of those
// two that starts from that of the segment's header, XOR the frame's offset. So
// nothing passes for a frame in another place, whatever users put in entries.
const (
	magic   = "IPFWAL\n"
	version = 1

	saltSize        = 8
	headerSize      = len(magic) + 1 + 8 + 8 + saltSize
	frameHeaderSize = 3 * 4
)

const (
	segmentSuffix    = ".wal"
	unfinishedSuffix = ".tmp"
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// A segment is one file of the log.
type segment struct {
	number uint64
	file   *os.File
	seed   uint32 // the CRC-32C of its header
	size   int
	end    int // of its last frame
}

func segmentPath(dir string, number uint64) string {
	return filepath.Join(dir, fmt.Sprintf("%010d%s", number, segmentSuffix))
}

// appendHeader appends a segment's header up to the salt.
func appendHeader(b []byte, number uint64, size int) []byte {
	b = append(append(b, magic...), version)
	return binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(b, number), uint64(size))
}

func seedOf(image []byte) uint32 { return crc32.Checksum(image[:headerSize], castagnoli) }

// createSegment makes a segment with its first frame, or leaves what was there.
func createSegment(dir string, number uint64, size int, first []byte) (*segment, error) {
	image := append(appendHeader(make([]byte, 0, size), number, size), rand.Text()[:saltSize]...)
	s := &segment{number: number, seed: seedOf(image), size: size, end: headerSize}
	image = append(image, s.seal(first)...)
	s.end = len(image)

	path := segmentPath(dir, number)
	err := writeSynced(path+unfinishedSuffix, image[:size])
	if err == nil {
		err = os.Rename(path+unfinishedSuffix, path)
	}
	if err != nil {
		_ = os.Remove(path + unfinishedSuffix) // else the next Open does
		return nil, err
	}
	if err := SyncDir(dir); err != nil {
		return nil, err
	}
	s.file, err = os.OpenFile(path, os.O_RDWR, 0)
	return s, err
}

// openSegment returns a segment that ends before its first frame, and its bytes.
func openSegment(dir string, number uint64) (*segment, []byte, error) {
	path := segmentPath(dir, number)
	image, err := os.ReadFile(path)
	switch {
	case err != nil:
		return nil, nil, err
	case len(image) < headerSize || !bytes.HasPrefix(image, []byte(magic)):
		return nil, nil, damaged(path, "it has no header")
	case image[len(magic)] > version:
		return nil, nil, fmt.Errorf("%s: %w", path, errs.ErrNewerFormat)
	case !bytes.HasPrefix(image, appendHeader(nil, number, len(image))):
		return nil, nil, damaged(path, "its name or size is not the one in its header")
	}
	s := &segment{number: number, seed: seedOf(image), size: len(image), end: headerSize}
	s.file, err = os.OpenFile(path, os.O_RDWR, 0)
	return s, image, err
}

func damaged(path, how string) error { return fmt.Errorf("%s: %w: %s", path, errs.ErrDamaged, how) }

func (s *segment) unreadable() error {
	return damaged(s.file.Name(), fmt.Sprintf("it cannot be read beyond byte %d", s.end))
}

// newFrame returns a frame to append records to.
func newFrame(capacity int) []byte { return make([]byte, frameHeaderSize, frameHeaderSize+capacity) }

// seal fills in the header of a frame that is to go at the end of s.
func (s *segment) seal(frame []byte) []byte {
	records := frame[frameHeaderSize:]
	binary.BigEndian.PutUint32(frame, uint32(len(records)))
	binary.BigEndian.PutUint32(frame[4:], crc32.Checksum(records, castagnoli))
	binary.BigEndian.PutUint32(frame[8:], s.headerSum(frame, s.end))
	return frame
}

func (s *segment) headerSum(frame []byte, offset int) uint32 {
	return crc32.Update(s.seed^uint32(offset), castagnoli, frame[:8])
}

// append makes a frame durable. After a failure the next frame takes its place,
// which also writes again any page that a failed sync has dropped.
func (s *segment) append(frame []byte) error {
	if _, err := s.file.WriteAt(s.seal(frame), int64(s.end)); err != nil {
		return err
	}
	if err := syncData(s.file); err != nil {
		return err
	}
	s.end += len(frame)
	return nil
}

// recordsAt returns the records of the frame at offset, if a whole one is there.
func (s *segment) recordsAt(image []byte, offset int) ([]byte, bool) {
	frame := image[offset:]
	if len(frame) < frameHeaderSize || binary.BigEndian.Uint32(frame[8:]) != s.headerSum(frame, offset) || isZero(frame[:frameHeaderSize]) {
		return nil, false
	}
	length, records := binary.BigEndian.Uint32(frame), frame[frameHeaderSize:]
	if uint64(length) > uint64(len(records)) {
		return nil, false
	}
	return records[:length], crc32.Checksum(records[:length], castagnoli) == binary.BigEndian.Uint32(frame[4:])
}

// dropTornFrame clears what a crash has left after the last whole frame, unless
// that proves to be damage.
func (s *segment) dropTornFrame(image []byte) error {
	if !isZero(image[s.end:]) {
		torn := len(bytes.TrimRight(image[s.end:], "\x00"))
		for offset := s.end; offset < s.end+torn; offset++ {
			if _, whole := s.recordsAt(image, offset); whole {
				return s.unreadable()
			}
		}
		if _, err := s.file.WriteAt(make([]byte, torn), int64(s.end)); err != nil {
			return err
		}
	}
	// A killed process may have written its last frame and not synced it.
	return syncData(s.file)
}

func isZero(b []byte) bool { return bytes.Count(b, []byte{0}) == len(b) }

func (s *segment) remove() error { return errors.Join(s.file.Close(), os.Remove(s.file.Name())) }

// ErrLocked means that another process has the log open.
var ErrLocked = errors.New("another process is using it")

// lockTimeout is how long to wait for a process that is about to end.
const lockTimeout = time.Second

// lockFile holds path until the file is closed, or the process ends.
func lockFile(path string) (*os.File, error) {
	file, err := os.OpenFile(path, os.O_RDWR|os.O_CREATE, 0o600)
	if err != nil {
		return nil, err
	}
	for start := time.Now(); ; time.Sleep(lockTimeout / 20) {
		switch err := syscall.Flock(int(file.Fd()), syscall.LOCK_EX|syscall.LOCK_NB); {
		case err == nil:
			return file, nil
		case !errors.Is(err, syscall.EWOULDBLOCK):
			return nil, errors.Join(&os.PathError{Op: "lock", Path: path, Err: err}, file.Close())
		case time.Since(start) > lockTimeout:
			return nil, errors.Join(ErrLocked, file.Close())
		}
	}
}

func writeSynced(path string, data []byte) error {
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return err
	}
	// Linux caches a file in units as large as its writes, and a later write of a
	// few bytes pays for the whole unit.
	for part := range slices.Chunk(data, 32<<10) {
		if _, err := file.Write(part); err != nil {
			return errors.Join(err, file.Close())
		}
	}
	return errors.Join(file.Sync(), file.Close())
}

// SyncDir makes the names in a folder durable.
func SyncDir(path string) error {
	dir, err := os.Open(path)
	if err != nil {
		return err
	}
	return errors.Join(dir.Sync(), dir.Close())
}
