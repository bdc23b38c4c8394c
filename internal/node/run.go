package node

import (
	"context"
	"errors"
	"io"
	"log/slog"
	"net/netip"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"
	"google.golang.org/grpc/health"
	"google.golang.org/grpc/health/grpc_health_v1"

	"github.com/ipf-cluster/ipf/internal/acme"
	"github.com/ipf-cluster/ipf/internal/api"
	"github.com/ipf-cluster/ipf/internal/ban"
	"github.com/ipf-cluster/ipf/internal/cluster"
	"github.com/ipf-cluster/ipf/internal/feed"
	"github.com/ipf-cluster/ipf/internal/fsm/wire"
	"github.com/ipf-cluster/ipf/internal/observe/audit"
	"github.com/ipf-cluster/ipf/internal/observe/stats"
	"github.com/ipf-cluster/ipf/internal/observe/webhook"
	"github.com/ipf-cluster/ipf/internal/policy"
	"github.com/ipf-cluster/ipf/internal/util/lograte"
	"github.com/ipf-cluster/ipf/internal/version"
)

// run serves until ctx ends or a listener fails, then drains and stops.
func run(ctx context.Context, c *config, stdout io.Writer) (err error) {
	// Open the data folder before the ports: its lock gives the clearest error if a node is
	// running already, and no request is accepted before the rules are loaded.
	node, err := cluster.Open(c.cluster)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, node.Close()) }()
	token, err := c.firstToken(node.Initialized())
	if err != nil {
		return err
	}
	closeAccessLog, err := c.openAccessLog(stdout)
	if err != nil {
		return err
	}
	defer closeAccessLog()

	tasks, ctx := errgroup.WithContext(ctx)
	probes := health.NewServer()
	probes.SetServingStatus("", grpc_health_v1.HealthCheckResponse_NOT_SERVING)
	service := &api.Service{Node: node, Stats: stats.New(), Log: lograte.Limit(c.log, time.Minute), FilterDisabled: c.filter.Disabled, Stopping: ctx.Done()}
	service.Audit, service.TrustedProxies = audit.New(c.audit), c.filter.ClientIP.Trusted()
	c.filter.State = func() *policy.State {
		if state := node.State(); state != nil {
			return state.State
		}
		return nil
	}
	c.limiter.State, c.limiter.Audit, c.limiter.IsForwarder = c.filter.State, service.Audit, service.Stats.Forwarders.Has
	service.Limiter = ban.New(c.limiter)
	if c.https.addr.IsValid() {
		if service.HTTPS, err = acme.New(node, c.acme); err != nil {
			return err
		}
	}
	service.ServePeers()
	defer background(service.Audit.Run)()
	defer background(func(ctx context.Context) {
		service.Stats.Run(ctx, filepath.Join(c.cluster.DataDir, "stats.gz"), lograte.Limit(c.log, time.Hour))
	})()
	servers := c.servers(service, probes, func() string {
		switch {
		case ctx.Err() != nil:
			return "the node is stopping"
		case c.filter.Disabled && c.filter.Upstream != "":
			return ""
		}
		return node.NotReady()
	})
	if servers, err = c.bind(servers); err != nil {
		return err
	}
	if err := node.Start(token); err != nil {
		return errors.Join(err, unbind(servers))
	}
	c.logListening(node, servers)

	for _, s := range servers {
		tasks.Go(s.run)
	}
	var workers sync.WaitGroup
	defer workers.Wait()
	if pool := node.Gossip(); pool != nil {
		pool.OnMessage(c.limiter.Counter.Receive)
		defer background(func(ctx context.Context) { c.limiter.Counter.Share(ctx, pool) })()
	}
	defer background(func(ctx context.Context) {
		service.Limiter.Run(ctx, func(ctx context.Context, bans []policy.Ban) ([]string, error) {
			result, err := node.Propose(ctx, wire.Bans(bans))
			return result.GetBanOutcomes(), err
		})
	})()
	workers.Go(func() { feed.Run(ctx, node, c.log) })
	workers.Go(func() { webhook.Run(ctx, node, c.log) })
	workers.Go(func() { c.resolver.Run(ctx, node) })
	if c.managementCert != nil {
		workers.Go(func() { c.managementCert.Watch(ctx, c.log) })
	}
	for _, pair := range c.proxyCerts {
		workers.Go(func() { pair.Watch(ctx, c.log) })
	}
	workers.Go(func() {
		select {
		case <-node.Ready():
		case <-ctx.Done():
			return
		}
		workers.Go(func() { reportHealth(ctx, node, probes) })
		workers.Go(func() { announceProxyLists(ctx, node, c.proxyLists, c.log) })
		if i := slices.IndexFunc(servers, func(s *server) bool { return s.name == "https" }); i >= 0 {
			workers.Go(func() { service.HTTPS.Run(ctx, netip.MustParseAddrPort(servers[i].listener.Addr().String())) })
		}
		c.log.Info("ready", "rules", node.State().RuleCount(), "index", node.State().Index, "cluster", node.State().ClusterID)
		if !c.logsAccessToStdout() {
			c.welcome(stdout, node.State().State, servers)
		}
		c.reconcileToken(ctx, node, token)
	})

	<-ctx.Done()
	c.log.Info("stopping", "drain_timeout", c.drainTimeout)
	probes.Shutdown()
	c.drain(servers)
	return tasks.Wait()
}

