package fsm

import (
	"fmt"
	"slices"

	"google.golang.org/protobuf/proto"

	"github.com/ipf-cluster/ipf/internal/fsm/patch"
	"github.com/ipf-cluster/ipf/internal/fsm/wire"
	"github.com/ipf-cluster/ipf/internal/policy"
	"github.com/ipf-cluster/ipf/internal/util/errs"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

// ErrConflict is the kind of error for an undo that later changes are in the way of.
const ErrConflict errs.Kind = "conflict"

// undoable reports whether a patch can hold all that cmd does, and a person asked for it.
func undoable(cmd *ipfv1.Command) bool {
	switch c := cmd.GetChange().(type) {
	case *ipfv1.Command_AddRules_, *ipfv1.Command_EditRule_, *ipfv1.Command_ImportRules_, *ipfv1.Command_DeleteRules_,
		*ipfv1.Command_SetPolicy, *ipfv1.Command_CreateApp, *ipfv1.Command_UpdateApp_, *ipfv1.Command_CreateRoute,
		*ipfv1.Command_UpdateRoute, *ipfv1.Command_DeleteScope_, *ipfv1.Command_ApplySites_, *ipfv1.Command_EditList_,
		*ipfv1.Command_DeleteList, *ipfv1.Command_UpdateFeed_, *ipfv1.Command_DeleteFeed, *ipfv1.Command_Undo_:
		return true
	case *ipfv1.Command_AddFeed:
		return !LoadsTable(c.AddFeed.GetFeed())
	}
	return false
}

// patch returns what the transaction, which is committed, did to the state before.
func (x *transaction) patch(before *State, trail *policy.Trail) *patch.Patch {
	p := patch.New(before.State, x.state.State, trail)
	p.Before.Feeds, p.After.Feeds = before.feedsUnlike(&x.state), x.state.feedsUnlike(before)
	for _, f := range p.After.Feeds { // its content will change, and goes where the feed goes
		p.DropSource(feedAddition(f.GetFeed()).Source)
	}
	return p
}

// feedsUnlike returns the settings of the feeds that other lacks, or has with other settings.
func (s *State) feedsUnlike(other *State) (feeds []*ipfv1.StoredFeed) {
	if slices.Equal(s.Feeds, other.Feeds) {
		return nil
	}
	for _, f := range s.Feeds {
		if own := feedSettings(f); !proto.Equal(own, feedSettings(other.Feed(f.GetFeed().GetName()))) {
			feeds = append(feeds, own)
		}
	}
	return feeds
}

// feedSettings returns what a person has set of f, which may be nil.
func feedSettings(f *ipfv1.StoredFeed) *ipfv1.StoredFeed {
	if f == nil {
		return nil
	}
	settings := &ipfv1.StoredFeed{Feed: proto.CloneOf(f.GetFeed()), AuthHeader: f.GetAuthHeader()}
	settings.Feed.Status = nil
	return settings
}

func (x *transaction) undo(c *ipfv1.Command_Undo) error {
	p, err := patch.Decode(c.GetPatch())
	if err != nil {
		return err
	}
	var conflicts patch.Conflicts
	if err := x.revert(p, &conflicts); err != nil {
		return err
	}
	if conflicts.Total > 0 && !c.GetForce() {
		return ErrConflict.Errorf("%s has changed since change %d", conflicts.First[0], c.GetIndex())
	}
	x.result.Undone, x.result.Conflicts, x.result.Count = c.GetIndex(), conflicts.First, uint32(conflicts.Total)
	x.setEvent("change_undone", nil, fmt.Sprintf("change %d, %s", c.GetIndex(), c.GetSummary()))
	return x.checkListChanges()
}

// revert is [patch.Patch.Revert] with the feeds.
func (x *transaction) revert(p *patch.Patch, conflicts *patch.Conflicts) error {
	for _, after := range p.After.Feeds {
		name := after.GetFeed().GetName()
		current := x.state.Feed(name)
		if !proto.Equal(feedSettings(current), after) {
			conflicts.Add(patch.FeedItem(name))
		}
		if current != nil && p.Before.Feed(name) == nil {
			if err := x.deleteFeed(name); err != nil {
				return err
			}
		}
	}
	err := p.Revert(x.Editor, x.cmd.GetTime().AsTime(), conflicts, func() error { return x.putFeedsBack(p) })
	for _, f := range x.state.Feeds {
		if !x.View().HasScope(feedAddition(f.GetFeed()).Scope) { // so it is about to be dropped
			conflicts.Add(patch.FeedItem(f.GetFeed().GetName()))
		}
	}
	return err
}

func (x *transaction) putFeedsBack(p *patch.Patch) (err error) {
	for _, before := range p.Before.Feeds {
		if name := before.GetFeed().GetName(); p.After.Feed(name) != nil && x.state.Feed(name) != nil {
			err = x.updateFeed(&ipfv1.Command_UpdateFeed{Feed: before, Fields: wire.FeedFields})
		} else {
			err = x.addFeed(before)
		}
		if err != nil {
			return err
		}
	}
	return nil
}
