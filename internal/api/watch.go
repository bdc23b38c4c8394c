package api

import (
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/ipf-cluster/ipf/internal/fsm"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

const (
	watchHeartbeat = 10 * time.Second
	watchLeader    = time.Second // how often to look whether the leader is lost
	watchRules     = 1000        // in one response
)

// Watch sends the history from an index on, and then each change as it comes. It
// queues nothing: a watcher that is slow reads further back in the history.
func (s *Service) Watch(req *ipfv1.WatchRequest, stream ipfv1.ManagementService_WatchServer) error {
	ctx := stream.Context()
	state, stale := s.read(ctx)
	index := state.Index
	if req.AfterIndex != nil {
		index = req.GetAfterIndex()
	}
	if index > state.Index && !stale {
		return status.Errorf(codes.OutOfRange, "index %d is ahead of this cluster, which is at %d; is it from another?", index, state.Index)
	}

	tick := time.NewTicker(watchLeader)
	defer tick.Stop()
	// Time the heartbeat from the last message, since not every log entry makes an event.
	var sent time.Time
	for wasStale := false; ; wasStale = stale {
		changed := s.Node.Changed()
		state = s.state()
		if err := s.stillAuthorized(ctx); err != nil {
			return err
		}
		if index < state.History.EvictedIndex {
			return status.Errorf(codes.OutOfRange,
				"index %d is too old: the changes up to %d are forgotten; export the rules, and watch from the export's index", index, state.History.EvictedIndex)
		}
		if stale = !s.Node.Health().HasLeader; stale != wasStale || time.Since(sent) >= watchHeartbeat {
			if err := stream.Send(&ipfv1.WatchResponse{Index: index, Stale: stale}); err != nil {
				return err
			}
			sent = time.Now()
		}
		for e := range state.History.After(index) {
			if err := sendEvent(stream, e, index); err != nil {
				return err
			}
			index, sent = e.Index(), time.Now()
		}
		index = max(index, state.Index)

		select {
		case <-changed:
		case <-tick.C:
		case <-s.Stopping:
			return errStopping
		case <-ctx.Done():
			return status.FromContextError(ctx.Err()).Err()
		}
	}
}

// sendEvent sends e's removed rules and then the others, in as many responses as it takes.
func sendEvent(stream ipfv1.ManagementService_WatchServer, e *fsm.Event, before uint64) error {
	for removed, put := e.Removed, e.Put; ; {
		r := min(len(removed), watchRules)
		p := min(len(put), watchRules-r)
		resp := &ipfv1.WatchResponse{Index: before, Event: e.Proto(removed[:r], put[:p])}
		if removed, put = removed[r:], put[p:]; len(removed)+len(put) == 0 {
			resp.Index = e.Index()
			return stream.Send(resp)
		}
		if err := stream.Send(resp); err != nil {
			return err
		}
	}
}
