package api

import (
	"context"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/ipf-cluster/ipf/internal/cluster"
	"github.com/ipf-cluster/ipf/internal/util/errs"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

// VerifyCluster compares the members' states at one index.
func (s *Service) VerifyCluster(ctx context.Context, _ *ipfv1.VerifyClusterRequest) (*ipfv1.VerifyClusterResponse, error) {
	ctx, cancel := withMargin(ctx, time.Minute)
	defer cancel()
	return s.Node.Verify(ctx)
}

// RemoveMember takes a node out of the cluster.
func (s *Service) RemoveMember(ctx context.Context, req *ipfv1.RemoveMemberRequest) (*ipfv1.RemoveMemberResponse, error) {
	ctx, cancel := withMargin(ctx, writeTimeout)
	defer cancel()
	id, err := s.Node.FindMember(ctx, req.GetMember())
	if err != nil {
		return nil, err
	}
	return &ipfv1.RemoveMemberResponse{Id: id}, noRetry(s.Node.Remove(ctx, id))
}

// TransferLeader has another voter lead.
func (s *Service) TransferLeader(ctx context.Context, req *ipfv1.TransferLeaderRequest) (_ *ipfv1.TransferLeaderResponse, err error) {
	ctx, cancel := withMargin(ctx, writeTimeout)
	defer cancel()
	var id string
	if req.GetMember() != "" {
		if id, err = s.Node.FindMember(ctx, req.GetMember()); err != nil {
			return nil, err
		}
	}
	id, err = s.Node.TransferLeader(ctx, id)
	return &ipfv1.TransferLeaderResponse{LeaderId: id}, noRetry(err)
}

// noRetry gives the leader's refusal a code that clients do not retry.
func noRetry(err error) error {
	if cluster.Refused(err) {
		return status.Error(codes.FailedPrecondition, errs.Cause(err).Error())
	}
	return err
}

// GetClusterStatus describes each member as this node finds it.
func (s *Service) GetClusterStatus(ctx context.Context, _ *ipfv1.GetClusterStatusRequest) (*ipfv1.GetClusterStatusResponse, error) {
	ctx, cancel := withMargin(ctx, syncTimeout)
	defer cancel()
	agents := make(chan []*ipfv1.Agent, 1)
	go func() { agents <- s.allAgents(ctx) }()
	status := s.Node.Status(ctx)
	status.Agents = <-agents
	return status, nil
}
