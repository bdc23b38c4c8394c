package counter

import (
	"slices"
	"time"
	"unsafe"

	"github.com/ipf-cluster/ipf/internal/policy"
)

const (
	// MaxAge is how long ago an offence may have been.
	MaxAge = policy.MaxRateWindow
	// sameTime is how far two nodes' times for one offence may differ.
	sameTime = time.Second
	// offencesBytes allows for the function in an offences.
	offencesBytes = int64(unsafe.Sizeof(offences{})) + 128
)

// A mark is one offence. Nodes merge marks by id, so each counts once, however often and
// wherever it is reported.
type mark struct {
	id    uint64
	at    time.Duration
	spent bool // it has helped to reach the limit, and does not count again
}

// offences are what all nodes know of one client under one limit.
type offences struct {
	marks   []mark                  // oldest first
	reached func(age time.Duration) // nil until this node has seen an offence itself
}

// Offend counts an offence that happened age ago, and reports whether its id was new. An
// id that is seen again later moves to that time.
//
// When rate.Count different offences lie within one window, reached is called with the age
// of the last, and they count no more. The call comes from [Counter.Receive] if a peer's
// report completes them, so it must not block. Several nodes may make it.
func (c *Counter) Offend(key Key, rate policy.Rate, id uint64, age time.Duration, reached func(age time.Duration)) (isNew bool) {
	if age > MaxAge {
		return false
	}
	client := key.id()
	s, hash := c.lock(&client)
	now := c.now()
	e := s.find(hash, &client)
	if e == nil {
		e = s.insert(hash, &client, now)
	}
	e.rate = rate
	h := s.offender(e, now)
	h.offences.reached = reached
	isNew = h.offences.merge(mark{id: id, at: now - max(age, 0)})
	if c.network.Load() != nil {
		h.markChanged(queueFor(s.admitted(e, now), int64(rate.Count)), now)
	}
	c.settle(h, now)
	return isNew
}

// storeOffences merges a peer's report.
func (c *Counter) storeOffences(r *report) {
	s, hash := c.lock(&r.client)
	now := c.now()
	e := s.find(hash, &r.client)
	if e == nil {
		e = s.insert(hash, &r.client, now)
		e.rate = r.rate
	}
	h := s.offender(e, now)
	for _, m := range r.marks {
		m.at += now
		h.offences.merge(m)
	}
	c.settle(h, now)
}

// offender makes a client hot, with a place for its offences.
func (s *shard) offender(e *entry, now time.Duration) *hotClient {
	h := s.promote(e, now, maxWeight)
	if h.offences == nil {
		h.offences = new(offences)
	}
	return h
}

// settle acts on a change to a client's offences, and unlocks its shard.
func (c *Counter) settle(h *hotClient, now time.Duration) {
	s, o, rate := h.shard, h.offences, h.entry.rate
	reached := o.reached
	at, full := o.spend(rate)
	if full && c.network.Load() != nil {
		h.markChanged(queueHeavy, now)
	}
	// Marks outlast the window, since a reader that is behind may yet add older ones.
	o.marks = slices.Delete(o.marks, 0, max(len(o.marks)-2*rate.Count-16, 0))
	h.charge(hotBytes + offencesBytes + int64(cap(o.marks))*int64(unsafe.Sizeof(mark{})))
	s.makeRoom(0, now, maxWeight)
	s.mu.Unlock()
	if full {
		reached(max(now-at, 0))
	}
}

// merge adds a mark, and reports whether it is one more that counts.
func (o *offences) merge(m mark) (isNew bool) {
	isNew = true
	if i := slices.IndexFunc(o.marks, func(old mark) bool { return old.id == m.id }); i >= 0 {
		old := &o.marks[i]
		if m.at <= old.at+sameTime {
			old.spent = old.spent || m.spent && m.at >= old.at-sameTime
			return false
		}
		isNew, o.marks = old.spent, slices.Delete(o.marks, i, i+1)
	}
	i := len(o.marks)
	for i > 0 && o.marks[i-1].at > m.at {
		i--
	}
	o.marks = slices.Insert(o.marks, i, m)
	return isNew
}

// spend uses up each group of marks that reaches the limit, and returns when the last did.
// A node that could not act on that leaves the marks to one that can.
func (o *offences) spend(rate policy.Rate) (at time.Duration, full bool) {
	if o.reached == nil {
		return 0, false
	}
	first, n := 0, 0 // the window that ends at the current mark
	for i, m := range o.marks {
		if m.spent {
			continue
		}
		for n++; o.marks[first].at <= m.at-rate.Window; first++ {
			if !o.marks[first].spent {
				n--
			}
		}
		if n >= rate.Count {
			for ; first <= i; first++ {
				o.marks[first].spent = true
			}
			at, full, n = m.at, true, 0
		}
	}
	return at, full
}

// after returns the marks that came after the cutoff. o may be nil.
func (o *offences) after(cutoff time.Duration) []mark {
	if o == nil {
		return nil
	}
	i := len(o.marks)
	for i > 0 && o.marks[i-1].at > cutoff {
		i--
	}
	return o.marks[i:]
}
