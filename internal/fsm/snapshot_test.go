package fsm

import (
	"bytes"
	"encoding/binary"
	"errors"
	"hash/crc32"
	"io"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/ipf-cluster/ipf/internal/fsm/wire"
	"github.com/ipf-cluster/ipf/internal/util/errs"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

func exampleSnapshot(t failer, seed int) []byte {
	m := New()
	for _, cmd := range rapid.Custom(drawLog).Example(seed) {
		apply(t, m, cmd)
	}
	return snapshotBytes(t, m.Snapshot())
}

// eachDamage calls f with data cut at each length, changed at each byte, and extended.
func eachDamage(data []byte, f func(at int, damaged []byte)) {
	for i := range data {
		f(i, data[:i])
		for _, mask := range []byte{0x01, 0xff} {
			flipped := slices.Clone(data)
			flipped[i] ^= mask
			f(i, flipped)
		}
	}
	f(len(data), append(slices.Clone(data), 0))
}

func TestDamagedEntryIsRefused(t *testing.T) {
	entry, err := Encode(denyCommand("key", epoch, 1, 3), 1)
	must(t, err)
	m := New()
	eachDamage(entry, func(at int, damaged []byte) {
		if _, err := m.Apply(1, damaged); !errors.Is(err, errs.ErrDamaged) || m.State().Index != 0 {
			t.Fatalf("damage at byte %d: %v", at, err)
		}
	})
}

func TestDamagedSnapshotIsRefused(t *testing.T) {
	eachDamage(exampleSnapshot(t, 1), func(at int, damaged []byte) {
		_, err := Restore(bytes.NewReader(damaged))
		if newer := at == len(snapshotMagic) && errors.Is(err, errs.ErrNewerFormat); !newer && !errors.Is(err, errs.ErrDamaged) {
			t.Fatalf("damage at byte %d: %v", at, err)
		}
	})
}

func withChecksum(body []byte) []byte {
	return binary.BigEndian.AppendUint32(slices.Clone(body), crc32.Checksum(body, castagnoli))
}

func TestNewerFormatIsRefusedAsSuch(t *testing.T) {
	newer, err := Encode(denyCommand("key", epoch, 1, 1), Format+1)
	must(t, err)
	unknown, err := Encode(&ipfv1.Command{}, 1)
	must(t, err)
	m := New()
	for _, entry := range [][]byte{newer, unknown} {
		if _, err := m.Apply(1, entry); !errors.Is(err, errs.ErrNewerFormat) || errors.Is(err, errs.ErrDamaged) || m.State().Index != 0 {
			t.Errorf("entry %x: %v", entry, err)
		}
	}
	snapshot := withChecksum(append([]byte(snapshotMagic), Format+1))
	if _, err := Restore(bytes.NewReader(snapshot)); !errors.Is(err, errs.ErrNewerFormat) || errors.Is(err, errs.ErrDamaged) {
		t.Errorf("snapshot: %v", err)
	}
}

func TestRulesBeyondOneRecordAreRestored(t *testing.T) {
	m := New()
	apply(t, m, denyCommand("", epoch, 0, wire.MaxRunLength+1))
	want := snapshotBytes(t, m.Snapshot())
	if again := restored(t, want); again.State().RuleCount() != wire.MaxRunLength+1 || !bytes.Equal(snapshotBytes(t, again.Snapshot()), want) {
		t.Errorf("the restored state differs, with %d rules", again.State().RuleCount())
	}
}

// The checksum is made to fit, so that the fuzzer gets past it.
func FuzzRestore(f *testing.F) {
	for seed := range 4 {
		snapshot := exampleSnapshot(f, seed)
		f.Add(snapshot[:len(snapshot)-checksumSize])
	}
	f.Fuzz(func(t *testing.T, body []byte) {
		m, err := Restore(bytes.NewReader(withChecksum(body)))
		if errors.Is(err, errs.ErrDamaged) || errors.Is(err, errs.ErrNewerFormat) {
			return
		}
		must(t, err)
		want := snapshotBytes(t, m.Snapshot())
		if !bytes.Equal(snapshotBytes(t, restored(t, want).Snapshot()), want) {
			t.Fatal("a second restore gives another state")
		}
	})
}

func BenchmarkSnapshotOfAMillion(b *testing.B) {
	m := machineWithRules(b, 1_000_000)
	data := snapshotBytes(b, m.Snapshot())
	b.Run("write", func(b *testing.B) {
		for b.Loop() {
			must(b, m.Snapshot().Write(io.Discard))
		}
		b.ReportMetric(float64(len(data)), "bytes")
	})
	b.Run("restore", func(b *testing.B) {
		b.ReportAllocs()
		for b.Loop() {
			restored(b, data)
		}
	})
}
