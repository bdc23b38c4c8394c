package follow

import (
	"bytes"
	"crypto/rand"
	"fmt"
	"math"
	"os"
	"slices"
	"syscall"
	"time"
)

const (
	contextSize = 64 << 10
	readBudget  = 8 << 20 // bytes that one Read takes from one file
)

// A source is what was written to the path between two rotations, in whichever
// file holds it now. Its exported fields are saved.
type source struct {
	Seed      string // of its lines' IDs; saved before any of them is delivered
	Origin    string // the host, device and inode that it was found in
	Path      string // where it was written, with symlinks resolved
	Inode     uint64
	Size      int64
	Since     time.Time   // files last changed before this are older than it
	First     fingerprint // of its end when it was found, or once it was long enough
	Blank     bool        // it has no whole line yet, and is not read
	Joined    bool        // its first line began in the previous source
	Copied    bool        // its last line may end in the next source
	Committed cursor

	file   *logFile // nil while the path is waited for
	cursor cursor
	grew   time.Time
}

// newSource starts at the beginning of file. carry is a line that began in the previous source.
func newSource(path string, file *logFile, carry fragment) *source {
	carry.Carried = carry.midLine()
	s := &source{Seed: rand.Text(), Path: path, Blank: true, Joined: carry.Carried, file: file}
	s.cursor.fragment, s.Committed.fragment = carry, carry
	if file != nil {
		s.Inode, s.Size, s.Since = inode(file.info), file.info.Size(), file.info.ModTime()
		s.First, s.Blank = file.ending()
		host, _ := os.Hostname() // without it, the rest nearly always differs between hosts
		s.Origin = fmt.Sprint(host, " ", file.info.Sys().(*syscall.Stat_t).Dev, " ", s.Inode)
	}
	return s
}

// in reports whether file holds this source. A copy may lack lines that were read
// from the original just before it was truncated.
func (s *source) in(file *logFile, isCopy bool) bool {
	return file.has(s.First) && (file.has(s.cursor.Last) || isCopy && file.info.Size() < s.cursor.Offset)
}

func (s *source) unread() int64 {
	if s.Blank {
		return 0
	}
	return max(0, s.Size-s.cursor.Offset)
}

// read appends to lines until there are limit of them. It stops early if the file is truncated.
func (s *source) read(lines []Line, limit int) []Line {
	c := &s.cursor
	for end := min(s.Size, c.Offset+readBudget); c.Offset < end && len(lines) < limit; {
		from := max(0, c.Offset-fingerprintSize)
		data := s.file.chunkAt(from, min(end, c.Offset+chunkSize))
		// Checked after reading: otherwise the file could be refilled in between.
		if int64(len(data)) <= c.Offset-from || !s.in(s.file, false) {
			break
		}
		for rest := data[c.Offset-from:]; len(rest) > 0 && len(lines) < limit; {
			line, after, ok := c.next(s.Seed, rest)
			if line.origin = s.Origin; ok {
				lines = append(lines, line)
			}
			rest = after
		}
		c.Last = fingerprintOf(data[:c.Offset-from], c.Offset)
	}
	return lines
}

// skip returns c moved on to end, and the last lines on the way. It does not move s.
func (s source) skip(c cursor, end int64) (cursor, []Line) {
	c.Held = slices.Clone(c.Held)
	if from := end - contextSize - MaxLine - fingerprintSize; from > c.Offset {
		c.Offset = from
		if padding := bytes.Count(s.file.bytesAt(from, from+fingerprintSize), []byte{0}); padding < fingerprintSize {
			c.fragment = fragment{Cut: true}
		}
	}
	s.cursor, s.Size = c, end
	lines := s.read(nil, math.MaxInt)
	return s.cursor, lines
}

// context returns the whole lines that lie just before the cursor.
func (s *source) context() []Line {
	_, lines := s.skip(cursor{fragment: fragment{Cut: s.Joined}}, s.cursor.Offset)
	size := 0
	for i, line := range slices.Backward(lines) {
		if size += len(line.Text) + 1; size > contextSize || line.TooLong {
			return lines[i+1:]
		}
		lines[i].Seen = true
	}
	return lines
}
