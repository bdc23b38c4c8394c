package api

import (
	"cmp"
	"context"
	"slices"
	"strings"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/ipf-cluster/ipf/internal/feed"
	"github.com/ipf-cluster/ipf/internal/fsm"
	"github.com/ipf-cluster/ipf/internal/fsm/wire"
	"github.com/ipf-cluster/ipf/internal/policy"
	"github.com/ipf-cluster/ipf/internal/util/egress"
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
	if err := egress.CheckAuthHeader(req.GetAuthHeader()); err != nil {
		return nil, err
	}
	cmd := &ipfv1.Command{Change: &ipfv1.Command_AddFeed{AddFeed: &ipfv1.StoredFeed{Feed: f, AuthHeader: req.GetAuthHeader()}}}
	var notes noteList
	notes.onFormat(s.state(), cmd)
	result, err := s.write(ctx, req, cmd)
	if err != nil {
		return nil, err
	}
	resp := &ipfv1.AddFeedResponse{Notes: notes.list()}
	resp.Feed, resp.Pending = s.awaitDownload(ctx, f.GetName(), result.GetIndex())
	return resp, nil
}

// UpdateFeed changes a feed and, unless that is only its interval, waits for a download.
func (s *Service) UpdateFeed(ctx context.Context, req *ipfv1.UpdateFeedRequest) (*ipfv1.UpdateFeedResponse, error) {
	name, err := parse.Name("feed name", req.GetFeed().GetName())
	if err != nil {
		return nil, err
	}
	state, _ := s.read(ctx)
	old := state.Feed(name)
	if old == nil {
		return nil, errs.NotFound.Errorf("there is no feed %q", name)
	}
	update, err := parseFeedUpdate(old, req)
	if err != nil {
		return nil, err
	}
	cmd := &ipfv1.Command{Change: &ipfv1.Command_UpdateFeed_{UpdateFeed: update}}
	var notes noteList
	notes.onFormat(state, cmd)
	result, err := s.write(ctx, req, cmd)
	if err != nil {
		return nil, err
	}
	resp := &ipfv1.UpdateFeedResponse{Notes: notes.list()}
	resp.Feed, resp.Pending = s.awaitDownload(ctx, name, min(result.GetIndex(), s.state().Feed(name).GetRequested()))
	return resp, nil
}

// parseFeedUpdate checks the feed that an update would make of old.
func parseFeedUpdate(old *ipfv1.StoredFeed, req *ipfv1.UpdateFeedRequest) (_ *ipfv1.Command_UpdateFeed, err error) {
	fields, next := slices.Clone(req.GetFields()), proto.CloneOf(old)
	changes := func(field string) bool { return slices.Contains(fields, field) }
	if len(fields) == 0 {
		return nil, errs.Invalid.Errorf("nothing to change")
	}
	if err := wire.MergeFeed(next, &ipfv1.StoredFeed{Feed: req.GetFeed(), AuthHeader: req.GetAuthHeader()}, fields); err != nil {
		return nil, err
	}
	switch f := next.GetFeed(); { // a list takes the place of a scope, and the other way round
	case changes("list") && !changes("scope") && f.GetList() != "":
		f.Scope, fields = nil, append(fields, "scope")
	case changes("scope") && !changes("list"):
		f.List, fields = "", append(fields, "list")
	}
	if old.GetFeed().GetList() != "" && next.GetFeed().GetList() == "" && !changes("action") {
		return nil, errs.Invalid.Errorf("the feed would make rules instead of filling a list, so give their --action")
	}
	if !changes("url") {
		next.Feed.Url = cmp.Or(old.GetFeed().GetCatalog(), old.GetFeed().GetUrl())
	}
	if next.Feed, err = parseFeed(next.GetFeed()); err != nil {
		return nil, err
	}
	if changes("url") && next.GetFeed().GetCatalog() != "" {
		fields = append(fields, "select") // the entry may need one
	}
	if old.GetAuthHeader() != "" && !changes("auth_header") && !egress.SameServer(old.GetFeed().GetUrl(), next.GetFeed().GetUrl()) {
		return nil, errs.Invalid.Errorf("the new URL is on another server, so give the auth header again, or an empty one")
	}
	update := &ipfv1.Command_UpdateFeed{Feed: &ipfv1.StoredFeed{Feed: next.GetFeed(), AuthHeader: next.GetAuthHeader()}, Fields: fields}
	return update, egress.CheckAuthHeader(next.GetAuthHeader())
}

