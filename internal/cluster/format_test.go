package cluster

import (
	"strings"
	"testing"

	"github.com/hashicorp/raft"

	"github.com/ipf-cluster/ipf/internal/fsm"
	"github.com/ipf-cluster/ipf/internal/util/errs"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

// exemption is a change that needs format 2.
func exemption(app string) *ipfv1.Command {
	return &ipfv1.Command{Change: &ipfv1.Command_SetPolicy{SetPolicy: &ipfv1.Policy{
		Scope: &ipfv1.Scope{App: app}, Settings: map[string]string{"exempt-paths": "/static/*"},
	}}}
}

func TestFormatRisesOnlyWithEveryMembersWord(t *testing.T) {
	t.Parallel()
	nodes := startCluster(t, 3, func(c *Config) { c.ElectionTimeout *= 3 })
	leader, others := roles(t, nodes...)
	_ = others[0].wantRefusal(exemption("missing"), errs.Invalid)
	absent := others[1]
	absent.crash()
	if err := others[0].wantRefusal(exemption(""), ErrTooOld); !strings.Contains(err.Error(), absent.self.Addr) {
		t.Errorf("with a member down: %v", err)
	}
	// The leader takes no proposer's word for it, neither for the members nor for the format.
	for cmd, format := range map[*ipfv1.Command]int{exemption(""): 1, denial("192.0.2.0/24"): 2, denial("192.0.2.0/25"): fsm.Format + 1} {
		if _, err := others[0].proposeEntry(t.Context(), cmd, format); !Refused(err) {
			t.Errorf("%v, as format %d: %v", cmd, format, err)
		}
	}
	if leader.write(denial("203.0.113.0/24")); leader.format() != 1 {
		t.Fatalf("changes that failed raised the format to %d", leader.format())
	}

	absent.via(leader).start()
	others[0].write(exemption(""))
	converge(t, nodes...)
	absent.crash()
	others[0].write(exemption(""))
	if got := absent.open().State().Format; got != 2 {
		t.Errorf("a restart finds format %d, want 2", got)
	}
	var entry raft.Log
	if must(t, leader.faults.GetLog(leader.write(denial("198.51.100.0/24")).GetIndex(), &entry)); entry.Data[4] != 1 {
		t.Errorf("a plain rule was written in format %d", entry.Data[4])
	}
}
