package geo

import (
	"archive/tar"
	"bufio"
	"bytes"
	"compress/gzip"
	"errors"
	"io"
	"net/http"
	"os"
	"path"
	"strings"

	"github.com/oschwald/maxminddb-golang/v2"

	"github.com/ipf-cluster/ipf/internal/util/errs"
)

const (
	gzipMagic  = "\x1f\x8b\x08"
	tarMagic   = "ustar"
	tarMagicAt = 257
	headSize   = 512
)

// unpack passes the database in r to one of two readers. The limit applies both before
// and after decompression, and no more than a buffer of the file is in memory.
func unpack(r io.Reader, limit int64, readText func(io.Reader) error, readMMDB func(*maxminddb.Reader) error) error {
	if f, ok := r.(*os.File); ok {
		if info, err := f.Stat(); err == nil && info.Size() > limit {
			return tooLarge(limit)
		}
	}
	in := bufio.NewReader(&limited{r: r, limit: limit})
	head, err := in.Peek(headSize)
	if bytes.HasPrefix(head, []byte(gzipMagic)) {
		unzipped, zipErr := gzip.NewReader(in)
		if zipErr != nil {
			return badArchive(zipErr)
		}
		in = bufio.NewReader(&limited{r: archive{unzipped}, limit: limit})
		head, err = in.Peek(headSize)
	}
	switch kind := http.DetectContentType(head); {
	case err != nil && !errors.Is(err, io.EOF):
		return err
	case len(head) == 0:
		return notDatabase("it is empty")
	case len(head) > tarMagicAt && bytes.HasPrefix(head[tarMagicAt:], []byte(tarMagic)):
		return untar(in, readMMDB)
	case kind == "application/zip":
		return notDatabase("it is a ZIP archive; unpack it first")
	case strings.HasPrefix(kind, "text/html"):
		return notDatabase("it is an HTML page")
	case strings.HasPrefix(kind, "text/"):
		return spool(in, func(text io.Reader, _ openFunc) error { return readText(text) })
	}
	return openMMDB(in, readMMDB)
}

type openFunc func() (*maxminddb.Reader, error)

// spool copies r to a temporary file, so that one over the limit is refused before any of
// it is held, and passes that on to be read or mapped. Where no such file can be made, it
// uses memory.
func spool(r io.Reader, use func(io.Reader, openFunc) error) error {
	f, err := os.CreateTemp("", "ipf-database-*")
	if err != nil {
		data, err := io.ReadAll(r)
		if err != nil {
			return err
		}
		return use(bytes.NewReader(data), func() (*maxminddb.Reader, error) { return maxminddb.OpenBytes(data) })
	}
	defer os.Remove(f.Name())
	defer f.Close()
	size, err := io.Copy(f, r)
	if err != nil {
		return err
	}
	return use(io.NewSectionReader(f, 0, size), func() (*maxminddb.Reader, error) { return maxminddb.Open(f.Name()) })
}

func openMMDB(r io.Reader, read func(*maxminddb.Reader) error) error {
	return spool(r, func(_ io.Reader, open openFunc) error {
		reader, err := open()
		if err != nil {
			return notDatabase("it is cut off, damaged, or of another format")
		}
		defer reader.Close()
		return read(reader)
	})
}

// untar reads the one .mmdb file in an archive.
func untar(in io.Reader, read func(*maxminddb.Reader) error) error {
	var found string
	for r := tar.NewReader(in); ; {
		h, err := r.Next()
		switch {
		case errors.Is(err, io.EOF) && found == "":
			return errs.Invalid.Errorf("the archive holds no .mmdb file")
		case errors.Is(err, io.EOF):
			_, err = io.Copy(io.Discard, in) // gzip's checksum is at the very end
			return err
		case err != nil:
			return badArchive(err)
		}
		name := path.Base(h.Name)
		// macOS puts a file's attributes beside it, under the same name after "._".
		if h.Typeflag != tar.TypeReg || !strings.EqualFold(path.Ext(name), ".mmdb") || strings.HasPrefix(name, "._") {
			continue
		}
		if found != "" {
			return errs.Invalid.Errorf("the archive holds both %.80q and %.80q: unpack it and load one", found, name)
		}
		found = name
		if err := openMMDB(&limited{r: archive{r}, limit: MaxSize}, read); err != nil {
			return err
		}
	}
}

// A limited reader fails once it has passed its limit.
type limited struct {
	r           io.Reader
	read, limit int64
}

func (l *limited) Read(p []byte) (int, error) {
	n, err := l.r.Read(p)
	if l.read += int64(n); l.read > l.limit {
		return 0, tooLarge(l.limit)
	}
	return n, err
}

// An archive reader reports its errors as bad input.
type archive struct{ io.Reader }

func (a archive) Read(p []byte) (int, error) {
	n, err := a.Reader.Read(p)
	if err != nil && !errors.Is(err, io.EOF) {
		err = badArchive(err)
	}
	return n, err
}

func badArchive(cause error) error {
	if _, explained := errors.AsType[*errs.Error](cause); explained {
		return cause
	}
	return errs.Invalid.Errorf("the archive is damaged or cut off: %v", cause)
}

func tooLarge(limit int64) error {
	return errs.Limit.Errorf("the database is larger than %d MiB", limit>>20)
}

func notDatabase(what string) error {
	return errs.Invalid.Errorf("not a .mmdb or CSV database: %s", what)
}
