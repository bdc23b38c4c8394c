package feed

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"strings"
	"time"

	"github.com/ipf-cluster/ipf/internal/fsm"
	"github.com/ipf-cluster/ipf/internal/fsm/wire"
	"github.com/ipf-cluster/ipf/internal/util/egress"
	"github.com/ipf-cluster/ipf/internal/util/parse"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

// The states of a feed that has been tried.
const (
	StateOK    = "ok"
	StateStale = "stale"
)

// An attempt is one download of a feed. It builds the command that records it.
type attempt struct {
	stored     *ipfv1.StoredFeed // as it was when the attempt began
	state      func() *fsm.State // the latest
	downloader *downloader

	responded bool // the publisher sent a body, a redirect, or a status below 500
}

// run downloads the feed. On an error, record [attempt.failure] instead.
func (t *attempt) run(ctx context.Context) (*ipfv1.Command_Refresh, error) {
	c, f := t.command(), t.stored.GetFeed()
	var l list
	fresh, err := t.downloadAll(ctx, func(b *body) error {
		switch t.responded = true; {
		case f.GetCountries():
			return t.diffCountries(ctx, b, c)
		case f.GetAsns():
			return t.diffASNs(ctx, b, c)
		}
		return l.read(b, f, time.Now())
	})
	if e, ok := errors.AsType[*egress.StatusError](err); ok && e.Code < http.StatusInternalServerError || errors.Is(err, errNotModified) || errors.Is(err, egress.ErrRedirect) {
		t.responded = true
	}
	switch last := f.GetStatus(); {
	case errors.Is(err, errNotModified) && last.GetState() == StateOK:
		c.Status.Error, err = last.GetError(), nil // its notes
	case errors.Is(err, errNotModified):
		err = nil
	case err == nil && !fsm.LoadsTable(f):
		err = t.diffList(&l, c)
	}
	if err != nil {
		return nil, err
	}
	if !l.expiring && len(f.GetMoreUrls()) == 0 {
		c.Etag, c.LastModified = fresh.etag, fresh.lastModified
	}
	c.Status.State, c.Status.SucceededAt = StateOK, wire.Timestamp(time.Now())
	t.schedule(c, 0)
	return c, nil
}

// downloadAll passes the body of each of the feed's URLs to read, and returns the last
// one's validators. If this month's file is not out yet, it takes last month's.
func (t *attempt) downloadAll(ctx context.Context, read func(*body) error) (fresh validators, err error) {
	r, f, now := t.request(), t.stored.GetFeed(), time.Now().UTC()
	for _, template := range append([]string{f.GetUrl()}, f.GetMoreUrls()...) {
		r.URL = withDate(template, now)
		fresh, err = t.downloader.download(ctx, r, read)
		earlier := withDate(template, now.AddDate(0, 0, -now.Day()))
		if e, ok := errors.AsType[*egress.StatusError](err); ok && e.Code == http.StatusNotFound && earlier != r.URL {
			r.URL = earlier
			fresh, err = t.downloader.download(ctx, r, read)
		}
		if err != nil {
			break
		}
	}
	return fresh, err
}

func withDate(url string, t time.Time) string {
	return strings.NewReplacer("{YYYY}", t.Format("2006"), "{MM}", t.Format("01")).Replace(url)
}

// failure returns the command that keeps the last good list and says why.
func (t *attempt) failure(cause error) *ipfv1.Command_Refresh {
	c := t.command()
	c.Etag, c.LastModified, c.Failures = t.stored.GetEtag(), t.stored.GetLastModified(), t.stored.GetFailures()+1
	c.Status.State, c.Status.Error = StateStale, t.request().RedactError(cause)
	var retryAfter time.Duration
	if e, ok := errors.AsType[*egress.StatusError](cause); ok {
		retryAfter = e.RetryAfter
	}
	t.schedule(c, retryAfter)
	return c
}

