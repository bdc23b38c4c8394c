package consensus

import (
	"encoding/binary"
	"errors"
	"hash/crc32"
	"io"
	"log/slog"
	"os"
	"sync/atomic"
)

// A watermark is a file that holds the index of the state being enforced. Raft
// does not store how much of its log is committed; all up to the watermark is.
//
// It is written before a state is published, so it survives the death of the
// process. It reaches the disk about once a second, which keeps a second fsync
// out of every write: after a power cut it may be that much behind, never ahead.
type watermark struct {
	file  *os.File
	log   *slog.Logger
	dirty atomic.Bool
}

// The file is the index and its CRC-32, small enough to be written atomically.
const watermarkSize = 8 + 4

// openWatermark returns the index last written, or 0 if there is none.
func openWatermark(path string, log *slog.Logger) (w *watermark, index uint64, err error) {
	file, err := os.OpenFile(path, os.O_RDWR|os.O_CREATE, 0o600)
	if err != nil {
		return nil, 0, err
	}
	b, err := io.ReadAll(io.LimitReader(file, watermarkSize))
	if err != nil {
		return nil, 0, errors.Join(err, file.Close())
	}
	w = &watermark{file: file, log: log}
	switch {
	case len(b) == watermarkSize && binary.BigEndian.Uint32(b[8:]) == crc32.ChecksumIEEE(b[:8]):
		index = binary.BigEndian.Uint64(b)
	case len(b) > 0:
		log.Warn("the watermark is damaged; the node will answer 503 until it has caught up with a leader", "file", path)
	}
	return w, index, nil
}

// set records index. If that fails the state is enforced all the same: a
// restart would then go back to an older one until a leader is heard from.
func (w *watermark) set(index uint64) {
	b := binary.BigEndian.AppendUint64(make([]byte, 0, watermarkSize), index)
	b = binary.BigEndian.AppendUint32(b, crc32.ChecksumIEEE(b))
	if _, err := w.file.WriteAt(b, 0); err != nil {
		w.log.Error("cannot write the watermark", "error", err)
	}
	w.dirty.Store(true)
}

func (w *watermark) sync() {
	if !w.dirty.Swap(false) {
		return
	}
	if err := w.file.Sync(); err != nil {
		w.log.Error("cannot write the watermark", "error", err)
	}
}

func (w *watermark) close() error {
	w.sync()
	return w.file.Close()
}
