package api

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/ipf-cluster/ipf/internal/format/sitefile"
	"github.com/ipf-cluster/ipf/internal/format/textfile"
	"github.com/ipf-cluster/ipf/internal/fsm/wire"
	"github.com/ipf-cluster/ipf/internal/policy"
	"github.com/ipf-cluster/ipf/internal/util/errs"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

// maxChanges is how many of a site file's changes a response lists.
const maxChanges = 10_000

// ApplySites makes the cluster match a site file.
//
// The changes that it reports are worked out here, just before. The log gets the
// file's content and not that difference, so the outcome matches the file even
// if another write comes in between.
func (s *Service) ApplySites(ctx context.Context, req *ipfv1.ApplySitesRequest) (*ipfv1.ApplySitesResponse, error) {
	text, err := textfile.Decode([]byte(req.GetText()))
	if err != nil {
		return nil, errs.Invalid.Errorf("%v", err)
	}
	file, warnings, err := sitefile.ParseWith(fmt.Sprintf("%.255s", cmp.Or(req.GetFileName(), "site file")), text, func(path string) (string, error) {
		if text, sent := req.GetFiles()[path]; sent {
			return text, nil
		}
		return "", errors.New("it did not come with the request, and a node opens no file for a caller; use ipfctl apply, or tls_trust_pool inline")
	})
	if err != nil {
		return nil, err
	}
	before, stale := s.read(ctx)
	warnings = append(warnings, s.httpsNotes(before, file)...)
	after, changes, err := dryRunSites(before.State, file, req.GetPrune())
	if err != nil {
		return nil, err
	}
	resp := describeChanges(changes)
	var notes noteList
	notes.onSiteChanges(after, file, changes, time.Now())
	notes.onAdoption(before.State, changes)
	cmd := &ipfv1.Command{Change: &ipfv1.Command_ApplySites_{ApplySites: wire.SiteFile(file, req.GetPrune())}}
	notes.onFormat(before, cmd)
	resp.Notes = append(warnings, notes.list()...)

	if len(file.Lists) > 0 || req.GetPrune() { // feeds and nodes also have a say in lists
		if _, _, err := dryRun(ctx, before, cmd); err != nil {
			return nil, err
		}
	}

	switch {
	case req.GetDryRun() && stale:
		resp.Stale = true
	case req.GetDryRun():
		_, err = s.Node.FormatFor(ctx, cmd)
	case stale || len(changes) > 0 || !sameOwnership(before.State, after):
		_, err = s.write(ctx, req, cmd)
	}
	return resp, err
}

// dryRunSites applies a file to a copy of the state.
func dryRunSites(state *policy.State, file *sitefile.File, prune bool) (*policy.State, []sitefile.Change, error) {
	edit := state.Edit(time.Now())
	changes, err := sitefile.Apply(edit, file, prune, "")
	if err != nil {
		return nil, nil, err
	}
	after, err := edit.Commit()
	if errors.Is(err, errs.Exists) {
		// Report Invalid: a client takes AlreadyExists for the final outcome of its write.
		err = errs.Invalid.Errorf("%v; give the site the other's name with the name directive, or remove the other", err)
	}
	return after, changes, err
}

// sameOwnership reports whether files own the same settings and members in two states
// that have the same scopes and lists.
func sameOwnership(a, b *policy.State) bool {
	for l := range a.Lists() {
		if b.List(l.Name) != l {
			return false
		}
	}
	for scope := range a.Scopes() {
		if !slices.Equal(a.Ownership(scope).Settings, b.Ownership(scope).Settings) {
			return false
		}
	}
	return true
}

func describeChanges(changes []sitefile.Change) *ipfv1.ApplySitesResponse {
	resp := new(ipfv1.ApplySitesResponse)
	for _, c := range changes {
		switch c.Op {
		case sitefile.Added:
			resp.Added++
		case sitefile.Updated:
			resp.Updated++
		case sitefile.Removed:
			resp.Removed++
		}
		if len(resp.Changes) < maxChanges {
			c.Old, c.New = policy.Abridge(c.What, c.Old), policy.Abridge(c.What, c.New)
			resp.Changes = append(resp.Changes, &ipfv1.SiteChange{Op: string(c.Op), Scope: wire.Scope(c.Scope), List: c.List, What: c.What, Old: c.Old, New: c.New})
		}
	}
	return resp
}

// DumpSites writes the cluster's applications and policies as a site file.
func (s *Service) DumpSites(ctx context.Context, _ *ipfv1.DumpSitesRequest) (*ipfv1.DumpSitesResponse, error) {
	state, stale := s.read(ctx)
	return &ipfv1.DumpSitesResponse{Text: sitefile.Format(sitefile.Dump(state.State), state.State), Stale: stale}, nil
}
