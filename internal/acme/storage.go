package acme

import (
	"context"
	"io/fs"
	"path"
	"slices"
	"strings"
	"time"

	"github.com/caddyserver/certmagic"

	"github.com/ipf-cluster/ipf/internal/fsm"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

// spreadTimeout is how long a challenge waits for the slowest node that answers.
const spreadTimeout = 5 * time.Second

// storage is a [certmagic.Storage] in the log.
type storage struct {
	*locks
	keys keyRing
}

func challengeFile(host string) string {
	return fsm.ChallengeFiles + "/" + host + ".json"
}

// fileKey moves a challenge to where any node finds it by its host alone.
func fileKey(key string) string {
	if folder, name := path.Split(key); strings.HasSuffix(folder, "/challenge_tokens/") {
		return fsm.ChallengeFiles + "/" + name
	}
	return key
}

func (s storage) Store(ctx context.Context, key string, value []byte) error {
	key = fileKey(key)
	file := &ipfv1.StoredFile{Key: key, Sealed: s.keys.seal(key, value)}
	result, err := s.node.Propose(ctx, &ipfv1.Command{Change: &ipfv1.Command_PutFile{PutFile: file}})
	if err == nil && fsm.InFolder(key, fsm.ChallengeFiles) {
		s.awaitSpread(ctx, result.GetIndex())
	}
	return err
}

// awaitSpread gives every node time to apply an entry, since the CA may call any of them.
func (s storage) awaitSpread(ctx context.Context, index uint64) {
	ctx, cancel := context.WithTimeout(ctx, spreadTimeout)
	defer cancel()
	behind := func(m *ipfv1.Member) bool { return m.GetReady() && m.GetAppliedIndex() < index }
	for slices.ContainsFunc(s.node.Status(ctx).GetMembers(), behind) && ctx.Err() == nil {
		sleep(ctx, 20*time.Millisecond)
	}
}

// current returns the files as of the last write on any node.
func (s storage) current(ctx context.Context) (*fsm.State, error) {
	err := s.node.Sync(ctx)
	return s.node.State(), err
}

// Load takes a file that no key opens for missing. certmagic then makes a new account.
func (s storage) Load(ctx context.Context, key string) ([]byte, error) {
	state, err := s.current(ctx)
	if err != nil {
		return nil, err
	}
	key = fileKey(key)
	if value, _ := s.keys.open(key, state.File(key).GetSealed()); value != nil {
		return value, nil
	}
	return nil, fs.ErrNotExist
}

func (s storage) Delete(ctx context.Context, key string) error {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), writeTimeout) // it cleans up after an order that has ended
	defer cancel()
	_, err := s.node.Propose(ctx, &ipfv1.Command{Change: &ipfv1.Command_DeleteFiles{DeleteFiles: fileKey(key)}})
	return err
}

func (s storage) Exists(ctx context.Context, key string) bool {
	_, err := s.Stat(ctx, key)
	return err == nil
}

func (s storage) List(ctx context.Context, folder string, recursive bool) (keys []string, _ error) {
	state, err := s.current(ctx)
	if err != nil {
		return nil, err
	}
	for _, f := range state.Files {
		for key := f.GetKey(); key != folder && fsm.InFolder(key, folder); key = path.Dir(key) {
			if (recursive || path.Dir(key) == folder) && !slices.Contains(keys, key) {
				keys = append(keys, key)
			}
		}
	}
	if keys == nil {
		return nil, fs.ErrNotExist
	}
	return keys, nil
}

func (s storage) Stat(ctx context.Context, key string) (certmagic.KeyInfo, error) {
	info, stored := certmagic.KeyInfo{Key: key}, fileKey(key)
	state, err := s.current(ctx)
	if err != nil {
		return info, err
	}
	err = fs.ErrNotExist
	for _, f := range state.Files {
		if modified := f.GetModified().AsTime(); fsm.InFolder(f.GetKey(), stored) && modified.After(info.Modified) {
			info.Modified, info.IsTerminal, info.Size, err = modified, f.GetKey() == stored, int64(len(f.GetSealed())), nil
		}
	}
	return info, err
}

// sleep reports whether ctx lasted.
func sleep(ctx context.Context, d time.Duration) bool {
	select {
	case <-time.After(d):
		return true
	case <-ctx.Done():
		return false
	}
}
