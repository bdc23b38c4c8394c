package client

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
)

// A Watchdog cancels a stream whose node hangs, but not one that is merely idle. Any
// goroutine may call it.
type Watchdog struct {
	timer        *time.Timer
	timeout      time.Duration
	waitingSince atomic.Pointer[time.Time] // nil unless a message is expected
	progressed   atomic.Bool
}

// Expect starts the timer for the next message. Unless [Watchdog.Progress] follows in
// time, the attempt is cancelled. Calling it again does not restart the timer.
func (w *Watchdog) Expect() {
	if w.waitingSince.CompareAndSwap(nil, new(time.Now())) {
		w.timer.Reset(w.timeout)
	}
}

// Progress stops the timer and renews the call's timeout.
func (w *Watchdog) Progress() {
	w.timer.Stop()
	w.waitingSince.Store(nil)
	w.progressed.Store(true)
}

var errHung = errors.New("no answer in time")

// Stream keeps a streaming call going. It runs attempt, which opens one stream
// through c with the context that it is given, and returns nil or the error
// from Recv. (After Send fails, Recv says why.) If the stream breaks or hangs,
// attempt runs again with the next node, until a node refuses the call or the
// timeout passes without progress. So attempt must be able to start over or to
// resume, or else return an error of its own, which is passed on as it is.
//
// If the stream is a write, the [*Error] says whether what was sent since the
// last progress may have been applied.
func (c *Client) Stream(ctx context.Context, write bool, attempt func(context.Context, *Watchdog) error) error {
	var giveUp time.Time
	var maybeApplied bool
	for pause := firstPause; ; pause = min(2*pause, maxPause) {
		start := time.Now()
		w, err := c.runAttempt(ctx, attempt)
		failedAt := *cmp.Or(w.waitingSince.Load(), new(time.Now()))
		// A long idle spell, with no message expected, counts as progress too.
		if w.progressed.Load() || failedAt.Sub(start) > c.cfg.Timeout || giveUp.IsZero() {
			giveUp, pause = failedAt.Add(c.cfg.Timeout), firstPause
		}
		maybeApplied = maybeApplied && !w.progressed.Load()

		st, fromNode := status.FromError(err)
		if openErr, ok := errors.AsType[*Error](err); ok {
			openErr.MaybeApplied = openErr.MaybeApplied || maybeApplied
		}
		switch {
		case err == nil || !fromNode:
			return err
		case isPermanent(st.Code()):
			return &Error{Code: st.Code(), Message: st.Message(), MaybeApplied: maybeApplied}
		}
		cause, notApplied := causeOf(st)
		maybeApplied = maybeApplied || (write && !notApplied)
		addr := c.NextNode()

		select {
		case <-time.After(pause):
		case <-ctx.Done():
			return &Error{Code: codes.Canceled, Message: "interrupted", MaybeApplied: maybeApplied}
		}
		if time.Now().After(giveUp) {
			return &Error{
				Code: codes.Unavailable, MaybeApplied: maybeApplied,
				Message: fmt.Sprintf("no success within %s, last at %s (%s)", c.cfg.Timeout, addr, cause),
			}
		}
	}
}

// runAttempt runs one attempt under a watchdog.
func (c *Client) runAttempt(ctx context.Context, attempt func(context.Context, *Watchdog) error) (w *Watchdog, err error) {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	w = &Watchdog{timeout: c.cfg.Timeout}
	if len(c.nodes) > 1 {
		w.timeout /= 2 // the others get the second half
	}
	w.timer = time.AfterFunc(w.timeout, func() { cancel(errHung) })
	w.timer.Stop()
	defer w.timer.Stop()

	if err = attempt(ctx, w); status.Code(err) == codes.Canceled && errors.Is(context.Cause(ctx), errHung) {
		err = status.Error(codes.DeadlineExceeded, errHung.Error())
	}
	return w, err
}

// NextNode disconnects from the current node, selects the next, and returns the address of
// the former.
func (c *Client) NextNode() (addr string) {
	n := c.nodes[c.next]
	n.disconnect()
	c.next = (c.next + 1) % len(c.nodes)
	return n.addr
}

// RecordWrite records for [Client.Wrote] that a stream has changed something.
func (c *Client) RecordWrite() { c.wrote = true }
