//go:build e2e

package e2e

import (
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"regexp"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/ipf-cluster/ipf/test/harness"
)

// A flood keeps connections open, and opens each again when the node closes it.
type flood struct {
	name   string
	to     harness.Listener
	conns  int
	source func(i int) string
	sends  string
}

func (f flood) run(ctx context.Context, addr string, opened *atomic.Int64) {
	var all sync.WaitGroup
	defer all.Wait()
	for i := range f.conns {
		all.Go(func() {
			dialer := net.Dialer{LocalAddr: &net.TCPAddr{IP: net.ParseIP(f.source(i))}}
			for first := true; ctx.Err() == nil; time.Sleep(time.Second) {
				c, err := dialer.DialContext(ctx, "tcp", addr)
				if err != nil {
					continue
				}
				stop := context.AfterFunc(ctx, func() { c.Close() })
				_, _ = io.WriteString(c, f.sends)
				if first {
					first = false
					opened.Add(1)
				}
				_, _ = io.Copy(io.Discard, c)
				_ = c.(*net.TCPConn).SetLinger(0)
				stop()
				c.Close()
			}
		})
	}
}

// Each node may open 4,096 files. The one under attack leads, so a write needs its disk and its ports.
func TestFloodsOfConnections(t *testing.T) {
	backend := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) { _, _ = io.Copy(io.Discard, r.Body) }))
	defer backend.Close()
	c := harness.NewCluster(t, "--trusted-proxies", "127.0.0.1", "--upstream", backend.URL, "--election-timeout", "2s")
	first := c.Add("--bootstrap-expect", "1")
	first.Launcher = []string{needTool(t, "prlimit"), "--nofile=4096"}
	first.Start()
	first.WaitReady()
	second := c.AddJoiner("--non-voter")
	second.Start()
	second.WaitReady()
	first.Ctl("deny", scannerIP).OK()

	one := func(int) string { return scannerIP }
	many := func(i int) string { return fmt.Sprintf("127.99.%d.%d", i/250, 1+i%250) }
	const head = "POST / HTTP/1.1\r\nHost: shop.example.com\r\n"
	floods := []flood{
		{"a denied client stays after its 403", harness.Proxy, 4200, one, head + "\r\n"},
		{"slow headers", harness.Proxy, 2000, many, head},
		{"large slow headers", harness.Proxy, 2000, many, head + strings.Repeat("X-Pad: "+strings.Repeat("x", 990)+"\r\n", 60)},
		{"slow bodies", harness.Proxy, 2000, many, head + "Content-Length: 100000\r\n\r\nx"},
	}
	for _, l := range []harness.Listener{harness.Check, harness.Envoy, harness.Admin, harness.GRPC, harness.Raft, harness.Gossip} {
		floods = append(floods, flood{"silence on " + string(l), l, 4200, one, ""})
	}
	for i, f := range floods {
		t.Run(f.name, func(t *testing.T) {
			ctx, stop := context.WithCancel(t.Context())
			var opened atomic.Int64
			var running sync.WaitGroup
			defer running.Wait()
			defer stop()
			running.Go(func() { f.run(ctx, first.Addr(f.to), &opened) })
			harness.Eventually(t, "the flood", func() error {
				if n := opened.Load(); n < int64(f.conns) {
					return fmt.Errorf("%d connections so far", n)
				}
				return nil
			})

			for range 20 {
				if got := askFrom(visitorIP, first.Addr(harness.Proxy), "", ""); got.Status != http.StatusOK {
					t.Fatalf("an allowed client got %s", got)
				}
			}
			check := first.Get(harness.Check, "/check/caddy", "X-Forwarded-For", visitorIP, "X-Forwarded-Host", "a", "X-Forwarded-Uri", "/", "X-Forwarded-Method", "GET")
			if ready := first.Get(harness.Admin, "/readyz"); ready.Status != http.StatusOK || check.Status != http.StatusOK {
				t.Errorf("/readyz says %s, and a check %s", ready, check)
			}
			late := fmt.Sprint("192.0.2.", i)
			first.Ctl("deny", late).OK()
			second.Ctl("deny", late, "--reason", "through another node").OK()
			c.WaitAnswer(late, http.StatusForbidden)
		})
	}

	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", first.Pid()))
	if err != nil {
		t.Fatal(err)
	}
	peak, _ := strconv.Atoi(string(regexp.MustCompile(`VmHWM:\s*(\d+)`).FindSubmatch(status)[1]))
	if t.Logf("the node's memory peaked at %d MiB", peak>>10); peak>>10 > 512 {
		t.Error("want 512 MiB at most")
	}
	if strings.Contains(first.Log(), "too many open files") {
		t.Error("the node ran out of files")
	}
}
