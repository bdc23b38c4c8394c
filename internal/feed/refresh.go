package feed

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"time"

	"github.com/ipf-cluster/ipf/internal/format/geo"
	"github.com/ipf-cluster/ipf/internal/fsm"
	"github.com/ipf-cluster/ipf/internal/fsm/wire"
	"github.com/ipf-cluster/ipf/internal/trie"
	"github.com/ipf-cluster/ipf/internal/util/parse"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

// The states of a feed that has been tried.
const (
	StateOK    = "ok"
	StateStale = "stale"
)

// A try is one download of a feed, and makes the command that records it.
type try struct {
	stored     *ipfv1.StoredFeed // as it was when the try began
	state      func() *fsm.State // the latest
	downloader *downloader

	answered bool // the publisher has sent a list, or a refusal that is no failure of its own
}

// run downloads the feed. The error is for [try.failure].
func (t *try) run(ctx context.Context) (*ipfv1.Command_Refresh, error) {
	c := t.command()
	var expiring bool
	fresh, err := t.downloader.download(ctx, t.request(), func(b *body) (err error) {
		t.answered = true
		if t.stored.GetFeed().GetCountries() {
			return t.takeCountries(ctx, b, c)
		}
		expiring, err = t.takeList(b, c)
		return err
	})
	if e, ok := errors.AsType[*statusError](err); ok && e.code < http.StatusInternalServerError || errors.Is(err, errNotModified) || errors.Is(err, errRedirect) {
		t.answered = true
	}
	if err != nil && !errors.Is(err, errNotModified) {
		return nil, err
	}
	if !expiring {
		c.Etag, c.LastModified = fresh.etag, fresh.lastModified
	}
	c.Status.State, c.Status.SucceededAt = StateOK, wire.Timestamp(time.Now())
	t.schedule(c, 0)
	return c, nil
}

// failure returns the command that keeps the last good list and says why.
func (t *try) failure(cause error) *ipfv1.Command_Refresh {
	c := t.command()
	c.Etag, c.LastModified, c.Failures = t.stored.GetEtag(), t.stored.GetLastModified(), t.stored.GetFailures()+1
	c.Status.State, c.Status.Error = StateStale, t.request().describe(cause)
	var retryAfter time.Duration
	if e, ok := errors.AsType[*statusError](cause); ok {
		retryAfter = e.retryAfter
	}
	t.schedule(c, retryAfter)
	return c
}

// command starts one with what is known of the last good list.
func (t *try) command() *ipfv1.Command_Refresh {
	last := t.stored.GetFeed().GetStatus()
	return &ipfv1.Command_Refresh{
		Name: t.stored.GetFeed().GetName(), Revision: t.stored.GetRevision(), Requested: t.stored.GetRequested(),
		Status: &ipfv1.FeedStatus{Prefixes: last.GetPrefixes(), LeftOut: last.GetLeftOut(), Broken: last.GetBroken(), SucceededAt: last.GetSucceededAt()},
	}
}

func (t *try) schedule(c *ipfv1.Command_Refresh, retryAfter time.Duration) {
	now := time.Now()
	c.Status.TriedAt = wire.Timestamp(now)
	if every, err := parse.Duration(t.stored.GetFeed().GetEvery()); err == nil { // or else "never"
		c.Status.NextAt = wire.Timestamp(now.Add(delay(every, c.GetFailures(), t.answered, retryAfter)))
	}
}

// pause returns how long to leave the publisher alone if the try cannot be recorded.
func (t *try) pause() time.Duration {
	if !t.answered {
		return unrecordedPause
	}
	every, _ := parse.Duration(t.stored.GetFeed().GetEvery()) // 0 for "never"
	return max(min(cmp.Or(every, politeRetry), politeRetry), unrecordedPause)
}

// request is conditional only while "not modified" would mean that the rules are
// right: someone may have deleted some.
func (t *try) request() request {
	f := t.stored.GetFeed()
	r := request{url: f.GetUrl(), authHeader: t.stored.GetAuthHeader()}
	intact := f.GetCountries() || t.state().FeedRules(f).Len() == int(f.GetStatus().GetPrefixes())
	if intact && !t.stored.GetForce() {
		r.unless = validators{t.stored.GetEtag(), t.stored.GetLastModified()}
	}
	return r
}

func (t *try) takeList(b *body, c *ipfv1.Command_Refresh) (expiring bool, _ error) {
	l, err := readList(b, t.stored.GetFeed(), time.Now())
	if err != nil {
		return false, err
	}
	if err := t.checkSize(len(l.prefixes), l.leftOut); err != nil {
		return false, err
	}
	add, remove := t.state().FeedRules(t.stored.GetFeed()).Diff(l.prefixes)
	c.Add, c.Remove = wire.PackPrefixes(add), wire.PackPrefixes(remove)
	s := c.GetStatus()
	s.Prefixes, s.LeftOut, s.Broken = uint32(len(l.prefixes)), uint32(l.leftOut), uint32(l.broken)
	s.Added, s.Removed = uint32(len(add)), uint32(len(remove))
	return l.expiring, nil
}

// checkSize refuses a list that has shrunk by over half or to nothing, until
// that is forced.
func (t *try) checkSize(size, leftOut int) error {
	last := t.stored.GetFeed().GetStatus()
	var fault string
	switch {
	case t.stored.GetForce() || t.stored.GetFeed().GetAllowShrink():
		return nil
	case 2*size < int(last.GetPrefixes()):
		fault = fmt.Sprintf("the list shrank by over half, from %d prefixes to %d", last.GetPrefixes(), size)
	case size > 0 || last.GetSucceededAt() != nil:
		return nil
	case leftOut > 0:
		fault = "every entry was left out as private, too wide, expired or of another action"
	default:
		fault = "the list is empty"
	}
	return fmt.Errorf(`%s; accept that with "ipfctl feed refresh %s --force"`, fault, t.stored.GetFeed().GetName())
}

// diffCountries reads a database into c. A download that gives the same table
// from the same origin replicates only its status.
func (t *try) takeCountries(ctx context.Context, b *body, c *ipfv1.Command_Refresh) error {
	db, err := geo.ReadCountries(ctx, b)
	if err != nil {
		return err
	}
	if err := t.checkSize(db.Table.Len(), 0); err != nil {
		return err
	}
	u, err := url.Parse(t.stored.GetFeed().GetUrl())
	if err != nil {
		return err
	}
	info := &ipfv1.GeoIP{Origin: fmt.Sprintf("%.255s", u.Host+u.EscapedPath()), DatabaseType: db.Type, BuiltAt: wire.Timestamp(db.Built)}
	state, s := t.state(), c.GetStatus()
	s.Prefixes, s.Added, s.Removed = uint32(db.Table.Len()), missing(db.Table, state.Countries()), missing(state.Countries(), db.Table)
	if s.Added+s.Removed > 0 || info.GetOrigin() != state.GeoIP.GetOrigin() {
		for prefixes, codes := range wire.CountryCodec.Pack(db.Table, db.Table.Len()) { // one chunk
			c.Countries = &ipfv1.Countries{Info: info, Prefixes: prefixes, Codes: codes}
		}
	}
	return nil
}

// countMissing counts the entries of a table that another lacks or labels differently.
func missing[L comparable](of, from trie.Table[L]) (n uint32) {
	for p, label := range of.All() {
		if other, ok := from.Get(p); !ok || other != label {
			n++
		}
	}
	return n
}
