package counter

import (
	"context"
	"time"
)

// The traffic budget of one node.
const (
	// MaxMessage is the size of the longest message. With gossip's framing and
	// encryption it fits the smallest IPv6 packet.
	MaxMessage = 1180
	// MaxPacketsPerSecond caps messages times peers.
	MaxPacketsPerSecond = 2000

	minGap     = time.Millisecond      // between messages
	noPeersGap = 20 * time.Millisecond // between messages, when there are no peers
)

// A Network reaches the other nodes' counters.
type Network interface {
	// Peers returns the number of other nodes. It is called for every request,
	// so it must be quick and safe for concurrent use.
	Peers() int
	// Broadcast tries to get msg to every peer's [Counter.Receive]. It must not
	// keep msg.
	Broadcast(msg []byte)
}

// nodes returns the size of the cluster, or 0 if counts are not being shared.
func (c *Counter) nodes() int64 {
	if n := c.network.Load(); n != nil {
		return int64((*n).Peers()) + 1
	}
	return 0
}

// Share reports hot clients to the network until ctx ends. Only one call may
// run at a time.
func (c *Counter) Share(ctx context.Context, n Network) {
	c.network.Store(&n)
	defer c.network.Store(nil)

	msg := make([]byte, 0, MaxMessage+maxReport)
	for c.awaitDue(ctx) {
		msg = c.compose(msg[:0])
		gap := noPeersGap
		if peers := n.Peers(); peers > 0 {
			gap = max(minGap, time.Duration(peers)*time.Second/MaxPacketsPerSecond)
			if len(msg) > headerSize {
				n.Broadcast(msg)
				c.sent.Add(1)
			}
		}
		select {
		case <-ctx.Done():
		case <-time.After(gap):
		}
	}
}

// awaitDue waits for something to report. It returns false when ctx ends.
func (c *Counter) awaitDue(ctx context.Context) bool {
	for ctx.Err() == nil {
		var timeout <-chan time.Time
		if due := c.outbox.due(); due != never {
			wait := due - c.now()
			if wait <= 0 {
				return true
			}
			timeout = time.After(wait)
		}
		select {
		case <-ctx.Done():
		case <-c.outbox.wake:
		case <-timeout:
		}
	}
	return false
}

// compose fills a message with the reports that are due.
func (c *Counter) compose(msg []byte) []byte {
	c.sequence++
	msg = appendHeader(msg, header{sender: c.self, sequence: c.sequence})

	// Every other message starts with each queue in turn, so that none starves.
	favoured := queueHeavy
	if c.sequence%2 == 0 {
		favoured = queue(c.sequence / 2 % uint64(unqueued))
	}
	// A client that is queued again meanwhile waits for the next message: a
	// second report under the same sequence number would be ignored.
	for start, full := c.now(), false; !full; {
		h := c.outbox.peek(favoured, start)
		if h == nil {
			break
		}
		msg, full = c.appendHot(msg, h)
	}
	return msg
}

// appendHot adds a client's report to msg, if it fits, and schedules its repeat.
func (c *Counter) appendHot(msg []byte, h *hotClient) (_ []byte, full bool) {
	h.shard.mu.Lock()
	defer h.shard.mu.Unlock()
	e := h.entry
	if e == nil {
		return msg, false
	}
	if h.sequence == c.sequence {
		return msg, true
	}
	now := c.now()
	cutoff := now - e.rate.Window
	admitted, refused := runsAfter(e.admitted.runs(), cutoff), runsAfter(h.refused.runs(), cutoff)
	var longer []byte
	if marks := h.offences.after(now - MaxAge); len(marks) > 0 {
		longer = appendMarks(msg, &e.client, e.rate, marks, now)
	} else {
		longer = appendReport(msg, &e.client, e.rate, admitted, refused, now)
	}
	if len(longer) > MaxMessage {
		return msg, true
	}

	next := min(max(h.queue+1, queueRepeat1), queueRefresh)
	if len(admitted)+len(refused)+len(h.offences.after(cutoff)) == 0 && next > queueRepeat2 { // a refund can leave an empty report worth repeating
		next = unqueued
	}
	h.unsent, h.sequence = false, c.sequence
	h.enqueue(next, now)
	return longer, false
}

// Receive takes in a message from a peer. It does not keep msg, and ignores
// the whole of one that is malformed or of another version.
func (c *Counter) Receive(msg []byte) {
	from, body, ok := parseMessage(msg)
	if !ok {
		c.dropped.Add(1)
		return
	}
	if from.sender != c.self {
		var r report
		for len(body.rest) > 0 {
			if body.report(&r); len(r.marks) > 0 {
				c.storeOffences(&r)
			} else {
				c.store(from, &r)
			}
		}
	}
	c.received.Add(1)
}

func (c *Counter) store(from header, r *report) {
	s, hash := c.lock(&r.client)
	defer s.mu.Unlock()
	now := c.now()

	reported := countAfter(r.admitted.runs(), -r.rate.Window) + countAfter(r.refused.runs(), -r.rate.Window)
	e := s.find(hash, &r.client)
	if reported == 0 && (e == nil || e.hot == 0) {
		return
	}
	if e == nil {
		e = s.insert(hash, &r.client, now)
		e.rate = r.rate
	} else if r.rate.Window > e.rate.Window {
		// The policy has changed, on one side. Keep the counts for the longer
		// time; the next request here brings the rate that is in force.
		e.rate = r.rate
	}
	h := s.promote(e, now, max(s.weight(e, now), 0)+float64(reported)/float64(e.rate.Count))
	if h == nil {
		return
	}
	isNew := h.storeReport(from, r, now)

	// That peer counts this client too, so it needs this node's count.
	cutoff := now - e.rate.Window
	own := countAfter(e.admitted.runs(), cutoff) + countAfter(h.refused.runs(), cutoff)
	if own > 0 && (isNew || h.unsent) {
		h.markChanged(queueFor(s.admitted(e, now), int64(e.rate.Count)), now)
	}
	if !s.makeRoom(0, now, s.weight(e, now)) {
		s.evictions++
		if h.entry != nil {
			s.demote(h)
		}
	}
}
