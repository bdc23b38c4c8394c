package api

import (
	"context"
	"net/netip"
	"sync"

	"google.golang.org/grpc"

	"github.com/ipf-cluster/ipf/internal/fsm"
	"github.com/ipf-cluster/ipf/internal/observe/audit"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

// ListAudit merges the changes, which every node holds, with each node's refusals.
func (s *Service) ListAudit(ctx context.Context, req *ipfv1.ListAuditRequest) (*ipfv1.ListAuditResponse, error) {
	q, err := audit.ParseQuery(req)
	if err != nil {
		return nil, err
	}
	ctx, cancel := withMargin(ctx, gatherTimeout)
	defer cancel()

	var state *fsm.State
	var stale bool
	var reading sync.WaitGroup // in parallel, so that a silent leader is waited for only once
	reading.Go(func() { state, stale = s.read(ctx) })
	var sources []*ipfv1.ListAuditResponse
	var unanswered []string
	if q.WantsRefusals() {
		sources, unanswered = gather(s.Node,
			func() (*ipfv1.ListAuditResponse, error) { return s.Audit.List(ctx, q) },
			func(peer ipfv1.NodeServiceClient) (*ipfv1.ListAuditResponse, error) {
				resp, err := peer.ListRefusals(ctx, &ipfv1.ListRefusalsRequest{Query: req}, grpc.MaxCallRecvMsgSize(audit.MaxPageBytes))
				return resp.GetPage(), err
			})
	}
	reading.Wait()

	page := q.Page(append(sources, q.Changes(state))...)
	page.Unanswered, page.Stale = unanswered, stale
	for _, r := range page.GetItems() {
		if client, err := netip.ParseAddr(r.GetClient()); err == nil {
			r.Asn, r.AsName = describeASN(state, state.ASN(client))
		}
	}
	return page, nil
}

func (n nodeService) ListRefusals(ctx context.Context, req *ipfv1.ListRefusalsRequest) (*ipfv1.ListRefusalsResponse, error) {
	q, err := audit.ParseQuery(req.GetQuery())
	if err != nil {
		return nil, Status(err).Err()
	}
	page, err := n.service.Audit.List(ctx, q)
	return &ipfv1.ListRefusalsResponse{Page: page}, err
}
