package fsm

import (
	"iter"
	"slices"
	"sort"

	"google.golang.org/protobuf/proto"

	"github.com/ipf-cluster/ipf/internal/fsm/wire"
	"github.com/ipf-cluster/ipf/internal/policy"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

// historyBudget bounds each of the history's two queues, by Event.cost: some
// 30,000 changes of one rule. It is part of the log format.
const historyBudget = 16 << 20

// An Event is one change that the log has made. It never changes.
type Event struct {
	Summary      *ipfv1.Event // without its rules
	Put, Removed policy.RuleList
}

// Index returns the event's log index.
func (e *Event) Index() uint64 { return e.Summary.GetIndex() }

// Automatic reports whether no person asked for the change.
func (e *Event) Automatic() bool {
	action := e.Summary.GetAction()
	return topicOf[action] != "" || slices.Contains([]string{rulesExpired, feedRefreshed, hostsResolved, certificateObtained}, action)
}

// Proto returns the event with some of its rules.
func (e *Event) Proto(removed, put []policy.Rule) *ipfv1.Event {
	out := proto.CloneOf(e.Summary)
	for _, r := range removed {
		out.Removed = append(out.Removed, wire.Rule(&r))
	}
	for _, r := range put {
		out.Put = append(out.Put, wire.Rule(&r))
	}
	return out
}

// cost is roughly the bytes that e holds, or more. It leaves out the detail, whose text may
// differ between versions.
func (e *Event) cost() int { return 480 + 64*(e.Put.Len()+e.Removed.Len()) }

// A History is the recent changes. Automatic ones have a queue of their own, so
// that a flood of bans cannot push out the record of what people did.
type History struct {
	manual, automatic eventQueue
	patches           patchQueue
	// EvictedIndex is the highest index of an event that has been dropped. All
	// later ones are here.
	EvictedIndex uint64
}

// An eventQueue is oldest first. Its elements are never overwritten, so earlier
// states may keep slices of it.
type eventQueue struct {
	events []*Event
	cost   int
}

func (h *History) add(e *Event) {
	q := &h.manual
	if e.Automatic() {
		q = &h.automatic
	}
	q.events, q.cost = append(q.events, e), q.cost+e.cost()
	for q.cost > historyBudget {
		oldest := q.events[0]
		q.events, q.cost = q.events[1:], q.cost-oldest.cost()
		h.EvictedIndex = max(h.EvictedIndex, oldest.Index())
	}
}

// split returns the events up to index, and those after it.
func (q eventQueue) split(index uint64) (upTo, after []*Event) {
	i := sort.Search(len(q.events), func(i int) bool { return q.events[i].Index() > index })
	return q.events[:i], q.events[i:]
}

// Event returns the event with the given index, or nil.
func (h *History) Event(index uint64) *Event {
	for e := range h.Backward(index) {
		if e.Index() == index && index != 0 {
			return e
		}
		break
	}
	return nil
}

// All yields every event, oldest first.
func (h *History) All() iter.Seq[*Event] { return merge(h.manual.events, h.automatic.events) }

// After yields the events after index, oldest first.
func (h *History) After(index uint64) iter.Seq[*Event] {
	_, a := h.manual.split(index)
	_, b := h.automatic.split(index)
	return merge(a, b)
}

func merge(first, second []*Event) iter.Seq[*Event] {
	return func(yield func(*Event) bool) {
		for a, b := first, second; len(a)+len(b) > 0; a = a[1:] {
			if len(a) == 0 || (len(b) > 0 && b[0].before(a[0])) {
				a, b = b, a
			}
			if !yield(a[0]) {
				return
			}
		}
	}
}

// before orders events by index, and by time those from a backup, which have index 0.
func (e *Event) before(other *Event) bool {
	if e.Index() != other.Index() {
		return e.Index() < other.Index()
	}
	return e.Summary.GetTime().AsTime().Before(other.Summary.GetTime().AsTime())
}

// Backward yields the events up to index, newest first.
func (h *History) Backward(index uint64) iter.Seq[*Event] {
	return func(yield func(*Event) bool) {
		a, _ := h.manual.split(index)
		b, _ := h.automatic.split(index)
		for len(a)+len(b) > 0 {
			if len(a) == 0 || (len(b) > 0 && a[len(a)-1].before(b[len(b)-1])) {
				a, b = b, a
			}
			if !yield(a[len(a)-1]) {
				return
			}
			a = a[:len(a)-1]
		}
	}
}
