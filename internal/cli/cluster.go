package cli

import (
	"cmp"
	"time"

	"github.com/spf13/cobra"

	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

func (p *program) clusterCommand() *cobra.Command {
	return group("cluster", "Look at the cluster, and change its members", "ipfctl cluster status",
		p.clusterStatus(), p.clusterVerify(), p.clusterRemove(), p.clusterTransfer())
}

func (p *program) clusterStatus() *cobra.Command {
	return &cobra.Command{
		Use:     "status",
		Short:   "Show the leader and every member",
		Long:    "Show the leader and every member, as the answering node sees them. It needs no\nquorum, and succeeds also when there is no leader.",
		Example: "  ipfctl cluster status\n  ipfctl cluster status --addr node2 -o json",
		Args:    exactly(),
		RunE: func(cmd *cobra.Command, _ []string) error {
			return run(cmd, p, api.GetClusterStatus, &ipfv1.GetClusterStatusRequest{}, p.showCluster)
		},
	}
}

func (p *program) showCluster(resp *ipfv1.GetClusterStatusResponse) {
	names := map[string]string{}
	for _, m := range resp.GetMembers() {
		names[m.GetId()] = m.GetName()
	}
	noLeader := "none. There is no leader, so changes are refused; ready nodes go on enforcing their rules."
	t := p.table()
	if resp.GetProblem() != "" {
		t.row("Problem:", resp.GetProblem())
		noLeader = "none that this node follows; ask another"
	}
	t.row("Cluster:", cmp.Or(resp.GetClusterId(), "not formed yet"))
	t.row("Leader:", cmp.Or(names[resp.GetLeaderId()], resp.GetLeaderId(), noLeader))
	t.row("Term:", formatNumber(resp.GetTerm()))
	t.row("Format:", formatNumber(max(resp.GetFormat(), 1)))
	t.row("Rules:", formatNumber(resp.GetRuleCount()))
	t.row("Seen from:", cmp.Or(names[resp.GetNodeId()], resp.GetNodeId()))
	t.flush()
	if len(resp.GetMembers()) == 0 {
		return
	}

	p.say("")
	t = p.table("NAME", "ID", "ADDRESS", "ROLE", "VERSION", "FORMAT", "APPLIED", "LAG", "LAST CONTACT", "STATE")
	for _, m := range resp.GetMembers() {
		var format, applied, lag, contact string
		if m.GetReachable() {
			applied, lag = formatNumber(m.GetAppliedIndex()), formatNumber(m.GetLag())
		}
		if m.GetFormat() > 0 { // the answering node may be too old to tell
			format = formatNumber(m.GetFormat())
		}
		if m.GetLastContact() != nil {
			contact = roughly(max(0, time.Since(m.GetLastContact().AsTime()))) + " ago"
		}
		t.row(m.GetName(), m.GetId(), m.GetAddress(), m.GetRole(), m.GetVersion(), format, applied, lag, contact, memberState(m))
	}
	t.flush()
}

func memberState(m *ipfv1.Member) string {
	state, detail := "ready", m.GetProblem()
	switch {
	case !m.GetReachable():
		state, detail = "unreachable", m.GetError()
	case !m.GetReady():
		state = "not ready"
	}
	if detail == "" {
		return state
	}
	return state + ": " + detail
}
