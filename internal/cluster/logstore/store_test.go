package logstore

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/hashicorp/raft"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func mustOpen(t *testing.T, dir string, kind Kind) *Store {
	t.Helper()
	s, err := Open(dir, kind)
	must(t, err)
	return s
}

func onBoth(t *testing.T, test func(t *testing.T, kind Kind)) {
	t.Parallel()
	for _, kind := range Kinds {
		t.Run(string(kind), func(t *testing.T) {
			t.Parallel()
			test(t, kind)
		})
	}
}

var keys = []string{"CurrentTerm", "LastVoteTerm", "ipf.node-id"}

// A model is what a store must hold, kept in the plainest way.
type model struct {
	entries []*raft.Log
	values  map[string]uint64
}

func newModel() *model { return &model{values: map[string]uint64{}} }

func (m *model) String() string {
	var b strings.Builder
	for _, e := range m.entries {
		fmt.Fprintf(&b, "%d %d %s %x %x\n", e.Index, e.Term, e.Type, e.Data, e.Extensions)
	}
	return b.String() + fmt.Sprint(m.values)
}

// requireIn reads all of a store.
func (m *model) requireIn(t *testing.T, s *Store) {
	t.Helper()
	held := newModel()
	first, last, err := bounds(s)
	must(t, err)
	for index := first; index <= last && first > 0; index++ {
		held.entries = append(held.entries, new(raft.Log))
		must(t, s.GetLog(index, held.entries[index-first]))
	}
	for _, index := range []uint64{first - 1, last + 1} {
		if err := s.GetLog(index, new(raft.Log)); err != raft.ErrLogNotFound { //nolint:errorlint // as Raft compares it
			t.Fatalf("entry %d, outside %d to %d: %v", index, first, last, err)
		}
	}
	for _, key := range keys {
		if value, err := s.GetUint64([]byte(key)); err == nil {
			held.values[key] = value
		} else if err.Error() != "not found" {
			t.Fatalf("a missing value: %v, which Raft would not know", err)
		}
	}
	if held.String() != m.String() {
		t.Fatalf("the store holds\n%s\nwant\n%s", held, m)
	}
}

// change makes one random write to both.
func (m *model) change(t *testing.T, s *Store, r *rand.Rand) {
	t.Helper()
	first, last := uint64(1), uint64(0)
	if n := len(m.entries); n > 0 {
		first, last = m.entries[0].Index, m.entries[n-1].Index
	}
	within := first + r.Uint64N(last+2-first)
	drop := func(from, to uint64) (uint64, uint64) {
		m.entries = slices.DeleteFunc(m.entries, func(e *raft.Log) bool { return from <= e.Index && e.Index <= to })
		return from, to
	}
	next := last + 1
	switch r.IntN(16) {
	case 0, 1:
		key := keys[r.IntN(len(keys))]
		m.values[key] = r.Uint64()
		must(t, s.SetUint64([]byte(key), m.values[key]))
		return
	case 2:
		must(t, s.DeleteRange(drop(first, within)))
		return
	case 3:
		must(t, s.DeleteRange(drop(within, last)))
		return
	case 4: // an entry is replaced, and those after it go
		next, _ = drop(within, last)
	case 5: // a gap, and all before it goes
		next, m.entries = last+2+r.Uint64N(5), nil
	}
	batch := make([]*raft.Log, 1+r.IntN(4))
	for i := range batch {
		data := fmt.Appendf(make([]byte, r.IntN(1<<r.IntN(14))), "%d", r.Uint64())
		batch[i] = &raft.Log{Index: next + uint64(i), Term: r.Uint64(), Type: raft.LogType(r.IntN(6)), Data: data}
	}
	m.entries = append(m.entries, batch...)
	must(t, s.StoreLogs(batch))
}

func TestContract(t *testing.T) {
	onBoth(t, func(t *testing.T, kind Kind) {
		r, dir, m := rand.New(rand.NewPCG(1, 1)), t.TempDir(), newModel()
		s := mustOpen(t, dir, kind)
		for range 400 {
			m.change(t, s, r)
			if r.IntN(16) == 0 {
				must(t, s.Close())
				s = mustOpen(t, dir, "")
			}
			m.requireIn(t, s)
		}
		must(t, s.Close())
	})
}

func TestRefusals(t *testing.T) {
	onBoth(t, func(t *testing.T, kind Kind) {
		dir := t.TempDir()
		s := mustOpen(t, dir, kind)
		if _, err := Open(dir, kind); !errors.Is(err, ErrLocked) {
			t.Errorf("a second Open: %v", err)
		}
		must(t, s.StoreLogs([]*raft.Log{{Index: 1}, {Index: 2}, {Index: 3}}))
		if err := s.DeleteRange(2, 2); err == nil {
			t.Error("the middle of the log was deleted")
		}
		must(t, s.Close())
		if err := s.Set([]byte("term"), nil); err == nil {
			t.Error("a write after Close worked")
		}
	})
}

func TestDropSuperseded(t *testing.T) {
	onBoth(t, func(t *testing.T, kind Kind) {
		s := mustOpen(t, t.TempDir(), kind)
		defer s.Close()
		for _, c := range []struct{ index, term, first uint64 }{
			{index: 6, term: 2, first: 5}, // the log has the snapshot's last entry
			{index: 6, term: 3, first: 7}, // it has another in its place
			{index: 4, term: 1, first: 5}, // it starts after the snapshot
			{index: 9, term: 2, first: 0}, // it ends before it
		} {
			must(t, s.StoreLogs([]*raft.Log{{Index: 5, Term: 2}, {Index: 6, Term: 2}, {Index: 7, Term: 2}}))
			must(t, DropSuperseded(s, c.index, c.term))
			if first, err := s.FirstIndex(); first != c.first {
				t.Errorf("%+v: the log starts at %d (%v)", c, first, err)
			}
		}
	})
}
