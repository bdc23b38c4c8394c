package wal

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/hashicorp/raft"

	"github.com/ipf-cluster/ipf/internal/util/errs"
)

const (
	smallSegment = 2048
	sector       = 512
)

var keys = []string{"term", "vote", "id"}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func mustOpen(t *testing.T, dir string) *Log {
	t.Helper()
	l, err := open(dir, smallSegment)
	must(t, err)
	return l
}

// A model is what a log must hold, kept in the plainest way.
type model struct {
	entries []*raft.Log
	values  map[string]string
}

func (m *model) String() string {
	var b strings.Builder
	for _, e := range m.entries {
		fmt.Fprintf(&b, "%d %d %s %x\n", e.Index, e.Term, e.Type, e.Data)
	}
	return b.String() + fmt.Sprint(m.values)
}

// held reads all of a log.
func held(t *testing.T, l *Log) string {
	t.Helper()
	m := model{values: map[string]string{}}
	first, _ := l.FirstIndex()
	last, _ := l.LastIndex()
	for index := first; index <= last && first > 0; index++ {
		m.entries = append(m.entries, new(raft.Log))
		must(t, l.GetLog(index, m.entries[index-first]))
	}
	for _, index := range []uint64{0, first - 1, last + 1} {
		if err := l.GetLog(index, new(raft.Log)); !errors.Is(err, raft.ErrLogNotFound) {
			t.Fatalf("entry %d, outside %d to %d: %v", index, first, last, err)
		}
	}
	for _, key := range keys {
		if value, err := l.Get([]byte(key)); !errors.Is(err, ErrNotFound) {
			m.values[key] = string(value)
		}
	}
	return m.String()
}

// change makes one random write to both.
func (m *model) change(t *testing.T, l *Log, r *rand.Rand) {
	t.Helper()
	first, last := uint64(1), uint64(0)
	if n := len(m.entries); n > 0 {
		first, last = m.entries[0].Index, m.entries[n-1].Index
	}
	within := first + r.Uint64N(last+2-first)
	drop := func(from, to uint64) {
		m.entries = slices.DeleteFunc(m.entries, func(e *raft.Log) bool { return from <= e.Index && e.Index <= to })
	}
	next := last + 1
	switch r.IntN(20) {
	case 0, 1:
		key, value := keys[r.IntN(len(keys))], fmt.Sprint(r.Uint64())
		m.values[key] = value
		must(t, l.Set([]byte(key), []byte(value)))
		return
	case 2, 3:
		drop(0, within)
		must(t, l.DeleteRange(first*r.Uint64N(2), within))
		return
	case 4:
		drop(within, last)
		must(t, l.DeleteRange(within, last))
		return
	case 5:
		next = within
		drop(within, last)
	case 6:
		next, m.entries = last+2+r.Uint64N(5), nil
	}
	batch := make([]*raft.Log, 1+r.IntN(4))
	for i := range batch {
		data := make([]byte, r.IntN(1<<r.IntN(13)))
		for i := range len(data) * r.IntN(2) { // or all zeros, like the free space
			data[i] = byte(r.Uint32())
		}
		batch[i] = &raft.Log{Index: next + uint64(i), Term: r.Uint64(), Type: raft.LogType(r.IntN(6)), Data: data}
	}
	m.entries = append(m.entries, batch...)
	must(t, l.StoreLogs(batch))
}

// A disk is the segments of a folder at one moment, by name.
type disk map[string][]byte

func readDisk(t *testing.T, dir string) disk {
	t.Helper()
	paths, err := filepath.Glob(filepath.Join(dir, "*"+segmentSuffix+"*"))
	must(t, err)
	d := disk{}
	for _, path := range paths {
		d[filepath.Base(path)], err = os.ReadFile(path)
		must(t, err)
	}
	return d
}

func (d disk) names() []string { return slices.Sorted(maps.Keys(d)) }

// with returns a copy in which one file is replaced or, by nil, deleted.
func (d disk) with(name string, data []byte) disk {
	d = maps.Clone(d)
	if d[name] = data; data == nil {
		delete(d, name)
	}
	return d
}

// put makes dir hold just these files.
func (d disk) put(t *testing.T, dir string) string {
	t.Helper()
	must(t, errors.Join(os.RemoveAll(dir), os.Mkdir(dir, 0o700)))
	for name, data := range d {
		must(t, os.WriteFile(filepath.Join(dir, name), data, 0o600))
	}
	return dir
}

func TestAgreesWithAModel(t *testing.T) {
	t.Parallel()
	r, dir, m := rand.New(rand.NewPCG(1, 1)), t.TempDir(), model{values: map[string]string{}}
	l := mustOpen(t, dir)
	for step := range 1000 {
		m.change(t, l, r)
		if r.IntN(8) == 0 {
			must(t, l.Close())
			l = mustOpen(t, dir)
		}
		if got := held(t, l); got != m.String() {
			t.Fatalf("step %d: the log holds\n%s\nwant\n%s", step, got, &m)
		}
	}
	must(t, l.DeleteRange(0, 1<<62))
	if names := readDisk(t, dir).names(); len(names) != 1 {
		t.Errorf("an empty log takes %v", names)
	}
	must(t, l.Close())
}

