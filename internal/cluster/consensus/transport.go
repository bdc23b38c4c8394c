package consensus

import (
	"errors"
	"log/slog"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/raft"
)

// maxAppendBytes bounds an append, which Raft limits by count alone.
const maxAppendBytes = 4 << 20

// A transport is Raft's own, with the changes in DESIGN.md. It embeds the
// concrete type, since the interface would hide pre-vote.
type transport struct {
	*raft.NetworkTransport
	raft atomic.Pointer[raft.Raft] // set just after Raft starts
	disk *store
	log  *slog.Logger
	// toRaft is where Raft takes its calls from, once an [inbox] has seen them.
	toRaft chan raft.RPC
	// A follower gets one heartbeat in each heartbeatGap since the start, so all
	// get theirs together. Raft sends each up to ten in an election timeout, and
	// waking up for that is most of an idle node's work.
	start        time.Time
	heartbeatGap time.Duration
	announceGap  time.Duration

	mu        sync.Mutex
	followers map[raft.ServerID]*follower
	awaited   uint64 // the highest index that a follower is known to wait for
}

// A follower is what this node, as leader, knows of another.
type follower struct {
	answered      signal       // answered a heartbeat
	nextHeartbeat atomic.Int64 // the time from the start to its next heartbeat
	absent        atomic.Bool  // did not answer the last one

	address raft.ServerAddress
	busy    bool // an append is under way
	// tail is an append of no entries after the last that the follower took,
	// with the commit index that it was last told.
	tail          raft.AppendEntriesRequest
	announcedAt   time.Time   // when it was last sent a newer commit index
	announceTimer *time.Timer // makes an announcement that was put off

	// The log is kept for it, from the last snapshot that it was sent, until heldUntil.
	snapshot  uint64
	heldUntil time.Time
}

func newTransport(stream raft.StreamLayer, disk *store, heartbeatGap time.Duration, log *slog.Logger, raftLog hclog.Logger) *transport {
	return &transport{
		NetworkTransport: raft.NewNetworkTransportWithConfig(&raft.NetworkTransportConfig{
			Stream: stream, Logger: raftLog, Timeout: RPCTimeout, MaxPool: 3,
			MaxRPCsInFlight:         1, // no pipeline, so that every append passes through AppendEntries
			MsgpackUseNewTimeFormat: true,
		}),
		disk:         disk,
		toRaft:       make(chan raft.RPC),
		start:        time.Now(),
		heartbeatGap: heartbeatGap,
		announceGap:  announceGap,
		log:          log,
		followers:    map[raft.ServerID]*follower{},
	}
}

func (t *transport) Consumer() <-chan raft.RPC { return t.toRaft }

// SetHeartbeatHandler does nothing, which leaves heartbeats to Raft's main loop.
// On the transport's goroutine they can change the term under a deposed leader
// that is appending, and replicas then diverge (hashicorp/raft#695).
func (*transport) SetHeartbeatHandler(func(raft.RPC)) {}

func (t *transport) AppendEntries(id raft.ServerID, to raft.ServerAddress, req *raft.AppendEntriesRequest, resp *raft.AppendEntriesResponse) error {
	f := t.follower(id)
	if req.PrevLogEntry == 0 && len(req.Entries) == 0 { // a heartbeat
		time.Sleep(time.Duration(f.nextHeartbeat.Load()) - time.Since(t.start))
		f.nextHeartbeat.Store(int64(time.Since(t.start).Truncate(t.heartbeatGap) + t.heartbeatGap))
		err := t.send(id, to, req, resp)
		t.recordHeartbeat(f, to, err)
		return err
	}

	req.Entries = firstBytes(req.Entries, maxAppendBytes) // Raft goes by what is left here
	tail := *req
	if n := len(req.Entries); n > 0 {
		tail.PrevLogEntry, tail.PrevLogTerm, tail.Entries = req.Entries[n-1].Index, req.Entries[n-1].Term, nil
	}
	// A follower would commit up to its own last entry, matched or not.
	req.LeaderCommitIndex = min(req.LeaderCommitIndex, tail.PrevLogEntry)
	tail.LeaderCommitIndex = req.LeaderCommitIndex

	t.mu.Lock()
	f.busy = true
	f.announceTimer.Stop()
	if tail.LeaderCommitIndex > f.tail.LeaderCommitIndex {
		f.announcedAt = time.Now()
	}
	t.mu.Unlock()
	err := t.send(id, to, req, resp)
	if err != nil && t.waitReachable(id, to, req.Term) {
		err = t.send(id, to, req, resp) // Raft would wait for its timer
	}
	t.mu.Lock()
	f.busy = false
	if err == nil && resp.Success {
		f.address, f.tail = to, tail
	}
	t.mu.Unlock()

	t.announceCommit()
	return err
}

