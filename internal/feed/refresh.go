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

// An attempt is one download of a feed. It builds the command that records it.
type attempt struct {
	stored     *ipfv1.StoredFeed // as it was when the attempt began
	state      func() *fsm.State // the latest
	downloader *downloader

	responded bool // the publisher sent a body, a redirect, or a status below 500
}

// run downloads the feed. On an error, record [attempt.failure] instead.
func (t *attempt) run(ctx context.Context) (*ipfv1.Command_Refresh, error) {
	c := t.command()
	var expiring bool
	fresh, err := t.downloader.download(ctx, t.request(), func(b *body) (err error) {
		t.responded = true
		if t.stored.GetFeed().GetCountries() {
			return t.diffCountries(ctx, b, c)
		}
		expiring, err = t.diffList(b, c)
		return err
	})
	if e, ok := errors.AsType[*statusError](err); ok && e.code < http.StatusInternalServerError || errors.Is(err, errNotModified) || errors.Is(err, errRedirect) {
		t.responded = true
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
func (t *attempt) failure(cause error) *ipfv1.Command_Refresh {
	c := t.command()
	c.Etag, c.LastModified, c.Failures = t.stored.GetEtag(), t.stored.GetLastModified(), t.stored.GetFailures()+1
	c.Status.State, c.Status.Error = StateStale, t.request().redactError(cause)
	var retryAfter time.Duration
	if e, ok := errors.AsType[*statusError](cause); ok {
		retryAfter = e.retryAfter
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
	r := request{url: f.GetUrl(), authHeader: t.stored.GetAuthHeader()}
	intact := f.GetCountries() || t.state().FeedRules(f).Len() == int(f.GetStatus().GetPrefixes())
	if intact && !t.stored.GetForce() {
		r.validators = validators{t.stored.GetEtag(), t.stored.GetLastModified()}
	}
	return r
}

func (t *attempt) diffList(b *body, c *ipfv1.Command_Refresh) (expiring bool, _ error) {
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
		problem = "every entry was left out as private, too wide, expired or of another action"
	default:
		problem = "the list is empty"
	}
	return fmt.Errorf(`%s; accept that with "ipfctl feed refresh %s --force"`, problem, t.stored.GetFeed().GetName())
}

// diffCountries reads a database into c. A download that gives the same table
// from the same origin replicates only its status.
func (t *attempt) diffCountries(ctx context.Context, b *body, c *ipfv1.Command_Refresh) error {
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
	s.Prefixes, s.Added, s.Removed = uint32(db.Table.Len()), countMissing(db.Table, state.Countries()), countMissing(state.Countries(), db.Table)
	if s.Added+s.Removed > 0 || info.GetOrigin() != state.GeoIP.GetOrigin() {
		for prefixes, codes := range wire.CountryCodec.Pack(db.Table, db.Table.Len()) { // one chunk
			c.Countries = &ipfv1.Countries{Info: info, Prefixes: prefixes, Codes: codes}
		}
	}
	return nil
}

// countMissing counts the entries of a table that another lacks or labels differently.
func countMissing[L comparable](of, from trie.Table[L]) (n uint32) {
	for p, label := range of.All() {
		if other, ok := from.Get(p); !ok || other != label {
			n++
		}
	}
	return n
}
