package cli

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"google.golang.org/grpc/codes"

	"github.com/ipf-cluster/ipf/internal/client"
	"github.com/ipf-cluster/ipf/internal/util/errs"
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
		Long:    "Show the leader and every member, as the answering node sees them, and the firewalls\nand log readers. It needs no quorum, and succeeds also when there is no leader.",
		Example: "  ipfctl cluster status\n  ipfctl cluster status --addr node2 -o json",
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

	p.printLine("")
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
			contact = formatRounded(max(0, time.Since(m.GetLastContact().AsTime()))) + " ago"
		}
		t.row(m.GetName(), m.GetId(), m.GetAddress(), m.GetRole(), m.GetVersion(), format, applied, lag, contact, memberState(m))
	}
	t.flush()
	p.showAgents(resp.GetAgents())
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

func (p *program) clusterVerify() *cobra.Command {
	return &cobra.Command{
		Use:   "verify",
		Short: "Check that every member holds the same state",
		Long: `Have every member hash its state at one index of the log. It needs a leader, and
writes go on meanwhile. The exit code is 0 only if all members answer and agree.`,
		Example: "  ipfctl cluster verify",
		RunE: func(cmd *cobra.Command, _ []string) error {
			resp, err := call(cmd.Context(), p, api.VerifyCluster, &ipfv1.VerifyClusterRequest{})
			if err != nil {
				return err
			}
			return cmp.Or(p.print(resp, func() { p.showHashes(resp) }), verifyError(resp))
		},
	}
}

func (p *program) showHashes(resp *ipfv1.VerifyClusterResponse) {
	t := p.table("NAME", "ID", "ADDRESS", "HASH")
	for _, m := range resp.GetMembers() {
		t.row(m.GetName(), m.GetId(), m.GetAddress(), cmp.Or(m.GetHash(), "none: "+m.GetError()))
	}
	t.flush()
	if verifyError(resp) == nil {
		p.printLine("Every member holds the same state at index %d.", resp.GetIndex())
	}
}

func verifyError(resp *ipfv1.VerifyClusterResponse) error {
	switch {
	case !resp.GetConsistent():
		return fmt.Errorf("the members' states differ at index %d; take a backup from each, then replace those in the minority", resp.GetIndex())
	case !resp.GetComplete():
		return fmt.Errorf("not every member gave a hash at index %d; those that did agree", resp.GetIndex())
	}
	return nil
}

func (p *program) clusterRemove() *cobra.Command {
	return &cobra.Command{
		Use:   "remove MEMBER",
		Short: "Take a node out of the cluster",
		Long: `Take a node, given by its name, id or address, out of the cluster. That is refused
if no working majority would be left. A leader hands over first.

A removed node that still runs goes on enforcing its last rules, and fails /readyz:
stop it.`,
		Example: "  ipfctl cluster remove node3",
		Args:    exactArgs("the member's name, id or address"),
		RunE: func(cmd *cobra.Command, args []string) error {
			m, unlisted := p.chooseMember(cmd, args)
			if errors.Is(unlisted, errs.NotFound) {
				m = &ipfv1.Member{Id: args[0]} // the status leaves out nodes that have been replaced
			} else if unlisted != nil {
				return unlisted
			}
			_, err := call(cmd.Context(), p, api.RemoveMember, &ipfv1.RemoveMemberRequest{Member: m.GetId()})
			if failed, ok := errors.AsType[*client.Error](err); ok && failed.Code == codes.NotFound {
				err = unlisted // if it was listed, an earlier attempt has removed it
			}
			if err != nil {
				return err
			}
			return p.print(&ipfv1.RemoveMemberResponse{Id: m.GetId()}, func() {
				p.printLine("Removed %s. If it is running, stop it: its rules will not change any more.", describeMember(m))
			})
		},
	}
}

func (p *program) clusterTransfer() *cobra.Command {
	return &cobra.Command{
		Use:   "transfer-leader [MEMBER]",
		Short: "Have another voter lead",
		Long: `Have a voter, given by its name, id or address, lead. The default is the one that
is furthest along. Writes wait for a moment.`,
		Example: "  ipfctl cluster transfer-leader\n  ipfctl cluster transfer-leader node2",
		Args:    maxArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			m, err := p.chooseMember(cmd, args)
			if err != nil {
				return err
			}
			return run(cmd, p, api.TransferLeader, &ipfv1.TransferLeaderRequest{Member: m.GetId()}, func(*ipfv1.TransferLeaderResponse) {
				p.printLine("The leader is %s.", describeMember(m))
			})
		},
	}
}

// chooseMember returns the member that args names, or else the best next leader.
// Calls name it by id, so that a retry cannot act on another.
func (p *program) chooseMember(cmd *cobra.Command, args []string) (*ipfv1.Member, error) {
	status, err := call(cmd.Context(), p, api.GetClusterStatus, &ipfv1.GetClusterStatusRequest{})
	if err != nil {
		return nil, err
	}
	if len(args) == 0 {
		return nextLeader(status)
	}
	var found *ipfv1.Member
	var ids []string
	for _, m := range status.GetMembers() {
		if args[0] != "" && slices.Contains([]string{m.GetId(), m.GetName(), m.GetAddress()}, args[0]) {
			found, ids = m, append(ids, m.GetId())
		}
	}
	switch len(ids) {
	case 0:
		return nil, errs.NotFound.Errorf(`no member has the name, id or address %.120q; see "ipfctl cluster status"`, args[0])
	case 1:
		return found, nil
	}
	return nil, errs.BadValue("member", args[0], "several go by that; name one by its id: "+strings.Join(ids, ", "))
}

func nextLeader(status *ipfv1.GetClusterStatusResponse) (best *ipfv1.Member, _ error) {
	if status.GetLeaderId() == "" {
		return nil, errors.New("the node that was asked knows of no leader")
	}
	for _, m := range status.GetMembers() {
		if m.GetRole() == "voter" && m.GetReady() && m.GetProblem() == "" && m.GetAppliedIndex() > best.GetAppliedIndex() {
			best = m
		}
	}
	if best == nil {
		return nil, errors.New("no other voter is up to take over as leader")
	}
	return best, nil
}

func describeMember(m *ipfv1.Member) string {
	return fmt.Sprintf("%s (%s)", cmp.Or(m.GetName(), m.GetAddress(), "the replaced node"), m.GetId())
}
