package api

import (
	"time"

	"github.com/ipf-cluster/ipf/internal/format/export"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

// ExportRules streams one scope as it is at one index.
func (s *Service) ExportRules(req *ipfv1.ExportRulesRequest, stream ipfv1.ManagementService_ExportRulesServer) error {
	options, err := export.Parse(req)
	if err != nil {
		return err
	}
	state, stale := s.read(stream.Context())
	e, err := export.New(state.State, options, time.Now())
	if err != nil {
		return err
	}
	if err := stream.Send(&ipfv1.ExportRulesResponse{Index: state.Index, Notes: e.Notes(), Stale: stale}); err != nil {
		return err
	}
	_, err = e.WriteTo(partWriter(func(part []byte) error {
		select {
		case <-s.Stopping:
			return errStopping
		default:
			return stream.Send(&ipfv1.ExportRulesResponse{Data: part})
		}
	}))
	return err
}
