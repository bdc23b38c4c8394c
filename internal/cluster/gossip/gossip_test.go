package gossip

import (
	"bytes"
	"errors"
	"log/slog"
	"net/netip"
	"strings"
	"testing"
	"time"
)

func config(id string, key byte) Config {
	loopback := netip.MustParseAddrPort("127.0.0.1:0")
	return Config{
		Self: Member{ID: id, Addr: loopback, ClusterAddr: id + ":7092", Voter: true, Expect: 3},
		Bind: loopback, Key: bytes.Repeat([]byte{key}, 32), Log: slog.New(slog.DiscardHandler),
	}
}

func start(t *testing.T, c Config) *Pool {
	t.Helper()
	p, err := Start(c)
	if err != nil {
		t.Fatal(err)
	}
	return p
}

func TestJoinAndLeave(t *testing.T) {
	a, b, stranger := start(t, config("a", 1)), start(t, config("b", 1)), start(t, config("c", 2))
	defer a.Close()
	defer stranger.Close()

	if err := stranger.Join(b.Addr().String()); !errors.Is(err, ErrWrongKey) {
		t.Errorf("joining with another key: %v", err)
	}
	if err := a.Join(b.Addr().String()); err != nil {
		t.Fatal(err)
	}
	want := config("b", 1).Self
	want.Addr = b.Addr()
	if got := a.Members(); len(got) != 2 || got[0].ID != "a" || got[1] != want {
		t.Errorf("members are %v, want a and then %v", got, want)
	}

	if err := b.Close(); err != nil {
		t.Fatal(err)
	}
	for deadline := time.Now().Add(30 * time.Second); len(a.Members()) > 1; time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatal("a node that left is still listed")
		}
	}
}

func TestLongAddressIsAnErrorNotAPanic(t *testing.T) {
	if _, err := Start(config(strings.Repeat("a", 600), 1)); err == nil || !strings.Contains(err.Error(), "too long") {
		t.Errorf("got %v", err)
	}
}

func TestBroadcastReachesPeersOnly(t *testing.T) {
	a, b := start(t, config("a", 1)), start(t, config("b", 1))
	defer a.Close()
	defer b.Close()
	if n := a.Peers(); n != 0 {
		t.Errorf("a node alone has %d peers", n)
	}
	a.OnMessage(func([]byte) { t.Error("a node heard its own message") })
	heard := make(chan []byte, 1)
	b.OnMessage(func(msg []byte) { heard <- bytes.Clone(msg) })
	if err := a.Join(b.Addr().String()); err != nil {
		t.Fatal(err)
	}
	if n := a.Peers(); n != 1 {
		t.Errorf("one of two nodes has %d peers", n)
	}

	want := bytes.Repeat([]byte("count"), 230)
	a.Broadcast(want)
	select {
	case got := <-heard:
		if !bytes.Equal(got, want) {
			t.Errorf("heard %q", got)
		}
	case <-time.After(30 * time.Second):
		t.Fatal("the message did not arrive")
	}
}
