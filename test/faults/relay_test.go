//go:build faults && linux

package faults

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"
)

// degrade delays and loses the packets between all nodes, and requires each to
// take writes meanwhile. Not every kernel has netem, so the nodes are routed
// through the test, which passes each packet on after half to all of delay.
func (c *cluster) degrade(delay time.Duration, loss float64) {
	tun := c.network.openDetour()
	var relaying sync.WaitGroup
	var passed atomic.Int64
	relaying.Go(func() {
		for buf := make([]byte, 1<<16); ; {
			n, err := tun.Read(buf)
			if err != nil {
				return
			}
			if packet := bytes.Clone(buf[:n]); rand.Float64() >= loss {
				passed.Add(1)
				time.AfterFunc(delay-rand.N(delay/2), func() { _, _ = tun.Write(packet) }) // once closed, it is one more loss
			}
		}
	})
	defer relaying.Wait()
	defer tun.Close()

	route := func(verb string) {
		for _, m := range c.members {
			for _, other := range c.others(m) {
				c.network.ip("-n %s route %s %s via %s", m.namespace, verb, other.addr, c.network.gateway)
			}
		}
	}
	route("add")
	c.awaitWrites(50, c.members...)
	route("del")
	if passed.Load() < 100 {
		c.t.Fatalf("only %d packets took the detour", passed.Load())
	}
}

// openDetour returns a TUN device that gets every packet which a host routes
// through the gateway. What is written to it goes on to its destination.
func (w *network) openDetour() *os.File {
	name := w.bridge + "tun"
	fd, openErr := unix.Open("/dev/net/tun", unix.O_RDWR|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
	req, err := unix.NewIfreq(name)
	if err = errors.Join(openErr, err); err == nil {
		req.SetUint16(unix.IFF_TUN | unix.IFF_NO_PI)
		err = unix.IoctlIfreq(fd, unix.TUNSETIFF, req)
	}
	for setting, value := range map[string]string{"all/forwarding": "1", "all/rp_filter": "0", w.bridge + "/rp_filter": "0", name + "/rp_filter": "0"} {
		err = errors.Join(err, os.WriteFile("/proc/sys/net/ipv4/conf/"+setting, []byte(value), 0))
	}
	if err != nil {
		w.t.Fatalf("making a TUN device: %v", err)
	}
	w.ip("link set %s up", name)
	w.ip("route add default dev %s table %d", name, w.id)
	return os.NewFile(uintptr(fd), name)
}
