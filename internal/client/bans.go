package client

import (
	"context"
	"errors"
	"io"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

// BanWindow is how many bans may be unanswered: a batch for the node to commit,
// and one to read meanwhile.
const BanWindow = 2000

// A Ban is an item for [Client.StreamBans].
type Ban struct {
	Request *ipfv1.BanRequest
	// Invalid, if set, says why the caller rejects the ban. It is then not sent,
	// but answered as invalid in its turn.
	Invalid error
}

// StreamBans sends bans as they arrive and passes on each one's answer, in order
// and on the caller's goroutine. Unanswered bans are sent again after a break.
// It returns nil once all are answered, and either bans is closed or ctx ends.
func (c *Client) StreamBans(ctx context.Context, bans <-chan Ban, answer func(*ipfv1.BanResponse) error) error {
	f := &banStream{client: c, input: bans, answer: answer}
	for {
		if err := c.Stream(ctx, true, f.attempt); err != nil || f.input == nil {
			return err
		}
		// The stream broke while it was idle. The next ban opens another.
		var stop <-chan struct{}
		if len(f.input) == 0 {
			stop = ctx.Done()
		}
		select {
		case ban, open := <-f.input:
			if !open {
				return nil
			}
			f.unanswered = append(f.unanswered, ban)
		case <-stop:
			return nil
		}
	}
}

// A banStream is the state of [Client.StreamBans] that survives a reconnect.
type banStream struct {
	client     *Client
	input      <-chan Ban // nil once it has ended
	answer     func(*ipfv1.BanResponse) error
	unanswered []Ban // oldest first
}

// attempt runs one stream until it ends. A break is an error only if bans are unanswered.
func (f *banStream) attempt(ctx context.Context, w *Watchdog) error {
	stream, err := f.client.Ban(ctx)
	if err != nil {
		return err
	}
	outbox := make(chan Ban, BanWindow)
	for _, ban := range f.unanswered {
		outbox <- ban
	}
	if f.input == nil {
		close(outbox)
	}
	go sendBans(ctx, stream, outbox)

	answers := make(chan *ipfv1.BanResponse)
	var ended error // set before answers closes
	go func() {
		defer close(answers)
		for ended == nil {
			var resp *ipfv1.BanResponse
			if resp, ended = stream.Recv(); ended != nil {
				return
			}
			select {
			case answers <- resp:
			case <-ctx.Done():
				ended = status.FromContextError(ctx.Err()).Err()
			}
		}
	}()

	for {
		if err := f.answerRejected(); err != nil {
			return err
		}
		if len(f.unanswered) > 0 || f.input == nil {
			w.Expect()
		}
		input := f.input
		if len(f.unanswered) == BanWindow {
			input = nil
		}
		select {
		case ban, open := <-input:
			if !open {
				f.input = nil
				close(outbox)
				continue
			}
			f.unanswered = append(f.unanswered, ban)
			if ban.Invalid == nil {
				outbox <- ban
			}
		case resp, open := <-answers:
			if !open {
				return f.endError(ended)
			}
			w.Progress()
			if err := f.acknowledge(resp); err != nil {
				return err
			}
		}
	}
}

func sendBans(ctx context.Context, stream ipfv1.ManagementService_BanClient, outbox <-chan Ban) {
	for {
		select {
		case ban, open := <-outbox:
			if !open {
				_ = stream.CloseSend() // it never fails
				return
			}
			if ban.Invalid == nil {
				_ = stream.Send(ban.Request) // Recv reports a failure
			}
		case <-ctx.Done():
			return
		}
	}
}

// answerRejected answers the bans at the head of the queue that the caller marked invalid.
func (f *banStream) answerRejected() error {
	for len(f.unanswered) > 0 && f.unanswered[0].Invalid != nil {
		ban := f.unanswered[0]
		if err := f.acknowledge(&ipfv1.BanResponse{Sequence: ban.Request.GetSequence(), Outcome: "invalid", Message: ban.Invalid.Error()}); err != nil {
			return err
		}
	}
	return nil
}

// acknowledge removes the oldest ban from the queue and passes on its answer.
func (f *banStream) acknowledge(resp *ipfv1.BanResponse) error {
	if len(f.unanswered) == 0 || f.unanswered[0].Request.GetSequence() != resp.GetSequence() {
		return status.Error(codes.Internal, "it answered a ban out of turn")
	}
	f.unanswered = f.unanswered[1:]
	if outcome := resp.GetOutcome(); outcome == "banned" || outcome == "extended" {
		f.client.RecordWrite()
	}
	return f.answer(resp)
}

// endError returns the error to report when a stream ends, if any.
func (f *banStream) endError(ended error) error {
	switch {
	case len(f.unanswered) == 0 && (errors.Is(ended, io.EOF) || !isPermanent(status.Code(ended))):
		return nil
	case errors.Is(ended, io.EOF):
		return status.Error(codes.Internal, "it ended the stream with bans unanswered")
	}
	return ended
}
