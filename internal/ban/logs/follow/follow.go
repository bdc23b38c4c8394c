// Package follow reads log files as they grow, through rotation and restarts.
// It delivers only whole lines. After a crash it delivers again those that were
// not committed, with the same IDs.
package follow

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"time"
)

const (
	linger      = 5 * time.Minute // how long a rotated file is still read after it last grew
	saveEvery   = time.Second
	maxFiles    = 64
	maxNotes    = 32
	typicalLine = 64 // bytes
)

// File follows one path. It is for one goroutine at a time.
type File struct {
	path     string
	resolved string    // where path last led
	sources  []*source // oldest first; the last is at the path, or waits for it
	context  []Line    // yet to be delivered as Seen
	notes    []string
	waiting  string // why the path cannot be opened
	now      func() time.Time

	state  *stateFile // nil if nothing is saved
	dirty  bool       // the state must be saved soon
	urgent bool       // the state must be saved before another line is delivered
	saved  time.Time
}

// Open follows path from its saved position, or else from its end. stateDir holds the
// position for each pair of absolute path and key; with "" nothing is saved.
// The error is errs.InUse if another File has that position open.
func Open(path, stateDir, key string) (*File, error) {
	path, err := filepath.Abs(path)
	if err != nil {
		return nil, err
	}
	file, err := openLog(path)
	file.close()
	if errors.Is(err, fs.ErrNotExist) {
		if _, err := os.Stat(filepath.Dir(path)); err != nil {
			return nil, fmt.Errorf("the folder of %s: %w", path, err)
		}
	} else if err != nil {
		return nil, err
	}
	f := &File{path: path, resolved: path, now: time.Now, urgent: true}
	if err := f.start(stateDir, key); err != nil {
		f.release()
		return nil, fmt.Errorf("follow %s: %w", path, err)
	}
	return f, nil
}

func (f *File) start(stateDir, key string) (err error) {
	if stateDir != "" {
		if f.state, err = openState(stateDir, f.path, key); err != nil {
			return err
		}
		if f.sources, err = f.state.load(); errors.Is(err, errDamaged) {
			f.note("the saved position in %s is damaged: starting at the end of %s, so lines may have been lost", f.state.path, f.path)
		} else if err != nil {
			return err
		}
	}
	if len(f.sources) == 0 {
		f.startAtEnd()
		if s := f.latest(); !s.Blank {
			f.context = s.context()
		}
		return f.save()
	}
	f.resolved = f.latest().Path
	f.rescan()
	for _, s := range slices.Backward(f.sources) {
		if s.cursor.Offset > 0 {
			f.context = s.context()
			break
		}
	}
	return f.save()
}

// Read returns up to limit lines, or nil if there is nothing new. It never waits for more.
func (f *File) Read(limit int) ([]Line, error) {
	if n := min(limit, len(f.context)); n > 0 {
		lines := f.context[:n:n]
		f.context = f.context[n:]
		return lines, nil
	}
	if err := f.poll(); err != nil {
		return nil, err
	}
	if err := f.save(); err != nil {
		return nil, err
	}
	var lines []Line
	for _, s := range f.sources {
		if s.unread() > 0 {
			lines = s.read(slices.Grow(lines, min(limit, int(s.unread()/typicalLine))), limit)
		}
		if s.unread() > 0 {
			break
		}
	}
	return lines, nil
}

// poll brings the sources up to date with the files.
func (f *File) poll() error {
	if len(f.sources) == 0 {
		return fs.ErrClosed
	}
	changed := f.pathChanged()
	for _, s := range f.sources {
		if s.file == nil {
			continue
		}
		info, err := s.file.Stat()
		if err != nil {
			return err
		}
		s.file.info, s.file.err = info, nil
		if intact := s.in(s.file, s.Copied); s.file.err != nil {
			return s.file.err
		} else if !intact {
			changed = true
		}
	}
	if changed {
		f.rescan()
	}
	now := f.now()
	for _, s := range f.sources {
		if s.file == nil || s.Blank && s == f.latest() {
			continue
		}
		if size := s.file.info.Size(); size != s.Size || s.grew.IsZero() {
			s.Size, s.grew = size, now
		}
		// A short fingerprint grows with the file, so that the saved one covers what was delivered.
		if s.First.Len < fingerprintSize && s.Size > int64(s.First.Len) {
			if end, blank := s.file.ending(); s.in(s.file, s.Copied) {
				s.First, s.Blank, f.urgent = end, blank, true
			}
		}
	}
	f.retire(now)
	return nil
}

// pathChanged reports whether the path leads to another file, or a blank one has been written to.
func (f *File) pathChanged() bool {
	s := f.latest()
	if s.file == nil {
		file, err := openLog(f.path)
		file.close()
		f.wait(err)
		return err == nil
	}
	info, err := os.Stat(f.path)
	return err != nil || !os.SameFile(info, s.file.info) ||
		s.Blank && (info.Size() != s.Size || info.ModTime().After(s.Since))
}

func (f *File) latest() *source { return f.sources[len(f.sources)-1] }

// Commit records that all lines read so far have been dealt with. It saves at most
// once a second; later calls of Read, Commit and Close catch up.
func (f *File) Commit() error {
	for _, s := range f.sources {
		f.dirty = f.dirty || s.Committed.Offset != s.cursor.Offset
		s.Committed = s.cursor
	}
	return f.save()
}

// save writes the committed position, if that is due.
func (f *File) save() error {
	if due := f.urgent || f.dirty && f.now().Sub(f.saved) >= saveEvery; !due || f.state == nil {
		return nil
	}
	if err := f.state.save(f.sources); err != nil {
		return fmt.Errorf("save the position: %w", err)
	}
	f.urgent, f.dirty, f.saved = false, false, f.now()
	return nil
}

// Behind returns the number of bytes not yet read, in rotated files too.
func (f *File) Behind() (n int64) {
	_ = f.poll() // Read reports the error
	for _, s := range f.sources {
		n += s.unread()
	}
	return n
}

// Notes returns what the operator should be told since the last call.
func (f *File) Notes() []string {
	notes := f.notes
	f.notes = nil
	return notes
}

func (f *File) note(format string, args ...any) {
	if note := fmt.Sprintf(format, args...); len(f.notes) < maxNotes && !slices.Contains(f.notes, note) {
		f.notes = append(f.notes, note)
	}
}

// Close saves the committed position and closes the files. It does not commit.
func (f *File) Close() error {
	defer f.release()
	f.urgent = f.urgent || f.dirty
	return f.save()
}

func (f *File) release() {
	for _, s := range f.sources {
		s.file.close()
	}
	if f.state != nil {
		f.state.lock.Close()
	}
	f.sources, f.context, f.state = nil, nil, nil
}
