package trie

import (
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"
)

func TestChangesAreThoseOfTheContents(t *testing.T) {
	r := rand.New(rand.NewPCG(5, 6))
	random := func() netip.Prefix {
		var b [16]byte
		for range 3 {
			b[r.IntN(6)] = byte(r.IntN(3) << 6)
		}
		if r.IntN(2) == 0 {
			return netip.PrefixFrom(netip.AddrFrom4([4]byte(b[:])), r.IntN(33)).Masked()
		}
		return netip.PrefixFrom(netip.AddrFrom16(b), r.IntN(57)).Masked()
	}
	for range 100 {
		var table Table[int]
		for range 40 {
			old, edit := table, table.Edit()
			var touched []netip.Prefix
			for range r.IntN(6) {
				p := random()
				edit.Set(p, r.IntN(2))
				touched = append(touched, p)
			}
			for p := range old.All() {
				if r.IntN(30) == 0 {
					edit.Delete(p)
					touched = append(touched, p)
				}
			}
			table = edit.Table()
			want := slices.Compact(slices.SortedFunc(slices.Values(touched), netip.Prefix.Compare))
			want = slices.DeleteFunc(want, func(p netip.Prefix) bool {
				v, was := old.Get(p)
				w, is := table.Get(p)
				return was == is && v == w
			})
			if got := slices.SortedFunc(table.Changes(old), netip.Prefix.Compare); !slices.Equal(got, want) {
				t.Fatalf("got %v, want %v", got, want)
			}
		}
	}
}
