package cluster

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/ipf-cluster/ipf/internal/cluster/consensus"
	"github.com/ipf-cluster/ipf/internal/fsm"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

// The cluster's format is the highest that an entry of its log has had. It rises
// with the first change that needs it, which the leader takes only if every member
// reads that format. From then on it admits no node that does not.

// ErrTooOld means that a change needs a format which some member does not read.
// Nothing was changed.
var ErrTooOld = errors.New("every member must be running and upgraded first")

func (n *Node) format() int { return n.latest().Format }

// FormatFor returns the format in which to propose cmd, or why it would be refused.
// The leader has the last word, but may be too old itself to name the members that are.
func (n *Node) FormatFor(ctx context.Context, cmd *ipfv1.Command) (int, error) {
	need, err := fsm.Needs(cmd)
	if err == nil && need.Format > n.format() {
		err = n.retryOnLeader(ctx, func() error { return n.confirmLeader(ctx) })
	}
	if err != nil || need.Format <= n.format() {
		return need.Format, err
	}
	// Even a command that fails would raise the format, and so end the way back.
	trial := proto.CloneOf(cmd)
	trial.Time = timestamppb.Now()
	if _, _, err := fsm.DryRun(n.latest(), trial); err != nil {
		return 0, err
	}
	return need.Format, n.checkMemberFormats(ctx, need)
}

// raiseFormat commits the first entry of a higher format, with no node joining meanwhile.
func (n *Node) raiseFormat(ctx context.Context, need fsm.Need, entry []byte) (*ipfv1.Result, error) {
	n.membershipMu.Lock()
	defer n.membershipMu.Unlock()
	if _, err := n.replica.ReadIndex(ctx); err != nil {
		return nil, consensus.ErrNotLeader // a barrier changes nothing
	}
	if need.Format <= n.format() {
		return n.replica.Append(ctx, entry)
	}
	if err := n.checkMemberFormats(ctx, need); err != nil {
		return nil, refusal(err.Error())
	}
	result, err := n.replica.Append(ctx, entry)
	if err == nil {
		n.log.Info("format raised; older versions of ipf can no longer be members", "format", need.Format, "cause", need.Cause)
	}
	return result, err
}

// checkMemberFormats asks every member what it reads. One that does not answer may
// come back as any version.
func (n *Node) checkMemberFormats(ctx context.Context, need fsm.Need) error {
	var faults []string
	for _, d := range n.describeAll(ctx, n.members()) {
		if d.err != nil {
			faults = append(faults, n.label(d.member)+" does not answer")
		} else if d.maxFormat() < need.Format {
			faults = append(faults, fmt.Sprintf("%s reads only format %d", n.label(d.member), d.maxFormat()))
		}
	}
	const maxNamed = 8
	if more := len(faults) - maxNamed; more > 0 {
		faults = append(faults[:maxNamed], fmt.Sprint("and ", more, " more"))
	}
	if len(faults) > 0 {
		return fmt.Errorf("%s needs format %d, but %s: %w", need.Cause, need.Format, strings.Join(faults, ", "), ErrTooOld)
	}
	return nil
}

// maxFormat returns the newest format that a node reads.
func (d peerStatus) maxFormat() int { return max(int(d.GetFormat()), 1) }
