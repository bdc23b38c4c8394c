//go:build faults && linux

package faults

import (
	"fmt"
	"net/netip"
	"os/exec"
	"regexp"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/ipf-cluster/ipf/test/harness"
)

// A network is a bridge with a subnet of its own. The test is its first host.
type network struct {
	t       *testing.T
	id      uint32
	bridge  string
	gateway netip.Addr // the test's own address
	last    netip.Addr // that was given out
}

var networks atomic.Uint32

func newNetwork(t *testing.T) *network {
	id := networks.Add(1)
	w := &network{t: t, id: id, bridge: fmt.Sprint("net", id), last: netip.AddrFrom4([4]byte{10, byte(id), 0, 0})}
	w.ip("link set lo up")
	// A bridge with no MAC address of its own changes it as hosts are added.
	w.ip("link add name %s address 02:00:00:00:00:%02x up type bridge", w.bridge, byte(id))
	w.gateway = w.nextAddr()
	w.ip("address add %s/16 dev %s", w.gateway, w.bridge)
	w.ip("rule add iif %s table %d", w.bridge, id) // for openDetour
	return w
}

func (w *network) nextAddr() netip.Addr {
	w.last = w.last.Next()
	return w.last
}

func (w *network) ip(format string, args ...any) string {
	w.t.Helper()
	line := fmt.Sprintf(format, args...)
	out, err := exec.Command("ip", strings.Fields(line)...).CombinedOutput()
	if err != nil {
		w.t.Fatalf("ip %s: %v\n%s", line, err, out)
	}
	return string(out)
}

// A host is a node in a network namespace of its own.
type host struct {
	*harness.Node
	network   *network
	namespace string
	addr      netip.Addr
}

func (w *network) attach(n *harness.Node) *host {
	h := &host{Node: n, network: w, namespace: w.bridge + n.Name}
	n.Launcher = []string{"ip", "netns", "exec", h.namespace}
	w.ip("netns add %s", h.namespace)
	w.ip("link add name %s master %s up type veth peer name eth0 netns %[1]s", h.namespace, w.bridge)
	w.ip("-n %s link set lo up", h.namespace)
	w.ip("-n %s link set eth0 up", h.namespace)
	h.renumber()
	return h
}

// renumber gives the host a new address in place of its old one.
func (h *host) renumber() { h.take(h.network.nextAddr()) }

func (h *host) take(addr netip.Addr) {
	h.addr = addr
	h.network.ip("-n %s address flush dev eth0", h.namespace)
	h.network.ip("-n %s address add %s/16 dev eth0", h.namespace, h.addr)
	h.MoveTo(h.addr.String())
}

func (h *host) nft(format string, args ...any) string {
	h.network.t.Helper()
	return h.network.ip("netns exec %s nft %s", h.namespace, fmt.Sprintf(format, args...))
}

// Kinds of packet, as nft matches them.
const (
	anyPacket = "ip protocol { tcp, udp }"
	udpPacket = "ip protocol udp"
)

// toClusterPort matches the packets of connections that others make to h.
func (h *host) toClusterPort() string {
	return fmt.Sprint("tcp dport ", netip.MustParseAddrPort(h.Addr(harness.Raft)).Port())
}

// drop makes h lose packets from another host, with no word to the sender.
func (h *host) drop(from *host, packets string) {
	h.addRule(fmt.Sprintf("ip saddr %s %s counter drop", from.addr, packets))
}

// count counts packets, and lets them in.
func (h *host) count(packets string) { h.addRule(packets + " counter") }

func (h *host) addRule(rule string) {
	h.nft("add table ip faults; add chain ip faults in { type filter hook input priority 0; }; add rule ip faults in %s", rule)
}

// counted returns how many packets of a kind have met the rules of drop or count.
func (h *host) counted(packets string) (total int) {
	counter := regexp.MustCompile(regexp.QuoteMeta(packets) + ` counter packets (\d+)`)
	for _, match := range counter.FindAllStringSubmatch(h.nft("list ruleset"), -1) {
		n, _ := strconv.Atoi(match[1]) // it is digits
		total += n
	}
	return total
}

func (h *host) heal() { h.nft("flush ruleset") }