// command returns a new command with the status of the last good list.
func (t *attempt) command() *ipfv1.Command_Refresh {
	last := t.stored.GetFeed().GetStatus()
	return &ipfv1.Command_Refresh{
		Name: t.stored.GetFeed().GetName(), Revision: t.stored.GetRevision(), Requested: t.stored.GetRequested(),
		Status: &ipfv1.FeedStatus{Prefixes: last.GetPrefixes(), LeftOut: last.GetLeftOut(), Broken: last.GetBroken(), SucceededAt: last.GetSucceededAt()},
	}
}

func (t *attempt) schedule(c *ipfv1.Command_Refresh, retryAfter time.Duration) {
	now := time.Now()
	c.Status.TriedAt = wire.Timestamp(now)
	if every, err := parse.Duration(t.stored.GetFeed().GetEvery()); err == nil { // or else "never"
		c.Status.NextAt = wire.Timestamp(now.Add(delay(every, c.GetFailures(), t.responded, retryAfter)))
	}
}

// cooldownTime returns how long to wait if the attempt cannot be recorded.
func (t *attempt) cooldownTime() time.Duration {
	if !t.responded {
		return minCooldown
	}
	every, _ := parse.Duration(t.stored.GetFeed().GetEvery()) // 0 for "never"
	return max(min(cmp.Or(every, politeRetry), politeRetry), minCooldown)
}

// request is conditional only if the feed still has all its rules. If someone has
// deleted some, a 304 would not bring them back.
func (t *attempt) request() request {
	f := t.stored.GetFeed()
	r := request{Target: egress.Target{URL: f.GetUrl(), AuthHeader: t.stored.GetAuthHeader()}}
	intact := fsm.LoadsTable(f) || t.state().FeedContent(f).Len() == int(f.GetStatus().GetPrefixes())
	if intact && !t.stored.GetForce() {
		r.validators = validators{t.stored.GetEtag(), t.stored.GetLastModified()}
	}
	return r
}

// maxNotes is how many of a list's notes are kept.
const maxNotes = 5

func (t *attempt) diffList(l *list, c *ipfv1.Command_Refresh) error {
	state, f := t.state(), t.stored.GetFeed()
	if err := cmp.Or(l.finish(f, state.ASNInfo != nil), t.checkSize(l.Len(), l.leftOut)); err != nil {
		return err
	}
	add, remove := state.FeedContent(f).Diff(l.Entries)
	c.Add, c.Remove = wire.PackPrefixes(add.Prefixes), wire.PackPrefixes(remove.Prefixes)
	c.AddSets, c.RemoveSets = wire.Sets(add.Sets), wire.Sets(remove.Sets)
	s := c.GetStatus()
	s.Prefixes, s.LeftOut, s.Broken = uint32(l.Len()), uint32(l.leftOut), uint32(l.broken)
	s.Added, s.Removed = uint32(add.Len()), uint32(remove.Len())
	notes := l.notes[:min(len(l.notes), maxNotes)]
	for i, note := range notes {
		notes[i] = t.request().RedactError(errors.New(note))
	}
	s.Error = strings.Join(notes, "\n")
	return nil
}

// checkSize refuses a list that is empty or has shrunk by over half, unless the
// refresh is forced.
func (t *attempt) checkSize(size, leftOut int) error {
	last := t.stored.GetFeed().GetStatus()
	var problem string
	switch {
	case t.stored.GetForce() || t.stored.GetFeed().GetAllowShrink():
		return nil
	case 2*size < int(last.GetPrefixes()):
		problem = fmt.Sprintf("the list shrank by over half, from %d prefixes to %d", last.GetPrefixes(), size)
	case size > 0 || last.GetSucceededAt() != nil:
		return nil
	case leftOut > 0:
		problem = "every entry was left out as private, too wide, expired or of another action; see --keep-private, --keep-wide and --action"
	default:
		problem = "the list is empty"
	}
	return fmt.Errorf(`%s; to accept the list as it is, run "ipfctl feed refresh %s --force"`, problem, t.stored.GetFeed().GetName())
}
