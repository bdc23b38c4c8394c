package textfile

import (
	"bufio"
	"bytes"
	"errors"
	"io"
	"unicode/utf8"

	"golang.org/x/text/transform"
)

const chunkSize = 64 << 10

// NewReader returns a reader of r's text.
func NewReader(r io.Reader) *Reader {
	return &Reader{raw: r}
}

// A Reader is [Decode] for a stream of any length. It tells the encoding from
// the first 64 KiB.
type Reader struct {
	raw     io.Reader
	src     *bufio.Reader // raw, with UTF-16 and UTF-32 decoded; nil before the first read
	text    []byte        // decoded and not yet read
	afterCR bool
	midLine bool
	legacy  legacyLines
	err     error
}

// Garbled reports whether the text so far was read as Windows-1252 and is probably in
// another code page.
func (r *Reader) Garbled() bool { return r.legacy.garbled() }

func (r *Reader) Read(p []byte) (int, error) {
	if r.src == nil {
		r.start()
	}
	for len(r.text) == 0 {
		if r.err != nil {
			return 0, r.err
		}
		r.err = r.fill()
	}
	n := copy(p, r.text)
	r.text = r.text[n:]
	return n, nil
}

func (r *Reader) start() {
	r.src = bufio.NewReaderSize(r.raw, chunkSize)
	head, err := r.src.Peek(chunkSize)
	if err != nil && err != io.EOF {
		r.err = err
	}
	if enc, width := wideEncoding(head); enc != nil {
		r.src = bufio.NewReaderSize(transform.NewReader(&unitReader{r: r.src, width: width}, enc.NewDecoder()), chunkSize)
	}
}

// fill decodes the next chunk, which ends between two characters.
func (r *Reader) fill() error {
	chunk, err := r.src.Peek(chunkSize)
	if err == nil {
		for i := len(chunk) - 1; i >= len(chunk)-utf8.UTFMax; i-- {
			if utf8.RuneStart(chunk[i]) {
				chunk = chunk[:i]
				break
			}
		}
	}
	if bytes.IndexByte(chunk, 0) >= 0 {
		return errNUL
	}
	r.legacy.count(chunk)
	text := chunk
	if r.afterCR {
		text = bytes.TrimPrefix(text, []byte("\n"))
	}
	r.afterCR = bytes.HasSuffix(chunk, []byte("\r"))
	r.text = []byte(normalize(text, r.midLine))
	if len(r.text) > 0 {
		r.midLine = r.text[len(r.text)-1] != '\n'
	}
	_, _ = r.src.Discard(len(chunk)) // it is in the buffer
	return err
}

// A unitReader fails if its text ends within a code unit.
type unitReader struct {
	r          io.Reader
	width, odd int
}

func (u *unitReader) Read(p []byte) (int, error) {
	n, err := u.r.Read(p)
	u.odd = (u.odd + n) % u.width
	if errors.Is(err, io.EOF) && u.odd != 0 {
		err = errCutUnit(u.width)
	}
	return n, err
}
