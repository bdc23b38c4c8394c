package client

import (
	"context"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

// watchQuiet is the longest that a healthy node leaves a watch without a message.
const watchQuiet = 11 * time.Second

// A Watcher follows the cluster's changes from node to node.
type Watcher struct {
	// After is the index up to which changes are known, and rises as they come.
	// If it is nil, the watch starts now.
	After *uint64
	// Topics selects events, as Events does in a WatchRequest.
	Topics []string

	// OnChange gets each change once, whole and in order. An error ends the watch.
	OnChange func(*ipfv1.Event) error
	// OnNode is told when a node has taken the watch, or has lost its leader.
	OnNode func(addr string, stale bool)
}

// Follow runs a watch until ctx ends, a node refuses it, or none answers within
// the timeout. While the nodes answer but have no leader, it goes round them.
func (c *Client) Follow(ctx context.Context, w *Watcher) error {
	return c.Stream(ctx, false, func(ctx context.Context, watchdog *Watchdog) error {
		stream, err := c.Watch(ctx, &ipfv1.WatchRequest{AfterIndex: w.After, Events: w.Topics})
		if err != nil {
			return err
		}
		watchdog.Expect()
		var event *ipfv1.Event // as much of it as this node has sent
		for first := true; ; first = false {
			overdue := time.AfterFunc(watchQuiet, watchdog.Expect)
			resp, err := stream.Recv()
			overdue.Stop()
			if err != nil {
				return err
			}
			watchdog.Progress()

			if event = join(event, resp.GetEvent()); event != nil && resp.GetIndex() >= event.GetIndex() {
				if err := w.OnChange(event); err != nil {
					return err
				}
				event = nil
			}
			w.After = new(resp.GetIndex())
			if first || resp.GetStale() {
				w.OnNode(c.nodes[c.next].addr, resp.GetStale())
			}
			if resp.GetStale() {
				return status.Error(codes.Unavailable, "the node knows of no leader")
			}
		}
	})
}

// join adds the next part of an event to the earlier ones. Either may be nil.
func join(event, part *ipfv1.Event) *ipfv1.Event {
	if event == nil {
		return part
	}
	event.Removed = append(event.Removed, part.GetRemoved()...)
	event.Put = append(event.Put, part.GetPut()...)
	return event
}
