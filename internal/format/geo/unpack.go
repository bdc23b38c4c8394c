package geo

import (
	"archive/tar"
	"bytes"
	"compress/gzip"
	"errors"
	"io"
	"net/http"
	"path"
	"strings"

	"github.com/ipf-cluster/ipf/internal/util/errs"
)

const (
	// metadataMarker is near the end of every database.
	metadataMarker = "\xab\xcd\xefMaxMind.com"
	gzipMagic      = "\x1f\x8b\x08"
	tarMagic       = "ustar"
	tarMagicAt     = 257
)

// unpack returns the database in r. The limit applies both before and after decompression.
func unpack(r io.Reader, limit int64) ([]byte, error) {
	data, err := readAtMost(r, limit)
	if err != nil {
		return nil, err
	}
	if bytes.HasPrefix(data, []byte(gzipMagic)) {
		if data, err = gunzip(data, limit); err != nil {
			return nil, err
		}
	}
	if len(data) > tarMagicAt && bytes.HasPrefix(data[tarMagicAt:], []byte(tarMagic)) {
		if data, err = untar(data); err != nil {
			return nil, err
		}
	}
	return data, checkKind(data)
}

func readAtMost(r io.Reader, limit int64) ([]byte, error) {
	data, err := io.ReadAll(io.LimitReader(r, limit+1))
	if int64(len(data)) > limit {
		return nil, errs.Limit.Errorf("the database is larger than %d MiB", limit>>20)
	}
	return data, err
}

func gunzip(packed []byte, limit int64) (data []byte, _ error) {
	r, err := gzip.NewReader(bytes.NewReader(packed))
	if err == nil {
		data, err = readAtMost(r, limit)
	}
	if err != nil && !errors.Is(err, errs.Limit) {
		return nil, badArchive(err)
	}
	return data, err
}

// untar returns the one .mmdb file in an archive.
func untar(archive []byte) (data []byte, _ error) {
	var found string
	for r := tar.NewReader(bytes.NewReader(archive)); ; {
		h, err := r.Next()
		switch {
		case errors.Is(err, io.EOF) && found == "":
			return nil, errs.Invalid.Errorf("the archive holds no .mmdb file")
		case errors.Is(err, io.EOF):
			return data, nil
		case err != nil:
			return nil, badArchive(err)
		}
		name := path.Base(h.Name)
		// macOS puts a file's attributes beside it, under the same name after "._".
		if h.Typeflag != tar.TypeReg || !strings.EqualFold(path.Ext(name), ".mmdb") || strings.HasPrefix(name, "._") {
			continue
		}
		if found != "" {
			return nil, errs.Invalid.Errorf("the archive holds both %.80q and %.80q: unpack it and load one", found, name)
		}
		found = name
		if data, err = readAtMost(r, int64(len(archive))); err != nil {
			return nil, badArchive(err)
		}
	}
}

func badArchive(cause error) error {
	return errs.Invalid.Errorf("the archive is damaged or cut off: %v", cause)
}

// checkKind says what data is, if it is not a database.
func checkKind(data []byte) error {
	var what string
	switch kind := http.DetectContentType(data); {
	case len(data) == 0:
		what = "it is empty"
	case kind == "application/zip":
		what = "it is a ZIP archive; unpack it first"
	case bytes.LastIndex(data, []byte(metadataMarker)) >= 0:
		return nil
	case strings.HasPrefix(kind, "text/html"):
		what = "it is an HTML page"
	case strings.HasPrefix(kind, "text/"):
		what = "it is text; publishers of CSV offer an MMDB edition too"
	default:
		what = "it is cut off, or of another format"
	}
	return errs.Invalid.Errorf("not a .mmdb database: %s", what)
}
