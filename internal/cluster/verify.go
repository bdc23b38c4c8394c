package cluster

import (
	"cmp"
	"context"
	"encoding/hex"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

// Verify puts a checkpoint in the log and has every member hash its state as it
// was there. Writes go on meanwhile.
func (n *Node) Verify(ctx context.Context) (*ipfv1.VerifyClusterResponse, error) {
	result, err := n.Propose(ctx, &ipfv1.Command{Change: &ipfv1.Command_Checkpoint{Checkpoint: true}})
	if err != nil {
		return nil, err
	}
	resp := &ipfv1.VerifyClusterResponse{Index: result.GetIndex(), Consistent: true, Complete: true}
	var calls sync.WaitGroup
	for _, m := range n.members() {
		answer := &ipfv1.MemberHash{Id: m.ID, Name: n.nameOf(m.ID), Address: m.Addr}
		resp.Members = append(resp.Members, answer)
		calls.Go(func() {
			var err error
			if answer.Hash, err = n.digestOf(ctx, m, resp.GetIndex()); err != nil {
				answer.Error = err.Error()
			}
		})
	}
	calls.Wait()

	slices.SortFunc(resp.Members, func(a, b *ipfv1.MemberHash) int { return cmp.Compare(a.GetAddress(), b.GetAddress()) })
	var first string
	for _, m := range resp.GetMembers() {
		first = cmp.Or(first, m.GetHash())
		resp.Complete = resp.Complete && m.GetHash() != ""
		resp.Consistent = resp.Consistent && (m.GetHash() == "" || m.GetHash() == first)
	}
	return resp, nil
}

func (n *Node) digestOf(ctx context.Context, m member, index uint64) (string, error) {
	if m.ID == n.self.ID {
		return n.digest(ctx, index)
	}
	if d := n.describeOne(ctx, m); d.err != nil { // which does not wait long for a node that hangs
		return "", d.err
	}
	client, err := n.peers.client(m)
	if err != nil {
		return "", err
	}
	resp, err := client.Digest(ctx, &ipfv1.DigestRequest{Index: index})
	return resp.GetHash(), fromPeerError(err)
}

// checkpointWait is how long a member gets to reach a checkpoint.
const checkpointWait = 3 * time.Second

func (n *Node) digest(ctx context.Context, index uint64) (string, error) {
	ctx, cancel := context.WithTimeout(ctx, checkpointWait)
	defer cancel()
	if err := n.replica.WaitApplied(ctx, index); err != nil {
		return "", fmt.Errorf("it has not reached index %d: %w", index, err)
	}
	state := n.replica.Latest().Checkpoint(index)
	if state == nil {
		return "", errors.New("it passed the index by a snapshot; verify again")
	}
	sum, err := state.Backup().Digest()
	return hex.EncodeToString(sum[:]), err
}
