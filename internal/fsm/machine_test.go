package fsm

import (
	"bytes"
	"fmt"
	"net/netip"
	"strconv"
	"strings"
	"testing"
	"time"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/timestamppb"
	"pgregory.net/rapid"

	"github.com/ipf-cluster/ipf/internal/policy"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

// decisions describes what s decides for a range of requests.
func decisions(t failer, s *State, now time.Time) string {
	var b strings.Builder
	for _, target := range []string{"/", "/health", "/admin/x", "/login", "/a%2fb", "/a,b", "/%2541", "/A"} {
		path, err := policy.ParsePath(target)
		must(t, err)
		for _, client := range []string{"10.1.2.3", "10.1.0.1", "10.9.9.9", "192.0.2.1", "2001:db8::1", "2001:db8::2"} {
			for _, host := range []string{"shop.example", "blog.example"} {
				v := s.Decide(policy.Request{Client: netip.MustParseAddr(client), Host: host, Path: path, Time: now}, nil)
				step := v.Deciding()
				fmt.Fprintln(&b, v.Allowed(), v.Upstream, len(v.Steps), step.Cause, step.Rule.ID, step.Rule.Prefix, step.Reason())
			}
		}
	}
	return b.String()
}

// snapshotBytesAt returns all that s holds, as if it were at index and in the newest format.
func snapshotBytesAt(t failer, s *State, index uint64) []byte {
	moved := *s
	moved.Index, moved.Format = index, Format
	return snapshotBytes(t, &Snapshot{state: &moved})
}

// Nodes get the same entries in different batches, and look at the state only
// after each batch.
func TestBatchesMakeNoDifference(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		single, batched := New(), New()
		var singles, batches []*Snapshot
		for _, cmd := range drawLog(t) {
			run, now := []*ipfv1.Command{cmd}, cmd.GetTime().AsTime()
			for range pick(t, 0, 1, 5) {
				now = now.Add(pick(t, 0, time.Second, time.Minute))
				run = append(run, &ipfv1.Command{
					Key: pick(t, nil, nil, []byte("retried")), Time: timestamppb.New(now),
					Change: &ipfv1.Command_AddRules_{AddRules: drawAddRules(t, now)},
				})
			}
			for _, cmd := range run {
				want := apply(t, single, cmd)
				if got := applyAt(t, batched, single.State().Index, cmd); !proto.Equal(got, want) {
					t.Fatalf("got %v, want %v", got, want)
				}
			}
			if pick(t, false, false, true) {
				singles, batches = append(singles, single.Snapshot()), append(batches, batched.Snapshot())
			}
		}
		singles, batches = append(singles, single.Snapshot()), append(batches, batched.Snapshot())
		for i := range singles { // only now, so later commands must have left them alone
			if !bytes.Equal(snapshotBytes(t, batches[i]), snapshotBytes(t, singles[i])) {
				t.Fatalf("snapshot %d differs", i)
			}
		}
		if i := rapid.IntRange(0, len(singles)-1).Draw(t, "snapshot"); decisions(t, batches[i].State(), epoch) != decisions(t, singles[i].State(), epoch) {
			t.Fatal("the decisions differ")
		}
	})
}

func TestRestoreThenReplayEqualsReplay(t *testing.T) {
	succeeded := map[string]bool{}
	rapid.Check(t, func(t *rapid.T) {
		log := drawLog(t)
		index := func(i int) uint64 { return uint64(2*i + 1) } // Raft's own entries leave gaps

		whole := New()
		snapshots, results := []*Snapshot{whole.Snapshot()}, []*ipfv1.Result(nil)
		for i, cmd := range log {
			before := whole.State()
			result := applyAt(t, whole, index(i), cmd)
			if fresh := result.GetIndex() == index(i); fresh && Failure(result) == nil {
				succeeded[fmt.Sprintf("%T", cmd.GetChange())] = true
			} else if after := whole.State(); !bytes.Equal(snapshotBytesAt(t, after, before.Index), snapshotBytesAt(t, before, before.Index)) {
				t.Fatalf("command %d failed or was a retry, yet changed the state", i)
			}
			snapshots, results = append(snapshots, whole.Snapshot()), append(results, result)
		}
		want := snapshotBytes(t, whole.Snapshot())

		// The snapshot is written only now, so later commands must have left it alone.
		cut := rapid.IntRange(0, len(log)).Draw(t, "cut")
		resumed := restored(t, snapshotBytes(t, snapshots[cut]))
		for i, cmd := range log {
			before := resumed.State()
			result := applyAt(t, resumed, index(i), cmd)
			if i < cut && (result != nil || resumed.State() != before) {
				t.Fatalf("command %d was applied again", i)
			}
			if i >= cut && !proto.Equal(result, results[i]) {
				t.Fatalf("command %d: got %v, want %v", i, result, results[i])
			}
		}
		now := pick(t, log...).GetTime().AsTime()
		wantDecisions := decisions(t, whole.State(), now)
		for _, m := range []*Machine{resumed, restored(t, want)} {
			if !bytes.Equal(snapshotBytes(t, m.Snapshot()), want) {
				t.Fatal("the snapshots differ")
			}
			if decisions(t, m.State(), now) != wantDecisions {
				t.Fatal("the decisions differ")
			}
		}
	})
	if kinds := new(ipfv1.Command).ProtoReflect().Descriptor().Oneofs().ByName("change").Fields().Len(); len(succeeded) != kinds {
		t.Errorf("of %d kinds of command, only these ever succeeded: %v", kinds, succeeded)
	}
}

