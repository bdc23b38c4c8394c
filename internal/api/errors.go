package api

import (
	"errors"
	"fmt"

	"google.golang.org/genproto/googleapis/rpc/errdetails"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/ipf-cluster/ipf/internal/cluster"
	"github.com/ipf-cluster/ipf/internal/policy"
)

var errNotReady = fmt.Errorf("the node does not hold the rules yet, and its log says what it is waiting for; %w", cluster.ErrNotApplied)

var errStopping = fmt.Errorf("the node is stopping; %w", cluster.ErrNotApplied)

// errorCodes ties each kind of error to its gRPC code.
var errorCodes = []struct {
	kind error
	code codes.Code
}{
	{policy.ErrInvalid, codes.InvalidArgument},
	{policy.ErrNotFound, codes.NotFound},
	{policy.ErrExists, codes.AlreadyExists},
	{policy.ErrLimit, codes.ResourceExhausted},
	{cluster.ErrTooOld, codes.FailedPrecondition},
	{cluster.ErrNotApplied, codes.Unavailable},
	{cluster.ErrUnknown, codes.Unavailable},
}

// Status returns what a caller is told of an error from the service.
func Status(err error) *status.Status {
	for _, e := range errorCodes {
		if !errors.Is(err, e.kind) {
			continue
		}
		s := status.New(e.code, err.Error())
		if errors.Is(err, cluster.ErrNotApplied) {
			// gRPC uses the same code for a broken connection, after which nothing is known.
			s, _ = s.WithDetails(&errdetails.ErrorInfo{Reason: "NOT_APPLIED", Domain: "ipf"}) // fails only for OK
		}
		return s
	}
	return status.Convert(err)
}
