package acme

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ipf-cluster/ipf/internal/util/testutil"
)

func TestStorageLoadsTheLastStoreOfAnyNode(t *testing.T) {
	a, b := twoNodes()
	writer, reader := storageOf(t, a, "one"), storageOf(t, b, "one")
	for _, value := range []string{"first", "second", ""} {
		testutil.NoError(t, writer.Store(t.Context(), "a/b", []byte(value)))
		if got, err := reader.Load(t.Context(), "a/b"); err != nil || string(got) != value {
			t.Errorf("got %q, %v; want %q", got, err, value)
		}
	}
	if _, err := storageOf(t, b, "two").Load(t.Context(), "a/b"); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("with another secret: %v", err)
	}

	// If these counted as missing, certmagic would replace the account.
	ended, cancel := context.WithCancel(t.Context())
	cancel()
	if _, err := reader.Load(ended, "a/b"); !errors.Is(err, context.Canceled) {
		t.Errorf("after the context's end: %v", err)
	}
	b.cutOff.Store(true)
	if _, err := reader.Load(t.Context(), "a/c"); err == nil || errors.Is(err, fs.ErrNotExist) {
		t.Errorf("with no leader: %v", err)
	}
}

func TestStorageHasFolders(t *testing.T) {
	a, b := twoNodes()
	ctx, writer, s := t.Context(), storageOf(t, a, "one"), storageOf(t, b, "one")
	for _, key := range []string{"a/b/c", "a/b/d", "a/e", "ab/f"} {
		testutil.NoError(t, writer.Store(ctx, key, []byte(key)))
	}
	for recursive, want := range map[bool]string{false: "[a/b a/e]", true: "[a/b a/b/c a/b/d a/e]"} {
		keys := testutil.Must(s.List(ctx, "a", recursive))
		if slices.Sort(keys); fmt.Sprint(keys) != want {
			t.Errorf("recursive %t: got %s, want %s", recursive, keys, want)
		}
	}
	for key, isFile := range map[string]bool{"a": false, "a/b": false, "a/b/c": true} {
		if info, err := s.Stat(ctx, key); err != nil || info.Key != key || info.IsTerminal != isFile || info.Modified.IsZero() || !s.Exists(ctx, key) {
			t.Errorf("%s: got %+v, %v", key, info, err)
		}
	}

	testutil.NoError(t, writer.Delete(ctx, "a"))
	for _, key := range []string{"a", "a/b", "a/b/c", "a/e", "never"} {
		_, loadErr := s.Load(ctx, key)
		_, listErr := s.List(ctx, key, true)
		_, statErr := s.Stat(ctx, key)
		if !errors.Is(loadErr, fs.ErrNotExist) || !errors.Is(listErr, fs.ErrNotExist) || !errors.Is(statErr, fs.ErrNotExist) || s.Exists(ctx, key) {
			t.Errorf("%s is not missing: %v, %v, %v", key, loadErr, listErr, statErr)
		}
		testutil.NoError(t, s.Delete(ctx, key))
	}
	if !s.Exists(ctx, "ab/f") {
		t.Error("ab/f went with the folder a")
	}
}

func TestAChallengeWaitsForTheNodesThatAnswer(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a, b := twoNodes()
		s := storageOf(t, a, "one")
		wantWait := func(what string, least time.Duration) {
			start := time.Now()
			testutil.NoError(t, s.Store(t.Context(), shopChallenge, nil))
			if waited := time.Since(start); waited < least || waited > least+100*time.Millisecond {
				t.Errorf("waited %s for %s, want %s", waited, what, least)
			}
		}
		time.AfterFunc(time.Second, func() { _ = b.Sync(t.Context()) })
		wantWait("a slow node", time.Second)
		wantWait("a stuck node", spreadTimeout)
		b.cutOff.Store(true)
		wantWait("a dead node", 0)
	})
}
