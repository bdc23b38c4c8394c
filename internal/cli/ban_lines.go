package cli

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"

	"github.com/ipf-cluster/ipf/internal/format/textfile"
)

// maxBanLine has room for an address, a TTL and the longest reason, and to spare.
const maxBanLine = 4096

// eachLine passes on each line as soon as it ends, until yield returns false. It
// reads what [textfile.Decode] does, but never waits for input beyond the line.
// A line that is too long or is not text comes with an error.
func eachLine(input io.Reader, yield func(number uint64, text string, lineErr error) bool) error {
	r := toUTF8(bufio.NewReader(input))
	var line []byte
	var previous byte
	for number := uint64(1); ; {
		b, err := r.ReadByte()
		ended := errors.Is(err, io.EOF)
		switch {
		case err != nil && !ended:
			return fmt.Errorf("cannot read the input: %w", err)
		case b == '\n' && previous == '\r':
		case b == '\n' || b == '\r' || ended:
			if text, lineErr := decodeLine(line); !yield(number, text, lineErr) || ended {
				return nil
			}
			line, number = line[:0], number+1
		case len(line) <= maxBanLine:
			line = append(line, b)
		}
		previous = b
	}
}

func decodeLine(line []byte) (string, error) {
	switch {
	case bytes.IndexByte(line, 0) >= 0:
		return "", errors.New("it holds NUL bytes: the input is not text in one encoding")
	case len(line) > maxBanLine && line[0] != '#':
		return "", fmt.Errorf("it is longer than %d bytes", maxBanLine)
	}
	return textfile.Decode(line)
}

// toUTF8 converts UTF-16 and marked UTF-32, which it knows by their first
// character, to UTF-8.
func toUTF8(r *bufio.Reader) *bufio.Reader {
	starts := func(mark string) bool {
		head, _ := r.Peek(len(mark)) // reading reports a failure
		return string(head) == mark
	}
	head, _ := r.Peek(2)
	if len(head) < 2 {
		return r
	}
	decoder := unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM)
	switch a, b := head[0], head[1]; {
	case starts("\xff\xfe") && starts("\xff\xfe\x00\x00"):
		decoder = utf32.UTF32(utf32.LittleEndian, utf32.IgnoreBOM)
	case starts("\x00\x00") && starts("\x00\x00\xfe\xff"):
		decoder = utf32.UTF32(utf32.BigEndian, utf32.IgnoreBOM)
	case starts("\xfe\xff"), a == 0 && b != 0:
		decoder = unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM)
	case !starts("\xff\xfe") && (a == 0 || b != 0):
		return r
	}
	return bufio.NewReader(decoder.NewDecoder().Reader(r))
}
