//go:build e2e

package e2e

import (
	"strings"
	"testing"

	"github.com/ipf-cluster/ipf/test/harness"
)

func TestFirewall_DropsWhoGuessesOnOtherHosts(t *testing.T) {
	t.Parallel()
	third := newGuardedHost(t, 3)
	third.ctl("policy set --failure-limit 4/10m --ban-for 1h")
	token := strings.TrimSpace(third.ctl("token create logs --role reporter").Stdout)
	third.c.WaitSettled()
	var servers []*sshHost
	for _, n := range third.c.Nodes[1:] {
		server := startSSHHostOn(t, third.network)
		server.startReader(n, token)
		servers = append(servers, server)
	}
	third.Listen(22)
	third.start()

	// Each host sees two failures of the intruder, and the neighbour stays one short in all.
	for i, client := range []string{neighbour, neighbour, neighbour, intruder, intruder, intruder, intruder} {
		third.wantPassed(client)
		if servers[i%2].ssh(client, "ann", "guess") {
			t.Fatal("a guess logged in")
		}
	}
	third.waitDropped(intruder)
	if third.connects(intruder, 22, silence) || !third.connects(neighbour, 22, harness.Patience) {
		t.Error("the third host should drop the intruder's connections, and take the neighbour's")
	}
	wantText(t, third.ctl("rule list --source auto").Stdout, intruder, "4 failed logins within 10m")
	third.ctl("unban %s", intruder)
	third.waitPassed(intruder)
}
