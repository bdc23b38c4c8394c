package connlimit

import (
	"errors"
	"io"
	"log/slog"
	"net"
	"net/netip"
	"slices"
	"testing"
	"time"
)

// A testPool is a pool of real loopback connections, each of which is given a client.
type testPool struct {
	*Pool
	t        *testing.T
	listener net.Listener
	far      map[*Conn]net.Conn
}

func newTestPool(t *testing.T, cfg Config) *testPool {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { l.Close() })
	cfg.Log, cfg.Trusted = slog.New(slog.DiscardHandler), netip.MustParsePrefix("10.0.0.0/8").Contains
	return &testPool{New(cfg), t, l, map[*Conn]net.Conn{}}
}

// open returns a connection from client, which is closed if there was no room.
func (r *testPool) open(client string) *Conn {
	r.t.Helper()
	far, err := net.Dial("tcp", r.listener.Addr().String())
	if err != nil {
		r.t.Fatal(err)
	}
	near, err := r.listener.Accept()
	if err != nil {
		r.t.Fatal(err)
	}
	c := &Conn{TCPConn: near.(*net.TCPConn), pool: r.Pool}
	r.far[c] = far
	r.t.Cleanup(func() { far.Close(); c.Close() })
	c.since.Store(int64(now()))
	c.SetClient(netip.MustParseAddr(client))
	return c
}

func (r *testPool) openBusy(client string, d time.Duration) *Conn {
	c := r.open(client)
	c.Begin()
	return aged(c, d)
}

func aged(c *Conn, d time.Duration) *Conn {
	c.since.Add(-int64(d))
	return c
}

func isOpen(c *Conn) bool { return !errors.Is(c.SetDeadline(time.Time{}), net.ErrClosed) }

func countOpen(conns ...*Conn) int {
	return len(slices.DeleteFunc(slices.Clone(conns), func(c *Conn) bool { return !isOpen(c) }))
}

func visitor(i int) string { return netip.AddrFrom4([4]byte{198, 18, byte(i >> 8), byte(i)}).String() }

func TestAFullPoolClosesTheLeastUsefulFirst(t *testing.T) {
	r := newTestPool(t, Config{Max: 8})
	fresh, active, slow := r.open(visitor(1)), r.openBusy(visitor(2), 2*time.Second), r.openBusy(visitor(3), 30*time.Second)
	idle, idler := aged(r.open(visitor(4)), 5*time.Second), aged(r.open(visitor(5)), 8*time.Second)
	many := []*Conn{aged(r.open(visitor(6)), 7*time.Second), r.openBusy(visitor(6), 20*time.Second)}
	refused := r.open(visitor(7))
	refused.SetRefused(true)
	for i, want := range []*Conn{refused, many[0], idler, idle, slow, many[1], active} {
		if !isOpen(want) {
			t.Fatalf("number %d was closed out of turn", i)
		}
		fresh.since.Store(int64(now()))
		if r.openBusy(visitor(100+i), -time.Minute); isOpen(want) {
			t.Fatalf("number %d is still open", i)
		}
	}
	if u := r.Usage(); !isOpen(fresh) || u.Slots != 8 || u.Shed != 7 {
		t.Errorf("the fresh one is open: %t; %+v", isOpen(fresh), u)
	}
}

func TestEmptyConnectionsDoNotEndRequests(t *testing.T) {
	r := newTestPool(t, Config{Max: 32})
	var requests []*Conn
	for i := range 24 {
		requests = append(requests, r.openBusy(visitor(i), time.Hour))
	}
	for i := range 100 {
		r.open(visitor(100 + i))
	}
	if n := countOpen(requests...); n != 24 {
		t.Errorf("%d of 24 requests are left", n)
	}
}

func TestAVictimThatHasBecomeBusyIsSpared(t *testing.T) {
	r := newTestPool(t, Config{Max: 32})
	var conns []*Conn
	for i := range 32 {
		conns = append(conns, aged(r.open(visitor(i)), time.Minute-time.Duration(i)*time.Second))
	}
	r.open(visitor(100))
	conns[1].Begin()
	r.open(visitor(101))
	if isOpen(conns[0]) || !isOpen(conns[1]) || isOpen(conns[2]) {
		t.Errorf("the three oldest are open: %t, %t, %t", isOpen(conns[0]), isOpen(conns[1]), isOpen(conns[2]))
	}
}

func TestAClientHasOnlyItsShare(t *testing.T) {
	r := newTestPool(t, Config{Max: 100, PerClient: 2})
	idle, busy := r.open("2001:db8::1"), r.openBusy("2001:db8::2", time.Hour)
	third := r.openBusy("2001:db8::3", 0)
	if isOpen(idle) || countOpen(busy, third) != 2 {
		t.Error("want the idle connection of the /64 to make room")
	}
	if isOpen(r.open("2001:db8::4")) || busy.AcquireSlot() || countOpen(busy, third) != 2 {
		t.Error("want a client whose connections are all busy to get no more")
	}
	if third.Close(); !busy.AcquireSlot() || isOpen(r.open("2001:db8::5")) {
		t.Error("want a stream to take the free place")
	}
	others := []*Conn{r.open("2001:db8:0:1::1"), r.open("64:ff9b::1"), r.open("64:ff9b::2"), r.open("64:ff9b::3"), r.open("10.0.0.1"), r.open("10.0.0.1"), r.open("10.0.0.1")}
	if n := countOpen(others...); n != len(others) {
		t.Errorf("only %d connections of other clients and a trusted proxy are open", n)
	}
	for c := range r.far {
		c.Close()
	}
	if busy.ReleaseSlot(); r.Usage().Slots != 0 || len(r.clients) != 0 {
		t.Errorf("left over: %+v, and %d clients", r.Usage(), len(r.clients))
	}
}

func TestStrangersGoBeforeTrustedCallers(t *testing.T) {
	r := newTestPool(t, Config{Max: 4, OnlyTrusted: true})
	proxy := aged(r.open("10.0.0.1"), time.Minute)
	for i := range 10 {
		r.open(visitor(i))
	}
	if !isOpen(proxy) {
		t.Error("strangers have closed a proxy's connection")
	}
}

func TestUnfinishedRequestsTakeBoundedMemory(t *testing.T) {
	r := newTestPool(t, Config{Max: 100})
	receive := func(c *Conn, n int) {
		go func() { _, _ = r.far[c].Write(make([]byte, n)) }()
		_, _ = io.CopyN(io.Discard, struct{ io.Reader }{c}, int64(n))
	}
	upload, quiet := r.openBusy(visitor(0), time.Hour), aged(r.open(visitor(1)), time.Hour)
	receive(upload, 2*maxPartialBytes)
	var slow []*Conn
	for i := range 32 {
		slow = append(slow, aged(r.open(visitor(2+i)), time.Hour-time.Duration(i)*time.Minute))
		receive(slow[i], maxPartialBytes/16)
	}
	if n := countOpen(slow...); n < 15 || n > 18 || isOpen(slow[0]) || countOpen(upload, quiet, slow[31]) != 3 {
		t.Errorf("%d of 32 are open, want about the newest 16, with the upload and the quiet one", n)
	}
}
