package wal

import (
	"errors"
	"os"
	"slices"
	"syscall"
	"time"
)

// ErrLocked means that another process has the log open.
var ErrLocked = errors.New("another process is using it")

// lockTimeout is how long to wait for a process that is about to end.
const lockTimeout = time.Second

// lockFile holds path until the file is closed, or the process ends.
func lockFile(path string) (*os.File, error) {
	file, err := os.OpenFile(path, os.O_RDWR|os.O_CREATE, 0o600)
	if err != nil {
		return nil, err
	}
	for start := time.Now(); ; time.Sleep(lockTimeout / 20) {
		switch err := syscall.Flock(int(file.Fd()), syscall.LOCK_EX|syscall.LOCK_NB); {
		case err == nil:
			return file, nil
		case !errors.Is(err, syscall.EWOULDBLOCK):
			return nil, errors.Join(&os.PathError{Op: "lock", Path: path, Err: err}, file.Close())
		case time.Since(start) > lockTimeout:
			return nil, errors.Join(ErrLocked, file.Close())
		}
	}
}

func writeSynced(path string, data []byte) error {
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return err
	}
	// Linux caches a file in units as large as its writes, and a later write of a
	// few bytes pays for the whole unit.
	for part := range slices.Chunk(data, 32<<10) {
		if _, err := file.Write(part); err != nil {
			return errors.Join(err, file.Close())
		}
	}
	return errors.Join(file.Sync(), file.Close())
}

// SyncDir makes the names in a folder durable.
func SyncDir(path string) error {
	dir, err := os.Open(path)
	if err != nil {
		return err
	}
	return errors.Join(dir.Sync(), dir.Close())
}
