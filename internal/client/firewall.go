package client

import (
	"context"
	"time"

	"github.com/ipf-cluster/ipf/internal/firewall"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

// agentEvery is how often a firewall tells its node how it is doing.
const agentEvery = time.Second

// FollowFirewall passes on each update of what to drop, until ctx ends, apply fails, a node
// refuses the call or none answers within the timeout. Each node's first update covers all
// addresses. request is called from another goroutine, for each message to the node.
func (c *Client) FollowFirewall(ctx context.Context, request func() *ipfv1.FollowDroppedRequest, apply func(*firewall.Update) error) error {
	return c.Stream(ctx, false, func(ctx context.Context, w *Watchdog) error {
		stream, err := c.FollowDropped(ctx)
		if err != nil {
			return err
		}
		go func() {
			for stream.Send(request()) == nil { // if not, Recv says why
				select {
				case <-time.After(agentEvery):
				case <-ctx.Done():
					return
				}
			}
		}()
		for update := new(firewall.Update); ; {
			w.Expect()
			resp, err := stream.Recv()
			if err != nil {
				return err
			}
			w.Progress()
			complete, err := update.Add(resp)
			if complete {
				err, update = apply(update), new(firewall.Update)
			}
			if err != nil {
				return err
			}
		}
	})
}