// background runs task until stop is called. It is for work that must go on during
// the drain, when requests are still counted, banned and audited.
func background(task func(context.Context)) (stop func()) {
	ctx, cancel := context.WithCancel(context.Background())
	var running sync.WaitGroup
	running.Go(func() { task(ctx) })
	return func() {
		cancel()
		running.Wait()
	}
}

// reportHealth keeps gRPC's health check in step with the node.
func reportHealth(ctx context.Context, node *cluster.Node, probes *health.Server) {
	for ctx.Err() == nil {
		status := grpc_health_v1.HealthCheckResponse_NOT_SERVING
		if node.Current() {
			status = grpc_health_v1.HealthCheckResponse_SERVING
		}
		probes.SetServingStatus("", status)
		select {
		case <-time.After(time.Second):
		case <-ctx.Done():
		}
	}
}

func (c *config) logListening(node *cluster.Node, servers []*server) {
	attrs := []slog.Attr{
		slog.String("node", node.ID()), slog.String("version", version.String()),
		slog.String("data_dir", c.cluster.DataDir), slog.String("log_store", string(node.LogStore())),
		slog.Int("max_connections", c.pools.proxy.Usage().Max),
	}
	for _, s := range servers {
		attrs = append(attrs, slog.String(s.name, s.listener.Addr().String()))
	}
	if raft, gossip := node.Addrs(); raft != "" {
		attrs = append(attrs, slog.String("cluster", raft), slog.String("gossip", gossip))
	}
	c.log.LogAttrs(context.Background(), slog.LevelInfo, "listening", attrs...)
	if c.ownCert != nil {
		c.log.Info(`management takes TLS with the node's own certificate; "ipf-node ca" prints its CA`, "names", strings.Join(c.ownCert.hosts, ","))
	}
	if c.filter.Disabled {
		c.log.Warn("filtering is turned off: this node refuses nothing")
	}
}

// drain lets requests finish while the node still follows the cluster.
func (c *config) drain(servers []*server) {
	ctx, cancel := context.WithTimeout(context.Background(), c.drainTimeout)
	defer cancel()
	var all sync.WaitGroup
	for _, s := range servers {
		all.Go(func() {
			if err := s.shutdown(ctx); err != nil {
				c.log.Warn("cut off connections that were still open", "listener", s.name, "cause", err)
			}
		})
	}
	all.Wait()
}
