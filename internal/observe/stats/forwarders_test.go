package stats

import (
	"net/netip"
	"testing"
	"time"
)

func TestForwarders(t *testing.T) {
	var f Forwarders
	addr := func(i int) netip.Addr { return netip.AddrFrom4([4]byte{198, 18, byte(i >> 8), byte(i)}) }
	proxy, family, rare, now := addr(1), addr(2), addr(3), time.Now()
	begun := 0
	for i := range 20 {
		f.Record(family, addr(100+i%4), now)
		f.Record(rare, addr(100+i), now.Add(time.Duration(i-20)*3*time.Minute))
		if f.Record(proxy, addr(100+i), now) {
			begun++
		}
	}
	if got := f.list(now); begun != 1 || len(got) != 1 || !f.Has(proxy, now) || f.Has(proxy, now.Add(time.Hour)) {
		t.Errorf("reported %v, %d times; want %s once, for an hour", got, begun, proxy)
	}
	for i := range 2 * maxForwarders {
		f.Record(addr(i), proxy, now)
	}
	if len(f.seen) != maxForwarders {
		t.Errorf("%d are remembered", len(f.seen))
	}
}
