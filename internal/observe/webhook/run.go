package webhook

import (
	"context"
	"log/slog"
	"sync"
	"time"

	"github.com/ipf-cluster/ipf/internal/fsm"
	"github.com/ipf-cluster/ipf/internal/util/egress"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

const (
	// tick is how often the leader looks for work. While there is no webhook it is idleTick.
	tick, idleTick = 250 * time.Millisecond, time.Second
	commitTimeout  = 10 * time.Second
)

// A Node is this member of the cluster: see cluster.Node.
type Node interface {
	Leading() bool
	Leader() (label string, term uint64, ok bool)
	Label(id string) (string, bool)
	Status(context.Context) *ipfv1.GetClusterStatusResponse
	State() *fsm.State
	Sync(context.Context) error
	Propose(context.Context, *ipfv1.Command) (*ipfv1.Result, error)
}

// Run records notices and sends batches whenever node leads and there is a webhook, until ctx ends.
func Run(ctx context.Context, node Node, log *slog.Logger) {
	for sleep(ctx, idleTick) {
		if hasWork(node) && catchUp(ctx, node) == nil {
			lead(ctx, node, log)
		}
	}
}

func hasWork(node Node) bool {
	state := node.State()
	return state != nil && len(state.Webhooks) > 0 && node.Leading()
}

// catchUp waits until a new leader has applied all that its predecessor recorded.
func catchUp(ctx context.Context, node Node) error {
	ctx, cancel := context.WithTimeout(ctx, commitTimeout)
	defer cancel()
	return node.Sync(ctx)
}

// lead gives each probe and each webhook a goroutine, so that none waits for another.
func lead(ctx context.Context, node Node, log *slog.Logger) {
	var running sync.WaitGroup
	defer running.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	for _, p := range probes(node) {
		running.Go(func() { p.record(ctx, node) })
	}

	client, senders := egress.NewClient(egress.CheckAddr), map[*sender]context.CancelFunc{}
	for ok := true; ok && hasWork(node); ok = sleep(ctx, tick) {
		state, served := node.State(), map[string]bool{}
		for s, stop := range senders {
			if fsm.SameWebhook(s.hook, state.Webhook(s.name())) {
				served[s.name()] = true
			} else {
				stop()
				delete(senders, s)
			}
		}
		for _, hook := range state.Webhooks {
			if name := hook.GetWebhook().GetName(); !served[name] {
				s := &sender{node: node, client: client, log: log.With("webhook", name), hook: hook}
				ctx, stop := context.WithCancel(ctx)
				senders[s] = stop
				running.Go(func() { s.run(ctx) })
			}
		}
	}
}

func propose(ctx context.Context, node Node, cmd *ipfv1.Command) (index uint64, _ error) {
	ctx, cancel := context.WithTimeout(ctx, commitTimeout)
	defer cancel()
	result, err := node.Propose(ctx, cmd)
	return result.GetIndex(), err
}

// sleep waits for d, and returns false if ctx has ended.
func sleep(ctx context.Context, d time.Duration) bool {
	select {
	case <-time.After(d):
	case <-ctx.Done():
	}
	return ctx.Err() == nil
}
