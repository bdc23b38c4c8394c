package cluster

import (
	"cmp"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"

	"github.com/hashicorp/raft"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/ipf-cluster/ipf/internal/cluster/logstore"
	"github.com/ipf-cluster/ipf/internal/fsm"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

// A RecoveryInfo describes the data folder of a node whose cluster has lost its
// quorum. The one with the highest term, and then index, has the most.
type RecoveryInfo struct {
	Term, Index uint64 // of the last entry of its log
	Rules       int    // with the whole log applied
}

// Recover reads a stopped node's data folder. With rewrite, it makes that the
// one member of a new cluster which holds all that the folder's log does, the
// entries that may never have been committed included.
//
// The node and the cluster get new ids, so former members that return can
// neither outvote it nor be taken for part of it. If it is cut short, run it again.
func Recover(cfg Config, rewrite bool) (s RecoveryInfo, err error) {
	if found, err := logstore.Find(cfg.DataDir); found == "" {
		return s, fmt.Errorf("%s is not a data folder: %w", cfg.DataDir, cmp.Or(err, errors.New("it has no log")))
	}
	n, err := Open(cfg)
	if err != nil {
		return s, err
	}
	defer func() { err = errors.Join(err, n.Close()) }()
	if s.Term, s.Index, err = n.lastEntry(); err != nil {
		return s, err
	}
	machine, err := n.rebuild(s.Index)
	if err != nil {
		return s, err
	}
	if machine.State().ClusterID == "" || n.State() == nil {
		return s, errors.New("this node never caught up with its cluster; recover another, or restore a backup")
	}
	s.Rules = machine.State().RuleCount()
	if !rewrite {
		return s, nil
	}
	return s, n.refound(machine, s.Term, max(s.Index, machine.State().Index)+1)
}

// lastEntry returns the end of the log, or of the newest snapshot if that is later.
func (n *Node) lastEntry() (term, index uint64, err error) {
	var last raft.Log
	if index, err = n.store.LastIndex(); err == nil && index > 0 {
		err = n.store.GetLog(index, &last)
	}
	if err != nil {
		return 0, 0, err
	}
	snapshots, err := n.snapshots.List()
	if len(snapshots) > 0 && snapshots[0].Index > index {
		return snapshots[0].Term, snapshots[0].Index, err
	}
	return last.Term, index, err
}

// successorMark starts the id of a cluster that is recovered from another. By that
// the other's members can tell that they have been left behind.
func successorMark(clusterID string) string {
	sum := sha256.Sum256([]byte(clusterID))
	return hex.EncodeToString(sum[:4])
}

// refound replaces the log with a snapshot at index whose only member is this node.
func (n *Node) refound(machine *fsm.Machine, term, index uint64) error {
	id := successorMark(machine.State().ClusterID) + newClusterID()[:8]
	entry, err := fsm.Encode(&ipfv1.Command{Time: timestamppb.Now(), Change: &ipfv1.Command_Recover{Recover: id}}, 1)
	if err != nil {
		return err
	}
	if _, err := machine.Apply(index, entry); err != nil {
		return err
	}
	self := member{id: newNodeID(), addr: localAddr} // it corrects its address when it starts
	members := raft.Configuration{Servers: []raft.Server{{ID: self.serverID(), Address: self.serverAddress()}}}
	_, encoder := raft.NewInmemTransport("")
	sink, err := n.snapshots.Create(raft.SnapshotVersionMax, index, term, members, index, encoder)
	if err != nil {
		return err
	}
	if err := (snapshotWriter{machine.Snapshot()}).Persist(sink); err != nil {
		return err
	}
	n.applier.mark.set(index)
	return errors.Join(
		n.store.database.Set(keyNodeID, []byte(self.id)),
		n.store.database.Set(keyPeers, []byte("{}")),
		n.store.DeleteRange(0, index))
}
