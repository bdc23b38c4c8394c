package test

import (
	"fmt"
	"net/http"
	"syscall"
	"testing"

	"google.golang.org/grpc/health/grpc_health_v1"

	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
	"github.com/ipf-cluster/ipf/test/harness"
)

// wantOut requires a node to say that it is no member, and to enforce all the same.
func wantOut(t *testing.T, n *harness.Node) {
	t.Helper()
	n.WaitAnswer(badClient, denied)
	n.WaitUnready()
	n.WaitLog("this node is not a member")
	wantText(t, n.Ctl("cluster", "status").OK().Stdout, "Problem:", "not a member", " removed ")
	n.WantAnswer(goodClient, allowed)
}

func TestRemovedNodeIsNotReady(t *testing.T) {
	t.Parallel()
	c := harness.StartCluster(t, 3)
	c.Ctl("deny", badRange).OK()
	c.WaitAnswer(badClient, denied)
	removed := c.Follower()
	c.Leader().Ctl("cluster", "remove", removed.Name).OK()
	wantOut(t, removed)
	probes := grpc_health_v1.NewHealthClient(removed.Dial(""))
	harness.Eventually(t, "gRPC's health check to fail", func() error {
		if resp, err := probes.Check(t.Context(), new(grpc_health_v1.HealthCheckRequest)); resp.GetStatus() != grpc_health_v1.HealthCheckResponse_NOT_SERVING {
			return fmt.Errorf("%v, %w", resp, err)
		}
		return nil
	})

	// The loss of the quorum changes neither its readiness nor the survivor's.
	rest := c.Up(removed)
	rest[0].Kill()
	rest[1].WaitNoLeader()
	removed.Kill()
	removed.Start()
	wantOut(t, removed)
	wantProbe(t, rest[1], "/readyz", http.StatusOK)
}

// takeAddress stops a member and starts an empty node on its ports. The member
// gets the ports that were meant for that one.
func takeAddress(t *testing.T) (c *harness.Cluster, member *harness.Node, id string) {
	c = harness.StartCluster(t, 3)
	c.Ctl("deny", badRange).OK()
	member = c.Follower()
	id = member.Member(c.WaitSettled()).GetId()
	member.Stop()
	empty := c.AddJoiner()
	empty.SwapPorts(member)
	empty.Start()
	empty.WaitStatus("three voters", func(s *ipfv1.GetClusterStatusResponse) bool {
		return len(s.GetMembers()) == 3 && empty.Member(s).GetRole() == "voter"
	})
	c.Ctl("deny", lateClient).OK()
	return c, member, id
}

func TestMemberWhoseAddressWasTakenComesBack(t *testing.T) {
	t.Parallel()
	c, member, id := takeAddress(t)
	member.Start()
	member.WaitAnswer(lateClient, denied)
	if m := member.Member(c.WaitSettled()); m.GetId() != id {
		t.Errorf("the member is %v, want the id %s", m, id)
	}
}

func TestReplacedMemberCanBeRemoved(t *testing.T) {
	t.Parallel()
	c, member, id := takeAddress(t)
	c.Ctl("cluster", "remove", id).OK()
	member.Start()
	wantOut(t, member)
	member.WantAnswer(lateClient, allowed)
}

func TestHangupIsIgnored(t *testing.T) {
	t.Parallel()
	n := harness.StartNode(t)
	n.Signal(syscall.SIGHUP)
	n.Ctl("deny", badRange).OK()
	n.WantAnswer(badClient, denied)
	n.Stop()
}