// cutPower returns what a disk may hold if a write that takes it from before to
// after never returns. Files are written in order, and sectors in any.
func cutPower(before, after disk, r *rand.Rand) disk {
	cut := maps.Clone(before)
	var changed []string
	for _, name := range after.names() {
		if before[name] == nil { // made whole, with only its first frame
			s := segment{seed: seedOf(after[name])}
			summary, _ := s.recordsAt(after[name], headerSize)
			cut[name] = make([]byte, len(after[name]))
			copy(cut[name], after[name][:headerSize+frameHeaderSize+len(summary)])
		}
		if !bytes.Equal(cut[name], after[name]) {
			changed = append(changed, name)
		}
	}
	if len(changed) == 0 {
		return cut
	}
	torn := r.IntN(len(changed))
	for _, name := range changed[:torn] {
		cut[name] = after[name]
	}
	name := changed[torn]
	cut[name] = bytes.Clone(cut[name])
	for at := 0; at < len(after[name]); at += sector {
		if r.IntN(3) > 0 {
			copy(cut[name][at:], after[name][at:min(at+sector, len(after[name]))])
		}
	}
	return cut
}

// keepDeleted has a second name for each segment, to see what was last written to it.
func keepDeleted(t *testing.T, dir, aside string) {
	t.Helper()
	disk{}.put(t, aside)
	for name := range readDisk(t, dir) {
		must(t, os.Link(filepath.Join(dir, name), filepath.Join(aside, name)))
	}
}

func TestAPowerCutLosesOnlyTheWriteUnderWay(t *testing.T) {
	t.Parallel()
	r, dir, scratch, m := rand.New(rand.NewPCG(2, 2)), t.TempDir(), t.TempDir(), model{values: map[string]string{}}
	l := mustOpen(t, dir)
	defer l.Close()
	lost := 0
	const steps = 400
	for step := range steps {
		before, was := readDisk(t, dir), m.String()
		keepDeleted(t, dir, scratch)
		m.change(t, l, r)
		done, after := readDisk(t, dir), readDisk(t, scratch)
		maps.Copy(after, done)

		crashed := mustOpen(t, cutPower(before, after, r).put(t, scratch))
		got := held(t, crashed)
		if got != m.String() {
			if lost++; got != was {
				t.Fatalf("step %d: the log holds\n%s\nwant\n%s\nor\n%s", step, got, was, &m)
			}
		}
		// What is left of the torn write must not confuse a later start.
		must(t, errors.Join(crashed.Set([]byte("other"), nil), crashed.Close()))
		crashed = mustOpen(t, scratch)
		if held(t, crashed) != got {
			t.Fatalf("step %d: a second start finds another log", step)
		}
		must(t, crashed.Close())

		// The write has returned, and only some of its deletions have reached the disk.
		maps.DeleteFunc(after, func(name string, _ []byte) bool { return done[name] == nil && r.IntN(2) == 0 })
		crashed = mustOpen(t, after.with("0000009999.wal.tmp", []byte("unfinished")).put(t, scratch))
		if got, left := held(t, crashed), readDisk(t, scratch).names(); got != m.String() || !slices.Equal(left, done.names()) {
			t.Fatalf("step %d: the log holds, in %v,\n%s\nwant, in %v,\n%s", step, left, got, done.names(), &m)
		}
		must(t, crashed.Close())
	}
	if lost < steps/10 || lost > steps*9/10 {
		t.Errorf("%d of %d cuts lost their write, so one outcome is hardly tested", lost, steps)
	}
}

// threeSegments returns a closed log, with a vote as its last write.
func threeSegments(t *testing.T) (d disk, want string) {
	dir := t.TempDir()
	l := mustOpen(t, dir)
	for index := uint64(1); len(l.segments) < 3 || l.tail().end < smallSegment/4; index++ {
		must(t, l.StoreLog(&raft.Log{Index: index, Term: 1, Data: bytes.Repeat([]byte("rule"), 30)}))
	}
	must(t, l.Set([]byte("vote"), []byte("7")))
	want = held(t, l)
	must(t, l.Close())
	return readDisk(t, dir), want
}

// Every later version must open the files in this folder. Never change them.
func TestVersion1StillOpens(t *testing.T) {
	t.Parallel()
	want := model{values: map[string]string{"vote": "\x00\x00\x00\x00\x00\x00\x00\x07"}}
	for index := uint64(1); index <= 27; index++ {
		want.entries = append(want.entries, &raft.Log{Index: index, Term: 1, Data: bytes.Repeat([]byte("rule"), 30)})
	}
	l := mustOpen(t, readDisk(t, "testdata/version1").put(t, t.TempDir()))
	defer l.Close()
	if got := held(t, l); got != want.String() || len(l.segments) != 3 {
		t.Errorf("%d segments hold\n%s\nwant\n%s", len(l.segments), got, &want)
	}
}

