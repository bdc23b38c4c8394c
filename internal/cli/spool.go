package cli

import (
	"bytes"
	"cmp"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math"
	"os"
	"path/filepath"

	"github.com/ipf-cluster/ipf/internal/util/errs"
)

// spoolMemory is enough for a million IPv4 prefixes in any list of addresses.
const spoolMemory = 40 << 20

// A spool holds output until it is whole. The zero value does so in memory, and
// beyond spoolMemory in a temporary file.
type spool struct {
	memory bytes.Buffer
	file   *os.File // if set, it holds everything
	target string   // what the file is to replace, if anything
	size   int      // of what was written
}

// spoolBeside returns a spool that can replace the file at path, or the one that
// path links to, and has its permissions.
func spoolBeside(path string) (*spool, error) {
	s := &spool{target: followLinks(path)}
	old, err := os.Lstat(s.target)
	if err == nil && !old.Mode().IsRegular() {
		return nil, errs.BadValue("--file", path, "it is not a regular file")
	}
	// The name is one that "include *.conf" does not match.
	name := filepath.Join(filepath.Dir(s.target), ".ipfctl-"+rand.Text()+".tmp")
	if s.file, err = os.OpenFile(name, os.O_RDWR|os.O_CREATE|os.O_EXCL, 0o666); err != nil {
		return nil, errs.BadValue("--file", path, "cannot create a file in its folder: "+errors.Unwrap(err).Error())
	}
	if old != nil {
		if err := s.file.Chmod(old.Mode() & fs.ModePerm); err != nil {
			s.discard()
			return nil, err
		}
	}
	return s, nil
}

// privateSpoolBeside is [spoolBeside] for a file that only its owner may ever open.
func privateSpoolBeside(path string) (s *spool, err error) {
	s = &spool{target: followLinks(path)}
	if old, err := os.Lstat(s.target); path == "" || (err == nil && !old.Mode().IsRegular()) {
		return nil, errs.BadValue("file", path, "want a regular file, or - for standard output")
	}
	if s.file, err = os.CreateTemp(filepath.Dir(s.target), ".ipfctl-*.tmp"); err != nil {
		return nil, errs.BadValue("file", path, "cannot create a file in its folder: "+errors.Unwrap(err).Error())
	}
	return s, nil
}

func followLinks(path string) string {
	resolved, _ := filepath.EvalSymlinks(path) // empty if there is no such file yet
	return cmp.Or(resolved, path)
}

func (s *spool) write(data []byte) (err error) {
	s.size += len(data)
	if s.file == nil {
		if s.memory.Write(data); s.memory.Len() <= spoolMemory {
			return nil
		}
		data, s.memory = s.memory.Bytes(), bytes.Buffer{}
		if s.file, err = os.CreateTemp("", "ipfctl-"); err != nil {
			return fmt.Errorf("cannot hold a large export (use --file, or set TMPDIR): %w", err)
		}
		_ = os.Remove(s.file.Name()) // where the system allows it, so that no crash leaves the file behind
	}
	_, err = s.file.Write(data)
	return err
}

func (s *spool) reset() error {
	s.size = 0
	if s.memory.Reset(); s.file == nil {
		return nil
	}
	_, err := s.file.Seek(0, io.SeekStart)
	return cmp.Or(err, s.file.Truncate(0))
}

func (s *spool) reader() io.Reader {
	if s.file == nil {
		return bytes.NewReader(s.memory.Bytes())
	}
	return io.NewSectionReader(s.file, 0, math.MaxInt64)
}

// replace puts the spool in its target's place.
func (s *spool) replace() error {
	if err := cmp.Or(s.file.Sync(), s.file.Close()); err != nil {
		return err
	}
	return os.Rename(s.file.Name(), s.target)
}

// discard removes what is left of the spool.
func (s *spool) discard() {
	if s.file != nil {
		_ = s.file.Close()
		_ = os.Remove(s.file.Name())
	}
}
