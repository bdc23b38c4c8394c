package feed

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"maps"
	"net"
	"net/netip"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/ipf-cluster/ipf/internal/fsm/wire"
	"github.com/ipf-cluster/ipf/internal/policy"
	"github.com/ipf-cluster/ipf/internal/util/netaddr"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

const (
	maxLookups    = 32 // at a time
	lookupTimeout = 5 * time.Second
	maxAddrs      = 64 // of one name and family
)

// A Resolver keeps the host names in lists resolved.
type Resolver struct {
	Server string        // HOST:PORT, or "" for the system's
	Every  time.Duration // between lookups of a name
	Keep   time.Duration // how long the last addresses outlive failing lookups
	Log    *slog.Logger
}

// Run looks up the names that are due whenever node leads, until ctx ends. Only the
// outcomes that differ from the state's go in the log.
func (r *Resolver) Run(ctx context.Context, node Node) {
	var lastRound time.Time
	for wait := idleTick; ; {
		select {
		case <-time.After(wait):
		case <-ctx.Done():
			return
		}
		state := node.State()
		if wait = tick; state == nil || !node.Leading() {
			continue
		}
		hosts := state.Hosts()
		if time.Since(lastRound) >= r.Every {
			lastRound = time.Now()
		} else {
			maps.DeleteFunc(hosts, func(_ string, known []policy.Resolution) bool {
				return !slices.ContainsFunc(known, policy.Resolution.Pending)
			})
		}
		if err := r.update(ctx, node, hosts); err != nil && ctx.Err() == nil {
			r.Log.Warn("cannot record the addresses of host names", "cause", err)
			wait = minCooldown
		}
	}
}

// update looks up hosts, which have a resolution for each list that they are in. Each
// change is recorded as it comes, so a name that times out holds up no other.
func (r *Resolver) update(ctx context.Context, node Node, hosts map[string][]policy.Resolution) error {
	var lookups errgroup.Group
	lookups.SetLimit(maxLookups)
	for name, known := range hosts {
		lookups.Go(func() error {
			last := known[max(slices.IndexFunc(known, func(k policy.Resolution) bool { return !k.Pending() }), 0)]
			next := r.resolve(ctx, name, last, time.Now())
			if ctx.Err() != nil || !slices.ContainsFunc(known, func(k policy.Resolution) bool { return !k.Equal(next) }) {
				return nil
			}
			if next.Error != "" {
				r.Log.Warn("cannot resolve a list's host name", "host", name, "cause", next.Error, "addresses_kept", len(next.Addrs))
			}
			ctx, cancel := context.WithTimeout(ctx, lookupTimeout)
			defer cancel()
			resolved := &ipfv1.Command_ResolveHosts{Hosts: wire.Hosts(map[string]policy.Resolution{name: next})}
			_, err := node.Propose(ctx, &ipfv1.Command{Change: &ipfv1.Command_ResolveHosts_{ResolveHosts: resolved}})
			return err
		})
	}
	return lookups.Wait()
}

// resolve looks up both families. One that fails keeps its addresses from last, until
// lookups have failed for r.Keep. A name with no address at all has failed.
func (r *Resolver) resolve(ctx context.Context, name string, last policy.Resolution, now time.Time) (next policy.Resolution) {
	var v4, v6 []netip.Addr
	var problem4, problem6 string
	var both sync.WaitGroup
	both.Go(func() { v4, problem4 = r.lookUp(ctx, "ip4", name) })
	both.Go(func() { v6, problem6 = r.lookUp(ctx, "ip6", name) })
	both.Wait()
	next.Addrs = append(v4, v6...)
	since := cmp.Or(last.FailingSince, now.UTC())
	kept := slices.DeleteFunc(slices.Clone(last.Addrs), func(addr netip.Addr) bool {
		failed := len(next.Addrs) == 0 || addr.Is4() && problem4 != "" || addr.Is6() && problem6 != ""
		return !failed || now.Sub(since) >= r.Keep
	})
	if len(next.Addrs) == 0 || len(kept) > 0 {
		next.Addrs = slices.SortedFunc(slices.Values(append(kept, next.Addrs...)), netip.Addr.Compare)
		next.Error, next.FailingSince = cmp.Or(problem4, problem6, "the name has no address"), since
	}
	return next
}

// lookUp returns one family's addresses in order. A problem has fixed words, so that a
// lasting one is logged once.
func (r *Resolver) lookUp(ctx context.Context, family, name string) (addrs []netip.Addr, problem string) {
	ctx, cancel := context.WithTimeout(ctx, lookupTimeout)
	defer cancel()
	resolver := &net.Resolver{PreferGo: true, StrictErrors: true}
	if r.Server != "" {
		resolver.Dial = func(ctx context.Context, network, _ string) (net.Conn, error) {
			return new(net.Dialer).DialContext(ctx, network, r.Server)
		}
	}
	found, err := resolver.LookupNetIP(ctx, family, name+".") // the dot rules out search domains
	switch e, _ := errors.AsType[*net.DNSError](err); {
	case e != nil && e.IsTimeout:
		return nil, "the DNS server does not answer"
	case e != nil && !e.IsNotFound:
		return nil, "the DNS server cannot be reached, or reports a failure"
	}
	for _, addr := range found {
		// Services answer 0.0.0.0 for a host that is offline or filtered.
		if addr = netaddr.Canonical(addr); !addr.IsUnspecified() && addr.Is4() == (family == "ip4") {
			addrs = append(addrs, addr)
		}
	}
	slices.SortFunc(addrs, netip.Addr.Compare)
	if addrs = slices.Compact(addrs); len(addrs) > maxAddrs {
		return nil, "the name has too many addresses"
	}
	return addrs, ""
}
