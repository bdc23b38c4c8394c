package api

import (
	"cmp"
	"context"
	"strings"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/ipf-cluster/ipf/internal/feed"
	"github.com/ipf-cluster/ipf/internal/fsm"
	"github.com/ipf-cluster/ipf/internal/fsm/wire"
	"github.com/ipf-cluster/ipf/internal/policy"
	"github.com/ipf-cluster/ipf/internal/util/errs"
	"github.com/ipf-cluster/ipf/internal/util/parse"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

const (
	minFeedInterval = time.Second
	downloadWait    = time.Minute // a call then returns with the download pending
)

// AddFeed adds a feed and waits for its first download.
func (s *Service) AddFeed(ctx context.Context, req *ipfv1.AddFeedRequest) (*ipfv1.AddFeedResponse, error) {
	f, err := parseFeed(req.GetFeed())
	if err != nil {
		return nil, err
	}
	if err := feed.CheckAuthHeader(req.GetAuthHeader()); err != nil {
		return nil, err
	}
	result, err := s.write(ctx, req, &ipfv1.Command{Change: &ipfv1.Command_AddFeed{AddFeed: &ipfv1.StoredFeed{Feed: f, AuthHeader: req.GetAuthHeader()}}})
	if err != nil {
		return nil, err
	}
	resp := new(ipfv1.AddFeedResponse)
	resp.Feed, resp.Pending = s.awaitDownload(ctx, f.GetName(), result.GetIndex())
	return resp, nil
}

func parseFeed(in *ipfv1.Feed) (f *ipfv1.Feed, err error) {
	f = &ipfv1.Feed{
		Url: in.GetUrl(), Every: "never", Countries: in.GetCountries(),
		KeepPrivate: in.GetKeepPrivate(), KeepWide: in.GetKeepWide(), AllowShrink: in.GetAllowShrink(),
	}
	name := in.GetName()
	if f.GetCountries() {
		name = cmp.Or(name, fsm.CountryFeed)
	}
	if f.Name, err = parse.Name("feed name", name); err != nil {
		return nil, err
	}
	meta, err := wire.ParseRuleMeta(&ipfv1.Rule{Scope: in.GetScope(), Action: cmp.Or(in.GetAction(), string(policy.Deny)), Source: "feed:" + f.GetName()})
	if err != nil {
		return nil, err
	}
	f.Scope, f.Action = wire.Scope(meta.Scope), string(meta.Action)
	if text := cmp.Or(in.GetEvery(), "1h"); !strings.EqualFold(text, f.GetEvery()) {
		every, err := parse.Duration(text)
		if err != nil {
			return nil, err
		}
		if every < minFeedInterval {
			return nil, errs.BadValue("interval", text, "must be at least "+minFeedInterval.String())
		}
		f.Every = parse.FormatDuration(every)
	}
	return f, feed.CheckURL(f.GetUrl())
}

// RefreshFeed has the leader download a feed now, and waits for that.
func (s *Service) RefreshFeed(ctx context.Context, req *ipfv1.RefreshFeedRequest) (*ipfv1.RefreshFeedResponse, error) {
	name, err := parse.Name("feed name", req.GetName())
	if err != nil {
		return nil, err
	}
	refresh := &ipfv1.Command_RequestRefresh{Name: name, Force: req.GetForce()}
	result, err := s.write(ctx, req, &ipfv1.Command{Change: &ipfv1.Command_RequestRefresh_{RequestRefresh: refresh}})
	if err != nil {
		return nil, err
	}
	resp := new(ipfv1.RefreshFeedResponse)
	resp.Feed, resp.Pending = s.awaitDownload(ctx, name, result.GetIndex())
	return resp, nil
}

// awaitDownload waits for the download that was requested at index, and returns the feed,
// or nil if it has been deleted. If time runs out first, pending is true.
func (s *Service) awaitDownload(ctx context.Context, name string, index uint64) (_ *ipfv1.Feed, pending bool) {
	ctx, cancel := withMargin(ctx, downloadWait)
	defer cancel()
	for {
		changed := s.Node.Changed()
		f := s.state().Feed(name)
		if f == nil || f.GetServed() >= index {
			return describeFeed(f), false
		}
		select {
		case <-changed:
		case <-s.Stopping:
			return describeFeed(f), true
		case <-ctx.Done():
			return describeFeed(f), true
		}
	}
}

// ListFeeds returns every feed of rules.
func (s *Service) ListFeeds(ctx context.Context, _ *ipfv1.ListFeedsRequest) (*ipfv1.ListFeedsResponse, error) {
	state, stale := s.read(ctx)
	resp := &ipfv1.ListFeedsResponse{Stale: stale}
	for _, f := range state.Feeds {
		if !f.GetFeed().GetCountries() {
			resp.Feeds = append(resp.Feeds, describeFeed(f))
		}
	}
	return resp, nil
}

// DeleteFeed removes a feed and its rules.
func (s *Service) DeleteFeed(ctx context.Context, req *ipfv1.DeleteFeedRequest) (*ipfv1.DeleteFeedResponse, error) {
	name, err := parse.Name("feed name", req.GetName())
	if err != nil {
		return nil, err
	}
	result, err := s.write(ctx, req, &ipfv1.Command{Change: &ipfv1.Command_DeleteFeed{DeleteFeed: name}})
	return &ipfv1.DeleteFeedResponse{Rules: result.GetCount()}, err
}

// describeFeed returns a feed without its secrets, or nil.
func describeFeed(stored *ipfv1.StoredFeed) *ipfv1.Feed {
	if stored == nil {
		return nil
	}
	f := proto.CloneOf(stored.GetFeed())
	f.Url, f.HasAuthHeader = feed.Redact(f.GetUrl()), stored.GetAuthHeader() != ""
	return f
}
