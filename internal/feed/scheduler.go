package feed

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"maps"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/ipf-cluster/ipf/internal/fsm"
	"github.com/ipf-cluster/ipf/internal/fsm/wire"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

const (
	maxDownloads = 4 // at a time

	// tick is how often to check for a new leader or a feed that is due. While there is no
	// feed it is idleTick.
	tick, idleTick = 200 * time.Millisecond, time.Second
	// commitTimeout is long enough to replicate the largest difference.
	commitTimeout = 5 * time.Minute
	// minCooldown is the least time between attempts while the log takes no commands.
	minCooldown = 5 * time.Second

	firstRetry = time.Minute
	maxRetry   = time.Hour
	// politeRetry applies once the publisher has responded. Publishers count
	// requests, and some firewall a host that asks more often than hourly.
	politeRetry = time.Hour
)

// A Node is this member of the cluster: see cluster.Node.
type Node interface {
	Leading() bool
	Changed() <-chan struct{}
	State() *fsm.State
	Sync(context.Context) error
	Propose(context.Context, *ipfv1.Command) (*ipfv1.Result, error)
}

type scheduler struct {
	node       Node
	log        *slog.Logger
	downloader *downloader

	// Only Run's goroutine uses these.
	running   map[string]job      // by feed
	cooldowns map[string]cooldown // likewise
	finished  chan cooldown
}

// A job is an attempt in progress.
type job struct {
	revision uint64
	cancel   context.CancelFunc
}

// A cooldown delays a feed whose attempt could not be logged, and so scheduled no next one.
type cooldown struct {
	feed      string
	requested uint64 // a later refresh request ends the cooldown
	until     time.Time
}

// Run downloads the feeds that are due whenever node leads, until ctx ends.
func Run(ctx context.Context, node Node, log *slog.Logger) {
	s := &scheduler{node: node, log: log, downloader: newDownloader(), running: map[string]job{}, cooldowns: map[string]cooldown{}, finished: make(chan cooldown)}
	for ctx.Err() == nil {
		var changed <-chan struct{}
		leading := node.Leading()
		if leading {
			changed = node.Changed()
		}
		var feeds []*ipfv1.StoredFeed
		wait := idleTick
		if state := node.State(); state != nil && len(state.Feeds) > 0 {
			if wait = tick; leading {
				feeds = state.Feeds
			}
		}
		s.cancelObsolete(feeds)
		s.startDue(ctx, feeds)
		select {
		case r := <-s.finished:
			delete(s.running, r.feed)
			s.cooldowns[r.feed] = r
		case <-changed:
		case <-time.After(wait):
		case <-ctx.Done():
		}
	}
	for range len(s.running) {
		<-s.finished
	}
}

// cancelObsolete cancels the downloads of feeds that were deleted or replaced.
func (s *scheduler) cancelObsolete(feeds []*ipfv1.StoredFeed) {
	for _, j := range s.running {
		// A revision is a log index, so it identifies the feed too.
		if !slices.ContainsFunc(feeds, func(f *ipfv1.StoredFeed) bool { return f.GetRevision() == j.revision }) {
			j.cancel()
		}
	}
}

// startDue starts as many as there is room for, the longest overdue first.
func (s *scheduler) startDue(ctx context.Context, feeds []*ipfv1.StoredFeed) {
	now := time.Now()
	maps.DeleteFunc(s.cooldowns, func(_ string, r cooldown) bool { return now.After(r.until) })
	var due []*ipfv1.StoredFeed
	for _, f := range feeds {
		name := f.GetFeed().GetName()
		if r, ok := s.cooldowns[name]; ok && r.requested == f.GetRequested() {
			continue
		}
		if at, ok := dueAt(f); ok && !at.After(now) && s.running[name].cancel == nil {
			due = append(due, f)
		}
	}
	slices.SortFunc(due, func(a, b *ipfv1.StoredFeed) int {
		atA, _ := dueAt(a)
		atB, _ := dueAt(b)
		return cmp.Or(atA.Compare(atB), cmp.Compare(a.GetRequested(), b.GetRequested()))
	})
	for _, f := range due[:min(len(due), maxDownloads-len(s.running))] {
		name := f.GetFeed().GetName()
		jobCtx, cancel := context.WithCancel(ctx)
		s.running[name] = job{f.GetRevision(), cancel}
		go func() {
			t := &attempt{stored: f, state: s.node.State, downloader: s.downloader}
			r := cooldown{feed: name, requested: f.GetRequested()}
			if err := s.refresh(ctx, jobCtx, t); err != nil && jobCtx.Err() == nil {
				s.log.Warn("cannot record the download of a feed", "feed", name, "cause", err)
				r.until = time.Now().Add(t.cooldownTime())
			}
			cancel()
			s.finished <- r
		}()
	}
}

// dueAt returns when to download a feed, if ever. A requested refresh gets the zero
// time and so goes first, since someone is waiting for it.
func dueAt(f *ipfv1.StoredFeed) (_ time.Time, ok bool) {
	if f.GetRequested() > f.GetServed() {
		return time.Time{}, true
	}
	next := f.GetFeed().GetStatus().GetNextAt()
	return wire.Time(next), next != nil
}

// refresh makes one attempt under jobCtx and records it under ctx, because recording changes
// the revision and so cancels jobCtx. The state machine refuses a late record by its revision.
func (s *scheduler) refresh(ctx, jobCtx context.Context, t *attempt) error {
	// A new leader may not have applied its predecessor's last download yet.
	if err := s.node.Sync(jobCtx); err != nil {
		return err
	}
	latest := s.node.State().Feed(t.stored.GetFeed().GetName())
	if latest.GetRevision() != t.stored.GetRevision() {
		return nil
	}
	t.stored = latest
	c, err := t.run(jobCtx)
	if err == nil && jobCtx.Err() == nil {
		if err = s.record(ctx, c); err == nil {
			return nil
		}
		err = fmt.Errorf("cannot store the list: %w", err)
	}
	if jobCtx.Err() != nil || !s.node.Leading() {
		return nil // not a failure of the feed
	}
	return s.record(ctx, t.failure(err))
}

func (s *scheduler) record(ctx context.Context, c *ipfv1.Command_Refresh) error {
	ctx, cancel := context.WithTimeout(ctx, commitTimeout)
	defer cancel()
	if _, err := s.node.Propose(ctx, &ipfv1.Command{Change: &ipfv1.Command_Refresh_{Refresh: c}}); err != nil {
		return err
	}
	switch status := c.GetStatus(); {
	case status.GetState() == StateStale:
		s.log.Warn("feed is stale; keeping its last good list", "feed", c.GetName(), "cause", status.GetError(), "failures", c.GetFailures())
	case status.GetAdded()+status.GetRemoved() > 0:
		s.log.Info("feed refreshed", "feed", c.GetName(), "prefixes", status.GetPrefixes(),
			"added", status.GetAdded(), "removed", status.GetRemoved(), "left_out", status.GetLeftOut())
	}
	return nil
}

// delay returns the time until the next attempt, after so many failures in a row. It
// adds up to a tenth as jitter, so that clusters do not download in step.
func delay(every time.Duration, failures uint32, responded bool, retryAfter time.Duration) time.Duration {
	d := every
	if failures > 0 {
		backoff := func(first, ceiling time.Duration) time.Duration { return min(first<<min(failures-1, 16), ceiling) }
		d = backoff(min(every, firstRetry), min(4*min(every, maxRetry), maxRetry))
		if responded {
			d = max(d, backoff(politeRetry, every))
		}
		d = max(d, retryAfter)
	}
	return d + rand.N(d/10+1)
}
