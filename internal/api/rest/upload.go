package rest

import (
	"context"
	"errors"
	"fmt"
	"io"
	"iter"
	"net/http"
	"time"

	"google.golang.org/grpc"

	"github.com/ipf-cluster/ipf/internal/util/errs"
)

const (
	// maxUploads is how many files a node reads at once, each of which it holds in memory.
	maxUploads = 2
	// uploadTimeout is for receiving a file and replicating what it holds.
	uploadTimeout = 10 * time.Minute
)

// A file is a request's body that is not JSON.
type file struct{ io.Reader }

// upload is [op] for a route whose body is a file of at most limit bytes.
func upload[P, A any](limit int64, f func(*call, *P, *file) (*A, error)) operation {
	o := op(func(c *call, params *P, body *file) (*A, error) {
		tooLarge := &httpError{http.StatusRequestEntityTooLarge, fmt.Sprintf("the file is larger than the limit of %d MiB", limit>>20)}
		if c.r.ContentLength > limit {
			return nil, tooLarge
		}
		deadline, conn := time.Now().Add(uploadTimeout), http.NewResponseController(c.w)
		_, _ = conn.SetReadDeadline(deadline), conn.SetWriteDeadline(deadline.Add(stallTimeout)) // on failure, the listener's deadlines apply
		body.Reader = http.MaxBytesReader(c.w, c.r.Body, limit)

		response, err := inUploadSlot(c, func() (*A, error) { return f(c, params, body) })
		// A browser that is cut off while it sends does not show the answer.
		_, rest := io.Copy(io.Discard, body)
		if _, over := errors.AsType[*http.MaxBytesError](rest); over && err != nil {
			return nil, tooLarge
		}
		return response, err
	})
	o.timeout = uploadTimeout
	return o
}

func inUploadSlot[A any](c *call, f func() (*A, error)) (*A, error) {
	select {
	case c.uploads <- struct{}{}:
		defer func() { <-c.uploads }()
		return f()
	default:
		return nil, errs.NotApplied.Errorf("this node is reading %d files already", maxUploads)
	}
}

// stream calls a method of the service that takes a stream of requests.
func stream[Req, Resp any](ctx context.Context, method func(grpc.ClientStreamingServer[Req, Resp]) error, requests iter.Seq[*Req]) (*Resp, error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	s := &localStream[Req, Resp]{ctx: ctx, requests: make(chan *Req)}
	go func() {
		for req := range requests {
			select {
			case s.requests <- req:
			case <-ctx.Done():
				return // the channel stays open, or a part would pass for the whole
			}
		}
		close(s.requests)
	}()
	err := method(s)
	return s.response, err
}

// A localStream is the service's end of a stream that does not leave the process.
type localStream[Req, Resp any] struct {
	grpc.ServerStream // nil: the service calls only the methods below

	ctx      context.Context
	requests chan *Req
	response *Resp
}

func (s *localStream[Req, Resp]) Context() context.Context { return s.ctx }

func (s *localStream[Req, Resp]) Recv() (*Req, error) {
	select {
	case req, ok := <-s.requests:
		if !ok {
			return nil, io.EOF
		}
		return req, nil
	case <-s.ctx.Done():
		return nil, s.ctx.Err()
	}
}

func (s *localStream[Req, Resp]) SendAndClose(response *Resp) error {
	s.response = response
	return nil
}
