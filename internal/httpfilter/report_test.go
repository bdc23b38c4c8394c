package httpfilter_test

import (
	"context"
	"fmt"
	"log/slog"
	"net/netip"
	"strings"
	"sync"
	"testing"

	"github.com/ipf-cluster/ipf/internal/ban"
	"github.com/ipf-cluster/ipf/internal/ban/counter"
	"github.com/ipf-cluster/ipf/internal/httpfilter"
	ft "github.com/ipf-cluster/ipf/internal/httpfilter/filtertest"
	"github.com/ipf-cluster/ipf/internal/observe/audit"
	"github.com/ipf-cluster/ipf/internal/observe/stats"
	"github.com/ipf-cluster/ipf/internal/policy"
	"github.com/ipf-cluster/ipf/internal/util/testutil"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

// recording adds statistics and a running audit trail.
func recording(t testing.TB, config httpfilter.Config) httpfilter.Config {
	config.Log = slog.New(slog.DiscardHandler)
	config.Audit, config.Stats = audit.New(audit.Config{Dir: t.TempDir()}), stats.New()
	ctx, cancel := context.WithCancel(t.Context())
	var running sync.WaitGroup
	running.Go(func() { config.Audit.Run(ctx) })
	t.Cleanup(func() { cancel(); running.Wait() })
	return config
}

func TestFilter_RecordsOutcomes(t *testing.T) {
	shopApp, observe := ft.App("shop", "shop.example", ""), ft.Set(policy.Global, "mode", "observe")
	limit := ft.Set(shop, "rate-limit", "1/h")
	for _, tt := range []struct {
		name   string
		state  func() *policy.State
		target string
		want   string // for two requests
		counts stats.Counts
	}{
		{"allowed", ft.StateOf(shopApp), "/", "", stats.Counts{stats.Allowed: 2}},
		{"denied", ft.StateOf(shopApp, ft.Deny(policy.Global, blocked, "scanner")), "/a?hush", "ip_blocked shop /a rule scanner", stats.Counts{stats.Denied: 2}},
		{"observed", ft.StateOf(shopApp, observe, ft.Deny(policy.Global, blocked, "scanner")), "/", "would_block shop / rule scanner", stats.Counts{stats.Allowed: 2}},
		{"limited", ft.StateOf(shopApp, limit), "/", "rate_limited shop / rate-limit over the limit of 1/h", stats.Counts{stats.Allowed: 1, stats.Limited: 1}},
		{"limit observed", ft.StateOf(shopApp, limit, ft.Set(shop, "mode", "observe")), "/", "would_limit shop / rate-limit over the limit of 1/h", stats.Counts{stats.Allowed: 2}},
		{"malformed", ft.StateOf(), "/%zz?hush", "bad_request  /%zz request the path is malformed", stats.Counts{stats.Rejected: 2}},
		{"not ready", ft.NoState, "/", "unavailable  /  This node does not hold the rules yet", stats.Counts{stats.Rejected: 2}},
	} {
		t.Run(tt.name, func(t *testing.T) {
			limiter := ban.New(ban.Config{Counter: counter.New(counter.Config{MaxBytes: 1e6})})
			config := recording(t, httpfilter.Config{State: tt.state, Limiter: limiter})
			for range 2 {
				httpfilter.New(config).Judge(request("203.0.113.5", "shop.example", tt.target))
			}
			ft.Equal(t, "counts", config.Stats.Total(), tt.counts)
			var got string
			for _, r := range testutil.Must(config.Audit.List(t.Context(), testutil.Must(audit.ParseQuery(&ipfv1.ListAuditRequest{Prefix: "203.0.113.5"})))).GetItems() {
				got = strings.Join([]string{r.GetEventAction(), r.GetApp(), r.GetPath(), r.GetCause(), r.GetReason()}, " ")
			}
			ft.Equal(t, "record", got, tt.want)
		})
	}
}

// judgeCrowd returns a function that judges the next of many clients in a /8.
func judgeCrowd(config httpfilter.Config, first byte, clients int) func() {
	config.State = ft.StateOf(ft.Deny(policy.Global, "10.0.0.0/8", "listed by feed drop"), ft.App("shop", "shop.example", "http://app"))
	f, req, i := httpfilter.New(config), request("10.0.0.1", "shop.example", "/admin/users?page=2"), 0
	return func() {
		i = (i + 1) % clients
		req.Peer = netip.AddrFrom4([4]byte{first, byte(i >> 16), byte(i >> 8), byte(i)})
		f.Judge(req)
	}
}

func TestFilter_RecordingDoesNotAllocate(t *testing.T) {
	for _, first := range []byte{10, 11} {
		ft.Equal(t, "allocations", testing.AllocsPerRun(30_000, judgeCrowd(recording(t, httpfilter.Config{}), first, 1e6)), 0)
	}
}

// With -cpu 1, the time includes writing the trail.
func BenchmarkFilter_Recording(b *testing.B) {
	for _, tt := range []struct {
		name    string
		first   byte
		clients int
	}{{"allowed", 11, 100_000}, {"denied/1", 10, 1}, {"denied/100000", 10, 100_000}} {
		for _, on := range []bool{false, true} {
			b.Run(fmt.Sprint(tt.name, "/recording=", on), func(b *testing.B) {
				var config httpfilter.Config
				if on {
					config = recording(b, config)
				}
				judge := judgeCrowd(config, tt.first, tt.clients)
				b.ReportAllocs()
				for b.Loop() {
					judge()
				}
			})
		}
	}
}
