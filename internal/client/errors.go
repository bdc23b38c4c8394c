package client

import (
	"cmp"

	"google.golang.org/genproto/googleapis/rpc/errdetails"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
)

// An Error is a failed call.
type Error struct {
	// Code is a node's refusal, or Unavailable if the retries ran out, or
	// Canceled if the caller gave up.
	Code    codes.Code
	Message string
	// MaybeApplied is set for a write that may have taken effect, or may yet.
	MaybeApplied bool
}

func (e *Error) Error() string { return e.Message }

// isPermanent reports whether a node rejected a call for a reason that a retry would not
// cure.
func isPermanent(code codes.Code) bool {
	switch code {
	case codes.Unavailable, codes.DeadlineExceeded, codes.Canceled, codes.Aborted,
		codes.Unknown, codes.Internal, codes.DataLoss:
		return false
	default:
		return true
	}
}

// provesNotApplied reports whether a rejection proves that no earlier attempt was applied. These
// codes come from the state machine, which gives one answer for each request id. Others
// may come from the node alone: a call that revokes its own token is Unauthenticated when
// it is retried.
func provesNotApplied(code codes.Code) bool {
	return code == codes.NotFound || code == codes.AlreadyExists
}

// causeOf returns why an attempt failed, and whether the node guarantees that it changed
// nothing.
func causeOf(st *status.Status) (cause string, notApplied bool) {
	for _, detail := range st.Details() {
		if info, ok := detail.(*errdetails.ErrorInfo); ok && info.GetReason() == "NOT_APPLIED" {
			return cmp.Or(info.GetMetadata()["cause"], st.Message()), true // older nodes send none
		}
	}
	return st.Message(), false
}
