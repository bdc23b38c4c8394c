package counter

import (
	"math"
	"sync"
	"time"
)

// A queue is the priority of a client's next report. Lower is more urgent.
type queue uint8

const (
	queueHeavy   queue = iota // admitted, with half its limit used
	queueRefused              // refused
	queueLight                // admitted, and further from its limit
	queueFirst                // admitted only once, like each address of a flood

	// A report is then repeated ever more slowly, in case it was lost.
	queueRepeat1
	queueRepeat2
	queueRepeat3
	queueRepeat4
	queueRefresh // again and again, until its requests leave the window

	unqueued
)

// delays says how long a client waits in each queue, at least.
var delays = [unqueued]time.Duration{
	queueRepeat1: 25 * time.Millisecond,
	queueRepeat2: 200 * time.Millisecond,
	queueRepeat3: time.Second,
	queueRepeat4: 5 * time.Second,
	queueRefresh: 30 * time.Second,
}

func queueFor(used, limit int64) queue {
	switch {
	case 2*used >= limit:
		return queueHeavy
	case used > 1:
		return queueLight
	default:
		return queueFirst
	}
}

// never is the due time of an empty outbox.
const never = time.Duration(math.MaxInt64)

// An outbox holds the hot clients that wait to be reported. Its lists are intrusive, so
// it takes no memory of its own. Its lock is taken after a shard's.
type outbox struct {
	wake chan struct{} // signalled when a change is queued

	mu     sync.Mutex
	queues [unqueued]list
}

// A list is first in, first out, and so in order of link.due.
type list struct{ head, tail *hotClient }

// A link is a client's place in the outbox, whose lock guards it.
type link struct {
	list       *list
	prev, next *hotClient
	due        time.Duration
}

// move takes h from its queue, if any, and puts it at the end of q.
func (o *outbox) move(h *hotClient, q queue, now time.Duration) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if l := h.link.list; l != nil {
		l.remove(h)
	}
	if q == unqueued {
		return
	}
	o.queues[q].push(h, now+delays[q])
	if q < queueRepeat1 {
		select {
		case o.wake <- struct{}{}:
		default:
		}
	}
}

// peek returns a client that is due, or nil: from the favoured queue if it has
// one, and otherwise the most urgent.
func (o *outbox) peek(favoured queue, now time.Duration) *hotClient {
	o.mu.Lock()
	defer o.mu.Unlock()
	if h := o.queues[favoured].head; h != nil && h.link.due <= now {
		return h
	}
	for _, l := range o.queues {
		if l.head != nil && l.head.link.due <= now {
			return l.head
		}
	}
	return nil
}

// due returns when there will next be something to report.
func (o *outbox) due() time.Duration {
	o.mu.Lock()
	defer o.mu.Unlock()
	due := never
	for _, l := range o.queues {
		if l.head != nil {
			due = min(due, l.head.link.due)
		}
	}
	return due
}

func (l *list) push(h *hotClient, due time.Duration) {
	h.link = link{list: l, prev: l.tail, due: due}
	if l.tail == nil {
		l.head = h
	} else {
		l.tail.link.next = h
	}
	l.tail = h
}

func (l *list) remove(h *hotClient) {
	prev, next := h.link.prev, h.link.next
	if prev == nil {
		l.head = next
	} else {
		prev.link.next = next
	}
	if next == nil {
		l.tail = prev
	} else {
		next.link.prev = prev
	}
	h.link = link{}
}
