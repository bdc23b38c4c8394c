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

	// tick is how soon a change of leader, or a time that has come, is noticed.
	// While there is no feed it is idleTick.
	tick, idleTick = 200 * time.Millisecond, time.Second
	// commitTimeout is for the largest difference.
	commitTimeout = 5 * time.Minute
	// unrecordedPause is the least time between tries while the log takes no commands.
	unrecordedPause = 5 * time.Second

	firstRetry = time.Minute
	lastRetry  = time.Hour
	// politeRetry follows an answer. Publishers count those, and some firewall a
	// host that asks more often than hourly.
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
	running  map[string]job  // by feed
	resting  map[string]rest // likewise
	finished chan rest
}

// A job is a try in progress.
type job struct {
	revision uint64
	drop     context.CancelFunc
}

// A rest spares a publisher after a try that the log did not take, and so did not schedule.
type rest struct {
	feed      string
	requested uint64 // a later request ends it
	until     time.Time
}

// Run downloads the feeds that are due whenever node leads, until ctx ends.
func Run(ctx context.Context, node Node, log *slog.Logger) {
	s := &scheduler{node: node, log: log, downloader: newDownloader(), running: map[string]job{}, resting: map[string]rest{}, finished: make(chan rest)}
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
		s.dropAllBut(feeds)
		s.startDue(ctx, feeds)
		select {
		case r := <-s.finished:
			delete(s.running, r.feed)
			s.resting[r.feed] = r
		case <-changed:
		case <-time.After(wait):
		case <-ctx.Done():
		}
	}
	for range len(s.running) {
		<-s.finished
	}
}

// dropAllBut ends the downloads of feeds that have gone or been replaced.
func (s *scheduler) dropAllBut(feeds []*ipfv1.StoredFeed) {
	for _, j := range s.running {
		// A revision is a place in the log, so it tells the feed too.
		if !slices.ContainsFunc(feeds, func(f *ipfv1.StoredFeed) bool { return f.GetRevision() == j.revision }) {
			j.drop()
		}
	}
}

// startDue starts as many as there is room for, the longest overdue first.
func (s *scheduler) startDue(ctx context.Context, feeds []*ipfv1.StoredFeed) {
	now := time.Now()
	maps.DeleteFunc(s.resting, func(_ string, r rest) bool { return now.After(r.until) })
	var due []*ipfv1.StoredFeed
	for _, f := range feeds {
		name := f.GetFeed().GetName()
		if r, ok := s.resting[name]; ok && r.requested == f.GetRequested() {
			continue
		}
		if at, ok := dueAt(f); ok && !at.After(now) && s.running[name].drop == nil {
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
		wanted, drop := context.WithCancel(ctx)
		s.running[name] = job{f.GetRevision(), drop}
		go func() {
			t := &try{stored: f, state: s.node.State, downloader: s.downloader}
			r := rest{feed: name, requested: f.GetRequested()}
			if err := s.refresh(ctx, wanted, t); err != nil && wanted.Err() == nil {
				s.log.Warn("cannot record the download of a feed", "feed", name, "cause", err)
				r.until = time.Now().Add(t.pause())
			}
			drop()
			s.finished <- r
		}()
	}
}

// dueAt returns when to download a feed, if ever. Someone is waiting for one that
// was requested, so that is as early as can be.
func dueAt(f *ipfv1.StoredFeed) (_ time.Time, ok bool) {
	if f.GetRequested() > f.GetServed() {
		return time.Time{}, true
	}
	next := f.GetFeed().GetStatus().GetNextAt()
	return wire.Time(next), next != nil
}

// refresh makes one try, for as long as it is wanted, and records it. The record
// itself moves the feed on and so ends wanted; the revision in it keeps a late one harmless.
func (s *scheduler) refresh(ctx, wanted context.Context, t *try) error {
	// A new leader may not have applied its predecessor's last download yet.
	if err := s.node.Sync(wanted); err != nil {
		return err
	}
	latest := s.node.State().Feed(t.stored.GetFeed().GetName())
	if latest.GetRevision() != t.stored.GetRevision() {
		return nil
	}
	t.stored = latest
	c, err := t.run(wanted)
	if err == nil && wanted.Err() == nil {
		if err = s.record(ctx, c); err == nil {
			return nil
		}
		err = fmt.Errorf("cannot store the list: %w", err)
	}
	if wanted.Err() != nil || !s.node.Leading() {
		return nil // no fault of the feed's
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

// delay returns the time until the next try, after so many failures in a row.
// Up to a tenth is added at random, so that clusters do not call in step.
func delay(every time.Duration, failures uint32, answered bool, retryAfter time.Duration) time.Duration {
	d := every
	if failures > 0 {
		doubled := min(every, firstRetry) << min(failures-1, 16)
		d = max(min(doubled, 4*min(every, lastRetry), lastRetry), retryAfter)
		if answered {
			d = max(d, min(politeRetry<<min(failures-1, 16), every))
		}
	}
	return d + rand.N(d/10+1)
}
