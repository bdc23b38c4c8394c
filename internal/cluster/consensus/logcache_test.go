package consensus

import (
	"errors"
	"testing"

	"github.com/hashicorp/raft"

	"github.com/ipf-cluster/ipf/internal/util/testutil"
)

func TestLogCache_HoldsOnlySmallEntries(t *testing.T) {
	store := raft.NewInmemStore()
	cache := testutil.Must(newLogCache(store))
	var got raft.Log
	err := errors.Join(
		cache.StoreLogs([]*raft.Log{{Index: 1, Data: make([]byte, maxCachedEntry)}}),
		cache.StoreLogs([]*raft.Log{{Index: 2, Data: make([]byte, maxCachedEntry+1)}}),
		cache.GetLog(2, &got),
		store.DeleteRange(1, 2), // which leaves what the cache holds
		cache.GetLog(1, &got),
	)
	if err != nil {
		t.Fatal(err)
	}
	if err := cache.GetLog(2, &got); !errors.Is(err, raft.ErrLogNotFound) {
		t.Errorf("the large entry is in the cache: %v", err)
	}
}
