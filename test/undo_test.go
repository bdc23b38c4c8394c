package test

import (
	"fmt"
	"testing"

	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
	"github.com/ipf-cluster/ipf/test/harness"
)

func TestWhyAndUndoOnAnyNode(t *testing.T) {
	t.Parallel()
	c := harness.StartCluster(t, 3)
	setPolicy(c, "--rate-limit", "3/h")
	for range 3 {
		c.Nodes[0].WantAnswer(badClient, allowed)
	}
	c.Nodes[0].WantAnswer(badClient, limited)
	harness.Eventually(t, "a node that never saw the client to know its count", func() error {
		var why ipfv1.WhyResponse
		c.Nodes[1].Ctl("why", badClient, "-o", "json").Decode(&why)
		if l := why.GetLimits(); !why.GetRefused() || len(l) != 1 || l[0].GetAdmitted() != 3 || l[0].GetRefused() != 1 || len(why.GetRefusals()) != 1 || len(why.GetRemedies()) != 1 {
			return fmt.Errorf("got %v", &why)
		}
		return nil
	})
	var check ipfv1.CheckResponse
	if c.Nodes[1].Ctl("check", badClient, "-o", "json").OK().Decode(&check); len(check.GetCaveats()) != 1 {
		t.Errorf("check has the caveats %q", check.GetCaveats())
	}

	c.Nodes[2].Restart()
	c.Nodes[2].WaitReady()
	c.WaitSettled()
	c.Nodes[2].Ctl("undo").OK()
	c.WaitAnswer(badClient, allowed)
	c.Ctl("cluster", "verify").OK()
}
