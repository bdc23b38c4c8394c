package follow

import (
	"bytes"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"os"
	"slices"
	"syscall"
)

const fingerprintSize = 1 << 10

// A fingerprint recognises a file, or a copy of it, by some bytes at a known offset.
// The zero value matches any file.
type fingerprint struct {
	At  int64
	Len uint16
	Sum uint32
}

// fingerprintOf covers the last bytes of data, which ends at the offset end.
func fingerprintOf(data []byte, end int64) fingerprint {
	data = data[max(0, len(data)-fingerprintSize):]
	return fingerprint{At: end - int64(len(data)), Len: uint16(len(data)), Sum: crc32.ChecksumIEEE(data)}
}

// A logFile is an open regular file.
type logFile struct {
	*os.File
	info os.FileInfo
	buf  []byte
	err  error // the first failure to read, which must not be taken for a truncation
}

func openLog(path string) (*logFile, error) {
	// Without O_NONBLOCK, opening a named pipe would wait for a writer.
	file, err := os.OpenFile(path, os.O_RDONLY|syscall.O_NONBLOCK, 0)
	if err != nil {
		return nil, err
	}
	info, err := file.Stat()
	switch {
	case err != nil:
	case info.IsDir():
		err = fmt.Errorf("%s is a folder, not a file", path)
	case !info.Mode().IsRegular():
		err = fmt.Errorf("%s is not a regular file", path)
	default:
		return &logFile{File: file, info: info}, nil
	}
	file.Close()
	return nil, err
}

func (l *logFile) close() {
	if l != nil {
		l.Close()
	}
}

func (l *logFile) is(other *logFile) bool {
	return l != nil && other != nil && os.SameFile(l.info, other.info)
}

// bytesAt returns the bytes between two offsets, or fewer if the file is shorter.
func (l *logFile) bytesAt(from, to int64) []byte { return l.fill(make([]byte, to-from), from) }

// chunkAt is bytesAt, but the next call overwrites its result.
func (l *logFile) chunkAt(from, to int64) []byte {
	l.buf = slices.Grow(l.buf[:0], int(to-from))
	return l.fill(l.buf[:to-from], from)
}

func (l *logFile) fill(data []byte, from int64) []byte {
	n, err := l.ReadAt(data, from)
	if l.err == nil && !errors.Is(err, io.EOF) {
		l.err = err
	}
	return data[:n]
}

func (l *logFile) has(p fingerprint) bool {
	end := p.At + int64(p.Len)
	return fingerprintOf(l.bytesAt(p.At, end), end) == p
}

// ending returns the fingerprint of the file's end. A blank file has no whole
// line yet, and so too little to tell it from another.
func (l *logFile) ending() (p fingerprint, blank bool) {
	size := l.info.Size()
	data := l.bytesAt(max(0, size-fingerprintSize), size)
	return fingerprintOf(data, size), len(data) < fingerprintSize && !bytes.Contains(data, []byte("\n"))
}

// inode leaves out the device, whose number can change at a reboot.
func inode(info os.FileInfo) uint64 { return info.Sys().(*syscall.Stat_t).Ino }

func unlinked(info os.FileInfo) bool { return info.Sys().(*syscall.Stat_t).Nlink == 0 }
