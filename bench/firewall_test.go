package bench

import (
	"bytes"
	"fmt"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/ipf-cluster/ipf/test/harness"
)

// worldSpace holds the clients that send packets.
const worldSpace = "240.0.0.0/8"

// separateRanges returns n prefixes of which no two touch, so that each is a range in the
// kernel. A routing table would merge into far fewer.
func separateRanges(n int) (prefixes []netip.Prefix) {
	r := newRand()
	for _, family := range []struct {
		percent, blockBits int
		space              netip.Prefix
		lengths            []int
	}{
		{85, 23, netip.MustParsePrefix("32.0.0.0/3"), []int{24, 24, 24, 26, 28}},
		{15, 47, netip.MustParsePrefix("2a00::/12"), []int{48, 48, 56, 64}},
	} {
		blocks := distinct(n/100*family.percent, func() netip.Prefix {
			return netip.PrefixFrom(addrIn(r, family.space), family.blockBits).Masked()
		})
		for _, block := range blocks {
			prefixes = append(prefixes, netip.PrefixFrom(block.Addr(), pick(r, family.lengths)))
		}
	}
	return prefixes
}

// startFirewall returns once the table is in force.
func startFirewall(h *harness.Host, n *harness.Node) *harness.Process {
	firewall := h.StartCtl(n.Token, []*harness.Node{n}, "firewall")
	firewall.WaitLog("now drops packets")
	return firewall
}

// timeToDrop denies a prefix, and sends packets from it without pause. Both times end when
// the first of them is known to have been dropped.
func timeToDrop(b *testing.B, n *harness.Node, sink *harness.Sink, p netip.Prefix) (fromStart, fromReturn float64) {
	client := p.Addr().String()
	if !sink.Reaches(client) {
		b.Fatalf("%s is dropped before it is denied", client)
	}
	start := time.Now()
	n.Ctl("deny", p.String()).OK()
	returned := time.Now()
	for sink.Reaches(client) {
		if time.Since(returned) > harness.Patience {
			b.Fatalf("%s is never dropped", client)
		}
	}
	return time.Since(start).Seconds() * 1000, time.Since(returned).Seconds() * 1000
}

// BenchmarkFirewall loads a million ranges into an empty kernel, in turns with nft, and then
// times single denies on top of them.
func BenchmarkFirewall(b *testing.B) {
	const deniesInRound = 100 // of each size
	network := harness.NewNetwork(b, worldSpace)
	n, host := network.StartCluster(1).Nodes[0], network.AddHost()
	sink := network.NewSink(host, 9000)
	importList(b, n, writeList(b, append(separateRanges(million), netip.MustParsePrefix("240.255.0.0/24")), ""))
	export := filepath.Join(b.TempDir(), "export.nft")
	n.Ctl("export", "--format", "nft", "--file", export).OK()

	var seconds, megabytes [2]samples
	var fromStart, fromReturn [2]samples
	sizes, denied := [2]int{32, 24}, 0
	for b.Loop() {
		nft, start := host.Command(tool(b, "nft"), "-f", export), time.Now()
		if out, err := nft.CombinedOutput(); err != nil {
			b.Fatalf("nft: %v\n%.2000s", err, out)
		}
		seconds[1].add(time.Since(start).Seconds())
		megabytes[1].add(float64(nft.ProcessState.SysUsage().(*syscall.Rusage).Maxrss) * 1024 / 1e6)
		emptyKernel(host)

		start = time.Now()
		firewall := startFirewall(host, n)
		seconds[0].add(time.Since(start).Seconds())
		megabytes[0].add(peakMB(b, firewall.Pid()))
		if sink.Reaches("240.255.0.1") || !strings.Contains(firewall.Log(), fmt.Sprint(million+1+denied, " ranges")) {
			b.Fatalf("the table is not whole: %s", firewall.Log())
		}

		for i := range 2 * deniesInRound {
			p := netip.PrefixFrom(netip.AddrFrom4([4]byte{240, byte(denied >> 7), byte(denied << 1), 0}), sizes[i%2])
			whole, late := timeToDrop(b, n, sink, p)
			fromStart[i%2].add(whole)
			fromReturn[i%2].add(late)
			denied++
		}
		firewall.Stop()
		emptyKernel(host)
	}
	compare("firewall: loading a million ranges", "s", seconds[0], "nft -f", seconds[1], atMost(1))
	report("firewall: loading a million ranges", "s", seconds[0].median(), "the goal", 15, atMost(1))
	compare("firewall: peak in loading", "MB", megabytes[0], "nft -f", megabytes[1], goal{})
	for i, bits := range sizes {
		for _, p := range []int{50, 99} {
			work := fmt.Sprintf("firewall: dropping a /%d, p%d from deny's ", bits, p)
			report(work+"return", "ms", fromReturn[i].percentile(p), "the goal", 50, atMost(1))
			report(work+"start", "ms", fromStart[i].percentile(p), "its return", fromReturn[i].percentile(p), goal{})
		}
	}
}

