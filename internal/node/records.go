package node

import (
	"context"
	"fmt"
	"net/http"
	"path/filepath"
	"sync"

	"github.com/ipf-cluster/ipf/internal/api"
	"github.com/ipf-cluster/ipf/internal/observe/audit"
	"github.com/ipf-cluster/ipf/internal/observe/metrics"
	"github.com/ipf-cluster/ipf/internal/util/errs"
	"github.com/ipf-cluster/ipf/internal/util/parse"
)

const megabyte = 1e6

// resolveAudit checks the audit trail's flags. It needs c.cluster.
func (f *flags) resolveAudit(c *config) error {
	const least, most int = audit.LeastMaxBytes / megabyte, audit.MostMaxBytes / megabyte
	if f.auditSize < least || f.auditSize > most {
		return errs.BadValue("--audit-size-mb", fmt.Sprint(f.auditSize), fmt.Sprintf("want %d to %d", least, most))
	}
	age, err := parse.Duration(f.auditAge)
	if err != nil {
		return fmt.Errorf("--audit-age: %w", err)
	}
	c.audit = audit.Config{
		Dir: filepath.Join(c.cluster.DataDir, "audit"), Node: c.cluster.Name, MaxBytes: int64(f.auditSize) * megabyte, MaxAge: age, Log: c.log,
	}
	return nil
}

// keepRecords gives the filter and the service the same audit trail and statistics,
// and writes the trail until stop is called. That is after the drain, during
// which requests are still refused.
func (c *config) keepRecords(service *api.Service) (stop func()) {
	service.Audit = audit.New(c.audit)
	c.filter.Audit, c.filter.Stats = service.Audit, service.Stats
	service.ServePeers()

	ctx, cancel := context.WithCancel(context.Background())
	var running sync.WaitGroup
	running.Go(func() { service.Audit.Run(ctx) })
	return func() {
		cancel()
		running.Wait()
	}
}

func (c *config) metrics(service *api.Service, ready func() bool) http.Handler {
	return metrics.Handler(metrics.Sources{
		Node: service.Node, Ready: ready, Filtering: !c.filter.Disabled, Stats: service.Stats, Audit: service.Audit,
		Limiter: service.Limiter, Counter: c.limiter.Counter, CounterBytes: c.limiterMemory, Pools: c.pools.all(),
	})
}
