package follow

import (
	"bytes"
	"cmp"
	"crypto/rand"
	"crypto/sha256"
	"encoding/binary"
	"io"
	"iter"
)

// MaxLine is the length of the longest line, without its line end.
const MaxLine = 64 << 10

const (
	chunkSize = 64 << 10
	bom       = "\ufeff"
)

// Line is one line of a log.
type Line struct {
	Text    string // without its line end (LF or CRLF)
	Seen    bool   // it lies before the starting position, and is given only as context
	TooLong bool   // longer than MaxLine: Text is empty

	seed, origin string // see source
	end          int64
}

// ID is the same whenever this line is read again, and different for every other line.
func (l Line) ID() uint64 { return l.hash(l.seed) }

// SharedID is like ID, but is also the same for every reader of the file on this host, by whatever
// path. It recurs if a truncated file gets the same text at the same offset, so it is for
// lines that hold their time.
func (l Line) SharedID() uint64 { return l.hash(cmp.Or(l.origin, l.seed)) }

// Lines yields the lines of a stream, and a last line that has no line end unless
// the stream fails. The IDs are unique to the call.
func Lines(r io.Reader) iter.Seq2[Line, error] {
	return func(yield func(Line, error) bool) {
		var c cursor
		seed, buf := rand.Text(), make([]byte, chunkSize)
		for {
			n, err := r.Read(buf)
			for data := buf[:n]; len(data) > 0; {
				line, rest, ok := c.next(seed, data)
				if ok && !yield(line, nil) {
					return
				}
				data = rest
			}
			switch {
			case err == nil:
				continue
			case err != io.EOF:
				yield(Line{}, err)
			case c.midLine():
				line, _, _ := c.next(seed, []byte("\n"))
				yield(line, nil)
			}
			return
		}
	}
}

// A cursor is a position in a stream of lines.
type cursor struct {
	Offset int64
	Last   fingerprint // of the bytes before Offset
	fragment
}

// A fragment is a line whose end has not been read yet.
type fragment struct {
	Held    []byte `json:",omitempty"`
	TooLong bool   `json:",omitempty"`
	Cut     bool   `json:",omitempty"` // its start is missing, so it will be dropped
	Carried bool   `json:",omitempty"` // it comes from the previous file, so padding may follow
}

func (f fragment) midLine() bool { return len(f.Held) > 0 || f.TooLong || f.Cut }

// next consumes data up to its first line end, and reports whether that completed a line.
func (c *cursor) next(seed string, data []byte) (line Line, rest []byte, ok bool) {
	text, rest, ended := bytes.Cut(data, []byte("\n"))
	c.Offset += int64(len(data) - len(rest))
	if len(c.Held) == 0 || c.Carried {
		text = bytes.TrimLeft(text, "\x00")
		c.Carried = c.Carried && len(text) == 0
	}
	if c.TooLong || len(c.Held)+len(text) > len(bom)+MaxLine+len("\r") {
		c.Held, c.TooLong, text = nil, true, nil
	}
	if !ended || len(c.Held) > 0 {
		c.Held = append(c.Held, text...)
		text = c.Held
	}
	if !ended {
		return Line{}, nil, false
	}
	text = bytes.TrimSuffix(bytes.TrimPrefix(text, []byte(bom)), []byte("\r"))
	if line.TooLong = c.TooLong || len(text) > MaxLine; !line.TooLong {
		line.Text = string(text)
	}
	line.seed, line.end = seed, c.Offset
	ok = !c.Cut || line.TooLong
	c.fragment = fragment{}
	return line, rest, ok
}

// hash covers the text too, so that lines differ even if a rewritten file passes for the old one.
func (l Line) hash(seed string) uint64 {
	b := binary.BigEndian.AppendUint64(make([]byte, 0, 512), uint64(l.end))
	sum := sha256.Sum256(append(append(b, seed...), l.Text...))
	return binary.BigEndian.Uint64(sum[:])
}
