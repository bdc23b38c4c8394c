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

	// maxPartialBytes bounds the bytes received for incomplete requests. Parsed headers can
	// take twenty times as much memory.
	maxPartialBytes = 16 << 20
	sweepBytes      = maxPartialBytes / 8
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

// rank sets a connection's cost to its age times its client's slots. So a client with
// many connections loses one before a client with few, and a client with slow requests
// before one with many quick ones.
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
		v.cost *= int64(c.client.slots)
	}
	return v
}

// evictionOrder orders victims so that the greatest is closed first.
func evictionOrder(a, b victim) int {
	return cmp.Or(cmp.Compare(b.class, a.class), cmp.Compare(a.cost, b.cost))
}

// idlest returns the client's connection that is least worth keeping, or nil if
// all but the spared one are busy.
func (cl *client) idlest(spared *Conn) *Conn {
	var worst victim
	at := now()
	for c := range cl.conns {
		if v := c.rank(at); c != spared && v.class != busy && (worst.conn == nil || evictionOrder(v, worst) > 0) {
			worst = v
		}
	}
	return worst.conn
}

// nextVictim returns the least valuable connection, or nil if there is only the spared
// one. Ranking visits every connection, so a ranking is reused for a while.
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

// rankAll chooses the next victims. Fresh connections are evicted after busy ones, or
// slow requests could keep all new clients out. They lose that protection once they
// exceed an eighth of the pool, or a flood of empty connections could end every request.
func (p *Pool) rankAll(spared *Conn) {
	p.ranked = now()
	all, freshCount := make([]victim, 0, p.slots), 0
	for c := range p.conns {
		if v := c.rank(p.ranked); c != spared {
			if all = append(all, v); v.class == fresh {
				freshCount++
			}
		}
	}
	for i := range all {
		if all[i].class == fresh && freshCount > p.cfg.Max/8 {
			all[i].class = idle
		}
	}
	slices.SortFunc(all, evictionOrder)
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

// sweep closes the connections that have held the most bytes of an incomplete request
// for longest, until the rest are within maxPartialBytes.
func (p *Pool) sweep() {
	if p.unswept.Swap(0) <= sweepBytes {
		return // another goroutine has just swept
	}
	var holders []victim
	total, at := int64(0), now()
	p.mu.Lock()
	for c := range p.conns {
		if n := c.partial.Load(); n > 0 {
			holders, total = append(holders, victim{conn: c, cost: n * (at - time.Duration(c.since.Load())).Milliseconds()}), total+n
		}
	}
	p.mu.Unlock()
	if total <= maxPartialBytes {
		return
	}
	p.log.Warn("unfinished requests take too much memory, so the slowest are closed")
	slices.SortFunc(holders, evictionOrder)
	for i := len(holders) - 1; i >= 0 && total > maxPartialBytes; i-- {
		total -= holders[i].conn.partial.Load()
		holders[i].conn.evict()
		p.shed.Add(1)
	}
}
