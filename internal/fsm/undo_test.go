package fsm

import (
	"bytes"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"google.golang.org/protobuf/types/known/durationpb"
	"google.golang.org/protobuf/types/known/timestamppb"
	"pgregory.net/rapid"

	"github.com/ipf-cluster/ipf/internal/fsm/patch"
	"github.com/ipf-cluster/ipf/internal/policy"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

func undoOf(m *Machine, index uint64, now time.Time, force bool) (*ipfv1.Command, bool) {
	data, ok := m.State().History.Patch(index)
	undo := &ipfv1.Command_Undo{Index: index, Patch: data, Force: force}
	return &ipfv1.Command{Time: timestamppb.New(now), ByAdmin: true, Change: &ipfv1.Command_Undo_{Undo: undo}}, ok
}

// content describes all that undo restores, and shares no code with it.
func content(s *State, now time.Time) string {
	var lines []string
	add := func(values ...any) { lines = append(lines, fmt.Sprintln(values...)) }
	downloads := func(source policy.Source) bool { return s.Feed(strings.TrimPrefix(string(source), "feed:")) != nil }
	for r := range s.Rules(0) {
		if !r.Expired(now) && (r.Detached || !downloads(r.Source)) {
			add(r.Prefix, *r.RuleMeta)
		}
	}
	for scope := range s.Scopes() {
		p, _ := s.Policy(scope)
		add(scope, p.Values(), s.Ownership(scope))
	}
	for app := range s.Apps() {
		add(*app)
	}
	for l := range s.Lists() {
		add(l.Name, l.FromFile)
		for source, member := range l.Members(0) {
			if !downloads(source) {
				add(l.Name, source, member)
			}
		}
	}
	for _, f := range s.Feeds {
		add(f.GetFeed().GetName(), feedAddition(f.GetFeed()), f.GetFeed().GetList(), f.GetFeed().GetEvery())
	}
	slices.Sort(lines)
	return strings.Join(lines, "")
}

// sameButForAdoption compares contents as if lists' members from a file were added by hand.
// A file that only takes such a member over reports no change, and so has no patch.
func sameButForAdoption(before, after string) bool {
	lines := func(text string) []string {
		return slices.Sorted(strings.Lines(fileMember.ReplaceAllString(text, "$1 manual ")))
	}
	return slices.Equal(lines(before), lines(after))
}

var fileMember = regexp.MustCompile(`(?m)^(\w+) file `)

// drawOperatorLog leaves out the rules that claim to be a feed's and are not.
func drawOperatorLog(t *rapid.T) []*ipfv1.Command {
	log := drawLog(t)
	for _, cmd := range log {
		cmd.Key = nil
		for _, add := range append(cmd.GetImportRules().GetRuns(), cmd.GetAddRules()) {
			if add.GetSource() == "feed:x" {
				add.Source = "file"
			}
		}
	}
	return log
}

func TestUndoRestoresAndCanBeUndone(t *testing.T) {
	undone := map[string]bool{}
	rapid.Check(t, func(t *rapid.T) {
		m := New()
		for _, cmd := range drawOperatorLog(t) {
			now := cmd.GetTime().AsTime()
			before := content(m.State(), now)
			index := apply(t, m, cmd).GetIndex()
			after := content(m.State(), now)
			if _, ok := undoOf(m, index, now, false); !ok {
				if undoable(cmd) && !sameButForAdoption(before, after) {
					t.Fatalf("%v changed the state and has no patch", cmd)
				}
				continue
			}
			for _, want := range []string{before, after} {
				undo, _ := undoOf(m, index, now, false)
				result := apply(t, m, undo)
				if got := content(m.State(), now); Failure(result) != nil || got != want {
					t.Fatalf("undoing %v: %v\ngot:\n%swant:\n%s", cmd, Failure(result), got, want)
				}
				index = result.GetIndex()
			}
			undone[fmt.Sprintf("%T", cmd.GetChange())] = true
		}
	})
	for kind := range strings.FieldsSeq(`AddRules_ EditRule_ ImportRules_ DeleteRules_ SetPolicy CreateApp UpdateApp_ CreateRoute UpdateRoute
		DeleteScope_ ApplySites_ EditList_ DeleteList AddFeed UpdateFeed_ DeleteFeed`) {
		if !undone["*ipfv1.Command_"+kind] {
			t.Errorf("no %s was ever undone", kind)
		}
	}
}

func TestChangesAreUndoneNewestFirstWithoutConflict(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		m := New()
		var indexes []uint64
		var contents []string
		for _, cmd := range drawOperatorLog(t) {
			if cmd.Time = timestamppb.New(epoch); undoable(cmd) {
				before := content(m.State(), epoch)
				index := apply(t, m, cmd).GetIndex()
				if _, ok := m.State().History.Patch(index); ok {
					indexes, contents = append(indexes, index), append(contents, before)
				} else if before != content(m.State(), epoch) {
					indexes, contents = nil, nil // a member changed hands with no patch, so earlier changes may conflict
				}
			}
		}
		m = restored(t, snapshotBytes(t, m.Snapshot()))
		for i, index := range slices.Backward(indexes) {
			undo, _ := undoOf(m, index, epoch, false)
			if err, got := Failure(apply(t, m, undo)), content(m.State(), epoch); err != nil || got != contents[i] {
				t.Fatalf("undoing %d: %v\ngot:\n%swant:\n%s", index, err, got, contents[i])
			}
		}
	})
}

