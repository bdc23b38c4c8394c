//go:build e2e

package e2e

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
	"github.com/ipf-cluster/ipf/test/harness"
)

// Addresses of the network's World.
const (
	intruder, intruder6   = "198.51.100.66", "2001:db8:1::66"
	neighbour, neighbour6 = "198.51.100.67", "2001:db8:1::67"
	lanClient, lanClient6 = "10.1.0.5", "fd00:1::5"
	farClient, farClient6 = "198.18.0.5", "3fff::5"
)

// silence is how long a connection must stay quiet to count as dropped.
const silence = 300 * time.Millisecond

// A guardedHost has no node, and runs "ipfctl firewall" for a cluster on its network.
type guardedHost struct {
	*harness.Host
	t        *testing.T
	network  *harness.Network
	c        *harness.Cluster
	token    string // a reader's
	sink     *harness.Sink
	firewall *harness.Process // the latest run
	canaries int
}

// newGuardedHost starts the cluster, but not the firewall.
func newGuardedHost(t *testing.T, voters int, nodeFlags ...string) *guardedHost {
	for _, tool := range []string{"nft", "ip", "nsenter"} {
		needTool(t, tool)
	}
	needNamespace(t)
	network := harness.NewNetwork(t, "198.51.100.0/24", "198.18.0.0/15", "203.0.113.0/24", "10.1.0.0/16", "2001:db8:1::/48", "fd00:1::/32", "3fff::/20")
	h := &guardedHost{Host: network.AddHost(), t: t, network: network, c: network.StartCluster(voters, nodeFlags...)}
	h.token = strings.TrimSpace(h.ctl("token create firewall --role reader").Stdout)
	h.c.WaitSettled()
	h.sink = network.NewSink(h.Host, 9000)
	return h
}

// ctl runs a command of ipfctl as the administrator, and requires it to succeed.
func (h *guardedHost) ctl(format string, args ...any) harness.Result {
	h.t.Helper()
	return h.c.Ctl(strings.Fields(fmt.Sprintf(format, args...))...).OK()
}

// ban bans clients, each given as "ADDRESS TTL".
func (h *guardedHost) ban(lines ...string) {
	h.t.Helper()
	ctl := h.local(h.c.Token)
	ctl.Stdin = strings.Join(lines, "\n")
	ctl.Run(h.t, "ban", "-").OK()
}

// local is how to run ipfctl on the host.
func (h *guardedHost) local(token string) harness.Ctl {
	return harness.Ctl{Launcher: h.Launcher(), Env: harness.Env{
		"IPF_ADDR": harness.Addrs(harness.GRPC, h.c.Nodes...), "IPF_TOKEN": token, "IPF_TIMEOUT": harness.Patience.String(),
	}}
}

// start runs the firewall, and waits until it has written its table.
func (h *guardedHost) start(flags ...string) {
	h.t.Helper()
	h.firewall = h.StartCtl(h.token, h.c.Nodes, append([]string{"firewall"}, flags...)...)
	h.firewall.WaitLog("s packets from ")
}

// catchUp denies a new address and waits for that, so the kernel has all earlier changes too.
func (h *guardedHost) catchUp() {
	h.t.Helper()
	h.canaries++
	canary := fmt.Sprint("203.0.113.", 2*h.canaries)
	h.ctl("deny %s", canary)
	h.waitDropped(canary)
}

func (h *guardedHost) reach(want bool, clients []string) error {
	h.t.Helper()
	for _, client := range clients {
		if got := h.sink.Reaches(client); got != want {
			return fmt.Errorf("a packet from %s to port %d arrived: %t, want %t", client, h.sink.Port, got, want)
		}
	}
	return nil
}

func (h *guardedHost) must(err error) {
	h.t.Helper()
	if err != nil {
		h.t.Fatal(err)
	}
}

func (h *guardedHost) wantPassed(clients ...string) {
	h.t.Helper()
	h.must(h.reach(true, clients))
}

func (h *guardedHost) wantDropped(clients ...string) {
	h.t.Helper()
	h.must(h.reach(false, clients))
}

