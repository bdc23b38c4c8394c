//go:build faults && linux

package faults

import (
	"context"
	"fmt"
	"net/http"
	"net/netip"
	"strings"

	"github.com/hashicorp/raft"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/ipf-cluster/ipf/internal/cluster/logstore"
	"github.com/ipf-cluster/ipf/internal/fsm"
	"github.com/ipf-cluster/ipf/internal/util/netaddr"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
	"github.com/ipf-cluster/ipf/test/harness"
)

func (c *cluster) rollingRestart() {
	for _, m := range c.members {
		m.expectAnswers(false)
		m.Stop()
		c.start(m)
		c.awaitWrites(5, m)
	}
}

func (c *cluster) wipeOne() {
	m := c.pick(c.members)
	before := c.statusFrom(m).GetNodeId()
	m.wipe()
	c.carryOn(m)
	c.start(m)
	if c.statusFrom(m).GetNodeId() == before {
		c.t.Fatalf("%s kept its id through a wipe", m.Name)
	}
}

func (c *cluster) move(members ...*member) {
	for _, m := range members {
		m.kill()
		m.renumber()
		m.redial()
	}
	c.start(members...)
}

// reuseAddress starts an empty node at a member's address before that member is
// back at a new one, as Kubernetes may. Then it removes the newcomer.
func (c *cluster) reuseAddress() {
	m, spare := c.pick(c.members), c.spare
	id, addr := c.statusFrom(m).GetNodeId(), m.addr
	flags := []string{string(harness.Raft), m.Addr(harness.Raft), string(harness.Gossip), m.Addr(harness.Gossip)}
	m.kill()
	m.renumber()
	m.redial()
	spare.take(addr)
	spare.Start(append(flags, "--join", harness.Addrs(harness.Gossip, c.Nodes...))...)
	spare.WaitReady()
	spareID := spare.WaitStatus("the member to be replaced", func(s *ipfv1.GetClusterStatusResponse) bool {
		return len(s.GetMembers()) == len(c.members)
	}).GetNodeId()

	c.start(m)
	c.awaitWrites(5, m)
	if got := m.Member(c.statusFrom(m)); got.GetId() != id {
		c.t.Fatalf("%s is listed as %v, want the id %s", m.Name, got, id)
	}
	c.call("the newcomer's removal", c.members, func(ctx context.Context, api ipfv1.ManagementServiceClient) error {
		if _, err := api.RemoveMember(ctx, &ipfv1.RemoveMemberRequest{Member: spareID}); status.Code(err) != codes.NotFound {
			return err
		}
		return nil
	})
	spare.WaitUnready()
	spare.Wipe()
}

// conflictWithSnapshot brings back a leader whose log runs past the others'
// snapshots, with entries that deny the bystander and must never be committed.
func (c *cluster) conflictWithSnapshot() {
	m := c.leader()
	before := c.statusFrom(m)
	m.kill()
	if before.GetLeaderId() != before.GetNodeId() {
		before.Term = 0
	}
	planted := c.plantTail(m, before.GetTerm())
	for _, other := range c.others(m) {
		harness.Eventually(c.t, other.Name+" to trim its log", func() error {
			if at := other.newestSnapshot(); at <= planted+snapshotEvery {
				return fmt.Errorf("its snapshot is at %d, and the tail starts at %d", at, planted)
			}
			return nil
		})
	}
	c.carryOn(m)
	c.start(m)
	c.awaitWrites(5, m)
	// A follower that is slow may need a second or third. One in a loop gets hundreds.
	if installed := strings.Count(m.Log(), "snapshot installed"); installed == 0 || installed > 10 {
		c.t.Fatalf("%s installed %d snapshots", m.Name, installed)
	}
}

// plantTail appends to a stopped node's log what a leader that is cut off would,
// if it ends in the term that the node led. It returns the first index after the log.
func (c *cluster) plantTail(m *member, term uint64) uint64 {
	store, err := logstore.Open(m.DataDir(), "")
	c.must(err)
	defer store.Close()
	end, err := store.LastIndex()
	c.must(err)
	var last raft.Log
	if c.must(store.GetLog(end, &last)); last.Term != term {
		c.t.Logf("%s had just lost an election, and gets no tail", m.Name)
		return end + 1
	}
	data, err := fsm.Encode(&ipfv1.Command{Change: &ipfv1.Command_AddRules_{AddRules: &ipfv1.Command_AddRules{
		Action: "deny", Source: "manual", Prefixes: netaddr.AppendPacked(nil, netip.MustParsePrefix(bystander+"/32")),
	}}}, 1)
	c.must(err)
	tail := make([]*raft.Log, 20_000)
	for i := range tail {
		tail[i] = &raft.Log{Index: end + 1 + uint64(i), Term: term, Data: data}
	}
	c.must(store.StoreLogs(tail))
	return end + 1
}

// mixVersions takes a node back to the release, has it lead, kills it and upgrades it.
func (c *cluster) mixVersions() {
	m := c.pick(c.members)
	m.kill()
	m.Convert(string(logstore.WAL)).OK()
	m.Program = harness.ReleasedBinary(c.t, "ipf-node")
	c.start(m)
	c.awaitWrites(5, m)
	c.call("the released node to lead", c.others(m), func(ctx context.Context, api ipfv1.ManagementServiceClient) error {
		_, err := api.TransferLeader(ctx, &ipfv1.TransferLeaderRequest{Member: m.Name})
		return err
	})
	c.call("a change in format 2 to be refused", c.others(m), func(ctx context.Context, api ipfv1.ManagementServiceClient) error {
		_, err := api.SetPolicy(ctx, &ipfv1.SetPolicyRequest{Settings: map[string]string{"exempt-paths": "/static/*"}})
		if err == nil {
			c.t.Fatalf("%s cannot read a change that was made", m.Name)
		} else if status.Code(err) == codes.FailedPrecondition {
			return nil
		}
		return err
	})
	c.awaitWrites(snapshotEvery/2, c.members...)
	m.kill()
	c.carryOn(m)
	m.Convert(string(c.store)).OK()
	m.Program = ""
	c.start(m)
}

// wantStale requires a node to fail /readyz, and to enforce all the same.
func (c *cluster) wantStale(m *member) {
	c.t.Helper()
	m.WaitUnready()
	m.WantAnswer(canary(c.denied.Load()-1), http.StatusForbidden)
	m.WantAnswer(bystander, http.StatusOK)
}
