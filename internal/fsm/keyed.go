package fsm

import (
	"slices"
	"strings"
)

// A state keeps feeds, webhooks, certificates and the like in slices that are sorted by a key, and that
// earlier states may share.

func searchByKey[T any](all []*T, key string, keyOf func(*T) string) (int, bool) {
	return slices.BinarySearchFunc(all, key, func(v *T, key string) int { return strings.Compare(keyOf(v), key) })
}

// findByKey returns the element with the given key, or nil.
func findByKey[T any](all []*T, key string, keyOf func(*T) string) *T {
	if i, ok := searchByKey(all, key, keyOf); ok {
		return all[i]
	}
	return nil
}

// putByKey returns a copy of all, with v in place of any that has its key.
func putByKey[T any](all []*T, v *T, keyOf func(*T) string) []*T {
	i, exists := searchByKey(all, keyOf(v), keyOf)
	if all = slices.Clone(all); !exists {
		return slices.Insert(all, i, v)
	}
	all[i] = v
	return all
}