func (h *guardedHost) waitPassed(clients ...string) {
	h.t.Helper()
	harness.Eventually(h.t, "packets to pass", func() error { return h.reach(true, clients) })
}

func (h *guardedHost) waitDropped(clients ...string) {
	h.t.Helper()
	harness.Eventually(h.t, "packets to be dropped", func() error { return h.reach(false, clients) })
}

// watchForGaps sends packets from the clients without pause. The function returned requires
// that none has arrived.
func (h *guardedHost) watchForGaps(clients ...string) (stop func()) {
	sink := h.network.NewSink(h.Host, 9001)
	ctx, cancel := context.WithCancel(h.t.Context())
	var sending sync.WaitGroup
	var err error
	sent := 0
	sending.Go(func() {
		for ; ctx.Err() == nil && err == nil; time.Sleep(200 * time.Microsecond) {
			client := clients[sent%len(clients)]
			err = sink.Send(h.network.World, client, client)
			sent++
		}
	})
	h.t.Cleanup(sending.Wait)
	return func() {
		h.t.Helper()
		cancel()
		sending.Wait()
		h.must(err)
		if arrived := sink.Received(clients[0]); len(arrived) > 0 || sent < 100 {
			h.t.Fatalf("%d of %d packets arrived, from %v", len(arrived), sent, slices.Compact(slices.Sorted(slices.Values(arrived))))
		}
	}
}

// connects reports whether a client can open a TCP connection to a port of the host.
func (h *guardedHost) connects(client string, port int, patience time.Duration) bool {
	h.t.Helper()
	ctx, cancel := context.WithTimeout(h.t.Context(), patience)
	defer cancel()
	conn, err := h.network.World.Dial(ctx, "tcp", client, net.JoinHostPort(h.Addr, strconv.Itoa(port)))
	if timeout, ok := errors.AsType[net.Error](err); ok && timeout.Timeout() {
		return false
	}
	h.must(err)
	conn.Close()
	return true
}

// A connection is both ends of one over TCP.
type connection struct{ caller, callee net.Conn }

func (h *guardedHost) connect(caller *harness.Host, from string, callee *harness.Host, to string) (c connection) {
	h.t.Helper()
	l := callee.Listen(8000)
	defer l.Close()
	ctx, cancel := context.WithTimeout(h.t.Context(), harness.Patience)
	defer cancel()
	var err error
	c.caller, err = caller.Dial(ctx, "tcp", from, net.JoinHostPort(to, "8000"))
	h.must(err)
	c.callee, err = l.Accept()
	h.must(err)
	h.t.Cleanup(func() { c.caller.Close(); c.callee.Close() })
	return c
}

// carries reports whether a byte that is written to one end comes out of the other in time.
func (h *guardedHost) carries(in, out net.Conn, patience time.Duration) bool {
	h.t.Helper()
	_, err := in.Write([]byte{1})
	h.must(errors.Join(err, out.SetReadDeadline(time.Now().Add(patience))))
	if _, err = io.ReadFull(out, make([]byte, 1)); errors.Is(err, os.ErrDeadlineExceeded) {
		return false
	}
	h.must(err)
	return true
}

// waitListed waits until the cluster's status has just one firewall, which ok accepts.
func (h *guardedHost) waitListed(what string, ok func(*ipfv1.Agent) bool) {
	h.t.Helper()
	h.c.Up()[0].WaitStatus("a firewall "+what, func(s *ipfv1.GetClusterStatusResponse) bool {
		firewalls := slices.DeleteFunc(slices.Clone(s.GetAgents()), func(a *ipfv1.Agent) bool { return a.GetKind() != "firewall" })
		return len(firewalls) == 1 && ok(firewalls[0])
	})
}

// separateRanges is a list of n IPv4 prefixes in 45.0.0.0/8, of which no two are adjacent.
func separateRanges(first, n int) string {
	var list strings.Builder
	for i := first; i < first+n; i++ {
		fmt.Fprintf(&list, "45.%d.%d.%d/%d\n", i>>11, i>>3&0xff, i<<5&0xff, 28+i%5)
	}
	return list.String()
}
