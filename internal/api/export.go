package api

import (
	"bytes"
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
	_, err = e.WriteTo(exportWriter{stream, s.Stopping})
	return err
}

// An exportWriter sends each write as a message.
type exportWriter struct {
	stream   ipfv1.ManagementService_ExportRulesServer
	stopping <-chan struct{}
}

func (w exportWriter) Write(data []byte) (int, error) {
	select {
	case <-w.stopping:
		return 0, errStopping
	default:
	}
	// gRPC may keep a message after Send returns, which a writer must not.
	if err := w.stream.Send(&ipfv1.ExportRulesResponse{Data: bytes.Clone(data)}); err != nil {
		return 0, err
	}
	return len(data), nil
}
