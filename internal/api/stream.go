package api

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"io"
	"slices"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/ipf-cluster/ipf/internal/fsm"
	"github.com/ipf-cluster/ipf/internal/util/errs"
)

// A received is the result of one Recv.
type received[Req proto.Message] struct {
	req Req
	err error
}

// An inbox holds the messages of a stream that have been read ahead.
type inbox[Req proto.Message] chan received[Req]

// readAhead calls recv in a goroutine until it fails or ctx ends, and buffers up to
// limit results. Recv itself cannot be interrupted, and a handler must be able to
// return on a timeout or a shutdown.
func readAhead[Req proto.Message](ctx context.Context, recv func() (Req, error), limit int) inbox[Req] {
	in := make(inbox[Req], limit)
	go func() {
		for err := error(nil); err == nil && ctx.Err() == nil; {
			var req Req
			req, err = recv()
			select {
			case in <- received[Req]{req, err}:
			case <-ctx.Done():
			}
		}
	}()
	return in
}

// next waits for a message. It returns io.EOF at the end of the stream.
func (in inbox[Req]) next(ctx context.Context, stopping <-chan struct{}) (req Req, err error) {
	select {
	case r := <-in:
		return r.req, r.err
	case <-stopping:
		return req, errStopping
	case <-ctx.Done():
		return req, ctx.Err()
	}
}

// batch waits for a message and adds those that are buffered, up to the inbox's size.
// An error comes with the messages before it.
func (in inbox[Req]) batch(ctx context.Context, stopping <-chan struct{}) (reqs []Req, _ error) {
	for len(reqs) == 0 || len(in) > 0 && len(reqs) < cap(in) {
		req, err := in.next(ctx, stopping)
		if err != nil {
			return reqs, err
		}
		reqs = append(reqs, req)
	}
	return reqs, nil
}

// Limits on the streams that carry one large change, which a node holds in
// memory until it is whole.
const (
	maxUploads    = 4 // at once on one node
	uploadTimeout = 10 * time.Minute
)

// An upload is a stream whose messages add up to one command.
type upload[Req writeRequest] interface {
	Context() context.Context
	Recv() (Req, error)
}

// receive passes each message to take, which returns how many bytes it added to
// the command. It returns the first message, and an idempotency key for the whole stream.
func receive[Req writeRequest](s *Service, stream upload[Req], add func(first, next Req) (int, error)) (first Req, key []byte, err error) {
	defer s.uploads.Add(-1)
	if s.uploads.Add(1) > maxUploads {
		return first, nil, errs.NotApplied.Errorf("this node is receiving %d large changes already", maxUploads)
	}
	ctx, cancel := context.WithTimeout(stream.Context(), uploadTimeout)
	defer cancel()
	in := readAhead(ctx, stream.Recv, 1)

	digest, size := sha256.New(), 0
	for count := 0; ; count++ {
		req, err := in.next(ctx, s.Stopping)
		switch {
		case errors.Is(err, context.DeadlineExceeded), errors.Is(err, context.Canceled):
			return first, nil, errs.NotApplied.Errorf("the stream did not end within %s", uploadTimeout)
		case errors.Is(err, io.EOF) && count == 0:
			return first, nil, errs.Invalid.Errorf("the stream is empty")
		case errors.Is(err, io.EOF) && first.GetRequestId() == "":
			return first, newKey(), s.stillAuthorized(ctx)
		case errors.Is(err, io.EOF):
			return first, digest.Sum(nil)[:keySize], s.stillAuthorized(ctx)
		case err != nil:
			return first, nil, err
		case count == 0:
			first = req
		}
		part, err := contentKey(Caller(ctx), req)
		if err != nil {
			return first, nil, err
		}
		digest.Write(part)
		n, err := add(first, req)
		if size += n; err == nil && size > fsm.MaxCommandSize {
			err = errs.Limit.Errorf("the change takes more than %d MiB; make it in several steps", fsm.MaxCommandSize>>20)
		}
		if err != nil {
			return first, nil, err
		}
	}
}

// maxPartSize is the most data in one message of an export or a backup.
const maxPartSize = 256 << 10

// A partWriter is an io.Writer that sends its data as the messages of a stream.
type partWriter func(part []byte) error

func (send partWriter) Write(data []byte) (int, error) {
	for part := range slices.Chunk(data, maxPartSize) {
		// gRPC may keep a message after Send returns, and a writer must not keep data.
		if err := send(bytes.Clone(part)); err != nil {
			return 0, err
		}
	}
	return len(data), nil
}