// GetFeedCatalog returns the feeds that can be added by name.
func (s *Service) GetFeedCatalog(context.Context, *ipfv1.GetFeedCatalogRequest) (*ipfv1.GetFeedCatalogResponse, error) {
	return &ipfv1.GetFeedCatalogResponse{Feeds: feed.Catalog}, nil
}

func parseFeed(asked *ipfv1.Feed) (f *ipfv1.Feed, err error) {
	in := cmp.Or(proto.CloneOf(asked), new(ipfv1.Feed))
	if in.Catalog, in.MoreUrls = "", nil; !fsm.LoadsTable(in) && in.GetName() != "" {
		if err := feed.FromCatalog(in); err != nil {
			return nil, err
		}
	}
	f = &ipfv1.Feed{
		Url: in.GetUrl(), Catalog: in.GetCatalog(), MoreUrls: in.GetMoreUrls(), Every: "never", Countries: in.GetCountries(), Asns: in.GetAsns(),
		KeepPrivate: in.GetKeepPrivate(), KeepWide: in.GetKeepWide(), AllowShrink: in.GetAllowShrink(),
		Format: in.GetFormat(), Column: in.GetColumn(), Select: in.GetSelect(),
	}
	if in.GetList() != "" {
		if f.List, err = policy.ParseListName(in.GetList()); err != nil {
			return nil, err
		}
	}
	name := in.GetName()
	if f.GetCountries() {
		name = cmp.Or(name, fsm.CountryFeed)
	} else if f.GetAsns() {
		name = cmp.Or(name, fsm.ASNFeed)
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
	return f, cmp.Or(egress.Target{URL: f.GetUrl()}.CheckURL(), feed.CheckInterval(f), feed.CheckOptions(f))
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
	served := s.await(ctx, downloadWait, func(state *fsm.State) bool { return state.Feed(name) == nil || state.Feed(name).GetServed() >= index })
	return describeFeed(s.state(), name), !served
}

// ListFeeds returns every feed but those of the tables.
func (s *Service) ListFeeds(ctx context.Context, _ *ipfv1.ListFeedsRequest) (*ipfv1.ListFeedsResponse, error) {
	state, stale := s.read(ctx)
	resp := &ipfv1.ListFeedsResponse{Stale: stale}
	for _, f := range state.Feeds {
		if !fsm.LoadsTable(f.GetFeed()) {
			resp.Feeds = append(resp.Feeds, describeFeed(state, f.GetFeed().GetName()))
		}
	}
	return resp, nil
}

// DeleteFeed removes a feed and its rules, or its members of a list.
func (s *Service) DeleteFeed(ctx context.Context, req *ipfv1.DeleteFeedRequest) (*ipfv1.DeleteFeedResponse, error) {
	name, err := parse.Name("feed name", req.GetName())
	if err != nil {
		return nil, err
	}
	list := s.state().Feed(name).GetFeed().GetList()
	result, err := s.write(ctx, req, &ipfv1.Command{Change: &ipfv1.Command_DeleteFeed{DeleteFeed: name}})
	var notes noteList
	notes.onEmptyList(s.state(), list)
	return &ipfv1.DeleteFeedResponse{Rules: result.GetCount(), List: list, Notes: notes.list()}, err
}

// describeFeed returns a feed without its secrets, or nil.
func describeFeed(state *fsm.State, name string) *ipfv1.Feed {
	stored := state.Feed(name)
	if stored == nil {
		return nil
	}
	f := proto.CloneOf(stored.GetFeed())
	f.Url, f.HasAuthHeader, f.Status = egress.Target{URL: f.GetUrl()}.Redacted(), stored.GetAuthHeader() != "", state.FeedStatus(f)
	if f.GetList() != "" {
		f.Scope = nil
	}
	return f
}
