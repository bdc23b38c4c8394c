// Package connlimit bounds the connections of a listener, in total and for each client.
//
// If a full listener just stopped accepting, whoever filled it could lock everyone else
// out. So a full [Pool] admits the new connection and evicts the least valuable one. To
// rank them, the server tells each [Conn] when it is busy with a request, and whether
// its client was refused.
package connlimit

import (
	"cmp"
	"log/slog"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ipf-cluster/ipf/internal/util/lograte"
	"github.com/ipf-cluster/ipf/internal/util/netaddr"
)

// Config describes a [Pool].
type Config struct {
	Name string // of the listener
	// Max is how many slots there are. A connection takes one.
	Max int
	// PerClient is how many of them one client may have, and never more than half.
	// If it is 0 there is no such limit.
	PerClient int
	// Trusted, if set, names the peers that serve many clients. They are exempt from
	// PerClient.
	Trusted func(netip.Addr) bool
	// OnlyTrusted says that the server refuses any other peer.
	OnlyTrusted bool
	Log         *slog.Logger
}

// A Pool is the connections of one or more listeners. It is safe for concurrent use.
type Pool struct {
	cfg     Config
	log     *slog.Logger
	unswept atomic.Int64 // bytes that idle connections have read since the last sweep
	shed    atomic.Uint64

	mu      sync.Mutex
	slots   int
	clients map[clientKey]*client
	victims []victim      // the next to be evicted, taken from the end
	ranked  time.Duration // when those were chosen
}

type clientKey struct {
	prefix  netip.Prefix
	trusted bool
}

type client struct {
	clientKey
	slots int
	conns map[*Conn]struct{}
}

// New returns an empty Pool.
func New(cfg Config) *Pool {
	cfg.PerClient = min(cfg.PerClient, max(cfg.Max/2, 1))
	log := lograte.Limit(cmp.Or(cfg.Log, slog.Default()), 10*time.Second).With("listener", cfg.Name)
	return &Pool{cfg: cfg, log: log, clients: map[clientKey]*client{}}
}

// Usage is what a [Pool] holds.
type Usage struct {
	Name       string
	Slots, Max int
	Shed       uint64 // connections closed for lack of room
}

// Usage returns what the pool holds now.
func (p *Pool) Usage() Usage {
	p.mu.Lock()
	defer p.mu.Unlock()
	return Usage{p.cfg.Name, p.slots, p.cfg.Max, p.shed.Load()}
}

// Listen returns a listener that admits each connection of a TCP listener to the pool.
func (p *Pool) Listen(l net.Listener) net.Listener { return listener{l, p} }

type listener struct {
	net.Listener
	pool *Pool
}

func (l listener) Accept() (net.Conn, error) {
	for {
		raw, err := l.Listener.Accept()
		if err != nil {
			return nil, err
		}
		if c := l.pool.Admit(raw); c != nil {
			return c, nil
		}
	}
}

// Admit takes in a TCP connection. If there is no room, it closes that and returns nil.
func (p *Pool) Admit(raw net.Conn) *Conn {
	c := &Conn{TCPConn: raw.(*net.TCPConn), pool: p}
	c.since.Store(int64(now()))
	peer, _ := raw.RemoteAddr().(*net.TCPAddr) // a nil one has the zero address
	if !c.SetClient(peer.AddrPort().Addr()) {
		return nil
	}
	return c
}

// join gives c its first slot, as one of addr's connections.
func (p *Pool) join(c *Conn, addr netip.Addr) (victim *Conn, ok bool) {
	addr = netaddr.Canonical(addr)
	key := clientKey{netaddr.ClientOf(addr), p.cfg.Trusted != nil && p.cfg.Trusted(addr)}
	c.refused.Store(p.cfg.OnlyTrusted && !key.trusted)
	p.leave(c)
	if p.clients[key] == nil {
		p.clients[key] = &client{clientKey: key, conns: map[*Conn]struct{}{}}
	}
	c.client = p.clients[key]
	c.client.conns[c] = struct{}{}
	return p.take(c)
}

// take gives c one more slot. If that came from a victim, the caller must close it.
func (p *Pool) take(c *Conn) (victim *Conn, ok bool) {
	switch {
	case p.cfg.PerClient > 0 && c.client.slots >= p.cfg.PerClient && !c.client.trusted:
		p.log.Warn("a client has too many connections; if it is your own proxy, add it to --trusted-proxies, or else see --max-client-connections",
			"client", c.client.prefix, "limit", p.cfg.PerClient)
		victim = c.client.idlest(c)
	case p.slots >= p.cfg.Max:
		p.log.Warn("a listener is full, and closes connections to make room, idle ones first", "limit", p.cfg.Max)
		victim = p.nextVictim(c)
	default:
		p.count(c, 1)
		return nil, true
	}
	p.shed.Add(1)
	if victim == nil {
		return nil, false
	}
	p.leave(victim)
	p.count(c, 1)
	return victim, true
}

func (p *Pool) count(c *Conn, slots int) {
	c.slots += slots
	c.client.slots += slots
	p.slots += slots
}

// leave frees all of c's slots.
func (p *Pool) leave(c *Conn) {
	if c.client == nil {
		return
	}
	p.count(c, -c.slots)
	if delete(c.client.conns, c); len(c.client.conns) == 0 {
		delete(p.clients, c.client.clientKey)
	}
	c.client = nil
}

var started = time.Now()

// now is a monotonic time that fits in an atomic integer.
func now() time.Duration { return time.Since(started) }
