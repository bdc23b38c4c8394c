package fsm

import (
	"errors"
	"testing"
	"time"

	"google.golang.org/protobuf/types/known/timestamppb"

	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

const largeCount = 120_000 // rules that take three parts

// splitLarge returns the entries of a large command, the activation last.
func splitLarge(t *testing.T) []*ipfv1.Command {
	parts, last, err := Split(denyCommand("large", epoch, 0, largeCount))
	must(t, err)
	if len(parts) != 3 {
		t.Fatalf("split into %d parts, want 3", len(parts))
	}
	all := append(parts, last)
	for _, cmd := range all {
		cmd.Time = timestamppb.New(epoch)
	}
	return all
}

func TestALargeCommandIsVisibleWholeOrNotAtAll(t *testing.T) {
	entries := splitLarge(t)
	m := New()
	for i, part := range entries[:3] {
		must(t, Failure(apply(t, m, part)))
		must(t, Failure(apply(t, m, part))) // a retry
		apply(t, m, denyCommand("", epoch, largeCount+i, 1))
		m = restored(t, snapshotBytes(t, m.Snapshot()))
		if got := m.State().RuleCount(); got != i+1 {
			t.Fatalf("after part %d there are %d rules, want only the %d single ones", i, got, i+1)
		}
	}
	first := apply(t, m, entries[3])
	again := apply(t, m, entries[3])
	if first.GetCount() != largeCount || again != first || m.State().RuleCount() != largeCount+3 || len(m.staging) != 0 {
		t.Errorf("added %d, holding %d rules and %d staged commands; want %d added once", first.GetCount(), m.State().RuleCount(), len(m.staging), largeCount)
	}
}

func TestAbandonedPartsAreDroppedAndMayBeSentAgain(t *testing.T) {
	entries := splitLarge(t)
	m := New()
	apply(t, m, entries[0])
	apply(t, m, denyCommand("", epoch.Add(stagingTTL+time.Second), largeCount, 1))
	for _, late := range []*ipfv1.Command{entries[1], entries[3]} {
		if err := Failure(apply(t, m, late)); !errors.Is(err, ErrUnstaged) || len(m.staging) != 0 {
			t.Fatalf("got %v with %d staged commands, want ErrUnstaged and none", err, len(m.staging))
		}
	}
	for _, cmd := range entries {
		must(t, Failure(apply(t, m, cmd)))
	}
	if got := m.State().RuleCount(); got != largeCount+1 {
		t.Errorf("%d rules, want %d", got, largeCount+1)
	}
}

func TestStagingIsBounded(t *testing.T) {
	m := New()
	for i := range maxStaged + 1 {
		part := &ipfv1.Command_Stage{Digest: []byte{byte(i)}, Data: []byte("x")}
		err := Failure(apply(t, m, &ipfv1.Command{Change: &ipfv1.Command_Stage_{Stage: part}}))
		if (err != nil) != (i == maxStaged) {
			t.Errorf("command %d: %v", i+1, err)
		}
	}
}
