package consensus

import (
	"slices"

	"github.com/hashicorp/raft"
)

// The newest entries stay in memory for replication, within these limits.
const (
	logCacheSize   = 512
	maxCachedEntry = 32 << 10 // bytes
)

// A logCache keeps large entries out of Raft's cache, which counts entries and not bytes. That
// cannot leave an old entry in it: Raft deletes before it overwrites, which empties the cache.
type logCache struct {
	*raft.LogCache
	store raft.LogStore
}

func newLogCache(store raft.LogStore) (logCache, error) {
	cache, err := raft.NewLogCache(logCacheSize, store)
	return logCache{cache, store}, err
}

func (c logCache) StoreLogs(entries []*raft.Log) error {
	if slices.ContainsFunc(entries, func(e *raft.Log) bool { return len(e.Data) > maxCachedEntry }) {
		return c.store.StoreLogs(entries)
	}
	return c.LogCache.StoreLogs(entries)
}
