package fsm

import (
	"fmt"
	"slices"
	"strings"

	"google.golang.org/protobuf/proto"

	"github.com/ipf-cluster/ipf/internal/fsm/wire"
	"github.com/ipf-cluster/ipf/internal/policy"
	"github.com/ipf-cluster/ipf/internal/trie"
	"github.com/ipf-cluster/ipf/internal/util/errs"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

// MaxFeeds is part of the log format.
const MaxFeeds = 256

// CountryFeed is the name of the feed that refreshes the country table.
const CountryFeed = "geoip"

// Feed returns the feed with the given name, or nil.
func (s *State) Feed(name string) *ipfv1.StoredFeed {
	if i, ok := s.feedIndex(name); ok {
		return s.Feeds[i]
	}
	return nil
}

func (s *State) feedIndex(name string) (int, bool) {
	return slices.BinarySearchFunc(s.Feeds, name, func(f *ipfv1.StoredFeed, name string) int {
		return strings.Compare(f.GetFeed().GetName(), name)
	})
}

func (s *State) putFeed(f *ipfv1.StoredFeed) {
	i, exists := s.feedIndex(f.GetFeed().GetName())
	if s.Feeds = slices.Clone(s.Feeds); exists {
		s.Feeds[i] = f
	} else {
		s.Feeds = slices.Insert(s.Feeds, i, f)
	}
}

func (s *State) dropFeeds(match func(*ipfv1.Feed) bool) {
	s.Feeds = without(s.Feeds, func(f *ipfv1.StoredFeed) bool { return match(f.GetFeed()) })
}

// dropOrphanedFeeds deletes the feeds whose application or route is gone.
func (s *State) dropOrphanedFeeds() {
	s.dropFeeds(func(f *ipfv1.Feed) bool {
		_, err := s.Policy(feedAddition(f).Scope)
		return err != nil
	})
}

// feedAddition describes a feed's rules. addFeed has validated the fields.
func feedAddition(f *ipfv1.Feed) policy.Addition {
	return policy.Addition{
		Scope:  policy.Scope{App: f.GetScope().GetApp(), Route: f.GetScope().GetRoute()},
		Action: policy.Action(f.GetAction()), Source: policy.Source("feed:" + f.GetName()), Reason: "listed by feed " + f.GetName(),
	}
}

// FeedRules returns the rules that a feed has now.
func (s *State) FeedRules(f *ipfv1.Feed) trie.Table[*policy.Rule] {
	a := feedAddition(f)
	return s.List(a.Scope, a.Action, a.Source)
}

// editFeed returns a copy of a feed to change and put back.
func (x *transaction) editFeed(name string) (*ipfv1.StoredFeed, error) {
	f := x.state.Feed(name)
	if f == nil {
		return nil, errs.NotFound.Errorf("there is no feed %q", name)
	}
	return proto.CloneOf(f), nil
}

func (x *transaction) addFeed(stored *ipfv1.StoredFeed) error {
	f := stored.GetFeed()
	t, err := wire.ParseRuleMeta(&ipfv1.Rule{Scope: f.GetScope(), Action: f.GetAction(), Source: "feed:" + f.GetName()})
	if err != nil {
		return err
	}
	if _, err := x.state.Policy(t.Scope); err != nil {
		return err
	}
	switch exists := x.state.Feed(f.GetName()) != nil; {
	case f.GetCountries() != (f.GetName() == CountryFeed):
		return errs.BadValue("feed name", f.GetName(), "the name "+CountryFeed+" belongs to the country table")
	case exists && !f.GetCountries():
		return errs.Exists.Errorf("feed %q already exists", f.GetName())
	case !exists && len(x.state.Feeds) >= MaxFeeds:
		return errs.Limit.Errorf("there are %d feeds, which is the limit", MaxFeeds)
	}
	f.Scope, f.Action, f.Status = wire.Scope(t.Scope), string(t.Action), &ipfv1.FeedStatus{State: "pending"}
	x.state.putFeed(&ipfv1.StoredFeed{Feed: f, AuthHeader: stored.GetAuthHeader(), Revision: x.state.Index, Requested: x.state.Index})
	x.setEvent("feed_added", f.GetScope(), f.GetName()) // not its URL, which may hold a key
	return nil
}

func (x *transaction) requestRefresh(c *ipfv1.Command_RequestRefresh) error {
	f, err := x.editFeed(c.GetName())
	if err != nil {
		return err
	}
	f.Requested, f.Force = x.state.Index, f.GetForce() || c.GetForce()
	x.state.putFeed(f)
	if c.GetForce() {
		x.setEvent("feed_forced", f.GetFeed().GetScope(), c.GetName())
	}
	return nil
}

func (x *transaction) refresh(c *ipfv1.Command_Refresh) error {
	f, err := x.editFeed(c.GetName())
	if err != nil {
		return err
	}
	if f.GetRevision() != c.GetRevision() { // an earlier leader's download came in between
		return errs.Exists.Errorf("feed %q has changed since the download began", c.GetName())
	}
	f.Revision, f.Served, f.Force = x.state.Index, c.GetRequested(), f.GetForce() && f.GetRequested() > c.GetRequested()
	f.Feed.Status, f.Etag, f.LastModified, f.Failures = c.GetStatus(), c.GetEtag(), c.GetLastModified(), c.GetFailures()
	x.state.putFeed(f)
	if c.GetCountries() != nil {
		return x.loadCountries(c.GetCountries())
	}

	add, err := wire.ParsePrefixes(c.GetAdd())
	if err != nil {
		return err
	}
	remove, err := wire.ParsePrefixes(c.GetRemove())
	if err != nil {
		return err
	}
	a := feedAddition(f.GetFeed())
	x.RemoveRules(a.Scope, a.Action, a.Source, remove)
	if _, _, err := x.AddRules(a, add); err != nil {
		return err
	}
	if d := x.Delta(); d.PutCount+d.RemovedCount > 0 {
		x.setEvent(feedRefreshed, f.GetFeed().GetScope(), fmt.Sprintf("%s: %d added, %d removed", c.GetName(), d.PutCount, d.RemovedCount))
	}
	return nil
}

// deleteFeed deletes a feed and its rules. The country table stays, since policies may
// depend on it.
func (x *transaction) deleteFeed(name string) error {
	f, err := x.editFeed(name)
	if err != nil {
		return err
	}
	a := feedAddition(f.GetFeed())
	rules, err := x.DeleteRules(policy.Filter{Scope: &a.Scope, Source: a.Source}, true)
	x.result.Count = uint32(len(rules))
	x.state.dropFeeds(func(f *ipfv1.Feed) bool { return f.GetName() == name })
	x.setEvent("feed_deleted", f.GetFeed().GetScope(), name)
	return err
}

func (x *transaction) loadCountries(c *ipfv1.Countries) error {
	edit := trie.Table[policy.Country]{}.Edit()
	if err := wire.CountryCodec.Unpack(c.GetPrefixes(), c.GetCodes(), edit); err != nil {
		return err
	}
	table, info := edit.Table(), c.GetInfo()
	x.state.GeoIP = &ipfv1.GeoIP{
		Origin: info.GetOrigin(), DatabaseType: info.GetDatabaseType(), BuiltAt: info.GetBuiltAt(),
		LoadedAt: x.cmd.GetTime(), Prefixes: uint32(table.Len()),
	}
	x.setEvent("countries_loaded", nil, fmt.Sprintf("%d prefixes from %s", table.Len(), info.GetOrigin()))
	return x.SetCountries(table)
}