func TestRetriedAddDoesNotUndoALaterDelete(t *testing.T) {
	m := New()
	first := apply(t, m, denyCommand("add", epoch, 1, 1))
	apply(t, m, &ipfv1.Command{Time: timestamppb.New(epoch), Change: &ipfv1.Command_DeleteRules_{
		DeleteRules: &ipfv1.Command_DeleteRules{Filter: &ipfv1.RuleFilter{Ids: first.GetRuleIds()}},
	}})
	for _, m := range []*Machine{restored(t, snapshotBytes(t, m.Snapshot())), m} {
		again := apply(t, m, denyCommand("add", epoch.Add(time.Minute), 1, 1))
		if !proto.Equal(again, first) || m.State().RuleCount() != 0 {
			t.Errorf("the retry got %v and left %d rules; want %v and none", again, m.State().RuleCount(), first)
		}
	}
}

func TestRequestsAreForgottenByAge(t *testing.T) {
	m := New()
	apply(t, m, denyCommand("old", epoch, 1, 1))
	for age, want := range []bool{true, false} {
		apply(t, m, denyCommand("", epoch.Add(requestTTL+time.Duration(age)), 2, 1))
		if _, found := m.requests.find([]byte("old")); found != want {
			t.Errorf("%d ns past the limit: remembered is %t", age, found)
		}
	}
}

func TestRequestsAreForgottenBySizeAlikeAfterARestore(t *testing.T) {
	ids := make([]uint64, policy.MaxBatch)
	request := func(i int) *ipfv1.SnapshotRecord_Request {
		return &ipfv1.SnapshotRecord_Request{Key: []byte(strconv.Itoa(i)), Time: timestamppb.New(epoch), Result: &ipfv1.Result{RuleIds: ids}}
	}
	room, m := requestBudget/requestCost(request(0)), New()
	for i := range 20 {
		m.requests.add(request(i))
	}
	for _, m := range []*Machine{restored(t, snapshotBytes(t, m.Snapshot())), m} {
		for i := 20; i < room+10; i++ {
			m.requests.add(request(i))
		}
		r := m.requests
		if oldest := string(r.queue[0].GetKey()); oldest != "10" || len(r.queue) != room || len(r.byKey) != room || r.cost > requestBudget {
			t.Errorf("holds %d requests (%d keys, cost %d) from %s; want %d from 10", len(r.queue), len(r.byKey), r.cost, oldest, room)
		}
	}
}

func machineWithRules(b *testing.B, rules int) *Machine {
	m := New()
	for first := 0; first < rules; first += policy.MaxBatch {
		apply(b, m, denyCommand("", epoch, first, min(policy.MaxBatch, rules-first)))
	}
	return m
}

func BenchmarkWrite(b *testing.B) {
	for _, rules := range []int{1000, 1_000_000} {
		b.Run(strconv.Itoa(rules), func(b *testing.B) {
			m := machineWithRules(b, rules)
			held := m.state
			b.ReportAllocs()
			for i := 0; b.Loop(); i++ {
				m.state = held // so that the number of rules stays as named
				apply(b, m, denyCommand(strconv.Itoa(i), epoch, rules+i, 1))
				m.commitPending()
			}
		})
	}
}
