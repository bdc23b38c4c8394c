package api

import (
	"cmp"
	"context"
	"slices"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/ipf-cluster/ipf/internal/fsm"
	"github.com/ipf-cluster/ipf/internal/observe/webhook"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

const (
	watchHeartbeat = 10 * time.Second
	watchLeader    = time.Second // how often to look whether the leader is lost
	watchRules     = 1000        // in one response
)

// A watch is a place in the history, and what to take from it.
type watch struct {
	index  uint64
	topics []string // empty for every change
}

func (s *Service) startWatch(ctx context.Context, req *ipfv1.WatchRequest) (w watch, err error) {
	if w.topics, err = fsm.ParseTopics(req.GetEvents()...); err != nil {
		return w, err
	}
	state, stale := s.read(ctx)
	if w.index = state.Index; req.AfterIndex != nil {
		w.index = req.GetAfterIndex()
	}
	if w.index > state.Index && !stale {
		return w, status.Errorf(codes.OutOfRange, "index %d is ahead of this cluster, which is at %d; is it from another?", w.index, state.Index)
	}
	return w, nil
}

func (w *watch) wants(e *fsm.Event) bool {
	return len(w.topics) == 0 || fsm.InTopics(e.Summary.GetAction(), w.topics...)
}

// checkRemembered fails if the history has forgotten changes after w's place.
func (w *watch) checkRemembered(state *fsm.State) error {
	if w.index < state.History.EvictedIndex {
		return status.Errorf(codes.OutOfRange,
			"index %d is too old: the changes up to %d are forgotten; export the rules, and watch from the export's index", w.index, state.History.EvictedIndex)
	}
	return nil
}

// Watch sends the history from an index on, and then each change as it comes. It
// queues nothing: a watcher that is slow reads further back in the history.
func (s *Service) Watch(req *ipfv1.WatchRequest, stream ipfv1.ManagementService_WatchServer) error {
	ctx := stream.Context()
	w, err := s.startWatch(ctx, req)
	if err != nil {
		return err
	}
	observed := make(chan *ipfv1.Event)
	go webhook.Observe(ctx, s.Node, w.topics, observed)

	tick := time.NewTicker(watchLeader)
	defer tick.Stop()
	// Time the heartbeat from the last message, since not every log entry makes an event.
	var sent time.Time
	for stale := false; ; {
		changed := s.Node.Changed()
		state, wasStale := s.state(), stale
		if err := cmp.Or(s.stillAuthorized(ctx), w.checkRemembered(state)); err != nil {
			return err
		}
		if stale = !s.Node.Health().HasLeader; stale != wasStale || time.Since(sent) >= watchHeartbeat {
			if err := stream.Send(&ipfv1.WatchResponse{Index: w.index, Stale: stale}); err != nil {
				return err
			}
			sent = time.Now()
		}
		for e := range state.History.After(w.index) {
			if !w.wants(e) {
				continue
			}
			if err := sendEvent(stream, e, w.index); err != nil {
				return err
			}
			w.index, sent = e.Index(), time.Now()
		}
		w.index = max(w.index, state.Index)

		select {
		case <-changed:
		case <-tick.C:
		case e := <-observed:
			if len(s.state().Webhooks) > 0 { // the history has it, or soon will
				continue
			}
			if err := stream.Send(&ipfv1.WatchResponse{Index: w.index, Event: e, Stale: stale}); err != nil {
				return err
			}
		case <-s.Stopping:
			return errStopping
		case <-ctx.Done():
			return status.FromContextError(ctx.Err()).Err()
		}
	}
}

// PollEvents returns the next events of a watch, and waits for one if there is none. The
// last is the one that brings the page to watchRules events and rules.
func (s *Service) PollEvents(ctx context.Context, req *ipfv1.WatchRequest, wait time.Duration) (*ipfv1.EventPage, error) {
	w, err := s.startWatch(ctx, req)
	if err != nil {
		return nil, err
	}
	page, size := new(ipfv1.EventPage), 0
	s.await(ctx, wait, func(state *fsm.State) bool {
		if err = cmp.Or(s.stillAuthorized(ctx), w.checkRemembered(state)); err != nil {
			return true
		}
		for e := range state.History.After(w.index) {
			if size >= watchRules {
				return true
			}
			if w.index = e.Index(); w.wants(e) {
				page.Events, size = append(page.Events, e.Proto(e.Removed.Slice(), e.Put.Slice())), size+1+e.Removed.Len()+e.Put.Len()
			}
		}
		w.index = max(w.index, state.Index)
		return size > 0
	})
	page.Index, page.Stale = w.index, !s.Node.Health().HasLeader
	if len(s.state().Webhooks) == 0 && slices.ContainsFunc(w.topics, func(topic string) bool { return topic != fsm.TopicBans }) {
		page.Notes = []string{"the events of feeds and of the cluster are recorded only while there is a webhook, and there is none"}
	}
	return page, err
}

// sendEvent sends e's removed rules and then the others, in as many responses as it takes.
func sendEvent(stream ipfv1.ManagementService_WatchServer, e *fsm.Event, before uint64) error {
	for removed, put := e.Removed.Slice(), e.Put.Slice(); ; {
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
