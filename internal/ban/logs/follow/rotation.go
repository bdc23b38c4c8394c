package follow

import (
	"errors"
	"io/fs"
	"path/filepath"
	"slices"
	"time"
)

// startAtEnd makes the sources when there is no saved position.
func (f *File) startAtEnd() {
	d := openFolder(f.path, []*source{{Path: f.target()}})
	defer func() { d.closeExcept(f.sources) }()
	if s := f.addCurrent(d, fragment{}); s.Blank {
		// The daemon may still be writing to the last rotated file, which must not pass for a new one.
		for _, sib := range slices.Backward(d.siblings) {
			if sib.rotated && sib.file != nil {
				f.sources = []*source{newSource(s.Path, sib.file, fragment{}), s}
				break
			}
		}
	}
	for _, s := range f.sources {
		if !s.Blank {
			s.cursor, _ = s.skip(cursor{}, s.Size)
			s.Committed = s.cursor
		}
	}
}

// rescan finds the file that holds each source now, and adds a source for each newer file.
func (f *File) rescan() {
	d := openFolder(f.path, f.sources)
	defer func() { d.closeExcept(f.sources) }()
	f.urgent = true
	last := f.latest()
	for i, sib := range d.siblings {
		if sib.path == last.Path && f.target() != last.Path { // a symlink was pointed elsewhere
			d.siblings[i].rotated = true
		}
	}
	inPlace := d.current != nil && inode(d.current.info) == last.Inode // any rotation was by copy and truncate
	carry, replaced := last.cursor.fragment, last.Blank && !d.movedAway(last)
	if replaced {
		f.remove(last)
	}
	for _, s := range slices.Backward(slices.Clone(f.sources)) {
		if !f.locate(d, s) {
			if !s.Blank && (s == last || s.unread() > 0) {
				f.note("%s was truncated, compressed or deleted, and no copy was found: lines may have been lost. With logrotate, use delaycompress", f.path)
			}
			f.remove(s)
		}
	}
	newer := f.newerSiblings(d, last)
	if s := f.sourceOf(d.current); s != nil { // never rotated, or put back
		f.sources = append(slices.DeleteFunc(f.sources, func(o *source) bool { return o == s }), s)
		f.wait(nil)
		return
	}
	switch {
	case replaced:
		if inPlace && len(newer) == 0 && !d.current.has(last.First) {
			carry = f.cut()
		}
	case inPlace && last.file != nil:
		carry = last.carry()
	case inPlace && carry.midLine():
		carry = f.cut()
	default:
		carry = fragment{}
	}
	for _, file := range newer {
		s := newSource(last.Path, file, carry)
		f.sources = append(f.sources, s)
		if carry = (fragment{}); inPlace {
			carry = s.carry()
		}
	}
	f.addCurrent(d, carry)
}

// movedAway reports whether s is open on a file that is neither at the path nor named like a rotation.
func (d folder) movedAway(s *source) bool {
	return s.file != nil && !s.file.is(d.current) &&
		!slices.ContainsFunc(d.siblings, func(sib sibling) bool { return sib.rotated && s.file.is(sib.file) })
}

// locate gives s the file that holds it, and reports whether there is one.
func (f *File) locate(d folder, s *source) bool {
	if s.file != nil && s.in(s.file, s.Copied) {
		return true
	}
	s.file.close()
	s.file = nil
	take := func(file *logFile, isCopy bool) bool {
		if file == nil || f.sourceOf(file) != nil || !s.in(file, isCopy) {
			return false
		}
		s.file, s.Inode, s.Copied = file, inode(file.info), isCopy
		return true
	}
	if !s.Blank && d.current != nil && inode(d.current.info) == s.Inode && take(d.current, false) {
		return true
	}
	for _, sib := range d.siblings {
		if inode(sib.info) == s.Inode && (sib.rotated || !s.Blank) && !d.current.is(sib.file) && take(sib.file, s.Copied) {
			return true
		}
	}
	for _, sib := range slices.Backward(d.siblings) {
		if !s.Blank && !sib.info.ModTime().Before(s.Since) && !d.current.is(sib.file) && take(sib.file, true) {
			return true
		}
	}
	// The file has a new inode if it was moved to another disk.
	return s.First.Len == fingerprintSize && take(d.current, false)
}