// In any order, an undo either changes nothing or leaves a sound state, from which it can be taken back.
func TestUndoInAnyOrder(t *testing.T) {
	var forced int
	rapid.Check(t, func(t *rapid.T) {
		m, now := New(), epoch
		for _, cmd := range drawOperatorLog(t) {
			apply(t, m, cmd)
			now = cmd.GetTime().AsTime()
		}
		for range 10 {
			undo, ok := undoOf(m, rapid.Uint64Range(1, m.State().Index).Draw(t, "index"), now, pick(t, true, false))
			if !ok {
				continue
			}
			before := content(m.State(), now)
			result := apply(t, m, undo)
			forced += len(result.GetConflicts())
			if len(result.GetConflicts()) > 0 && !undo.GetUndo().GetForce() {
				t.Fatalf("it overwrote %v without force", result.GetConflicts())
			}
			snapshot := snapshotBytes(t, m.Snapshot())
			if !bytes.Equal(snapshotBytes(t, restored(t, snapshot).Snapshot()), snapshot) {
				t.Fatal("the state does not survive a snapshot")
			}
			if Failure(result) == nil {
				redo, _ := undoOf(m, result.GetIndex(), now, false)
				must(t, Failure(apply(t, m, redo)))
			}
			if got := content(m.State(), now); got != before {
				t.Fatalf("got:\n%swant:\n%s", got, before)
			}
		}
	})
	if forced == 0 {
		t.Error("no undo was ever forced")
	}
}

func TestUndoHeedsTimeAndLaterChanges(t *testing.T) {
	m := New()
	timed := func(at time.Time, ttl time.Duration) *ipfv1.Command {
		cmd := denyCommand("", at, 1, 1)
		cmd.GetAddRules().Lifetime = &ipfv1.Command_AddRules_Ttl{Ttl: durationpb.New(ttl)}
		return cmd
	}
	undo := func(index uint64, at time.Time, force bool) error {
		cmd, _ := undoOf(m, index, at, force)
		return Failure(apply(t, m, cmd))
	}
	apply(t, m, denyCommand("", epoch, 1, 1))
	permanent := content(m.State(), epoch)
	shortened := apply(t, m, timed(epoch, time.Minute)).GetIndex()
	later := epoch.Add(time.Hour)
	if err := undo(shortened, later, false); err != nil || content(m.State(), later) != permanent {
		t.Fatalf("a permanent rule that was shortened and has expired did not come back: %v", err)
	}

	first := apply(t, m, timed(later, time.Minute)).GetIndex()
	second := apply(t, m, timed(later, time.Hour)).GetIndex()
	if err := undo(first, later, false); !errors.Is(err, ErrConflict) {
		t.Errorf("undoing a change under a later one: %v", err)
	}
	later = later.Add(2 * time.Minute)
	if err := undo(second, later, false); err != nil || m.State().RuleCount() != 0 {
		t.Errorf("a rule that would have expired by now stayed: %v", err)
	}
}

func TestPatchesAreBoundedAndOutlastBans(t *testing.T) {
	m := New()
	first := apply(t, m, denyCommand("", epoch, 0, 300_000)).GetIndex()
	history := m.State().History
	for i := range uint64(40_000) {
		history.add(&Event{Summary: &ipfv1.Event{Index: first + 1 + i, Action: bansAdded}})
	}
	history.trimPatches(epoch.Add(patchTTL))
	data, ok := history.Patch(first)
	if !ok || history.EvictedIndex == 0 {
		t.Fatalf("after a flood of bans: kept %v, evicted up to %d", ok, history.EvictedIndex)
	}
	if again, _ := restored(t, snapshotBytes(t, m.Snapshot())).State().History.Patch(first); len(data) <= patchPartSize || !bytes.Equal(again, data) {
		t.Errorf("a patch of %d bytes came back from a snapshot with %d", len(data), len(again))
	}
	if _, ok := restored(t, snapshotBytes(t, m.State().Backup())).State().History.Patch(first); ok {
		t.Error("a backup has patches")
	}
	if p, err := patch.Decode(data); err != nil || p.Encode(len(data)-1) != nil {
		t.Errorf("a patch beyond its limit was encoded: %v", err)
	}

	old, full := history, history
	old.trimPatches(epoch.Add(patchTTL + time.Second))
	full.addPatch(history.EvictedIndex+1, make([]byte, patchBudget))
	full.trimPatches(epoch)
	for name, h := range map[string]History{"too old": old, "over the budget": full} {
		if _, ok := h.Patch(first); ok {
			t.Errorf("a patch that is %s was kept", name)
		}
	}
}
