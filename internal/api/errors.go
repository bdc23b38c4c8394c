package api

import (
	"errors"

	"google.golang.org/genproto/googleapis/rpc/errdetails"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/ipf-cluster/ipf/internal/cluster"
	"github.com/ipf-cluster/ipf/internal/fsm"
	"github.com/ipf-cluster/ipf/internal/util/errs"
)

var errNeedsLeader = errs.NotApplied.Errorf("the node cannot reach a leader")

var errStopping = errs.NotApplied.Errorf("the node is stopping")

// errorCodes ties each kind of error to its gRPC code.
var errorCodes = []struct {
	kind error
	code codes.Code
}{
	{errs.Invalid, codes.InvalidArgument},
	{errs.NotFound, codes.NotFound},
	{errs.Exists, codes.AlreadyExists},
	{errs.Limit, codes.ResourceExhausted},
	{errs.InUse, codes.FailedPrecondition},
	{fsm.ErrConflict, codes.FailedPrecondition},
	{errs.Forbidden, codes.PermissionDenied},
	{cluster.ErrTooOld, codes.FailedPrecondition},
	{errs.NotApplied, codes.Unavailable},
	{errs.Unknown, codes.Unavailable},
}

// Status converts an error from the service to a gRPC status.
func Status(err error) *status.Status {
	for _, e := range errorCodes {
		if !errors.Is(err, e.kind) {
			continue
		}
		s := status.New(e.code, err.Error())
		if errors.Is(err, errs.NotApplied) {
			// Mark it, since Unavailable also means a broken connection, whose outcome is unknown.
			s, _ = s.WithDetails(&errdetails.ErrorInfo{Reason: "NOT_APPLIED", Domain: "ipf", Metadata: map[string]string{"cause": errs.Cause(err).Error()}}) // fails only for OK
		}
		return s
	}
	return status.Convert(err)
}
