package iplist

import (
	"bufio"
	"bytes"
	"cmp"
	"compress/gzip"
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/ipf-cluster/ipf/internal/format/textfile"
)

// sampleSize is how much of the text the format is told from.
const sampleSize = 4 * MaxLineLen

// otherFiles are the marks of files that people mistake for lists.
var otherFiles = []struct{ mark, advice string }{
	{"PK\x03\x04", "a zip archive or a spreadsheet: unpack it, or save it as CSV"},
	{"\xd0\xcf\x11\xe0", "a spreadsheet or a document: save it as CSV"},
	{"\xfd7zXZ", "packed with xz: unpack it first"},
	{"\x28\xb5\x2f\xfd", "packed with zstd: unpack it first"},
	{"BZh9", "packed with bzip2: unpack it first"},
	{"7z\xbc\xaf", "a 7z archive: unpack it first"},
	{"%PDF-", "a PDF document, not a list"},
	{`{\rtf`, "rich text: save it as plain text"},
}

// open unpacks and decodes the input, and takes a sample of it.
func (r *reader) open(in io.Reader) error {
	limit := cmp.Or(r.MaxBytes, DefaultMaxBytes)
	raw := bufio.NewReader(&meter{r: in, limit: limit, progress: r.Progress})
	head, err := peek(raw, 8)
	if err != nil {
		return err
	}
	for _, f := range otherFiles {
		if bytes.HasPrefix(head, []byte(f.mark)) {
			return errors.New("the file is " + f.advice)
		}
	}
	in = raw
	if bytes.HasPrefix(head, []byte("\x1f\x8b")) {
		z, err := gzip.NewReader(raw)
		if err != nil {
			return gzipError(err)
		}
		in = &meter{r: gzipReader{z}, limit: limit}
	}
	// The reasons in ipf's own CSV must keep every byte, and decoding changes line ends.
	r.text = bufio.NewReaderSize(in, sampleSize)
	if head, err = peek(r.text, len(exportHeader)+1); err != nil {
		return err
	} else if string(head) != exportHeader+"\n" {
		r.decoder = textfile.NewReader(r.text)
		r.text = bufio.NewReaderSize(r.decoder, sampleSize)
	}
	head, err = peek(r.text, sampleSize)
	if i := bytes.LastIndexByte(head, '\n'); i > 0 && len(head) == sampleSize {
		head = head[:i]
	}
	r.sample = strings.Split(string(head), "\n")
	return err
}

// peek returns the next n bytes, or all that are left.
func peek(r *bufio.Reader, n int) ([]byte, error) {
	head, err := r.Peek(n)
	if err == io.EOF {
		err = nil
	}
	return head, err
}

// A meter counts and limits the bytes that pass.
type meter struct {
	r        io.Reader
	n, limit int64
	progress func(int64)
}

func (m *meter) Read(p []byte) (int, error) {
	n, err := m.r.Read(p)
	if m.n += int64(n); m.n > m.limit {
		return 0, fmt.Errorf("the list is larger than the limit of %g MiB", float64(m.limit)/(1<<20))
	}
	if m.progress != nil {
		m.progress(m.n)
	}
	return n, err
}

// A gzipReader says that its errors are gzip's.
type gzipReader struct{ z *gzip.Reader }

func (g gzipReader) Read(p []byte) (int, error) {
	n, err := g.z.Read(p)
	if err != nil && !errors.Is(err, io.EOF) {
		err = gzipError(err)
	}
	return n, err
}

func gzipError(err error) error {
	if errors.Is(err, io.ErrUnexpectedEOF) {
		return errors.New("the gzip data is cut off")
	}
	return fmt.Errorf("unpack gzip: %w", err)
}
