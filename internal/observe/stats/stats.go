// Package stats counts a node's requests over the last day, in bounded memory:
// by outcome, country and application, with the clients, autonomous systems and
// rules behind most refusals. The counts start afresh with the process.
package stats

import (
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/ipf-cluster/ipf/internal/policy"
)

// An Outcome is what became of a request.
type Outcome uint8

// The outcomes.
const (
	Allowed  Outcome = iota
	Denied           // 403
	Limited          // 429
	Rejected         // any other refusal

	outcomes // how many there are
)

func (o Outcome) String() string {
	return [outcomes]string{"allowed", "denied", "limited", "rejected"}[o]
}

// Counts holds a number of requests for each [Outcome].
type Counts [outcomes]uint64

func (c Counts) plus(other Counts) Counts {
	for i, n := range other {
		c[i] += n
	}
	return c
}

func (c Counts) sum() (n uint64) {
	for _, each := range c {
		n += each
	}
	return n
}

// A Request is one that has been judged.
type Request struct {
	Time    time.Time
	Outcome Outcome
	Client  netip.Addr
	Country policy.Country
	App     string     // is retained, so it must not point into a buffer
	Rule    uint64     // that denied it, or 0
	ASN     policy.ASN // of a client that was refused
}

// The two resolutions, and how far back each goes.
const (
	fineStep, fineSpan     = 10 * time.Second, time.Hour
	coarseStep, coarseSpan = 5 * time.Minute, 24 * time.Hour
)

// A Recorder counts requests. It is safe for concurrent use.
type Recorder struct {
	Forwarders Forwarders

	mu           sync.Mutex
	total        Counts
	fine, coarse []*period // oldest first

	// The fine step that is in progress.
	start     int64              // Unix seconds
	countries [1 + 26*26]Counts  // by countryIndex
	apps      map[string]*Counts // as many as there are applications
	clients   *topK[[16]byte]
	rules     *topK[uint64]
	asns      *topK[policy.ASN]
}

// New returns a Recorder.
func New() *Recorder {
	return &Recorder{apps: map[string]*Counts{}, clients: newTopK[[16]byte](), rules: newTopK[uint64](), asns: newTopK[policy.ASN]()}
}

// Record counts a request. It allocates only when a step begins.
func (r *Recorder) Record(req *Request) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.advance(req.Time.Unix())
	r.total[req.Outcome]++
	r.countries[countryIndex(req.Country)][req.Outcome]++
	app := r.apps[req.App]
	if app == nil {
		app = new(Counts)
		r.apps[req.App] = app
	}
	app[req.Outcome]++
	if req.Outcome == Denied || req.Outcome == Limited {
		r.clients.add(req.Client.As16())
		if req.Rule != 0 {
			r.rules.add(req.Rule)
		}
		if req.ASN != 0 {
			r.asns.add(req.ASN)
		}
	}
}

// Total returns the requests since the recorder was made.
func (r *Recorder) Total() Counts {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.total
}

// advance ends the step in progress if its time is over, or if the clock has been
// set back. A request that is merely late counts in the newer step.
func (r *Recorder) advance(now int64) {
	const step, late = int64(fineStep / time.Second), 60
	if r.start-late <= now && now < r.start+step {
		return
	}
	if len(r.apps) > 0 {
		ended := r.current()
		r.fine = extend(r.fine, ended, fineStep, fineSpan)
		r.coarse = extend(r.coarse, ended, coarseStep, coarseSpan)
		clear(r.countries[:])
		clear(r.apps)
		r.clients.clear()
		r.rules.clear()
		r.asns.clear()
	}
	r.start = floor(now, fineStep)
}

// current returns the step in progress, so far.
func (r *Recorder) current() *period {
	p := newPeriod(r.start)
	for i, counts := range r.countries {
		if counts != (Counts{}) {
			p.countries[countryAt(i).String()] = counts
			p.total = p.total.plus(counts)
		}
	}
	for name, counts := range r.apps {
		p.apps[name] = *counts
	}
	for client, n := range r.clients.top(MaxTop) {
		p.clients[netip.AddrFrom16(client).Unmap().String()] = n
	}
	p.rules, p.asns = r.rules.top(MaxTop), r.asns.top(MaxTop)
	p.trim()
	return p
}

// extend adds p to a list of steps, and drops the steps older than span.
func extend(steps []*period, p *period, step, span time.Duration) []*period {
	next := newPeriod(floor(p.start, step))
	if last := len(steps) - 1; last >= 0 && steps[last].start == next.start {
		next.add(steps[last])
		steps = steps[:last]
	}
	next.add(p)
	next.trim()
	return append(slices.Delete(steps, 0, max(0, len(steps)-int(span/step))), next)
}

// floor returns the start of the step that holds a time, both in Unix seconds.
func floor(at int64, step time.Duration) int64 { return at - at%int64(step/time.Second) }

func countryIndex(c policy.Country) int {
	first, second := c[0]-'A', c[1]-'A'
	if first >= 26 || second >= 26 {
		return 0
	}
	return 1 + 26*int(first) + int(second)
}

func countryAt(index int) policy.Country {
	if index == 0 {
		return policy.Country{}
	}
	return policy.Country{'A' + byte((index-1)/26), 'A' + byte((index-1)%26)}
}
