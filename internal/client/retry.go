package client

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/peer"
	"google.golang.org/grpc/status"
)

const (
	// firstPause doubles up to maxPause between rounds of the addresses.
	firstPause = 50 * time.Millisecond
	maxPause   = 400 * time.Millisecond
	// handshakeTimeout is how long one address may hold up the next.
	handshakeTimeout = 500 * time.Millisecond
	// unreachableAfter is how long to retry when every connection fails: long enough for a node
	// that is just starting.
	unreachableAfter = 2 * time.Second
	// minAttempt is the least time for an attempt. With less, the deadline could cut off the
	// node's reply that nothing was applied.
	minAttempt = time.Second
)

// A sendFunc makes one attempt. It passes peer to gRPC, which then tells whether
// the attempt had a connection.
type sendFunc func(ctx context.Context, conn *grpc.ClientConn, peer grpc.CallOption) error

// A retryState is the state of one call across its attempts.
type retryState struct {
	*Client
	send         sendFunc
	write        bool
	deadline     time.Time
	reserve      time.Duration  // no attempt starts with less time than this
	lastErrors   []attemptError // the last error from each node
	maybeApplied bool           // an attempt may have been applied
}

type attemptError struct {
	text        string
	unreachable bool   // the connection failed
	advice      string // what to do, if the node runs but TLS is at fault
}

// retry goes round the nodes until one accepts or refuses the call, or time is up.
func (c *Client) retry(ctx context.Context, write bool, send sendFunc) error {
	start := time.Now()
	ctx, cancel := context.WithTimeout(ctx, c.cfg.Timeout)
	defer cancel()
	r := &retryState{Client: c, send: send, write: write, lastErrors: make([]attemptError, len(c.nodes))}
	r.deadline, _ = ctx.Deadline()
	r.reserve = min(minAttempt, r.deadline.Sub(start)/4)
	starting, stop := context.WithDeadline(ctx, r.deadline.Add(-r.reserve))
	defer stop()

	for pause := firstPause; starting.Err() == nil; pause = min(2*pause, maxPause) {
		for range c.nodes {
			if conn := r.connect(starting); conn != nil {
				if done, err := r.attempt(ctx, conn); done {
					return err
				}
			}
			if starting.Err() != nil {
				break
			}
			c.next = (c.next + 1) % len(c.nodes)
		}
		allUnreachable := !slices.ContainsFunc(r.lastErrors, func(f attemptError) bool { return !f.unreachable })
		allHopeless := !slices.ContainsFunc(r.lastErrors, func(f attemptError) bool { return f.advice == "" })
		if !c.reached && (allHopeless || allUnreachable && time.Since(start) >= unreachableAfter) {
			break
		}
		select {
		case <-time.After(pause):
		case <-starting.Done():
		}
	}
	return r.failure(ctx)
}

// connect returns the next node's connection, or nil if it has none yet.
func (r *retryState) connect(ctx context.Context) *grpc.ClientConn {
	share := r.cfg.Timeout / time.Duration(2*len(r.nodes))
	conn, err := r.nodes[r.next].connect(ctx, min(handshakeTimeout, share))
	switch {
	case err != nil:
		r.lastErrors[r.next] = attemptError{text: err.Error(), unreachable: true}
	case ctx.Err() != nil && r.lastErrors[r.next].text != "":
		return nil // out of time; keep the earlier error, which says more
	case conn == nil || ctx.Err() != nil:
		r.lastErrors[r.next] = attemptError{text: "no answer"}
		return nil
	}
	return conn
}

// attempt sends the call to the next node and reports whether that ends it.
func (r *retryState) attempt(ctx context.Context, conn *grpc.ClientConn) (done bool, _ error) {
	// If this node hangs, the others get the second half of the time.
	if half := time.Until(r.deadline) / 2; len(r.nodes) > 1 && half > r.reserve {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, half)
		defer cancel()
	}
	var to peer.Peer
	st := status.Convert(r.send(ctx, conn, grpc.Peer(&to)))
	cause, notApplied := causeOf(st)
	sent := to.Addr != nil
	r.reached = r.reached || sent

	switch {
	case st.Code() == codes.OK:
		return true, nil
	case isPermanent(st.Code()):
		return true, &Error{Code: st.Code(), Message: st.Message(), MaybeApplied: r.maybeApplied && !provesNotApplied(st.Code())}
	case notApplied:
		// Keep only the cause: "nothing was changed" may not hold for earlier attempts.
		r.lastErrors[r.next] = attemptError{text: cause}
		return false, nil
	case !sent:
		r.lastErrors[r.next] = r.nodes[r.next].diagnose(ctx, st.Message())
	case st.Code() == codes.DeadlineExceeded:
		r.lastErrors[r.next] = attemptError{text: "no answer in time"}
	default:
		r.lastErrors[r.next] = attemptError{text: st.Message()}
	}
	r.maybeApplied = r.maybeApplied || (r.write && sent)
	// Reconnect next time, so that a handshake proves the node alive.
	r.nodes[r.next].disconnect()
	return false, nil
}

// failure describes a call that no node accepted or refused.
func (r *retryState) failure(ctx context.Context) error {
	if errors.Is(ctx.Err(), context.Canceled) {
		return &Error{Code: codes.Canceled, Message: "interrupted", MaybeApplied: r.maybeApplied}
	}
	var parts, advice []string
	for i, n := range r.nodes {
		last := r.lastErrors[i]
		parts = append(parts, fmt.Sprintf("%s (%s)", n.addr, cmp.Or(last.text, "no time to try it")))
		if last.advice != "" && !slices.Contains(advice, last.advice) {
			advice = append(advice, last.advice)
		}
	}
	report := strings.Join(append([]string{strings.Join(parts, ", ")}, advice...), "; ")
	message := fmt.Sprintf("no success within %s at %s", r.cfg.Timeout, report)
	if !r.reached {
		message = "cannot connect to " + report
		if len(advice) == 0 {
			message += "; is the node running?"
		}
	}
	return &Error{Code: codes.Unavailable, Message: message, MaybeApplied: r.maybeApplied}
}
