//go:build faults && linux

package faults

import (
	"context"
	"fmt"
	"math/rand/v2"
	"net/http"
	"net/netip"
	"slices"
	"strconv"
	"sync/atomic"
	"testing"
	"time"

	"google.golang.org/grpc"

	"github.com/ipf-cluster/ipf/internal/cluster/logstore"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
	"github.com/ipf-cluster/ipf/test/harness"
)

// A cluster is nodes on a network of their own.
type cluster struct {
	*harness.Cluster
	t       *testing.T
	rand    *rand.Rand // for the test's goroutine
	store   logstore.Kind
	network *network
	members []*member
	spare   *host         // no member, and not in Nodes
	denied  atomic.Uint32 // how many canaries every node has been seen to deny
}

// A member is a host, and what the test expects of it just now.
type member struct {
	*host
	conn atomic.Pointer[grpc.ClientConn]

	// era is odd while the node must answer. It changes with every stop and start.
	era   atomic.Uint64
	empty atomic.Bool  // it has been wiped, and may answer 503
	acked atomic.Int64 // writes that it has acknowledged
}

func (m *member) api() ipfv1.ManagementServiceClient {
	return ipfv1.NewManagementServiceClient(m.conn.Load())
}

// redial points the clients at the node's present address.
func (m *member) redial() {
	if old := m.conn.Swap(m.Dial(m.Token)); old != nil {
		old.Close()
	}
}

// newCluster prepares the nodes, but does not start them.
func newCluster(t *testing.T, store logstore.Kind, flags ...string) *cluster {
	flags = append(flags, "--insecure-management", "--trusted-proxies", "10.0.0.0/8", "--bootstrap-expect", strconv.Itoa(*voters))
	c := &cluster{Cluster: harness.NewCluster(t, flags...), t: t, rand: rand.New(rand.NewPCG(*seed, 0)), store: store, network: newNetwork(t)}
	for range *voters {
		m := &member{host: c.network.attach(c.Add())}
		m.empty.Store(true)
		m.redial()
		c.members = append(c.members, m)
	}
	c.spare = c.network.attach(c.Add())
	c.Nodes = c.Nodes[:*voters]
	return c
}

// launch starts a node and does not wait.
func (c *cluster) launch(m *member) {
	flags := []string{"--join", harness.Addrs(harness.Gossip, c.Nodes...)}
	if m.Program == "" { // the release has only one store
		flags = append(flags, "--log-store", string(c.store))
	}
	m.Start(flags...)
}

func (c *cluster) must(err error) {
	c.t.Helper()
	if err != nil {
		c.t.Fatal(err)
	}
}

// start starts nodes and waits until they enforce the rules.
func (c *cluster) start(members ...*member) {
	for _, m := range members {
		c.launch(m)
	}
	for _, m := range members {
		m.WaitAnswer(bystander, http.StatusOK)
		m.empty.Store(false)
		m.expectAnswers(true)
	}
}

func (m *member) expectAnswers(expect bool) {
	if live := m.era.Load()%2 == 1; live != expect {
		m.era.Add(1)
	}
}

func (m *member) kill() {
	m.expectAnswers(false)
	m.Kill()
}

func (m *member) wipe() {
	m.kill()
	m.empty.Store(true)
	m.Wipe()
}

func (c *cluster) leader() *member {
	return c.members[slices.Index(c.Nodes, c.Leader())]
}

func (c *cluster) follower() *member { return c.pick(c.others(c.leader())) }

func (c *cluster) pick(members []*member) *member { return members[c.rand.IntN(len(members))] }

func (c *cluster) others(than ...*member) []*member {
	return slices.DeleteFunc(slices.Clone(c.members), func(m *member) bool { return slices.Contains(than, m) })
}

// awaitWrites waits until each of the nodes has acknowledged count more writes.
func (c *cluster) awaitWrites(count int64, members ...*member) {
	c.t.Helper()
	goals := make([]int64, len(members))
	for i, m := range members {
		goals[i] = m.acked.Load() + count
	}
	for i, m := range members {
		harness.Eventually(c.t, m.Name+" to take writes", func() error {
			if short := goals[i] - m.acked.Load(); short > 0 {
				return fmt.Errorf("it is %d short of %d", short, count)
			}
			return nil
		})
	}
}

// callTimeout bounds the calls that the test makes itself.
const callTimeout = 10 * time.Second

// call repeats a call, on one of the nodes after another, until it works.
func (c *cluster) call(what string, via []*member, try func(context.Context, ipfv1.ManagementServiceClient) error) {
	c.t.Helper()
	next := 0
	harness.Eventually(c.t, what, func() error {
		ctx, cancel := context.WithTimeout(c.t.Context(), callTimeout)
		defer cancel()
		next++
		return try(ctx, via[next%len(via)].api())
	})
}

func (c *cluster) deny(via []*member, reason string, prefixes ...string) {
	c.t.Helper()
	c.call("a rule to be added", via, func(ctx context.Context, api ipfv1.ManagementServiceClient) error {
		_, err := api.AddRules(ctx, &ipfv1.AddRulesRequest{Action: "deny", Prefixes: prefixes, Reason: reason})
		return err
	})
}

// addBallast adds enough rules for a snapshot to take a while.
func (c *cluster) addBallast(via ...*member) {
	prefixes := make([]string, 10_000)
	for i := range prefixes {
		prefixes[i] = nth("100.64.0.0", uint32(i))
	}
	c.deny(via, "ballast", prefixes...)
}

// nth returns the address that comes n after first, which ends in zeros.
func nth(first string, n uint32) string {
	a := netip.MustParseAddr(first).As4()
	return netip.AddrFrom4([4]byte{a[0], a[1] | byte(n>>16), byte(n >> 8), byte(n)}).String()
}

// settle waits until just these nodes are members, all sound and voting, and
// requires their state hashes to agree.
func (c *cluster) settle() {
	c.t.Helper()
	c.call("the cluster to be whole", c.members, func(ctx context.Context, api ipfv1.ManagementServiceClient) error {
		status, err := api.GetClusterStatus(ctx, &ipfv1.GetClusterStatusRequest{})
		if err != nil {
			return err
		}
		for _, m := range c.members {
			if s := m.Member(status); !s.GetReady() || s.GetProblem() != "" || s.GetRole() == "non-voter" || len(status.GetMembers()) != len(c.members) {
				return fmt.Errorf("the status is %v", status)
			}
		}
		hashes, err := api.VerifyCluster(ctx, &ipfv1.VerifyClusterRequest{})
		switch {
		case err != nil:
			return err
		case !hashes.GetConsistent():
			c.t.Fatalf("the nodes' states differ: %v", hashes)
		case !hashes.GetComplete():
			return fmt.Errorf("the hashes are %v", hashes)
		}
		return nil
	})
}

func (c *cluster) statusFrom(m *member) *ipfv1.GetClusterStatusResponse {
	c.t.Helper()
	return m.WaitStatus("its status", func(*ipfv1.GetClusterStatusResponse) bool { return true })
}
