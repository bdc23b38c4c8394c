package api

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"slices"
	"strings"
	"time"

	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/ipf-cluster/ipf/internal/ban"
	"github.com/ipf-cluster/ipf/internal/fsm"
	"github.com/ipf-cluster/ipf/internal/fsm/wire"
	"github.com/ipf-cluster/ipf/internal/policy"
	"github.com/ipf-cluster/ipf/internal/trie"
	"github.com/ipf-cluster/ipf/internal/util/errs"
	"github.com/ipf-cluster/ipf/internal/util/netaddr"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

// Limits on a message of events from a log.
const (
	maxEvents     = 1000
	maxChain      = 8
	maxFailures   = 100
	maxPathListed = 256
	// maxSkew is more than a report can take to arrive.
	maxSkew = time.Minute
)

// ReportLog counts the offences among a log's events. It needs no quorum.
func (s *Service) ReportLog(ctx context.Context, req *ipfv1.ReportLogRequest) (*ipfv1.ReportLogResponse, error) {
	scope, err := wire.ParseScope(req.GetScope())
	if err != nil {
		return nil, err
	}
	state, now := s.state(), time.Now()
	if !state.HasScope(scope) {
		state, _ = s.read(ctx)
	}
	if _, err := state.Policy(scope); err != nil {
		return nil, err
	}
	events, err := s.parseEvents(req.GetEvents())
	if err != nil {
		return nil, err
	}
	if req.GetAgent() != nil {
		s.noteAgent(ctx, "log reader", scope, req.GetAgent())
	}
	skew := now.Sub(req.GetSentAt().AsTime())
	if req.GetSentAt() == nil || skew.Abs() <= maxSkew {
		skew = 0
	}

	resp := &ipfv1.ReportLogResponse{Stale: !s.Node.Health().HasLeader}
	oldest := now
	for i := range events {
		e := &events[i]
		if e.Time.IsZero() {
			e.Time = now
		} else if e.Time = e.Time.Add(skew); e.Time.Before(oldest) {
			oldest = e.Time
		}
	}
	seen := logSummary{state: state.State, scope: scope}
	ended := bansEndedSince(state, scope, oldest)
	for i := range events {
		// A backlog that seems to lie in the future, as from another time zone, would be a burst.
		if e := &events[i]; e.Time.Sub(now) <= maxSkew && !servedSince(ended, e) {
			seen.add(e, s.Limiter.CountLogged(state.State, scope, e))
		}
	}
	resp.Offences, resp.Notes = uint32(seen.offences), seen.notes()
	if seen.cdn != "" {
		resp.Notes = append(resp.Notes, "offences are being counted against a CDN, "+seen.cdn+". "+cdnAdvice(seen.cdn))
	}
	return resp, nil
}

// bansEndedSince returns when the bans that expired or were lifted after a time did so.
func bansEndedSince(state *fsm.State, scope policy.Scope, since time.Time) trie.Table[time.Time] {
	ended := trie.Table[time.Time]{}.Edit()
	for e := range state.History.Backward(state.Index) {
		at := e.Summary.GetTime().AsTime()
		if at.Before(since) {
			break
		}
		for r := range e.Removed.All {
			if _, later := ended.Get(r.Prefix); !later && r.Source == policy.Auto && (r.Scope == policy.Global || scope == policy.Global || r.Scope.App == scope.App) {
				ended.Set(r.Prefix, at)
			}
		}
	}
	return ended.Table()
}

// servedSince reports whether a ban of an event's client has ended since. The event is then
// what earned that ban, or a refusal under it, and a reader that is behind must not undo an unban.
func servedSince(ended trie.Table[time.Time], e *ban.Event) bool {
	latest := e.Time
	if latest.Nanosecond() == 0 { // the log has whole seconds
		latest = latest.Add(time.Second)
	}
	for _, at := range ended.Covering(netaddr.HostPrefix(e.Client)) {
		if at.After(latest) {
			return true
		}
	}
	return false
}

