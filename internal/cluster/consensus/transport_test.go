package consensus

import (
	"log/slog"
	"sync/atomic"
	"testing"
	"time"

	"github.com/hashicorp/raft"
)

// Without this, Raft turns pre-vote off.
var _ raft.WithPreVote = (*transport)(nil)

func TestCutOffNodeKeepsItsTerm(t *testing.T) {
	t.Parallel()
	leader, others := roles(t, startCluster(t, 2)...)
	n := others[0]
	leader.crash()
	term := n.raft.CurrentTerm()
	eventually(t, "a candidacy", func() bool { return n.raft.State() == raft.Candidate })
	if time.Sleep(3 * DefaultElectionTimeout); n.raft.CurrentTerm() != term {
		t.Errorf("the term went from %d to %d, so pre-vote is off", term, n.raft.CurrentTerm())
	}
}

// Raft's backoff grows with each failed append, so none must be reported during an absence.
func TestAbsentFollowerCostsOneLineAndNoBackoff(t *testing.T) {
	t.Parallel()
	nodes := startCluster(t, 3, func(c *Config) { c.ElectionTimeout = time.Second })
	leader, others := roles(t, nodes...)
	gone := others[0]
	leader.level.Set(slog.LevelDebug)
	gone.crash()
	var missed atomic.Int32
	leader.raft.RegisterObserver(raft.NewObserver(nil, false, func(o *raft.Observation) bool {
		if _, ok := o.Data.(raft.FailedHeartbeatObservation); ok {
			missed.Add(1)
		}
		return false
	}))
	leader.fill(20)
	eventually(t, "many heartbeats to fail", func() bool { return missed.Load() >= 7 })
	if leader.logged("raft: failed to appendEntries") > 0 {
		t.Error("Raft counted a failed append while the follower was away")
	}

	gone.start()
	converge(t, nodes...)
	eventually(t, "the return to be logged", func() bool { return leader.logged("member is back") > 0 })
	if got := leader.logged("member does not answer"); got != 1 {
		t.Errorf("%d lines about the absent member", got)
	}
	for _, n := range nodes {
		must(t, n.Close())
		if n.logged(`WARN msg="raft:`) > 0 {
			t.Error("Raft's own warnings reached the log")
		}
	}
}

// A link is a leader's transport, with the test as the follower at its other end.
type link struct {
	*transport
	t        *testing.T
	to       Member
	received <-chan raft.RPC
	term     uint64
}

// newLink returns a link whose leader has committed at least three entries.
func newLink(t *testing.T, announceGap time.Duration) *link {
	n := startAlone(t)
	n.fill(1)
	sender, receiver := newNode(t).open(), newNode(t).open()
	var ends []*transport
	for _, end := range []*testNode{sender, receiver} {
		end.listen()
		trans := newTransport(streamLayer{end.network, end.member()}, end.store, 0, end.log, raftLogger(end.log))
		t.Cleanup(func() { must(t, trans.Close()) })
		ends = append(ends, trans)
	}
	ends[0].raft.Store(n.raft)
	ends[0].announceGap = announceGap
	return &link{ends[0], t, receiver.member(), ends[1].NetworkTransport.Consumer(), n.raft.CurrentTerm()}
}

// append sends what Raft would, and requires the follower to be told that commit index.
func (l *link) append(prev uint64, entries int, commit, told uint64) {
	l.t.Helper()
	req := &raft.AppendEntriesRequest{Term: l.term, PrevLogEntry: prev, LeaderCommitIndex: commit}
	for i := range uint64(entries) {
		req.Entries = append(req.Entries, &raft.Log{Index: prev + 1 + i, Term: l.term})
	}
	done := make(chan error, 1)
	go func() {
		done <- l.AppendEntries(l.to.serverID(), l.to.serverAddress(), req, new(raft.AppendEntriesResponse))
	}()
	l.expect(prev, told)
	must(l.t, <-done)
}

func (l *link) expect(prev, commit uint64) {
	l.t.Helper()
	select {
	case rpc := <-l.received:
		rpc.Respond(&raft.AppendEntriesResponse{Success: true}, nil)
		if req := rpc.Command.(*raft.AppendEntriesRequest); req.PrevLogEntry != prev || req.LeaderCommitIndex != commit {
			l.t.Fatalf("got commit %d after entry %d, want %d after %d", req.LeaderCommitIndex, req.PrevLogEntry, commit, prev)
		}
	case <-time.After(patience):
		l.t.Fatal("no append came")
	}
}

func TestFollowersHearOfACommitWithoutAnotherAppend(t *testing.T) {
	t.Parallel()
	l := newLink(t, 200*time.Millisecond)
	// The follower takes entry 2, and is told no more than that, though more is committed.
	l.append(1, 1, 0, 0)
	l.expect(2, 2)
	l.append(2, 0, 3, 2)
	// So soon after the last, this one is put off, but not forgotten.
	l.append(2, 1, 2, 2)
	l.expect(3, 3)
}

func TestCloseCommitsAreAnnouncedOnlyIfAwaited(t *testing.T) {
	t.Parallel()
	l := newLink(t, time.Hour)
	l.append(1, 1, 1, 1)
	l.mu.Lock()
	told := l.followers[l.to.serverID()].tail.LeaderCommitIndex
	l.mu.Unlock()
	if told != 1 {
		t.Fatalf("commit %d was announced right after an append told of another", told)
	}
	l.announceNow(2)
	l.expect(2, 2)

	l.announceNow(3) // before the follower has the entry
	l.append(2, 1, 2, 2)
	l.expect(3, 3)
}
