package node

import (
	"context"
	"sync"

	"github.com/ipf-cluster/ipf/internal/ban"
	"github.com/ipf-cluster/ipf/internal/cluster"
	"github.com/ipf-cluster/ipf/internal/fsm/wire"
	"github.com/ipf-cluster/ipf/internal/policy"
)

// runLimiter shares request counts over gossip and sends bans to the log, until
// stop is called. That is after the drain, during which requests still count.
func (c *config) runLimiter(node *cluster.Node, limiter *ban.Limiter) (stop func()) {
	ctx, cancel := context.WithCancel(context.Background())
	var running sync.WaitGroup
	if pool := node.Gossip(); pool != nil {
		pool.OnMessage(c.limiter.Counter.Receive)
		running.Go(func() { c.limiter.Counter.Share(ctx, pool) })
	}
	running.Go(func() {
		limiter.Run(ctx, func(ctx context.Context, bans []policy.Ban) error {
			_, err := node.Propose(ctx, wire.Bans(bans))
			return err
		})
	})
	return func() {
		cancel()
		running.Wait()
	}
}