// ReplayLog says whom a whole log would have had banned, and changes nothing.
func (s *Service) ReplayLog(stream ipfv1.ManagementService_ReplayLogServer) error {
	defer s.uploads.Add(-1)
	if s.uploads.Add(1) > maxUploads {
		return errs.NotApplied.Errorf("this node is receiving %d large streams already", maxUploads)
	}
	ctx, cancel := context.WithTimeout(stream.Context(), uploadTimeout)
	defer cancel()
	in := readAhead(ctx, stream.Recv, 1)
	req, err := in.next(ctx, s.Stopping)
	if errors.Is(err, io.EOF) {
		return errs.Invalid.Errorf("the stream is empty")
	} else if err != nil {
		return err
	}
	scope, err := wire.ParseScope(req.GetScope())
	if err != nil {
		return err
	}
	if err := policy.CheckSettings(req.GetSettings()); err != nil {
		return err
	}
	state, stale := s.read(ctx)
	replay, err := s.Limiter.Replay(state.State, scope, req.GetSettings())
	if err != nil {
		return err
	}

	seen := logSummary{state: replay.State(), scope: scope}
	var total uint64
	for ; err == nil; req, err = in.next(ctx, s.Stopping) {
		total += uint64(len(req.GetEvents()))
		if err := s.replayEvents(replay, req.GetEvents(), &seen); err != nil {
			return err
		}
	}
	if errors.Is(err, context.DeadlineExceeded) {
		return errs.Limit.Errorf("the log did not end within %s; try a part of it", uploadTimeout)
	} else if !errors.Is(err, io.EOF) {
		return err
	}
	resp := &ipfv1.ReplayLogResponse{Events: total, Offences: seen.offences, Notes: seen.notes(), Stale: stale}
	var cdnBans int
	for _, b := range replay.Bans {
		resp.Bans = append(resp.Bans, &ipfv1.ReplayedBan{
			Prefix: b.Prefix.String(), Scope: wire.Scope(b.Scope), Time: timestamppb.New(b.Time), Reason: b.Reason, Times: uint32(b.Times),
			Path: strings.ToValidUTF8(b.Target[:min(len(b.Target), maxPathListed)], "\uFFFD"),
		})
		if ban.CDN(b.Prefix.Addr()) != "" {
			cdnBans++
		}
	}
	switch cdn := fmt.Sprintf("%d of its %d events, and %d of the bans", seen.fromCDN, total, cdnBans); {
	case 2*seen.fromCDN > total:
		resp.Notes = append(resp.Notes, "most clients in the log are a CDN, "+seen.cdn+": "+cdn+". "+cdnAdvice(seen.cdn))
	case cdnBans > 0:
		resp.Notes = append(resp.Notes, "some clients in the log are a CDN, "+seen.cdn+": "+cdn+". "+cdnAdvice(seen.cdn))
	}
	return stream.SendAndClose(resp)
}

func (s *Service) replayEvents(replay *ban.Replay, batch []*ipfv1.LogEvent, seen *logSummary) error {
	events, err := s.parseEvents(batch)
	for i := 0; i < len(events) && err == nil; i++ {
		e := &events[i]
		if e.Time.IsZero() {
			return errs.Invalid.Errorf("an event has no time, and a replay goes by the log's own times")
		}
		var offended bool
		offended, err = replay.Count(e)
		seen.add(e, offended)
		if cdn := ban.CDN(e.Client); cdn != "" && !replay.State().Trusted(netaddr.HostPrefix(e.Client), e.Time) {
			seen.fromCDN, seen.cdn = seen.fromCDN+1, cdn
		}
	}
	return err
}

