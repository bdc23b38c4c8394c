package connlimit

import (
	"net"
	"net/netip"
	"sync/atomic"
)

// A Conn is a connection in a [Pool]. The methods that report to the pool may be
// called on nil, for a connection that is in none.
type Conn struct {
	*net.TCPConn
	pool *Pool

	busy    atomic.Int32 // requests under way
	since   atomic.Int64 // when it last became busy or idle
	partial atomic.Int64 // bytes read since it became idle
	refused atomic.Bool

	// The pool's lock guards these.
	client *client // nil once it has left
	slots  int
}

// A localAddr carries its Conn. TLS, net/http and gRPC hide the connection from a
// handler, but all pass on its local address.
type localAddr struct {
	net.Addr
	conn *Conn
}

// LocalAddr returns an address that [From] knows.
func (c *Conn) LocalAddr() net.Addr { return localAddr{c.TCPConn.LocalAddr(), c} }

// From returns the connection whose local address this is, or nil.
func From(local net.Addr) *Conn {
	a, _ := local.(localAddr)
	return a.conn
}

func (c *Conn) Read(b []byte) (int, error) {
	n, err := c.TCPConn.Read(b)
	c.Received(n)
	return n, err
}

// Received counts bytes that were read from the socket. Read calls it itself.
func (c *Conn) Received(n int) {
	if c != nil && n > 0 && c.busy.Load() == 0 {
		c.partial.Add(int64(n))
		if c.pool.unswept.Add(int64(n)) > sweepBytes {
			c.pool.sweep()
		}
	}
}

// Close closes the connection and frees its slots.
func (c *Conn) Close() error {
	defer c.Release()
	return c.TCPConn.Close()
}

// Release takes the connection out of the pool, and leaves it open.
func (c *Conn) Release() {
	c.busy.Add(1) // never undone, so that Read stops counting
	c.pool.mu.Lock()
	defer c.pool.mu.Unlock()
	c.pool.leave(c)
}

// SetClient counts the connection as one of addr's. If there is no room for that,
// it closes the connection and returns false.
func (c *Conn) SetClient(addr netip.Addr) bool {
	if c == nil {
		return true
	}
	c.pool.mu.Lock()
	victim, ok := c.pool.join(c, addr)
	c.pool.mu.Unlock()
	if !ok {
		victim = c
	}
	victim.evict()
	return ok
}

// Begin says that a request has arrived. [Conn.End] must follow.
func (c *Conn) Begin() {
	if c != nil && c.busy.Add(1) == 1 {
		c.since.Store(int64(now()))
		c.partial.Store(0)
	}
}

// End says that a request has been answered.
func (c *Conn) End() {
	if c != nil && c.busy.Add(-1) == 0 {
		c.since.Store(int64(now()))
	}
}

// SetRefused says whether the latest request was refused because of who sent it.
func (c *Conn) SetRefused(refused bool) {
	if c != nil {
		c.refused.Store(refused)
	}
}

// AcquireSlot counts one of the connection's streams as a connection of its own, if
// there is room. [Conn.ReleaseSlot] must then follow.
func (c *Conn) AcquireSlot() (ok bool) {
	if c == nil {
		return true
	}
	var victim *Conn
	c.pool.mu.Lock()
	if c.client != nil {
		victim, ok = c.pool.take(c)
	}
	c.pool.mu.Unlock()
	victim.evict()
	return ok
}

// ReleaseSlot undoes [Conn.AcquireSlot].
func (c *Conn) ReleaseSlot() {
	if c == nil {
		return
	}
	c.pool.mu.Lock()
	defer c.pool.mu.Unlock()
	if c.client != nil {
		c.pool.count(c, -1)
	}
}

func (c *Conn) evict() {
	if c != nil {
		_ = c.Close() // the server may have closed it already
	}
}
