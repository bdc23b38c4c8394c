package rest

import (
	"encoding/json"
	"errors"
	"net/http"

	"google.golang.org/grpc/codes"
	"google.golang.org/protobuf/encoding/protojson"
	"google.golang.org/protobuf/proto"

	"github.com/ipf-cluster/ipf/internal/api"
	"github.com/ipf-cluster/ipf/internal/util/errs"
)

func (c *call) writeResponse(response any) error {
	switch a := response.(type) {
	case *none:
		c.w.WriteHeader(c.route.status)
		return nil
	case *download, *archive:
		return nil // already sent
	case proto.Message:
		if read, ok := a.(interface{ GetStale() bool }); ok {
			c.markStale(read.GetStale())
		}
		data, err := protojson.MarshalOptions{UseProtoNames: true, EmitUnpopulated: true}.Marshal(a)
		if err != nil {
			return err
		}
		response = json.RawMessage(data) // to be compacted, since protojson varies its spaces
	}
	return writeJSON(c.w, c.route.status, response)
}

func (c *call) markStale(stale bool) {
	if stale {
		c.w.Header().Set(headerStale, "true")
	}
}

// writeJSON fails only before it has written anything.
func writeJSON(w http.ResponseWriter, status int, v any) error {
	data, err := json.Marshal(v)
	if err != nil {
		return err
	}
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(status)
	_, _ = w.Write(append(data, '\n')) // fails only if the caller has gone
	return nil
}

// A problem is the body of every error.
type problem struct {
	Detail   string   `json:"detail"`
	Warnings []string `json:"warnings,omitempty" doc:"What else is wrong with a list that was refused."`
}

// A warnedError comes with the warnings that explain it.
type warnedError struct {
	error
	warnings []string
}

func (e *warnedError) Unwrap() error { return e.error }

// An httpError has no counterpart in gRPC.
type httpError struct {
	status int
	detail string
}

func (e *httpError) Error() string { return e.detail }

// statuses maps the codes that a retry would not cure. Any other is a 503.
var statuses = map[codes.Code]int{
	codes.Unauthenticated:    http.StatusUnauthorized,
	codes.PermissionDenied:   http.StatusForbidden,
	codes.NotFound:           http.StatusNotFound,
	codes.InvalidArgument:    http.StatusUnprocessableEntity,
	codes.AlreadyExists:      http.StatusUnprocessableEntity,
	codes.ResourceExhausted:  http.StatusUnprocessableEntity,
	codes.FailedPrecondition: http.StatusUnprocessableEntity,
	codes.OutOfRange:         http.StatusUnprocessableEntity,
}

func writeError(w http.ResponseWriter, r *http.Request, err error) {
	s := api.Status(err)
	status, detail := statuses[s.Code()], s.Message()
	if e, ok := errors.AsType[*httpError](err); ok {
		status = e.status
	} else if errors.Is(err, api.ErrThrottled) {
		status = http.StatusTooManyRequests
		w.Header().Set("Retry-After", "1")
	}
	switch status {
	case http.StatusUnauthorized:
		w.Header().Set("WWW-Authenticate", `Bearer realm="ipf"`)
	case 0:
		status = http.StatusServiceUnavailable
		outcome := "unknown"
		if r.Method == http.MethodGet || r.Method == http.MethodHead || errors.Is(err, errs.NotApplied) {
			outcome = "unchanged"
		} else if !errors.Is(err, errs.Unknown) {
			detail += "; " + errs.Unknown.Error()
		}
		w.Header().Set(headerOutcome, outcome)
		w.Header().Set("Retry-After", "1")
	}
	answer := problem{Detail: detail}
	if e, ok := errors.AsType[*warnedError](err); ok {
		answer.Warnings = e.warnings
	}
	_ = writeJSON(w, status, answer) // strings always encode
}