// newerSiblings returns, oldest first, the files that were started and rotated since last was found.
func (f *File) newerSiblings(d folder, last *source) (newer []*logFile) {
	var own sibling
	switch i := slices.IndexFunc(d.siblings, func(sib sibling) bool { return last.file.is(sib.file) }); {
	case last.Blank:
	case last.file == nil, last.file.is(d.current):
		return nil
	case i >= 0:
		own = d.siblings[i]
	default:
		own.info = last.file.info
	}
	for _, sib := range d.siblings {
		age := sib.info.ModTime().Compare(last.Since)
		switch {
		case last.Blank && sib.compressed() && age > 0 && f.changedLast(sib):
			f.note("%s is compressed: lines may have been lost", sib.path)
		case !sib.rotated, f.sourceOf(sib.file) != nil, d.current.is(sib.file):
		case last.Blank && age <= 0 && inode(sib.info) != last.Inode:
		case !last.Blank && (age < 0 || compareAge(sib, own) <= 0):
		case sib.file == nil:
			f.note("%s cannot be opened: its lines were skipped", sib.path)
		case !last.Blank && own.file == nil && last.in(sib.file, true): // copied, then deleted
		case d.current != nil && inode(d.current.info) == last.Inode && isCopyOf(sib.file, d.current): // not truncated yet
		default:
			newer = append(newer, sib.file)
		}
	}
	return newer
}

// changedLast reports whether sib was changed after every source, and so holds none of them.
func (f *File) changedLast(sib sibling) bool {
	return !slices.ContainsFunc(f.sources, func(s *source) bool { return !sib.info.ModTime().After(s.file.info.ModTime()) })
}

func isCopyOf(a, b *logFile) bool {
	end, blank := a.ending()
	return !blank && b.has(end)
}

// carry returns the half-written line at which s was copied.
func (s *source) carry() fragment {
	s.Copied = true
	c, _ := s.skip(s.cursor, s.file.info.Size())
	return c.fragment
}

func (f *File) cut() fragment {
	f.note("%s was truncated in the middle of a line: the next line is dropped, as it may be the rest", f.path)
	return fragment{Cut: true}
}

// addCurrent adds a source for the file at the path, or one that waits for it.
func (f *File) addCurrent(d folder, carry fragment) *source {
	s := newSource(f.target(), d.current, carry)
	for _, sib := range d.siblings {
		if s.Blank && (sib.rotated || sib.compressed()) && sib.info.ModTime().After(s.Since) {
			s.Since = sib.info.ModTime()
		}
	}
	f.sources = append(f.sources, s)
	f.wait(d.err)
	return s
}

// wait notes why the path cannot be opened, once for each cause.
func (f *File) wait(err error) {
	cause := ""
	if errors.Is(err, fs.ErrNotExist) {
		cause = "it does not exist"
	} else if err != nil {
		cause = err.Error()
	}
	if cause != "" && cause != f.waiting {
		f.note("waiting for %s: %s", f.path, cause)
	}
	f.waiting = cause
}

// retire closes the rotated files that are finished, and the oldest if there are too many.
func (f *File) retire(now time.Time) {
	for i := 0; i < len(f.sources)-1; i++ {
		s := f.sources[i]
		finished := s.unread() == 0 && s.Committed.Offset == s.cursor.Offset
		// Until a newer file has a line, the daemon may not have switched to it.
		replaced := s.Blank || unlinked(s.file.info) || slices.ContainsFunc(f.sources[i+1:], func(s *source) bool { return !s.Blank })
		if len(f.sources) <= maxFiles && (!finished || !replaced || now.Sub(s.grew) < linger) {
			continue
		}
		if s.unread() > 0 {
			f.note("%s has more than %d rotated files to read: the oldest was skipped", f.path, maxFiles)
		} else if s.cursor.midLine() && !s.Copied {
			f.note("%s was rotated with a half-written last line, which was dropped", f.path)
		}
		f.remove(s)
		f.dirty = true
		i--
	}
}

func (f *File) remove(s *source) {
	s.file.close()
	s.file = nil
	f.sources = slices.DeleteFunc(f.sources, func(o *source) bool { return o == s })
}

func (f *File) sourceOf(file *logFile) *source {
	for _, s := range f.sources {
		if s.file.is(file) {
			return s
		}
	}
	return nil
}

// target is the path with symlinks resolved. Rotated files lie beside it.
func (f *File) target() string {
	if target, err := filepath.EvalSymlinks(f.path); err == nil {
		f.resolved = target
	}
	return f.resolved
}
