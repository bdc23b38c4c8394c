package fsm

import (
	"cmp"
	"fmt"
	"strings"

	"google.golang.org/protobuf/proto"

	"github.com/ipf-cluster/ipf/internal/fsm/wire"
	"github.com/ipf-cluster/ipf/internal/policy"
	"github.com/ipf-cluster/ipf/internal/util/errs"
	"github.com/ipf-cluster/ipf/internal/util/parse"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

// MaxFeeds is part of the log format.
const MaxFeeds = 256

// The names of the feeds that refresh the two tables. A feed of rules may have the second.
const (
	CountryFeed = "geoip"
	ASNFeed     = "asn"
)

// LoadsTable reports whether f refreshes the country table or the ASN table.
func LoadsTable(f *ipfv1.Feed) bool { return f.GetCountries() || f.GetAsns() }

// Feed returns the feed with the given name, or nil.
func (s *State) Feed(name string) *ipfv1.StoredFeed { return findByKey(s.Feeds, name, feedName) }

func feedName(f *ipfv1.StoredFeed) string { return f.GetFeed().GetName() }

func (s *State) putFeed(f *ipfv1.StoredFeed) { s.Feeds = putByKey(s.Feeds, f, feedName) }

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

// FeedContent is a feed's rules, or its members of a list.
type FeedContent interface {
	Len() int
	Diff(want policy.Entries) (add, remove policy.Entries)
}

// FeedContent returns what a feed has now.
func (s *State) FeedContent(f *ipfv1.Feed) FeedContent {
	a := feedAddition(f)
	if f.GetList() != "" {
		return s.List(f.GetList()).Part(a.Source)
	}
	return s.Table(a.Scope, a.Action, a.Source).From(a.Source)
}

// FeedStatus returns a feed's status for people. It counts what the feed has now, and a
// feed that has lost rules since its download is stale.
func (s *State) FeedStatus(f *ipfv1.Feed) *ipfv1.FeedStatus {
	status := proto.CloneOf(f.GetStatus())
	if status.GetState() == "ok" && status.GetError() != "" {
		status.Notes, status.Error = strings.Split(status.GetError(), "\n"), ""
	}
	if LoadsTable(f) {
		return status
	}
	listed := status.GetPrefixes()
	if status.Prefixes = uint32(s.FeedContent(f).Len()); status.GetPrefixes() < listed && status.GetState() == "ok" {
		status.State = "stale"
		status.Error = fmt.Sprintf("%d of its %d rules have been deleted, and come back at the next download", listed-status.GetPrefixes(), listed)
	}
	return status
}

// changeContent applies a difference to a feed's rules or list.
func (x *transaction) changeContent(f *ipfv1.Feed, add, remove policy.Entries) (added, removed int, err error) {
	a := feedAddition(f)
	if f.GetList() != "" {
		return x.ChangeList(f.GetList(), a.Source, add, remove)
	}
	x.RemoveRules(a.Scope, a.Action, a.Source, remove.Prefixes, remove.Sets...)
	_, _, err = x.AddRules(a, add.Prefixes, add.Sets...)
	return x.Delta().PutCount, x.Delta().RemovedCount, err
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
	if err := x.prepareTarget(f); err != nil {
		return err
	}
	switch old := x.state.Feed(f.GetName()); {
	case f.GetCountries() != (f.GetName() == CountryFeed):
		return errs.BadValue("feed name", f.GetName(), "the name "+CountryFeed+" belongs to the country table")
	case f.GetAsns() && f.GetName() != ASNFeed:
		return errs.BadValue("feed name", f.GetName(), "the feed of the ASN table is called "+ASNFeed)
	case old != nil && (!LoadsTable(f) || !LoadsTable(old.GetFeed())):
		return errs.Exists.Errorf("feed %q already exists", f.GetName())
	case old == nil && len(x.state.Feeds) >= MaxFeeds:
		return errs.Limit.Errorf("there are %d feeds, which is the limit", MaxFeeds)
	}
	f.Status = &ipfv1.FeedStatus{State: "pending"}
	x.state.putFeed(&ipfv1.StoredFeed{Feed: f, AuthHeader: stored.GetAuthHeader(), Revision: x.state.Index, Requested: x.state.Index})
	x.setEvent("feed_added", f.GetScope(), f.GetName()) // not its URL, which may hold a key
	return nil
}

// prepareTarget checks f's scope and action, makes them canonical, and creates its list.
func (x *transaction) prepareTarget(f *ipfv1.Feed) error {
	t, err := wire.ParseRuleMeta(&ipfv1.Rule{Scope: f.GetScope(), Action: f.GetAction(), Source: "feed:" + f.GetName()})
	if err != nil {
		return err
	}
	if _, err := x.View().Policy(t.Scope); err != nil {
		return err
	}
	f.Scope, f.Action = wire.Scope(t.Scope), string(t.Action)
	switch {
	case f.GetList() != "" && (t.Scope != policy.Global || LoadsTable(f)):
		return errs.Invalid.Errorf("a feed fills either a list or a scope; to use the list in a scope, add a rule for @%s there", f.GetList())
	case f.GetList() != "" && x.View().List(f.GetList()) == nil:
		return x.CreateList(f.GetList(), false)
	}
	return nil
}

// updateFeed changes a feed's fields. Unless that is only its interval, the next download
// is requested now, and counts as the feed's first.
func (x *transaction) updateFeed(c *ipfv1.Command_UpdateFeed) error {
	f, err := x.editFeed(c.GetFeed().GetFeed().GetName())
	if err != nil {
		return err
	}
	old := proto.CloneOf(f)
	if err := wire.MergeFeed(f, c.GetFeed(), c.GetFields()); err != nil {
		return err
	}
	if err := x.prepareTarget(f.GetFeed()); err != nil {
		return err
	}
	if err := x.moveContent(old.GetFeed(), f.GetFeed()); err != nil {
		return err
	}
	status := cmp.Or(f.GetFeed().GetStatus(), new(ipfv1.FeedStatus))
	if old.Feed.Every = f.GetFeed().GetEvery(); !proto.Equal(old, f) {
		f.Feed.Status = &ipfv1.FeedStatus{State: "pending"}
		f.Etag, f.LastModified, f.Failures, f.Requested = "", "", 0, x.state.Index
	} else if every, err := parse.Duration(f.GetFeed().GetEvery()); err == nil {
		status.NextAt = wire.Timestamp(status.GetTriedAt().AsTime().Add(every))
	} else {
		status.NextAt = nil // never
	}
	f.Revision = x.state.Index
	x.state.putFeed(f)
	x.setEvent("feed_updated", f.GetFeed().GetScope(), f.GetFeed().GetName()+": "+strings.Join(c.GetFields(), ", "))
	return nil
}

// moveContent takes a feed's entries to its new scope or list. Rules are dropped under a
// new action, since each action leaves out different entries.
func (x *transaction) moveContent(from, to *ipfv1.Feed) error {
	if from.GetList() == to.GetList() && (to.GetList() != "" || feedAddition(from) == feedAddition(to)) {
		return nil
	}
	_, all := x.state.FeedContent(from).Diff(policy.Entries{})
	_, _, err := x.changeContent(from, policy.Entries{}, all)
	if err == nil && (from.GetAction() == to.GetAction() || to.GetList() != "") {
		_, _, err = x.changeContent(to, all, policy.Entries{})
	}
	return err
}

func (x *transaction) requestRefresh(c *ipfv1.Command_RequestRefresh) error {
	f, err := x.editFeed(c.GetName())
	if err != nil {
		return err
	}
	if list := f.GetFeed().GetList(); c.GetForce() && len(x.state.TrustedBy(list)) > 0 && !x.cmd.GetByAdmin() {
		return errProxyList(list)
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
	if c.GetAsns() != nil {
		return x.loadASNs(c.GetAsns())
	}

	add, err := wire.ParseEntries(c.GetAdd(), c.GetAddSets())
	if err != nil {
		return err
	}
	remove, err := wire.ParseEntries(c.GetRemove(), c.GetRemoveSets())
	if err != nil {
		return err
	}
	added, removed, err := x.changeContent(f.GetFeed(), add, remove)
	if added+removed > 0 {
		x.setEvent(feedRefreshed, f.GetFeed().GetScope(), fmt.Sprintf("%s: %d added, %d removed", c.GetName(), added, removed))
	}
	return err
}

// deleteFeed deletes a feed and its rules or members. A list or table that it filled
// stays, since rules and policies may depend on it.
func (x *transaction) deleteFeed(name string) error {
	stored, err := x.editFeed(name)
	if err != nil {
		return err
	}
	f := stored.GetFeed()
	x.state.dropFeeds(func(f *ipfv1.Feed) bool { return f.GetName() == name })
	x.setEvent("feed_deleted", f.GetScope(), name)
	a := feedAddition(f)
	if f.GetList() != "" {
		_, removed, err := x.changeContent(f, policy.Entries{}, x.state.List(f.GetList()).Part(a.Source).Entries())
		x.result.Count = uint32(removed)
		return err
	}
	rules, err := x.DeleteRules(policy.Filter{Scope: &a.Scope, Source: a.Source}, true)
	x.result.Count = uint32(len(rules))
	return err
}
