package node

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"
	"google.golang.org/grpc/health"
	"google.golang.org/grpc/health/grpc_health_v1"

	"github.com/ipf-cluster/ipf/internal/api"
	"github.com/ipf-cluster/ipf/internal/ban"
	"github.com/ipf-cluster/ipf/internal/cluster"
	"github.com/ipf-cluster/ipf/internal/feed"
	"github.com/ipf-cluster/ipf/internal/observe/stats"
	"github.com/ipf-cluster/ipf/internal/util/lograte"
	"github.com/ipf-cluster/ipf/internal/version"
)

// run serves until ctx ends or a listener fails, then drains and stops.
func run(ctx context.Context, c *config, stdout io.Writer) (err error) {
	// The data folder comes before the ports: its lock tells best that a node is
	// running already, and no request is taken before the rules are back.
	node, err := cluster.Open(c.cluster)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, node.Close()) }()
	token, err := c.firstToken(node.Initialized())
	if err != nil {
		return err
	}

	tasks, ctx := errgroup.WithContext(ctx)
	probes := health.NewServer()
	probes.SetServingStatus("", grpc_health_v1.HealthCheckResponse_NOT_SERVING)
	service := &api.Service{Node: node, Stats: stats.New(), Log: lograte.Limit(c.log, time.Minute), FilterDisabled: c.filter.Disabled, Stopping: ctx.Done()}
	c.limiter.Forwards = service.Stats.Forwarders.Has
	service.Limiter = ban.New(c.limiter)
	defer c.keepRecords(service)()
	servers := c.servers(service, probes, func() bool {
		return ctx.Err() == nil && (node.Current() || (c.filter.Disabled && c.filter.Upstream != ""))
	})
	if servers, err = c.bind(servers); err != nil {
		return err
	}
	if err := node.Start(token); err != nil {
		return errors.Join(err, unbind(servers))
	}
	c.logListening(node, servers)

	for _, s := range servers {
		tasks.Go(func() error {
			if err := s.serve(s.listener); err != nil {
				return fmt.Errorf("%s listener: %w", s.name, err)
			}
			return nil
		})
	}
	var chores sync.WaitGroup
	defer chores.Wait()
	defer c.runLimiter(node, service.Limiter)()
	chores.Go(func() { feed.Run(ctx, node, c.log) })
	if c.managementCert != nil {
		chores.Go(func() { c.managementCert.Watch(ctx, c.log) })
	}
	for _, pair := range c.proxyCerts {
		chores.Go(func() { pair.Watch(ctx, c.log) })
	}
	chores.Go(func() {
		select {
		case <-node.Ready():
		case <-ctx.Done():
			return
		}
		chores.Go(func() { reportHealth(ctx, node, probes) })
		c.log.Info("ready", "rules", node.State().RuleCount(), "index", node.State().Index, "cluster", node.State().ClusterID)
		c.welcome(stdout, node.State().State, servers)
		c.reconcileToken(ctx, node, token)
	})

	<-ctx.Done()
	c.log.Info("stopping", "drain_timeout", c.drainTimeout)
	probes.Shutdown()
	c.drain(servers)
	return tasks.Wait()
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
