package iplist

import (
	"bufio"
	"bytes"
	"cmp"
	"compress/gzip"
	"errors"
	"fmt"
	"io"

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

// open returns r's text, unpacked and decoded.
func open(r io.Reader, o Options) (*bufio.Reader, error) {
	limit := cmp.Or(o.MaxBytes, DefaultMaxBytes)
	raw := bufio.NewReader(&meter{r: r, limit: limit, progress: o.Progress})
	head, err := peek(raw, 8)
	if err != nil {
		return nil, err
	}
	for _, f := range otherFiles {
		if bytes.HasPrefix(head, []byte(f.mark)) {
			return nil, errors.New("the file is " + f.advice)
		}
	}
	r = raw
	if bytes.HasPrefix(head, []byte("\x1f\x8b")) {
		z, err := gzip.NewReader(raw)
		if err != nil {
			return nil, gzipError(err)
		}
		r = &meter{r: gzipReader{z}, limit: limit}
	}
	// The reasons in ipf's own CSV must keep every byte, and decoding changes line ends.
	unpacked := bufio.NewReaderSize(r, sampleSize)
	if head, err = peek(unpacked, len(exportHeader)+1); err != nil || string(head) == exportHeader+"\n" {
		return unpacked, err
	}
	return bufio.NewReaderSize(textfile.NewReader(unpacked), sampleSize), nil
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
		return 0, fmt.Errorf("the list is larger than the limit of %s", formatSize(m.limit))
	}
	if m.progress != nil {
		m.progress(m.n)
	}
	return n, err
}

func formatSize(n int64) string {
	if n%(1<<20) == 0 {
		return fmt.Sprintf("%d MiB", n>>20)
	}
	return fmt.Sprintf("%d bytes", n)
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
