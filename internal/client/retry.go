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
	// handshakePatience is how long one address may hold up the next.
	handshakePatience = 500 * time.Millisecond
	// absentAfter is how long to go on when every connection fails: long enough
	// for a node that was started a moment ago.
	absentAfter = 2 * time.Second
	// minAttempt is the least time worth giving a node. With less, the deadline
	// could cut off its word that nothing was applied.
	minAttempt = time.Second
)

// A sendFunc makes one attempt. It passes peer to gRPC, which then tells whether
// the attempt had a connection.
type sendFunc func(ctx context.Context, conn *grpc.ClientConn, peer grpc.CallOption) error

// A call is what is known after the attempts so far.
type call struct {
	*Client
	send      sendFunc
	write     bool
	deadline  time.Time
	reserve   time.Duration // no attempt starts with less time than this
	faults    []fault       // the latest of each node
	uncertain bool          // an attempt may have been applied
}

type fault struct {
	text   string
	absent bool // the connection failed
}

// retry goes round the nodes until one accepts or refuses the call, or time is up.
func (c *Client) retry(ctx context.Context, write bool, send sendFunc) error {
	start := time.Now()
	ctx, cancel := context.WithTimeout(ctx, c.cfg.Timeout)
	defer cancel()
	k := &call{Client: c, send: send, write: write, faults: make([]fault, len(c.nodes))}
	k.deadline, _ = ctx.Deadline()
	k.reserve = min(minAttempt, k.deadline.Sub(start)/4)
	starting, stop := context.WithDeadline(ctx, k.deadline.Add(-k.reserve))
	defer stop()

	for pause := firstPause; starting.Err() == nil; pause = min(2*pause, maxPause) {
		for range c.nodes {
			if conn := k.connect(starting); conn != nil {
				if done, err := k.attempt(ctx, conn); done {
					return err
				}
			}
			if starting.Err() != nil {
				break
			}
			c.next = (c.next + 1) % len(c.nodes)
		}
		allAbsent := !slices.ContainsFunc(k.faults, func(f fault) bool { return !f.absent })
		if allAbsent && !c.reached && time.Since(start) >= absentAfter {
			break
		}
		select {
		case <-time.After(pause):
		case <-starting.Done():
		}
	}
	return k.failure(ctx)
}

// connect returns the next node's connection, or nil if it has none yet.
func (k *call) connect(ctx context.Context) *grpc.ClientConn {
	share := k.cfg.Timeout / time.Duration(2*len(k.nodes))
	conn, err := k.nodes[k.next].connect(ctx, min(handshakePatience, share))
	switch {
	case err != nil:
		k.faults[k.next] = fault{text: err.Error(), absent: true}
	case ctx.Err() != nil && k.faults[k.next].text != "":
		return nil // out of time, and the earlier fault says more
	case conn == nil || ctx.Err() != nil:
		k.faults[k.next] = fault{text: "no answer"}
		return nil
	}
	return conn
}

// attempt sends the call to the next node and reports whether that ends it.
func (k *call) attempt(ctx context.Context, conn *grpc.ClientConn) (done bool, _ error) {
	// If this node hangs, the others get the second half of the time.
	if half := time.Until(k.deadline) / 2; len(k.nodes) > 1 && half > k.reserve {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, half)
		defer cancel()
	}
	var to peer.Peer
	st := status.Convert(k.send(ctx, conn, grpc.Peer(&to)))
	cause, notApplied := causeOf(st)
	sent := to.Addr != nil
	k.reached = k.reached || sent

	switch {
	case st.Code() == codes.OK:
		return true, nil
	case isRefusal(st.Code()):
		return true, &Error{Code: st.Code(), Message: st.Message(), MaybeApplied: k.uncertain && !settles(st.Code())}
	case notApplied:
		// The node speaks for this attempt only; the Error speaks for them all.
		k.faults[k.next] = fault{text: cause}
		return false, nil
	case !sent:
		k.faults[k.next] = fault{text: dialFault(st.Message()), absent: true}
	case st.Code() == codes.DeadlineExceeded:
		k.faults[k.next] = fault{text: "no answer in time"}
	default:
		k.faults[k.next] = fault{text: st.Message()}
	}
	k.uncertain = k.uncertain || (k.write && sent)
	// The node must show by a new handshake that it is alive.
	k.nodes[k.next].disconnect()
	return false, nil
}

// failure describes a call that no node accepted or refused.
func (k *call) failure(ctx context.Context) error {
	if errors.Is(ctx.Err(), context.Canceled) {
		return &Error{Code: codes.Canceled, Message: "interrupted", MaybeApplied: k.uncertain}
	}
	var parts []string
	for i, n := range k.nodes {
		parts = append(parts, fmt.Sprintf("%s (%s)", n.addr, cmp.Or(k.faults[i].text, "no time to try it")))
	}
	nodes := strings.Join(parts, ", ")
	message := fmt.Sprintf("no success within %s at %s", k.cfg.Timeout, nodes)
	if !k.reached {
		message = fmt.Sprintf("cannot connect to %s; is the node running?", nodes)
	}
	return &Error{Code: codes.Unavailable, Message: message, MaybeApplied: k.uncertain}
}