func emptyKernel(h *harness.Host) {
	h.Shell("nft flush ruleset")
	time.Sleep(2 * time.Second) // the kernel frees the sets afterwards
}

// With floodAddr set, this test binary floods that address.
const floodAddr = "FLOOD_ADDR"

// flood sends requests without pause. Unlike wrk, it keeps trying while it is dropped: it
// gives each attempt to connect 100 ms. It says when it is first answered, or first ignored.
func flood(addr string) {
	const floodConnections = 256
	answered, ignored := sync.OnceFunc(func() { fmt.Println("answered") }), sync.OnceFunc(func() { fmt.Println("ignored") })
	for range floodConnections {
		go func() {
			request, answer := []byte("GET / HTTP/1.1\r\nHost: bench.example\r\n\r\n"), make([]byte, 4096)
			for {
				conn, err := net.DialTimeout("tcp", addr, 100*time.Millisecond)
				if err != nil {
					ignored()
					continue
				}
				for err == nil {
					if _, err = conn.Write(request); err == nil {
						_, err = conn.Read(answer)
					}
					if bytes.HasPrefix(answer, []byte("HTTP/1.1 403")) {
						answered()
					}
				}
				conn.Close()
			}
		}()
	}
	select {}
}

// BenchmarkFirewallFlood counts an allowed client's requests through the proxy while a banned
// one floods it, with the firewall on the proxy's host and without.
func BenchmarkFirewallFlood(b *testing.B) {
	network := harness.NewNetwork(b)
	backend, allowed, banned := network.AddHost(), network.AddHost(), network.AddHost()
	config := writeFile(b, "nginx.conf", fmt.Sprintf(`daemon off; master_process off; pid %s/pid; events {}
		http { access_log off; keepalive_requests 1000000000; server { listen 80; return 200; } }`, b.TempDir()))
	harness.StartProcess(b, "nginx", backend.Command("taskset", "-c", loadCore, tool(b, "nginx"), "-e", "stderr", "-c", config))
	n := network.StartCluster(1, "--upstream", backend.Addr+":80").Nodes[0]
	n.Launcher = []string{"taskset", "-c", serverCore}
	n.Restart()
	importList(b, n, writeList(b, separateRanges(50_000), ""))
	n.Ctl("deny", banned.Addr).OK()

	rate := func() (perSecond float64) {
		out, err := allowed.Command("taskset", "-c", loadCore, tool(b, "wrk"), "-t1", "-c16", "-d"+loadTime.String(), n.URL(harness.Proxy, "/")).CombinedOutput()
		_, result, _ := strings.Cut(string(out), "Requests/sec:")
		if _, scanErr := fmt.Sscan(result, &perSecond); err != nil || scanErr != nil || strings.Contains(string(out), "Non-2xx") || strings.Contains(string(out), "errors") {
			b.Fatalf("wrk: %v\n%s", err, out)
		}
		return perSecond
	}
	self, err := os.Executable()
	check(b, err)
	flooded := func(outcome string) float64 {
		cmd := banned.Command("taskset", "-c", loadCore, self)
		cmd.Env = []string{floodAddr + "=" + n.Addr(harness.Proxy)}
		flooder := harness.StartProcess(b, "the flood", cmd)
		defer flooder.Kill()
		flooder.WaitLog(outcome)
		time.Sleep(300 * time.Millisecond) // for all its connections to start
		return rate()
	}
	rate() // to warm it up
	var quiet, busy [2]samples
	for b.Loop() {
		for range turns {
			firewall := startFirewall(n.Host, n)
			quiet[0].add(rate())
			busy[0].add(flooded("ignored"))
			firewall.Stop()
			n.Ctl("firewall", "--remove").OK()
			quiet[1].add(rate())
			busy[1].add(flooded("answered"))
		}
	}
	compare("firewall: allowed during a flood", "req/s", busy[0], "no firewall", busy[1], goal{})
	compare("firewall: allowed with no flood", "req/s", quiet[0], "no firewall", quiet[1], goal{})
}