func TestDamageIsRefusedOrHarmless(t *testing.T) {
	t.Parallel()
	whole, want := threeSegments(t)
	dir := whole.put(t, t.TempDir())
	for name, data := range whole {
		for at := range data {
			flipped := bytes.Clone(data)
			flipped[at] ^= 1 << (at % 8)
			must(t, os.WriteFile(filepath.Join(dir, name), flipped, 0o600))
			l, err := open(dir, smallSegment)
			if err == nil {
				if held(t, l) != want {
					t.Fatalf("byte %d of %s: it opens as another log", at, name)
				}
				must(t, l.Close())
			} else if !errors.Is(err, errs.ErrDamaged) && (at != len(magic) || !errors.Is(err, errs.ErrNewerFormat)) {
				t.Fatalf("byte %d of %s: %v", at, name, err)
			}
		}
		whole.put(t, dir)
	}
}

func TestLostAndSwappedFilesAreRefused(t *testing.T) {
	t.Parallel()
	whole, _ := threeSegments(t)
	for _, name := range whole.names() {
		data := whole[name]
		hole := bytes.Clone(data)
		clear(hole[100:400])
		other := whole.names()[(slices.Index(whole.names(), name)+1)%len(whole)]
		for how, d := range map[string]disk{
			"deleted": whole.with(name, nil),
			"emptied": whole.with(name, []byte{}),
			"zeroed":  whole.with(name, make([]byte, len(data))),
			"cut off": whole.with(name, data[:len(data)-1]),
			"holed":   whole.with(name, hole),
			"swapped": whole.with(name, whole[other]).with(other, data),
		} {
			dir := d.put(t, t.TempDir())
			if _, err := Open(dir); !errors.Is(err, errs.ErrDamaged) {
				t.Errorf("%s %s: %v", name, how, err)
			}
			if !maps.EqualFunc(readDisk(t, dir), d, bytes.Equal) {
				t.Errorf("%s %s: the refused log was changed", name, how)
			}
		}
	}
}

func TestAFailedWriteLeavesTheLogAsItWas(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	l := mustOpen(t, dir)
	must(t, l.StoreLog(&raft.Log{Index: 1}))
	was := held(t, l)

	writable := l.tail().file
	readOnly, err := os.Open(writable.Name())
	must(t, err)
	defer readOnly.Close()
	l.tail().file = readOnly
	for _, size := range []int{10, 2 * smallSegment} { // in this segment, and on the way to the next
		if err := l.StoreLog(&raft.Log{Index: 2, Data: make([]byte, size)}); err == nil || held(t, l) != was {
			t.Fatalf("a write of %d bytes that cannot be made: %v", size, err)
		}
	}
	l.tail().file = writable

	for _, e := range []*raft.Log{{Index: 2}, {Index: 3, Data: make([]byte, 3*smallSegment)}} {
		must(t, l.StoreLog(e))
		want := held(t, l)
		crashed := mustOpen(t, readDisk(t, dir).put(t, t.TempDir()))
		if last, _ := crashed.LastIndex(); last != e.Index || held(t, crashed) != want {
			t.Errorf("after entry %d the log ends at %d, or differs", e.Index, last)
		}
		must(t, crashed.Close())
	}
	must(t, l.Close())
}

func TestRefusals(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	l := mustOpen(t, dir)
	if _, err := Open(dir); !errors.Is(err, ErrLocked) {
		t.Errorf("a second Open: %v", err)
	}
	must(t, l.StoreLogs([]*raft.Log{{Index: 1}, {Index: 2}, {Index: 3}}))
	if err := l.DeleteRange(2, 2); err == nil {
		t.Error("the middle of the log was deleted")
	}
	if _, err := l.Get([]byte("term")); err == nil || err.Error() != "not found" {
		t.Errorf("a missing value: %v, which Raft would not know", err)
	}
	must(t, l.Close())
	if err := l.Set([]byte("term"), nil); !errors.Is(err, os.ErrClosed) {
		t.Errorf("a write after Close: %v", err)
	}
}

func TestReadsRunBesideWritesAndTrimming(t *testing.T) {
	t.Parallel()
	l := mustOpen(t, t.TempDir())
	defer l.Close()
	const count = 300
	var all sync.WaitGroup
	all.Go(func() {
		for last := uint64(0); last < count && !t.Failed(); {
			last, _ = l.LastIndex()
			first, _ := l.FirstIndex()
			var e raft.Log
			if err := l.GetLog(first, &e); !errors.Is(err, raft.ErrLogNotFound) && (err != nil || e.Term != first) {
				t.Errorf("entry %d: term %d, %v", first, e.Term, err)
			}
		}
	})
	for index := uint64(1); index <= count; index++ {
		if err := l.StoreLog(&raft.Log{Index: index, Term: index, Data: make([]byte, 500)}); err != nil {
			t.Error(err)
		}
		all.Go(func() {
			if err := l.DeleteRange(0, index-1); err != nil {
				t.Error(err)
			}
		})
	}
	all.Wait()
}
