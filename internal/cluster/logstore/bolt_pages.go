package logstore

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"

	"go.etcd.io/bbolt"
)

// The layout of a bolt file, version 2. A page is a header, then elements that
// point further into it. A bucket is the id of its root page and a sequence
// number, and if that id is 0, its one page.
const (
	pageHeaderSize, elementSize, bucketHeaderSize = 16, 16, 16

	branchPage, leafPage = 1, 2
	bucketElement        = 1
)

// verifyPages checks the shape of the tree that tx sees.
func verifyPages(tx *bbolt.Tx) error {
	file, err := os.Open(tx.DB().Path())
	if err != nil {
		return err
	}
	defer file.Close()
	if info, err := file.Stat(); err != nil || info.Size() < tx.Size() {
		return errors.Join(err, errors.New("it is cut off"))
	}
	pageSize := uint64(tx.DB().Info().PageSize)
	walk := pageWalk{file: file, pageSize: pageSize, seen: make([]bool, uint64(tx.Size())/pageSize)}
	return walk.visit(uint64(tx.Cursor().Bucket().Root()), nil, nil)
}

// A pageWalk checks the shape of a bolt file without bolt, which trusts it: a bad
// length is a fault, a loop a hang, and a stray key a panic on a goroutine of its own.
type pageWalk struct {
	file     io.ReaderAt
	pageSize uint64
	seen     []bool // by page id
}

// visit checks the tree under a page, whose keys must be from low to before high.
// A nil high is no bound.
func (w *pageWalk) visit(id uint64, low, high []byte) error {
	var header [pageHeaderSize]byte
	if id < 2 || id >= uint64(len(w.seen)) {
		return fmt.Errorf("there is no page %d", id)
	}
	if _, err := w.file.ReadAt(header[:], int64(id*w.pageSize)); err != nil {
		return fmt.Errorf("page %d: %w", id, err)
	}
	pages := 1 + uint64(binary.NativeEndian.Uint32(header[12:]))
	if binary.NativeEndian.Uint64(header[:]) != id || id+pages > uint64(len(w.seen)) {
		return fmt.Errorf("page %d has a bad header", id)
	}
	for part := id; part < id+pages; part++ {
		if w.seen[part] {
			return fmt.Errorf("page %d is used twice", part)
		}
		w.seen[part] = true
	}
	page := make([]byte, pages*w.pageSize)
	if _, err := w.file.ReadAt(page, int64(id*w.pageSize)); err != nil {
		return fmt.Errorf("page %d: %w", id, err)
	}
	return w.check(id, page, low, high)
}

// check is visit for a page in hand, which may be part of page id.
func (w *pageWalk) check(id uint64, page, low, high []byte) error {
	elements, ok := parsePage(page)
	if !ok {
		return fmt.Errorf("page %d is malformed", id)
	}
	for i, e := range elements {
		next := high
		if i+1 < len(elements) {
			next = elements[i+1].key
		}
		var err error
		switch {
		case bytes.Compare(e.key, low) < 0 || (next != nil && bytes.Compare(e.key, next) >= 0):
			err = fmt.Errorf("page %d has keys out of order", id)
		case e.child != 0 && e.bucket == nil:
			err = w.visit(e.child, e.key, next)
		case e.child != 0:
			err = w.visit(e.child, nil, nil)
		case e.bucket != nil:
			err = w.check(id, e.bucket[bucketHeaderSize:], nil, nil)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

type pageElement struct {
	key    []byte
	bucket []byte // the value, if it is one
	child  uint64 // the page that a branch or a bucket leads to
}

func parsePage(page []byte) (elements []pageElement, ok bool) {
	if len(page) < pageHeaderSize {
		return nil, false
	}
	word := func(at uint64) uint64 { return uint64(binary.NativeEndian.Uint32(page[at:])) }
	kind, count := binary.NativeEndian.Uint16(page[8:]), uint64(binary.NativeEndian.Uint16(page[10:]))
	end := pageHeaderSize + count*elementSize // of all that has been accounted for
	if end > uint64(len(page)) || (kind != leafPage && (kind != branchPage || count == 0)) {
		return nil, false
	}
	for i := range count {
		at := pageHeaderSize + i*elementSize
		var e pageElement
		flags, start, keySize, valueSize := word(at), at+word(at+4), word(at+8), word(at+12)
		if kind == branchPage {
			flags, start, keySize, valueSize = 0, at+word(at), word(at+4), 0
			e.child = binary.NativeEndian.Uint64(page[at+8:])
		}
		if start != end || keySize == 0 || flags > bucketElement || (kind == branchPage && e.child == 0) {
			return nil, false
		}
		if end += keySize + valueSize; end > uint64(len(page)) || (flags == bucketElement && valueSize < bucketHeaderSize) {
			return nil, false
		}
		if e.key = page[start : start+keySize]; flags == bucketElement {
			e.bucket = page[start+keySize : end]
			e.child = binary.NativeEndian.Uint64(e.bucket)
		}
		elements = append(elements, e)
	}
	return elements, true
}
