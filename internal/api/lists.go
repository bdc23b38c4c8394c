package api

import (
	"context"
	"slices"
	"strconv"
	"time"

	"github.com/ipf-cluster/ipf/internal/fsm"
	"github.com/ipf-cluster/ipf/internal/fsm/wire"
	"github.com/ipf-cluster/ipf/internal/policy"
	"github.com/ipf-cluster/ipf/internal/util/errs"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

const (
	maxListRules   = 100             // that a list's description shows
	maxRulesOfEach = 3               // among all lists
	resolveWait    = 6 * time.Second // just above the time that a lookup may take
)

// CreateList adds a list with its first members.
func (s *Service) CreateList(ctx context.Context, req *ipfv1.CreateListRequest) (*ipfv1.CreateListResponse, error) {
	resp, err := s.editList(ctx, req, &ipfv1.UpdateListRequest{Name: req.GetName(), Add: req.GetMembers()}, true)
	return &ipfv1.CreateListResponse{List: resp.GetList(), Notes: resp.GetNotes()}, err
}

// UpdateList removes and adds members, in every scope that uses the list at once.
func (s *Service) UpdateList(ctx context.Context, req *ipfv1.UpdateListRequest) (*ipfv1.UpdateListResponse, error) {
	if len(req.GetAdd())+len(req.GetRemove()) == 0 {
		return nil, errs.Invalid.Errorf("no member given to add or remove")
	}
	return s.editList(ctx, req, req, false)
}

func (s *Service) editList(ctx context.Context, req writeRequest, edit *ipfv1.UpdateListRequest, create bool) (*ipfv1.UpdateListResponse, error) {
	name, err := policy.ParseListName(edit.GetName())
	if err != nil {
		return nil, err
	}
	var notes noteList
	add, err := parseEntries(edit.GetAdd(), policy.Set.CheckForList, &notes)
	if err != nil {
		return nil, err
	}
	remove, err := parseEntries(edit.GetRemove(), policy.Set.CheckForList, &notes)
	if err != nil {
		return nil, err
	}
	before := s.state().List(name)
	change := &ipfv1.Command_EditList{Name: name, Create: create, Add: wire.Entries(add), Remove: wire.Entries(remove)}
	cmd := &ipfv1.Command{Change: &ipfv1.Command_EditList_{EditList: change}}
	notes.onFormat(s.state(), cmd)
	result, err := s.write(ctx, req, cmd)
	if err != nil {
		return nil, err
	}
	s.await(ctx, resolveWait, func(state *fsm.State) bool {
		l := state.List(name)
		return l == nil || !slices.ContainsFunc(add.Sets, func(set policy.Set) bool { return set.Host != "" && l.Hosts[set.HostName()].Pending() })
	})

	resp := &ipfv1.UpdateListResponse{List: &ipfv1.List{Name: name}, Added: result.GetCount(), Removed: result.GetRemoved()}
	if state := s.state(); state.List(name) != nil { // or else it has since been deleted
		resp.List = s.describeList(state, state.List(name), state.ListRules())
		notes.onListEdit(state, before, state.List(name), add, remove)
	}
	resp.Notes = notes.list()
	return resp, nil
}

// GetList describes a list, with one page of its members.
func (s *Service) GetList(ctx context.Context, req *ipfv1.GetListRequest) (*ipfv1.GetListResponse, error) {
	name, err := policy.ParseListName(req.GetName())
	if err != nil {
		return nil, err
	}
	size, key, err := parsePage(req)
	if err != nil {
		return nil, err
	}
	skip, err := strconv.Atoi("0" + key)
	if err != nil {
		return nil, badPageToken(req)
	}
	state, stale := s.read(ctx)
	l, err := state.FindList(name)
	if err != nil {
		return nil, err
	}
	resp := &ipfv1.GetListResponse{List: s.describeList(state, l, state.ListRules()), Stale: stale}
	if skip < l.Len()-size {
		resp.NextPageToken = pageToken(strconv.Itoa(skip + size))
	}
	for source, member := range l.Members(skip) {
		if len(resp.Members) == size {
			break
		}
		resp.Members = append(resp.Members, &ipfv1.ListMember{Member: member.String(), Source: string(source), AsName: state.ASNs().Names[member.Set.ASN]})
	}
	return resp, nil
}

// ListLists describes every list.
func (s *Service) ListLists(ctx context.Context, _ *ipfv1.ListListsRequest) (*ipfv1.ListListsResponse, error) {
	state, stale := s.read(ctx)
	resp, rules := &ipfv1.ListListsResponse{Stale: stale}, state.ListRules()
	for l := range state.Lists() {
		described := s.describeList(state, l, rules)
		described.Rules = described.Rules[:min(len(described.Rules), maxRulesOfEach)]
		resp.Lists = append(resp.Lists, described)
	}
	return resp, nil
}

// DeleteList removes a list that nothing refers to.
func (s *Service) DeleteList(ctx context.Context, req *ipfv1.DeleteListRequest) (*ipfv1.DeleteListResponse, error) {
	name, err := policy.ParseListName(req.GetName())
	if err != nil {
		return nil, err
	}
	_, err = s.write(ctx, req, &ipfv1.Command{Change: &ipfv1.Command_DeleteList{DeleteList: name}})
	var notes noteList
	notes.onEmptyList(s.state(), name)
	return &ipfv1.DeleteListResponse{Notes: notes.list()}, err
}

func (s *Service) describeList(state *fsm.State, l *policy.List, rules map[string][]*policy.Rule) *ipfv1.List {
	out := &ipfv1.List{Name: l.Name, Size: uint32(l.Len()), Hosts: wire.Hosts(l.Hosts)}
	for _, r := range rules[l.Name] {
		if r.Expired(time.Now()) {
			continue
		}
		if out.RuleCount++; out.RuleCount <= maxListRules {
			out.Rules = append(out.Rules, describeRule(state, r))
		}
	}
	for _, f := range state.Feeds {
		if f.GetFeed().GetList() == l.Name {
			out.Feeds = append(out.Feeds, f.GetFeed().GetName())
		}
	}
	for _, id := range state.TrustedBy(l.Name) {
		if label, ok := s.Node.Label(id); ok {
			out.TrustedBy = append(out.TrustedBy, label)
		}
	}
	return out
}
