package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	"google.golang.org/grpc"

	"github.com/ipf-cluster/ipf/internal/client"
)

// upload sends messages on one stream, and all of them again if the stream breaks.
// They must carry a request id, so that the cluster applies them once.
func upload[Req, Resp any](ctx context.Context, p *program, timeout time.Duration, write bool,
	open func(api, context.Context, ...grpc.CallOption) (grpc.ClientStreamingClient[Req, Resp], error), messages []*Req,
) (resp *Resp, _ error) {
	c, err := p.connect()
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	err = c.Stream(ctx, write, func(ctx context.Context, _ *client.Watchdog) error {
		stream, err := open(c, ctx)
		if err != nil {
			return err
		}
		for _, m := range messages {
			if stream.Send(m) != nil {
				break // CloseAndRecv says why
			}
		}
		resp, err = stream.CloseAndRecv()
		return err
	})
	if err == nil && write {
		c.RecordWrite()
	}
	return resp, err
}

// maxStarts bounds how often a download starts over. The client takes each start for
// progress, so its timeout alone would never end a stream that keeps breaking.
const maxStarts = 5

// downloadTo fills s with a stream's data, starting over at the next node if the stream
// breaks. It returns the first message, or nil if there was none.
func downloadTo[Req, Resp any](ctx context.Context, p *program, s *spool, what string,
	open func(api, context.Context, *Req, ...grpc.CallOption) (grpc.ServerStreamingClient[Resp], error), req *Req, data func(*Resp) []byte,
) (first *Resp, _ error) {
	c, err := p.connect()
	if err != nil {
		return nil, err
	}
	starts := 0
	err = c.Stream(ctx, false, func(ctx context.Context, w *client.Watchdog) error {
		if starts == maxStarts {
			return fmt.Errorf("the %s broke off again and again; nothing was written", what)
		}
		if err := s.reset(); err != nil {
			return err
		}
		stream, err := open(c, ctx, req)
		for first = nil; err == nil; {
			w.Expect()
			var resp *Resp
			if resp, err = stream.Recv(); err != nil {
				break
			}
			w.Progress()
			if first == nil {
				first, starts = resp, starts+1
			}
			err = s.write(data(resp))
		}
		if errors.Is(err, io.EOF) {
			return nil
		}
		return err
	})
	return first, err
}
