package cluster

import (
	"cmp"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"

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
	machine, term, index, err := n.replica.ReplayAll()
	if err != nil {
		return s, err
	}
	if machine.State().ClusterID == "" || n.State() == nil {
		return s, errors.New("this node never caught up with its cluster; recover another, or restore a backup")
	}
	s = RecoveryInfo{term, index, machine.State().RuleCount()}
	if !rewrite {
		return s, nil
	}
	id := recoveredIDPrefix(machine.State().ClusterID) + newClusterID()[:8]
	entry, err := fsm.Encode(&ipfv1.Command{Time: timestamppb.Now(), Change: &ipfv1.Command_Recover{Recover: id}}, 1)
	if err != nil {
		return s, err
	}
	if _, err := machine.Apply(max(index, machine.State().Index)+1, entry); err != nil {
		return s, err
	}
	if err := n.replica.Reset(machine, term); err != nil {
		return s, err
	}
	return s, n.replica.SetLocal(keyPeers, []byte("{}"))
}

// recoveredIDPrefix starts the id of a cluster that is recovered from another. By that
// the other's members can tell that they have been left behind.
func recoveredIDPrefix(clusterID string) string {
	sum := sha256.Sum256([]byte(clusterID))
	return hex.EncodeToString(sum[:4])
}
