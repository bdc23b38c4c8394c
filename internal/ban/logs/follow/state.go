package follow

import (
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"syscall"

	"github.com/ipf-cluster/ipf/internal/util/errs"
)

// A stateFile keeps the sources between runs. One process at a time has it open.
type stateFile struct {
	path string
	lock *os.File
}

var errDamaged = errors.New("damaged")

func openState(dir, path, key string) (*stateFile, error) {
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, err
	}
	sum := sha256.Sum256([]byte(path + "\x00" + key))
	name := filepath.Join(dir, fmt.Sprintf("%x", sum[:16]))
	lock, err := os.OpenFile(name+".lock", os.O_RDWR|os.O_CREATE, 0o600)
	if err != nil {
		return nil, err
	}
	if err := syscall.Flock(int(lock.Fd()), syscall.LOCK_EX|syscall.LOCK_NB); err != nil {
		lock.Close()
		if errors.Is(err, syscall.EWOULDBLOCK) {
			return nil, errs.InUse.Errorf("another process is already following it, and holds %s", lock.Name())
		}
		return nil, err
	}
	return &stateFile{path: name + ".json", lock: lock}, nil
}

// load returns no sources if none were saved.
func (s *stateFile) load() ([]*source, error) {
	data, err := os.ReadFile(s.path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	var sources []*source
	invalid := func(s *source) bool {
		return s == nil || s.Seed == "" || !filepath.IsAbs(s.Path) || min(s.Committed.Offset, s.Committed.Last.At, s.First.At) < 0
	}
	if json.Unmarshal(data, &sources) != nil || len(sources) == 0 || slices.ContainsFunc(sources, invalid) {
		return nil, errDamaged
	}
	for _, s := range sources {
		s.cursor = s.Committed
	}
	return sources, nil
}

func (s *stateFile) save(sources []*source) error {
	temp, err := os.OpenFile(s.path+".tmp", os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return err
	}
	if err := errors.Join(json.NewEncoder(temp).Encode(sources), temp.Sync(), temp.Close()); err != nil {
		return err
	}
	return os.Rename(temp.Name(), s.path)
}
