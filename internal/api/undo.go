package api

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/ipf-cluster/ipf/internal/auth"
	"github.com/ipf-cluster/ipf/internal/fsm"
	"github.com/ipf-cluster/ipf/internal/fsm/patch"
	"github.com/ipf-cluster/ipf/internal/util/errs"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

// Limits on what is listed.
const (
	maxDifferences  = 100
	maxLaterChanges = 10
	defaultUndoable = 20
	maxUndoable     = 1000
)

// Undo reverses one change with a new one.
func (s *Service) Undo(ctx context.Context, req *ipfv1.UndoRequest) (*ipfv1.UndoResponse, error) {
	patience := writeTimeout
	if req.GetDryRun() {
		patience = syncTimeout
	}
	before, stale := s.readWithin(ctx, patience)
	if stale && !req.GetDryRun() { // it might take the wrong change for the last
		return nil, errNeedsLeader
	}
	undo, err := undoCommand(ctx, before, req.GetIndex())
	if err != nil {
		return nil, err
	}
	cmd := &ipfv1.Command{Change: &ipfv1.Command_Undo_{Undo: undo}}
	var notes noteList
	notes.onFormat(before, cmd)
	preview := func(state *fsm.State) (*ipfv1.UndoResponse, error) {
		undo.Force = true
		after, result, err := dryRun(ctx, state, cmd)
		if err != nil {
			return nil, err
		}
		resp := describeUndo(ctx, state, after, result, &notes)
		resp.Index, resp.Stale = 0, stale
		return resp, nil
	}
	if req.GetDryRun() {
		return preview(before)
	}

	undo.Force = req.GetForce()
	result, err := s.writeWithin(ctx, uploadTimeout, req, cmd)
	if errors.Is(err, fsm.ErrConflict) {
		if resp, _ := preview(s.state()); resp.GetTotalConflicts() > 0 {
			return nil, conflictError(resp)
		}
	}
	if err != nil {
		return nil, err
	}
	return describeUndo(ctx, before, s.state(), result, &notes), nil
}

// undoCommand returns the command that undoes the change at index, or else the caller's last.
func undoCommand(ctx context.Context, state *fsm.State, index uint64) (*ipfv1.Command_Undo, error) {
	e := state.History.Event(index)
	if index == 0 {
		e = lastChange(state, Caller(ctx).Name)
	}
	switch {
	case e == nil && index == 0:
		return nil, errs.NotFound.Errorf("the history has no change by %q; give a change's index", Caller(ctx).Name)
	case e == nil:
		return nil, errs.NotFound.Errorf("the history has no change with the index %d", index)
	}
	summary := e.Summary.GetAction() + ": " + e.Summary.GetDetail()
	data, ok := state.History.Patch(e.Index())
	if !ok {
		why := "only changes to rules, settings, applications, lists and feeds can, unless they are too old or too large"
		if e.Automatic() {
			why = "it is automatic; to lift a ban, use unban"
		}
		return nil, errs.Invalid.Errorf("change %d (%s) cannot be undone: %s", e.Index(), summary, why)
	}
	if !Caller(ctx).Role.Includes(auth.Admin) {
		if p, err := patch.Decode(data); err != nil || len(p.Before.Feeds)+len(p.After.Feeds) > 0 {
			return nil, cmp.Or(err, errs.Forbidden.Errorf("change %d touched a feed, so undoing it needs the admin role", e.Index()))
		}
	}
	return &ipfv1.Command_Undo{Index: e.Index(), Summary: summary, Patch: data}, nil
}

// lastChange never passes over a change that cannot be undone, to one that was not meant.
func lastChange(state *fsm.State, author string) *fsm.Event {
	for e := range state.History.Backward(state.Index) {
		if e.Index() != 0 && !e.Automatic() && e.Summary.GetAuthor() == author {
			return e
		}
	}
	return nil
}

// patchAt returns what the change at index did, which is nothing if that is not known.
func patchAt(state *fsm.State, index uint64) *patch.Patch {
	data, _ := state.History.Patch(index)
	if p, err := patch.Decode(data); err == nil {
		return p
	}
	return new(patch.Patch)
}

// describeUndo goes by the result, since a retry's is that of the first attempt.
func describeUndo(ctx context.Context, before, after *fsm.State, result *ipfv1.Result, notes *noteList) *ipfv1.UndoResponse {
	p := patchAt(after, result.GetIndex())
	resp := &ipfv1.UndoResponse{Index: result.GetIndex(), Total: uint32(p.Len()), Conflicts: result.GetConflicts(), TotalConflicts: result.GetCount()}
	if e := before.History.Event(result.GetUndone()); e != nil {
		resp.Change = e.Summary
	}
	for d := range p.Differences() {
		resp.Differences = append(resp.Differences, &ipfv1.Difference{Op: string(d.Op), Item: d.Item, Old: d.Old, New: d.New})
		if len(resp.Differences) == maxDifferences {
			break
		}
	}
	for e := range before.History.Backward(result.GetIndex() - 1) {
		if len(resp.Conflicts) == 0 || e.Index() <= result.GetUndone() || len(resp.Later) == maxLaterChanges || ctx.Err() != nil {
			break
		}
		if touches(before, e, resp.Conflicts) {
			resp.Later = append(resp.Later, e.Summary)
		}
	}
	notes.onUndo(after.State, p)
	resp.Notes = notes.list()
	return resp
}

// touches reports whether a change touched any of the items. Of an automatic one only the rules are known.
func touches(state *fsm.State, e *fsm.Event, items []string) bool {
	p := &patch.Patch{Before: patch.Side{Rules: e.Removed.All}, After: patch.Side{Rules: e.Put.All}}
	if !e.Automatic() {
		p = patchAt(state, e.Index())
	}
	for d := range p.Differences() {
		if slices.Contains(items, d.Item) {
			return true
		}
	}
	return false
}

func conflictError(resp *ipfv1.UndoResponse) error {
	const most = 3
	items := slices.Clone(resp.GetConflicts()[:min(most, len(resp.GetConflicts()))])
	if more := int(resp.GetTotalConflicts()) - len(items); more > 0 {
		items = append(items, fmt.Sprint(more, " more"))
	}
	sentences := []string{fmt.Sprintf("change %d was not undone, since later changes touched %s", resp.GetChange().GetIndex(), strings.Join(items, "; "))}
	for _, e := range resp.GetLater()[:min(most, len(resp.GetLater()))] {
		sentences = append(sentences, fmt.Sprintf("Change %d is %s by %s", e.GetIndex(), e.GetAction(), cmp.Or(e.GetAuthor(), "the cluster")))
	}
	return fsm.ErrConflict.Errorf("%s. --dry-run shows more, and --force overwrites them", strings.Join(sentences, ". "))
}

// ListUndoable lists the latest changes that can be undone.
func (s *Service) ListUndoable(ctx context.Context, req *ipfv1.ListUndoableRequest) (*ipfv1.ListUndoableResponse, error) {
	state, stale := s.read(ctx)
	resp, limit := &ipfv1.ListUndoableResponse{Stale: stale}, int(min(cmp.Or(req.GetLimit(), defaultUndoable), maxUndoable))
	for e := range state.History.Backward(state.Index) {
		if _, ok := state.History.Patch(e.Index()); ok {
			resp.Changes = append(resp.Changes, e.Summary)
		}
		if len(resp.Changes) == limit {
			break
		}
	}
	return resp, nil
}
