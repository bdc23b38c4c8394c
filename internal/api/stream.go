package api

import (
	"context"

	"google.golang.org/protobuf/proto"
)

// An arrival is what one Recv returned.
type arrival[Req proto.Message] struct {
	req Req
	err error
}

// readAhead calls recv until it fails or ctx ends, and holds up to limit results.
// A stream's Recv heeds only the caller's deadline, so a handler that must heed
// more has a goroutine do the waiting. That ends when the handler returns.
func readAhead[Req proto.Message](ctx context.Context, recv func() (Req, error), limit int) <-chan arrival[Req] {
	arrivals := make(chan arrival[Req], limit)
	go func() {
		for err := error(nil); err == nil && ctx.Err() == nil; {
			var req Req
			req, err = recv()
			select {
			case arrivals <- arrival[Req]{req, err}:
			case <-ctx.Done():
			}
		}
	}()
	return arrivals
}
