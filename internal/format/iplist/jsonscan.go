package iplist

import (
	"bufio"
	"encoding/json"
	"fmt"
	"io"
	"strings"
)

// A scanner splits JSON into tokens. Unlike json.Decoder it counts lines and
// limits a token's size.
type scanner struct {
	r    *bufio.Reader
	line int
	buf  []byte
	err  error // the first; after it the text seems to end
}

// peek skips spaces and comments, and returns the next byte, or 0 at the end.
func (s *scanner) peek() byte {
	for s.err == nil {
		switch b, ok := s.byte(); {
		case !ok:
			return 0
		case b == '\n':
			s.line++
		case b == '#' || b == '/' && s.nextIs('/'):
			for ok && !s.nextIs('\n') {
				_, ok = s.byte()
			}
		case b == '/':
			s.fail("invalid JSON: a stray /")
		case b != ' ' && b != '\t' && b != '\x1a':
			_ = s.r.UnreadByte() // it follows a read
			return b
		}
	}
	return 0
}

func (s *scanner) byte() (_ byte, ok bool) {
	b, err := s.r.ReadByte()
	if err != nil && err != io.EOF && s.err == nil {
		s.err = err
	}
	return b, err == nil
}

func (s *scanner) nextIs(b byte) bool {
	next, err := s.r.Peek(1)
	if err != nil && err != io.EOF && s.err == nil {
		s.err = err
	}
	return err == nil && next[0] == b
}

// accept skips b if it is next.
func (s *scanner) accept(b byte) bool {
	if s.peek() != b {
		return false
	}
	s.byte()
	return true
}

func (s *scanner) expect(b byte) {
	if !s.accept(b) {
		s.unexpected(fmt.Sprintf("%q", b))
	}
}

func (s *scanner) unexpected(want string) {
	if s.peek() == 0 {
		s.fail("the JSON is cut off")
	} else {
		next, _ := s.r.Peek(20)
		got, _, _ := strings.Cut(string(next), "\n")
		s.fail("invalid JSON: want %s before %q", want, got)
	}
}

func (s *scanner) fail(format string, args ...any) {
	if s.err == nil {
		s.err = fmt.Errorf("line %d: %s", s.line, fmt.Sprintf(format, args...))
	}
}

func (s *scanner) string() string {
	s.expect('"')
	s.buf = append(s.buf[:0], '"')
	for plain, escaped := true, false; s.err == nil; {
		b, ok := s.byte()
		s.buf = append(s.buf, b)
		switch {
		case !ok:
			s.fail("the JSON is cut off")
		case b == '\n':
			s.fail("invalid JSON: a string is not closed")
		case len(s.buf) > MaxLineLen:
			s.fail("a string is longer than the limit of %d KiB", MaxLineLen>>10)
		case escaped:
			escaped = false
		case b == '\\':
			plain, escaped = false, true
		case b == '"' && plain:
			return string(s.buf[1 : len(s.buf)-1])
		case b == '"':
			var text string
			if err := json.Unmarshal(s.buf, &text); err != nil {
				s.fail("invalid JSON: %v", err)
			}
			return text
		}
	}
	return ""
}

// scalar returns a string's value, a number or boolean as it is written, or "" for null.
func (s *scanner) scalar() string {
	b := s.peek()
	if b == '"' {
		return s.string()
	}
	if !isDigit(b) && strings.IndexByte("-tfn", b) < 0 {
		s.unexpected("a value")
		return ""
	}
	for s.buf = s.buf[:0]; len(s.buf) <= MaxLineLen; s.buf = append(s.buf, b) {
		var ok bool
		if b, ok = s.byte(); !ok {
			break
		}
		if strings.IndexByte(",]} \t\n", b) >= 0 {
			_ = s.r.UnreadByte() // it follows a read
			break
		}
	}
	if !json.Valid(s.buf) {
		s.fail("invalid or cut-off JSON: %.40q is not a value", s.buf)
	}
	if string(s.buf) == "null" {
		return ""
	}
	return string(s.buf)
}

// each calls item for each member of the object or array that comes next.
func (s *scanner) each(open, end byte, item func()) {
	s.expect(open)
	for s.err == nil && !s.accept(end) {
		if item(); s.peek() != end {
			s.expect(',')
		}
	}
}
