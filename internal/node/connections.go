package node

import (
	"cmp"
	"fmt"
	"syscall"

	"github.com/ipf-cluster/ipf/internal/cluster/gossip"
	"github.com/ipf-cluster/ipf/internal/util/connlimit"
	"github.com/ipf-cluster/ipf/internal/util/errs"
)

const (
	defaultMaxConnections       = 1 << 16
	defaultMaxClientConnections = 2048
)

// pools holds the connections of each listener that clients can reach.
type pools struct{ proxy, check, envoy, admin, grpc *connlimit.Pool }

// resolveConnections divides the limit on open files among the listeners, so that none
// can starve another. That leaves 3/16 for the disk, members and feeds. It needs
// c.filter and c.cluster.
func (f *flags) resolveConnections(c *config) error {
	var limit syscall.Rlimit
	if err := syscall.Getrlimit(syscall.RLIMIT_NOFILE, &limit); err != nil {
		return fmt.Errorf("cannot read the limit on open files: %w", err)
	}
	files := int(min(limit.Cur, 1<<30))
	share := func(part, most int) int { return min(max(files/part, 2), most) }
	switch {
	case f.maxConnections < 0 || f.maxConnections > files/4:
		return errs.BadValue("--max-connections", fmt.Sprint(f.maxConnections),
			fmt.Sprintf("want 1 to %d, a quarter of the %d files that this process may open", files/4, files))
	case f.maxClientConnections < 0:
		return errs.BadValue("--max-client-connections", fmt.Sprint(f.maxClientConnections), "must not be negative")
	}
	pool := func(name string, slots int, onlyTrusted bool) *connlimit.Pool {
		cfg := connlimit.Config{Name: name, Max: slots, PerClient: f.maxClientConnections, Trusted: c.filter.ClientIP.Trusts, OnlyTrusted: onlyTrusted, Log: c.log}
		return connlimit.New(cfg)
	}
	c.pools = pools{
		proxy: pool("proxy", cmp.Or(f.maxConnections, share(4, defaultMaxConnections)), false),
		check: pool("check", share(8, 16384), true),
		envoy: pool("envoy", share(32, 4096), true),
		admin: pool("admin", share(32, 4096), false),
		grpc:  pool("grpc", share(32, 4096), false),
	}
	// One for each client of the proxy, and the rest for those that are idle or closing.
	c.proxyOptions.MaxUpstreamConns = files/4 + files/16
	c.cluster.MaxUnauthenticated = share(64, gossip.DefaultMaxConns)
	return nil
}