// send sends an append, unless this node's disk has a problem.
func (t *transport) send(id raft.ServerID, to raft.ServerAddress, req *raft.AppendEntriesRequest, resp *raft.AppendEntriesResponse) error {
	if problem := t.disk.problem(); problem != "" {
		return errors.New(problem)
	}
	return t.NetworkTransport.AppendEntries(id, to, req, resp)
}

// recordHeartbeat logs one line when a follower goes, and one when it returns.
func (t *transport) recordHeartbeat(f *follower, to raft.ServerAddress, err error) {
	m := ParseMember(string(to))
	switch {
	case err == nil:
		f.answered.notify()
		if f.absent.Swap(false) {
			t.log.Info("member is back", "node", m.ID, "address", m.Addr)
		}
	case t.IsShutdown() || t.disk.problem() != "" || m.Replaced(): // no fault of the follower's
	case !f.absent.Swap(true):
		t.log.Warn("member does not answer; it will catch up when it returns", "node", m.ID, "address", m.Addr, "error", err)
	}
}

// matched returns the last index that a follower has taken in this term.
func (t *transport) matched(id raft.ServerID, term uint64) uint64 {
	t.mu.Lock()
	defer t.mu.Unlock()
	if f := t.followers[id]; f != nil && f.tail.Term == term {
		return f.tail.PrevLogEntry
	}
	return 0
}

// waitReachable holds back a failure until the follower answers a heartbeat. Raft
// counts failures and backs off to ten seconds, during which a follower that is
// back would go on enforcing old rules.
func (t *transport) waitReachable(id raft.ServerID, to raft.ServerAddress, term uint64) (returned bool) {
	heard := t.follower(id).answered.next()
	for t.replicatesTo(to, term) {
		select {
		case <-heard:
			return true
		case <-time.After(100 * time.Millisecond):
		}
	}
	return false
}

func (t *transport) replicatesTo(to raft.ServerAddress, term uint64) bool {
	r := t.raft.Load()
	return r != nil && r.State() == raft.Leader && r.CurrentTerm() == term &&
		slices.ContainsFunc(r.GetConfiguration().Configuration().Servers, func(s raft.Server) bool { return s.Address == to })
}

func isServer(r *raft.Raft, id raft.ServerID) bool {
	return slices.ContainsFunc(r.GetConfiguration().Configuration().Servers, func(s raft.Server) bool { return s.ID == id })
}

// follower returns the record for id. Making one drops those of former members.
func (t *transport) follower(id raft.ServerID) *follower {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.followers[id] == nil {
		if r := t.raft.Load(); r != nil {
			maps.DeleteFunc(t.followers, func(id raft.ServerID, _ *follower) bool { return !isServer(r, id) })
		}
		reminder := time.AfterFunc(time.Hour, t.announceCommit)
		reminder.Stop()
		t.followers[id] = &follower{announceTimer: reminder}
	}
	return t.followers[id]
}

// firstBytes returns the entries that start within limit bytes.
func firstBytes(entries []*raft.Log, limit int) []*raft.Log {
	for i, e := range entries {
		if limit -= len(e.Data); limit <= 0 {
			return entries[:i+1]
		}
	}
	return entries
}

// announceGap is the least time between two commits that a follower is told of.
// While writes follow each other closely, each append tells of the one before,
// and an announcement in between would double the calls.
const announceGap = 3 * time.Millisecond

// announceCommit tells followers that entries they hold are committed. Raft
// would wait for the next append, which on a quiet cluster is a timer away. What
// is sent is the empty append that the timer would send.
func (t *transport) announceCommit() {
	r := t.raft.Load()
	if r == nil || r.State() != raft.Leader {
		return
	}
	// In this order: if the term still matches, no later leader set the index.
	commit, term := r.CommitIndex(), r.CurrentTerm()

	t.mu.Lock()
	defer t.mu.Unlock()
	for id, f := range t.followers {
		known := min(commit, f.tail.PrevLogEntry)
		if f.busy || f.tail.Term != term || known <= f.tail.LeaderCommitIndex {
			continue
		}
		if wait := t.announceGap - time.Since(f.announcedAt); wait > 0 && t.awaited <= f.tail.LeaderCommitIndex {
			f.announceTimer.Reset(wait)
			continue
		}
		f.tail.LeaderCommitIndex, f.announcedAt = known, time.Now()
		go func(to raft.ServerAddress, req raft.AppendEntriesRequest) {
			// If it is lost, the timer makes up for it.
			_ = t.send(id, to, &req, new(raft.AppendEntriesResponse))
		}(f.address, f.tail)
	}
}

// announceNow announces the commit of index with no gap, for a node whose caller waits for it.
func (t *transport) announceNow(index uint64) {
	t.mu.Lock()
	t.awaited = max(t.awaited, index)
	t.mu.Unlock()
	t.announceCommit()
}
