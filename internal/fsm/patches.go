package fsm

import (
	"cmp"
	"slices"
	"time"

	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

// The history keeps the patches of its manual changes, within these limits.
const (
	patchBudget = 128 << 20 // bytes
	patchTTL    = 30 * 24 * time.Hour
)

// A patchQueue is oldest first. Its elements are never overwritten, so earlier states may
// keep slices of it.
//
// No command reads it, so it belongs to no format. A node lacks the patches from before
// a snapshot that an older version wrote.
type patchQueue struct {
	patches []storedPatch
	size    int
}

type storedPatch struct {
	index uint64
	data  []byte
}

// Patch returns the encoded patch of the change at index, if that can be undone.
func (h *History) Patch(index uint64) (data []byte, ok bool) {
	i, ok := slices.BinarySearchFunc(h.patches.patches, index, func(p storedPatch, index uint64) int { return cmp.Compare(p.index, index) })
	if !ok {
		return nil, false
	}
	return h.patches.patches[i].data, true
}

// addPatch does nothing for nil, which is a patch that was too large.
func (h *History) addPatch(index uint64, data []byte) {
	if q := &h.patches; data != nil {
		q.patches, q.size = append(q.patches, storedPatch{index, data}), q.size+len(data)
	}
}

// trimPatches drops the oldest patches while they are beyond the limits, or their events are gone.
func (h *History) trimPatches(now time.Time) {
	q, dropped := &h.patches, 0
	for ; len(q.patches) > 0; q.patches = q.patches[1:] {
		oldest := q.patches[0]
		if e := h.Event(oldest.index); e != nil && q.size <= patchBudget && now.Sub(e.Summary.GetTime().AsTime()) <= patchTTL {
			break
		}
		q.size, dropped = q.size-len(oldest.data), dropped+len(oldest.data)
	}
	if dropped > patchPartSize { // or the array would keep them in memory
		q.patches = slices.Clone(q.patches)
	}
}

// patchPartSize is the most bytes of a patch in one snapshot record.
const patchPartSize = 1 << 20

func writePatches(write func(*ipfv1.SnapshotRecord), h *History) {
	for _, p := range h.patches.patches {
		for data := range slices.Chunk(p.data, patchPartSize) {
			write(&ipfv1.SnapshotRecord{
				Record: &ipfv1.SnapshotRecord_Forgotten{Forgotten: h.EvictedIndex},
				Patch:  &ipfv1.SnapshotRecord_PatchPart{Index: p.index, Data: data},
			})
		}
	}
}

func (h *History) restorePatch(part *ipfv1.SnapshotRecord_PatchPart) {
	q := &h.patches
	if last := len(q.patches) - 1; last >= 0 && q.patches[last].index == part.GetIndex() {
		q.patches[last].data, q.size = append(q.patches[last].data, part.GetData()...), q.size+len(part.GetData())
	} else {
		h.addPatch(part.GetIndex(), part.GetData())
	}
}
