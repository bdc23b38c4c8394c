package api

import (
	"bufio"
	"bytes"
	"errors"

	"github.com/ipf-cluster/ipf/internal/auth"
	"github.com/ipf-cluster/ipf/internal/fsm"
	"github.com/ipf-cluster/ipf/internal/util/errs"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

// Backup sends the whole state. It needs no quorum, and says if it had none.
func (s *Service) Backup(_ *ipfv1.BackupRequest, stream ipfv1.ManagementService_BackupServer) error {
	state, stale := s.read(stream.Context())
	if err := stream.Send(&ipfv1.BackupResponse{Info: describeBackup(state), Stale: stale}); err != nil {
		return err
	}
	send := func(part []byte) error { return stream.Send(&ipfv1.BackupResponse{Data: part}) }
	parts := bufio.NewWriterSize(partWriter(send), maxPartSize)
	if err := state.Backup().Write(parts); err != nil {
		return err
	}
	return parts.Flush()
}

func describeBackup(state *fsm.State) *ipfv1.BackupInfo {
	info := &ipfv1.BackupInfo{ClusterId: state.ClusterID, Index: state.Index, Rules: uint32(state.RuleCount()), Feeds: uint32(len(state.Feeds))}
	for range state.Apps() {
		info.Apps++
	}
	return info
}

// Restore replaces the cluster's content with a backup's, through the log.
func (s *Service) Restore(stream ipfv1.ManagementService_RestoreServer) error {
	var data []byte
	first, key, err := receive(s, stream, func(_, next *ipfv1.RestoreRequest) (int, error) {
		data = append(data, next.GetData()...)
		return len(next.GetData()), nil
	})
	if err != nil {
		return err
	}
	m, err := fsm.Restore(bytes.NewReader(data))
	if err == nil && m.State().ClusterID == "" {
		err = errors.New("it is of no cluster")
	}
	if err != nil {
		return errs.Invalid.Errorf("the backup cannot be read: %v", err)
	}
	cmd := &ipfv1.Command{Change: &ipfv1.Command_Restore{Restore: data}}
	var notes noteList
	notes.onFormat(s.state(), cmd)
	notes.onTokens(s.state(), m.State())
	notes.onWebhooks(s.state(), m.State())
	if first.GetDryRun() {
		_, err = s.Node.FormatFor(stream.Context(), cmd)
	} else {
		_, err = s.commit(stream.Context(), uploadTimeout, cmd, key)
	}
	if err != nil {
		return err
	}
	return stream.SendAndClose(&ipfv1.RestoreResponse{Info: describeBackup(m.State()), Notes: notes.list()})
}

// onFormat warns of a change that rules out a downgrade.
func (n *noteList) onFormat(before *fsm.State, cmd *ipfv1.Command) {
	if need, _ := fsm.Needs(cmd); need.Format > before.Format {
		n.add("this raises the cluster's format to %d for good: versions that read only format %d can then no longer be members", need.Format, before.Format)
	}
}

// onTokens names the backup's tokens that a restore adds, and those that it leaves out.
func (n *noteList) onTokens(now, backup *fsm.State) {
	working := map[auth.Hash]bool{}
	for _, t := range now.Tokens.All() {
		working[t.Hash] = true
	}
	for _, t := range fsm.TokensFromBackup(now, backup) {
		working[t.Hash] = true
		n.add("the backup is of another cluster, and brings its token %q with the %s role", t.Name, t.Role)
	}
	for _, t := range backup.Tokens.All() {
		switch {
		case working[t.Hash]:
		case backup.ClusterID == now.ClusterID:
			n.add("token %q has been revoked since the backup, and stays so", t.Name)
		default:
			n.add("the backup's token %q is left out, since this cluster has its own of that name", t.Name)
		}
	}
}
