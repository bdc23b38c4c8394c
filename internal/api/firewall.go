package api

import (
	"context"
	"errors"
	"io"
	"maps"
	"net/netip"
	"slices"
	"time"

	"go4.org/netipx"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/ipf-cluster/ipf/internal/format/export"
	"github.com/ipf-cluster/ipf/internal/format/iplist"
	"github.com/ipf-cluster/ipf/internal/fsm"
	"github.com/ipf-cluster/ipf/internal/policy"
	"github.com/ipf-cluster/ipf/internal/util/errs"
	"github.com/ipf-cluster/ipf/internal/util/netaddr"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

const (
	rangesInResponse = 10_000
	droppedHeartbeat = time.Second
	// leaderlessFor is how long a firewall stays with a node that has lost its leader. To
	// move costs a whole update, which an election is not worth.
	leaderlessFor = 3 * time.Second
)

// alwaysLocal is what a host needs to reach itself and its link.
var alwaysLocal = []netip.Prefix{
	netip.MustParsePrefix("0.0.0.0/32"), netip.MustParsePrefix("127.0.0.0/8"), netip.MustParsePrefix("::/127"), netip.MustParsePrefix("fe80::/10"),
}

// A droppedStream is one firewall's view of a scope.
type droppedStream struct {
	*Service
	stream  ipfv1.ManagementService_FollowDroppedServer
	req     *ipfv1.FollowDroppedRequest
	options export.Options
	members map[string]netip.Addr // by id; kept while a member with a host name is down
	proxies policy.Entries
	sent    *export.Dropped
}

// FollowDropped sends what a firewall is to drop, and then each change to that.
func (s *Service) FollowDropped(stream ipfv1.ManagementService_FollowDroppedServer) error {
	ctx := stream.Context()
	in := readAhead(ctx, stream.Recv, 1)
	d, err := s.startDropped(ctx, in)
	if err != nil {
		return err
	}
	d.stream = stream
	defer s.agents.remove(Caller(ctx).Name, d.req.GetAgent())
	tick := time.NewTicker(droppedHeartbeat)
	defer tick.Stop()
	for led := time.Now(); ; {
		changed := s.Node.Changed()
		if s.Node.Health().HasLeader {
			led = time.Now()
		} else if time.Since(led) > leaderlessFor {
			return errNeedsLeader
		}
		if err := s.stillAuthorized(ctx); err != nil {
			return err
		}
		if err := d.update(s.state()); err != nil {
			return err
		}
		select {
		case <-changed:
		case <-tick.C:
		case r := <-in:
			if r.err != nil && !errors.Is(r.err, io.EOF) {
				return r.err
			}
			if a := r.req.GetAgent(); a != nil {
				a.Lag = s.state().Index - min(a.GetIndex(), s.state().Index)
				s.noteAgent(ctx, "firewall", d.options.Scope, a)
			}
		case <-s.Stopping:
			return errStopping
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

func (s *Service) startDropped(ctx context.Context, in inbox[*ipfv1.FollowDroppedRequest]) (*droppedStream, error) {
	ctx, cancel := context.WithTimeout(ctx, requestTimeout)
	defer cancel()
	req, err := in.next(ctx, s.Stopping)
	if errors.Is(err, io.EOF) {
		return nil, errs.Invalid.Errorf("the stream is empty")
	} else if err != nil {
		return nil, err
	}
	options, err := export.Parse(&ipfv1.ExportRulesRequest{Scope: req.GetScope(), Source: req.GetSource()})
	if err != nil {
		return nil, err
	}
	state, stale := s.read(ctx)
	if stale && !req.GetAllowStale() { // it could lift bans that the firewall has from another node
		return nil, errNeedsLeader
	}
	if _, err := state.Policy(options.Scope); err != nil {
		return nil, err
	}
	proxies, err := s.allProxies(ctx, req.GetTrustedProxies())
	return &droppedStream{Service: s, req: req, options: options, proxies: proxies}, err
}

// allProxies returns the prefixes in every node's --trusted-proxies. Those that a firewall knew
// before stand in for the nodes that are down.
func (s *Service) allProxies(ctx context.Context, known []string) (all policy.Entries, _ error) {
	answers, unanswered := s.gatherAgents(ctx)
	if len(unanswered) > 0 {
		answers = append(answers, &ipfv1.ListAgentsResponse{TrustedProxies: known})
	}
	for _, answer := range answers {
		for _, text := range answer.GetTrustedProxies() {
			p, _, err := netaddr.ParsePrefix(text)
			if err != nil {
				return all, err
			}
			if !p.Addr().IsLoopback() || !netipx.PrefixLastIP(p).IsLoopback() { // that has a guard of its own
				all.Prefixes = append(all.Prefixes, p)
			}
		}
	}
	all.Sort()
	return all, nil
}

// update sends how state differs from what was sent before.
func (d *droppedStream) update(state *fsm.State) error {
	dropped, err := export.NewDropped(state.State, d.options, d.guards(state), d.req.GetKeepWide(), time.Now())
	resp := &ipfv1.FollowDroppedResponse{}
	notes := func() []string { return dropped.Notes() }
	if err != nil { // to end the stream would leave its denies in the kernel for good
		notes = func() []string {
			return []string{"scope " + d.options.Scope.String() + " has been deleted, so nothing is dropped"}
		}
		if dropped, err = export.NewDropped(policy.NewState(), export.Options{}, nil, false, time.Now()); err != nil {
			return err
		}
	}
	changes := dropped.Changes(d.sent)
	for _, p := range changes {
		resp.Prefixes = append(resp.Prefixes, p.String())
	}
	for _, p := range changes {
		for r, expires := range dropped.Ranges(p) {
			if len(resp.Ranges) == rangesInResponse {
				if err := d.stream.Send(resp); err != nil {
					return err
				}
				resp = &ipfv1.FollowDroppedResponse{}
			}
			out := &ipfv1.DroppedRange{First: r.From().AsSlice(), Last: r.To().AsSlice()}
			if !expires.IsZero() {
				out.ExpiresMs = expires.UnixMilli()
			}
			resp.Ranges = append(resp.Ranges, out)
		}
	}
	resp.Complete, resp.Index, resp.Time, resp.Stale = true, state.Index, timestamppb.Now(), !d.Node.Health().HasLeader
	resp.Observe, resp.Off = dropped.Mode() == policy.Observe, dropped.Mode() == policy.Off
	resp.Notes, resp.TrustedProxies, d.sent = notes(), d.proxies.Strings(), dropped
	if d.req.GetKeepPrivate() {
		resp.Notes = append(resp.Notes, "with --keep-private, a list that holds the private ranges, as FireHOL's does, cuts this host off from the rest of its network; trust what must reach it")
	}
	return d.stream.Send(resp)
}

// guards returns what no rule may make a firewall drop.
func (d *droppedStream) guards(state *fsm.State) []export.Guard {
	d.members = d.Node.MemberAddrs(d.members)
	members, proxies := policy.Entries{}, d.proxies
	for _, id := range slices.Sorted(maps.Keys(d.members)) {
		members.Prefixes = append(members.Prefixes, netaddr.HostPrefix(d.members[id]))
	}
	for _, node := range state.ProxyLists {
		for _, list := range node.GetLists() {
			proxies.Sets = append(proxies.Sets, policy.Set{List: list})
		}
	}
	guards := []export.Guard{
		{Entries: policy.Entries{Prefixes: alwaysLocal}, Note: "rules deny loopback or the host's own link, which is never dropped"},
		{Entries: members, Note: "rules deny a member of the cluster, which is never dropped"},
		{Entries: proxies, Note: "rules deny a trusted proxy, which is never dropped"},
	}
	if !d.req.GetKeepPrivate() {
		guards = append(guards, export.Guard{Entries: policy.Entries{Prefixes: iplist.PrivateRanges}, Note: "rules deny private addresses, which are left out without --keep-private"})
	}
	return guards
}
