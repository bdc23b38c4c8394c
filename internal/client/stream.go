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

// A Watchdog tells a stream that is quiet from one whose node hangs. Any
// goroutine may call it.
type Watchdog struct {
	timer    *time.Timer
	patience time.Duration
	owed     atomic.Pointer[time.Time] // since when; nil if nothing is
	heard    atomic.Bool
}

// Expect says that the node owes a message. If [Watchdog.Heard] does not follow
// in time, the attempt is cut off. Calling it again gives the node no more time.
func (w *Watchdog) Expect() {
	if w.owed.CompareAndSwap(nil, new(time.Now())) {
		w.timer.Reset(w.patience)
	}
}

// Heard says that the stream has made progress, which renews the timeout.
func (w *Watchdog) Heard() {
	w.timer.Stop()
	w.owed.Store(nil)
	w.heard.Store(true)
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
	var uncertain bool
	for pause := firstPause; ; pause = min(2*pause, maxPause) {
		start := time.Now()
		w, err := c.watch(ctx, attempt)
		trouble := *cmp.Or(w.owed.Load(), new(time.Now()))
		// A stream that was quiet for long, with nothing owed, was working too.
		if w.heard.Load() || trouble.Sub(start) > c.cfg.Timeout || giveUp.IsZero() {
			giveUp, pause = trouble.Add(c.cfg.Timeout), firstPause
		}
		uncertain = uncertain && !w.heard.Load()

		st, fromNode := status.FromError(err)
		if unopened, ok := errors.AsType[*Error](err); ok {
			unopened.MaybeApplied = unopened.MaybeApplied || uncertain
		}
		switch {
		case err == nil || !fromNode:
			return err
		case isRefusal(st.Code()):
			return &Error{Code: st.Code(), Message: st.Message(), MaybeApplied: uncertain}
		}
		cause, notApplied := causeOf(st)
		uncertain = uncertain || (write && !notApplied)
		addr := c.moveOn()

		select {
		case <-time.After(pause):
		case <-ctx.Done():
			return &Error{Code: codes.Canceled, Message: "interrupted", MaybeApplied: uncertain}
		}
		if time.Now().After(giveUp) {
			return &Error{
				Code: codes.Unavailable, MaybeApplied: uncertain,
				Message: fmt.Sprintf("no success within %s, last at %s (%s)", c.cfg.Timeout, addr, cause),
			}
		}
	}
}

// watch runs one attempt under a watchdog.
func (c *Client) watch(ctx context.Context, attempt func(context.Context, *Watchdog) error) (w *Watchdog, err error) {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	w = &Watchdog{patience: c.cfg.Timeout}
	if len(c.nodes) > 1 {
		w.patience /= 2 // the others get the second half
	}
	w.timer = time.AfterFunc(w.patience, func() { cancel(errHung) })
	w.timer.Stop()
	defer w.timer.Stop()

	if err = attempt(ctx, w); status.Code(err) == codes.Canceled && errors.Is(context.Cause(ctx), errHung) {
		err = status.Error(codes.DeadlineExceeded, errHung.Error())
	}
	return w, err
}

// moveOn leaves the node whose stream broke, and returns its address. To be used
// again, it must show by a new handshake that it is alive.
func (c *Client) moveOn() (addr string) {
	n := c.nodes[c.next]
	n.disconnect()
	c.next = (c.next + 1) % len(c.nodes)
	return n.addr
}

// NoteWrite records for [Client.Wrote] that a stream has changed something.
func (c *Client) NoteWrite() { c.wrote = true }
