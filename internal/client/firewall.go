package client

import (
	"context"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/ipf-cluster/ipf/internal/firewall"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

// agentEvery is how often a firewall tells its node how it is doing.
const agentEvery = time.Second

// FollowFirewall passes on each update of what to drop, until ctx ends, apply fails, a node
// refuses the call or none answers within the timeout. Each node's first update covers all
// addresses. agent, if set, is called from another goroutine.
func (c *Client) FollowFirewall(ctx context.Context, req *ipfv1.FollowDroppedRequest, agent func() *ipfv1.Agent, apply func(*firewall.Update) error) error {
	return c.Stream(ctx, false, func(ctx context.Context, w *Watchdog) error {
		stream, err := c.FollowDropped(ctx)
		if err != nil {
			return err
		}
		first := proto.CloneOf(req)
		go func() {
			for next := first; ; next = new(ipfv1.FollowDroppedRequest) {
				if agent != nil {
					next.Agent = agent()
				}
				if stream.Send(next) != nil { // Recv says why
					return
				}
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
				req.AllowStale = false // the next node's rules must not be older than these
				err, update = apply(update), new(firewall.Update)
			}
			if err != nil {
				return err
			}
		}
	})
}