// parseEvents leaves out the events that name none but trusted proxies.
func (s *Service) parseEvents(batch []*ipfv1.LogEvent) ([]ban.Event, error) {
	if len(batch) > maxEvents {
		return nil, errs.Invalid.Errorf("%d events given, and the limit is %d", len(batch), maxEvents)
	}
	events := make([]ban.Event, 0, len(batch))
	for _, in := range batch {
		if n := len(in.GetClients()); n == 0 || n > maxChain || in.GetFailures() > maxFailures {
			return nil, errs.Invalid.Errorf("an event needs 1 to %d clients, and may have at most %d failures", maxChain, maxFailures)
		}
		client, err := s.clientOf(in.GetClients())
		if err != nil {
			return nil, err
		}
		if !client.IsValid() {
			continue
		}
		path, _, _ := bytes.Cut(in.GetPath(), []byte("#"))
		e := ban.Event{
			Client: client, Time: wire.Time(in.GetTime()), ID: in.GetId(), Failures: int(in.GetFailures()),
			Host: string(in.GetHost()), Target: string(path), Status: int(in.GetStatus()), Login: in.GetLogin(), Induced: in.GetInduced(),
		}
		if e.Target != "" {
			e.Path, _ = policy.ParsePath(e.Target) // a malformed one must not excuse a failed login
		}
		events = append(events, e)
	}
	return events, nil
}

// clientOf returns the last address of a chain that is no trusted proxy, if there is one.
func (s *Service) clientOf(chain []string) (netip.Addr, error) {
	for _, text := range slices.Backward(chain) {
		if addr, err := netaddr.ParseAddr(text); err != nil || !s.Limiter.CoversProxy(netaddr.HostPrefix(addr)) {
			return addr, err
		}
	}
	return netip.Addr{}, nil
}

// A logSummary is what some events of a log came to.
type logSummary struct {
	state *policy.State
	scope policy.Scope

	logins, requests  bool // there were events of that kind
	hosts             bool // some named their host
	otherHosts        bool // some offences named one that is not the scope's
	offences, fromCDN uint64
	cdn               string
}

func (s *logSummary) add(e *ban.Event, offended bool) {
	s.logins, s.requests = s.logins || e.Failures > 0, s.requests || e.Failures == 0
	if s.hosts = s.hosts || e.Host != ""; offended {
		s.offences++
		if e.Host != "" && s.scope != policy.Global {
			app := s.state.AppFor(&policy.Request{Host: e.Host, Path: e.Path})
			s.otherHosts = s.otherHosts || app == nil || app.Name != s.scope.App
		}
		if cdn := ban.CDN(e.Client); cdn != "" {
			s.cdn = cdn
		}
	}
}

// notes says if the events count in the wrong scope, or if no setting would make anything of them.
func (s *logSummary) notes() []string {
	state, scope, failuresOnly := s.state, s.scope, s.logins && !s.requests
	if s.otherHosts {
		return []string{fmt.Sprintf("offences on other hosts count as those of application %s; if the log is of several sites, leave out --app", scope.App)}
	}
	for other := range state.Scopes() {
		within := !failuresOnly && other.Parent() == scope
		if scope == policy.Global {
			within = s.hosts || !s.logins && !s.requests // or the first line has yet to come
		}
		if other != policy.Global && other != scope && other != scope.Parent() && !within {
			continue
		}
		p, _ := state.Policy(other)
		if p.Mode != policy.Off && (p.FailureLimit.Count > 0 || !failuresOnly && (p.CountsAnswers() || len(p.TrapPaths) > 0)) {
			return nil
		}
	}
	if failuresOnly {
		return []string{fmt.Sprintf("nothing is counted, since scope %s has no failure-limit in force", scope)}
	}
	return []string{fmt.Sprintf("nothing is counted, since scope %s has no failure-limit, probe-limit or trap-paths in force; those of an application need --app, or a log that names the host", scope)}
}

func cdnAdvice(name string) string {
	return fmt.Sprintf(`A ban would shut out its visitors. Have the web server log the visitor's own address, `+
		`run "ipfctl feed add %s --list %[1]s", and start the nodes with @%[1]s in --trusted-proxies.`, name)
}
