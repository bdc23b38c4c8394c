package connlimit

import (
	"cmp"
	"slices"
	"time"
)

const (
	// freshFor is how long a connection is given to send a request.
	freshFor = time.Second
	// maxAge caps a connection's age in ranking, so that an old WebSocket does not
	// go before the connections of a client that holds hundreds.
	maxAge = time.Minute

	// maxUnusedBytes bounds what connections have sent toward requests that are not
	// whole yet. Parsed headers can take twenty times as much.
	maxUnusedBytes = 16 << 20
	sweepBytes     = maxUnusedBytes / 8
)

// A class is what a connection is doing. The lowest is closed first.
type class int

const (
	refused class = iota
	idle          // between requests, or slow to send one
	busy
	fresh // idle, but only just
)

// A victim is a connection as it was when it was ranked.
type victim struct {
	conn  *Conn
	since int64
	class class
	cost  int64 // within a class, the highest is closed first
}

// rank takes a connection's cost to be its age times its client's places. So one
// client's many go before others' few, and a slow client's before a busy office's.
func (c *Conn) rank(at time.Duration) victim {
	v := victim{conn: c, since: c.since.Load(), class: idle}
	age := at - time.Duration(v.since)
	switch {
	case c.refused.Load():
		v.class = refused
	case c.busy.Load() > 0:
		v.class = busy
	case age < freshFor:
		v.class = fresh
	}
	if v.cost = int64(min(age, maxAge)); !c.client.trusted {
		v.cost *= int64(c.client.places)
	}
	return v
}

// worse orders victims so that the greatest is closed first.
func worse(a, b victim) int {
	return cmp.Or(cmp.Compare(b.class, a.class), cmp.Compare(a.cost, b.cost))
}

// idlest returns the client's connection that is least worth keeping, or nil if
// all but the spared one are busy.
func (cl *client) idlest(spared *Conn) *Conn {
	var worst victim
	at := now()
	for c := range cl.conns {
		if v := c.rank(at); c != spared && v.class != busy && (worst.conn == nil || worse(v, worst) > 0) {
			worst = v
		}
	}
	return worst.conn
}

// nextVictim returns the connection that is least worth keeping, or nil if there is
// only the spared one. Ranking visits them all, so one ranking serves for a while.
func (p *Pool) nextVictim(spared *Conn) *Conn {
	for len(p.victims) > 0 && now()-p.ranked < freshFor {
		v := p.popVictim()
		unchanged := v.since == v.conn.since.Load() || v.conn.refused.Load()
		if unchanged && v.conn.client != nil && v.conn != spared {
			return v.conn
		}
	}
	if p.rankAll(spared); len(p.victims) == 0 {
		return nil
	}
	return p.popVictim().conn
}

func (p *Pool) popVictim() victim {
	last := len(p.victims) - 1
	v := p.victims[last]
	p.victims = p.victims[:last]
	return v
}

// rankAll chooses the next victims. Fresh connections go after busy ones, or slow
// requests could keep all newcomers out. But that holds for an eighth of the pool at
// most, or a flood of empty connections could end every request.
func (p *Pool) rankAll(spared *Conn) {
	p.ranked = now()
	all, freshOnes := make([]victim, 0, p.places), 0
	for c := range p.conns {
		if v := c.rank(p.ranked); c != spared {
			if all = append(all, v); v.class == fresh {
				freshOnes++
			}
		}
	}
	for i := range all {
		if all[i].class == fresh && freshOnes > p.cfg.Max/8 {
			all[i].class = idle
		}
	}
	slices.SortFunc(all, worse)
	p.victims = slices.Clone(all[max(len(all)-1-p.cfg.Max/16, 0):])
}

func (p *Pool) conns(yield func(*Conn) bool) {
	for _, cl := range p.clients {
		for c := range cl.conns {
			if !yield(c) {
				return
			}
		}
	}
}

// sweep closes the connections that have held the most unused bytes for longest,
// until the rest are within maxUnusedBytes.
func (p *Pool) sweep() {
	if p.unswept.Swap(0) <= sweepBytes {
		return // another has just done it
	}
	var holders []victim
	total, at := int64(0), now()
	p.mu.Lock()
	for c := range p.conns {
		if n := c.unused.Load(); n > 0 {
			holders, total = append(holders, victim{conn: c, cost: n * (at - time.Duration(c.since.Load())).Milliseconds()}), total+n
		}
	}
	p.mu.Unlock()
	if total <= maxUnusedBytes {
		return
	}
	p.log.Warn("unfinished requests take too much memory, so the slowest are closed")
	slices.SortFunc(holders, worse)
	for i := len(holders) - 1; i >= 0 && total > maxUnusedBytes; i-- {
		total -= holders[i].conn.unused.Load()
		holders[i].conn.evict()
		p.closures.Add(1)
	}
}
