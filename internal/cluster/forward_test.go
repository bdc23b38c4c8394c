package cluster

import (
	"context"
	"errors"
	"fmt"
	"testing"
	"time"

	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/ipf-cluster/ipf/internal/fsm"
	"github.com/ipf-cluster/ipf/internal/util/errs"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

func TestAnyNodeTakesWrites(t *testing.T) {
	t.Parallel()
	nodes := startCluster(t, 3)
	for i, n := range nodes {
		addr := fmt.Sprintf("203.0.113.%d", i)
		cmd := denial(addr + "/32")
		result := n.write(cmd)
		if !n.denies(addr) {
			t.Errorf("node %d acknowledged a rule before enforcing it", i)
		}
		next := nodes[(i+1)%len(nodes)]
		eventually(t, "Sync", func() bool { return next.Sync(t.Context()) == nil })
		if !next.denies(addr) {
			t.Errorf("Sync returned before rule %d was enforced", i)
		}
		if again := next.write(cmd); again.GetIndex() != result.GetIndex() {
			t.Errorf("a retry got %v, and the first try %v", again, result)
		}

		invalid, huge := denial("10.0.0.0/8"), denial("10.0.0.0/8")
		invalid.GetAddRules().Action = "dney"
		huge.GetAddRules().Prefixes = append(make([]byte, fsm.MaxEntrySize), 0xff) // its last part is read too
		for cmd, want := range map[*ipfv1.Command]error{invalid: errs.Invalid, huge: errs.Invalid, {}: errs.NotApplied} {
			_ = n.wantRefusal(cmd, want)
		}
	}

	brief := denial("198.51.100.0/24")
	brief.GetAddRules().Lifetime = &ipfv1.Command_AddRules_Ttl{Ttl: durationpb.New(50 * time.Millisecond)}
	index := nodes[0].write(brief).GetIndex()
	eventually(t, "expiry through the log", func() bool { return nodes[0].State().Index > index && nodes[0].State().RuleCount() == 3 })
	converge(t, nodes...)
}

// A write that reached the leader's disk must never be reported as not applied.
func TestOutcomeIsUnknownOnceTheLeaderHasTheWrite(t *testing.T) {
	t.Parallel()
	nodes := startCluster(t, 3)
	for i, forwarded := range []bool{false, true} {
		leader, others := roles(t, nodes...)
		asked := leader
		if forwarded {
			asked = others[0]
		}
		leader.faults.failing.Store(true)
		cmd := denial(fmt.Sprintf("203.0.113.%d/32", i))
		ctx, cancel := context.WithCancel(t.Context())
		outcome := make(chan error, 1)
		go func() {
			_, err := asked.Propose(ctx, cmd)
			outcome <- err
		}()
		eventually(t, "the leader to try its disk", func() bool { return leader.Problem() != "" })
		cancel()
		err := <-outcome
		if leader.faults.offered(cmd) && err != nil && (!errors.Is(err, errs.Unknown) || errors.Is(err, errs.NotApplied)) {
			t.Errorf("forwarded %t: %v", forwarded, err)
		}
		leader.faults.failing.Store(false)
		asked.write(cmd)
		converge(t, nodes...)
	}
}

func TestNoQuorumChangesNothing(t *testing.T) {
	t.Parallel()
	nodes := startCluster(t, 2)
	leader, others := roles(t, nodes...)
	survivor := others[0]
	leader.crash()
	eventually(t, "the leader to be missed", func() bool { return errors.Is(survivor.Sync(t.Context()), errNoLeader) })
	if _, err := survivor.Propose(t.Context(), denial("203.0.113.0/24")); !errors.Is(err, errs.NotApplied) {
		t.Errorf("got %v, want %v", err, errs.NotApplied)
	}
	leader.via(survivor).start().write(denial("198.51.100.0/24"))
	converge(t, nodes...)
	if survivor.denies("203.0.113.1") {
		t.Error("a refused write took effect")
	}
}
