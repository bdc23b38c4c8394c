//go:build e2e

package e2e

import (
	"fmt"
	"regexp"
	"strings"
	"testing"
	"time"

	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
	"github.com/ipf-cluster/ipf/test/harness"
)

func TestFirewall_BanAndUnban(t *testing.T) {
	t.Parallel()
	h := newGuardedHost(t, 1)
	h.start()
	h.wantPassed(intruder, intruder6)
	h.ban(intruder+" 1h", intruder6+" 1h")
	h.waitDropped(intruder, intruder6)
	h.wantPassed(neighbour, "198.51.100.65", "2001:db8:1:1::66")
	h.ctl("unban %s", intruder)
	h.waitPassed(intruder)
	h.wantDropped(intruder6)
	h.ctl("unban %s", intruder6)
	h.waitPassed(intruder6)
}

func TestFirewall_AnAllowedHostInADeniedRange(t *testing.T) {
	t.Parallel()
	h := newGuardedHost(t, 1)
	h.ctl("policy set --precedence longest-prefix")
	h.start()
	h.ctl("deny 198.18.1.0/24 2001:db8:1::/64")
	h.ctl("allow 198.18.1.7 %s", neighbour6)
	h.catchUp()
	h.wantDropped("198.18.1.0", "198.18.1.6", "198.18.1.8", "198.18.1.255", intruder6, "2001:db8:1::68", "2001:db8:1:0:ffff:ffff:ffff:ffff")
	h.wantPassed("198.18.0.255", "198.18.1.7", "198.18.2.0", neighbour6, "2001:db8:1:1::")
	h.ctl("policy set --precedence deny-wins")
	h.waitDropped("198.18.1.7", neighbour6)
}

func TestFirewall_OpenConnections(t *testing.T) {
	t.Parallel()
	h := newGuardedHost(t, 1)
	h.start()
	world := h.network.World
	for client, own := range map[string]string{intruder: h.Addr, intruder6: h.Addr6} {
		inbound, outbound := h.connect(world, client, h.Host, own), h.connect(h.Host, own, world, client)
		if !h.carries(inbound.caller, inbound.callee, harness.Patience) {
			t.Fatalf("the connection from %s stalls before its ban", client)
		}
		h.ban(client + " 1h")
		h.waitDropped(client)
		if h.carries(inbound.caller, inbound.callee, silence) {
			t.Errorf("the connection from %s outlives its ban", client)
		}
		for _, c := range []connection{outbound, h.connect(h.Host, own, world, client)} {
			if !h.carries(c.callee, c.caller, harness.Patience) {
				t.Errorf("the host gets no reply from %s", client)
			}
		}
	}
}

// A port that Docker publishes is a translation of addresses, and then forwarding.
func TestFirewall_ForwardedPorts(t *testing.T) {
	t.Parallel()
	h := newGuardedHost(t, 1)
	container := harness.NewHost(t)
	h.Shell(`ip link add docker0 up type veth peer name eth0 netns %s; ip address add 172.17.0.1/24 dev docker0
		echo 1 >/proc/sys/net/ipv4/ip_forward
		nft 'add table ip nat; add chain ip nat published { type nat hook prerouting priority -100; }
			add rule ip nat published tcp dport 8080 dnat to 172.17.0.2:80; add rule ip nat published udp dport 8080 dnat to 172.17.0.2:80
			add chain ip nat outgoing { type nat hook postrouting priority 100; }; add rule ip nat outgoing ip saddr 172.17.0.2 masquerade'`, container.Path())
	container.Shell("ip address add 172.17.0.2/24 dev eth0; ip link set eth0 up; ip route add default via 172.17.0.1")
	container.Listen(80)
	published := h.network.NewSink(container, 80)
	published.Via, published.Port = h.Host, 8080
	h.ctl("deny %s %s", intruder, intruder6)

	for _, tt := range []struct {
		flags                  string
		toPublished, toOwnPort bool
	}{
		{"", false, false},
		{"--ports 22,8080", false, true},
		{"--ports 8000-8080", false, true},
		{"--ports 80,8081-9000", true, false}, // 80 is only the container's number for it
	} {
		h.start(strings.Fields(tt.flags)...)
		patience := silence
		if tt.toPublished {
			patience = harness.Patience
		}
		if udp, tcp := published.Reaches(intruder), h.connects(intruder, 8080, patience); udp != tt.toPublished || tcp != tt.toPublished {
			t.Errorf("with %q, the container is reached over UDP: %t, and over TCP: %t", tt.flags, udp, tcp)
		}
		h.must(h.reach(tt.toOwnPort, []string{intruder, intruder6}))
		if !h.connects(neighbour, 8080, harness.Patience) {
			t.Errorf("with %q, another client cannot reach the container", tt.flags)
		}
		if c := h.connect(container, "", h.network.World, intruder); !h.carries(c.callee, c.caller, harness.Patience) {
			t.Errorf("with %q, the container gets no reply", tt.flags)
		}
		h.firewall.Stop()
	}
}

func TestFirewall_Modes(t *testing.T) {
	t.Parallel()
	h := newGuardedHost(t, 1)
	h.ctl("policy set --mode observe")
	h.ctl("deny %s %s", intruder, intruder6)
	h.start()
	wantText(t, h.firewall.Log(), "is in mode observe", "now counts packets from 2 ranges")
	h.wantPassed(intruder, intruder6, intruder, neighbour)
	h.waitListed("that has counted 3 packets", func(a *ipfv1.Agent) bool { return a.GetObserve() && a.GetPackets() == 3 })
	wantText(t, h.ctl("cluster status").Stdout, "3 packets (only counted)")

	h.ctl("policy set --mode enforce")
	h.waitDropped(intruder, intruder6)
	h.ctl("policy set --mode off")
	h.waitPassed(intruder, intruder6)
	h.firewall.WaitLog("now drops packets from 0 ranges")
}

func TestFirewall_ScopeAndSource(t *testing.T) {
	t.Parallel()
	h := newGuardedHost(t, 1)
	h.ctl("app create shop --host shop.example")
	h.ctl("deny %s --app shop", farClient)
	h.ctl("deny %s", neighbour)
	h.ban(intruder + " 1h")
	h.start("--source", "auto")
	h.start("--app", "shop", "--name", "shop")
	h.wantDropped(intruder, farClient)
	h.wantPassed(neighbour)
	h.ctl("app delete shop")
	h.waitPassed(farClient)
	h.wantDropped(intruder)
}

func TestFirewall_BansExpireWithoutIt(t *testing.T) {
	t.Parallel()
	const lifetime = 8 * time.Second
	h := newGuardedHost(t, 1)
	h.start()
	start := time.Now()
	timed := []string{intruder, "198.18.1.9", intruder6, farClient6}
	for _, prefix := range []string{neighbour, "198.18.3.0/24", intruder, "198.18.1.0/24", intruder6, "3fff::/48"} {
		h.ban(fmt.Sprint(prefix, " ", lifetime))
	}
	h.ban(neighbour+" 1h", "198.18.3.0/24 1h")
	h.ctl("deny 198.18.1.128/25")
	h.catchUp()
	h.firewall.Kill()

	for _, client := range timed {
		if h.sink.Reaches(client) && time.Since(start) < lifetime {
			t.Errorf("the ban of %s ended with the program", client)
		}
	}
	h.waitPassed(timed[0])
	if took := time.Since(start); took < lifetime-100*time.Millisecond { // the kernel's clock is coarse
		t.Errorf("a ban for %s ended after %s", lifetime, took)
	}
	h.waitPassed(timed...)
	h.wantDropped(neighbour, "198.18.3.9", "198.18.1.128")
}

func TestFirewall_NoGapInARestartOrAFailover(t *testing.T) {
	t.Parallel()
	h := newGuardedHost(t, 3)
	// These take several transactions to load, and come before the clients.
	h.ctl("import %s", writeTemp(t, "list", separateRanges(0, 40_000)))
	h.ctl("deny 198.18.0.0/24 %s", intruder6)
	h.ban(intruder+" 1h", "3fff::/48 1h")
	leader := h.c.Leader()
	h.c.Nodes = append([]*harness.Node{leader}, h.c.Up(leader)...)
	h.start()
	wantNoGap := h.watchForGaps(intruder, intruder6, farClient, farClient6)

	h.firewall.Kill()
	h.ban(neighbour + " 1h")
	h.start()
	h.wantDropped(neighbour)
	h.firewall.Stop()
	h.ctl("unban %s", neighbour)
	h.start()
	h.wantPassed(neighbour)

	h.waitListed("on the leader", func(a *ipfv1.Agent) bool { return a.GetNode() == leader.Name })
	sets := h.readKernel().sets
	leader.Kill()
	h.ban(neighbour + " 1h")
	h.waitDropped(neighbour)
	h.waitListed("on another node", func(a *ipfv1.Agent) bool { return a.GetNode() != leader.Name })
	h.wantSets(sets)
	wantNoGap()
}

func TestFirewall_LeavesAHungNode(t *testing.T) {
	t.Parallel()
	h := newGuardedHost(t, 3)
	h.start("--timeout", "4s")
	h.c.Nodes[0].Pause()
	h.c.Nodes = h.c.Nodes[1:]
	h.catchUp()
}

func TestFirewall_ComesBackAfterAReload(t *testing.T) {
	t.Parallel()
	h := newGuardedHost(t, 1)
	h.ctl("deny 198.18.0.0/24 %s", intruder6)
	h.ban(intruder+" 1h", "3fff::/48 1h")
	h.start("--ports", "22,9000-9001", "--timeout", "2s")
	h.Shell("nft flush ruleset")
	h.waitDropped(intruder, intruder6, farClient, farClient6)
	h.firewall.WaitLog("is back")

	saved := writeTemp(t, "nftables.conf", "flush ruleset\n"+h.Shell("nft list ruleset"))
	h.ctl("unban %s", intruder)
	h.ban(neighbour + " 1h")
	h.waitDropped(neighbour)
	h.Shell("nft -f %s", saved)
	h.waitDropped(neighbour)
	h.wantPassed(intruder)

	node := h.c.Nodes[0]
	node.Kill()
	h.firewall.WaitLog("the table stays as it is")
	for _, change := range []string{"flush ruleset", "flush table inet ipf_firewall", "flush chain inet ipf_firewall prerouting", "'add table inet ipf_firewall { flags dormant; }'"} {
		h.Shell("nft %s", change)
		h.waitDropped(neighbour, intruder6, farClient, farClient6)
		h.wantPassed(intruder)
	}
	node.Restart()
	h.catchUp()
}

func TestFirewall_TakesOldRulesOnceItsTableIsGone(t *testing.T) {
	t.Parallel()
	h := newGuardedHost(t, 3)
	h.ctl("deny %s", intruder)
	h.c.WaitSettled()
	h.start("--name", "ssh")
	h.firewall.Stop()
	wantText(t, h.firewall.Log(), "ipfctl firewall --name ssh --remove")
	wantText(t, h.local("").Run(t, "firewall", "--remove").OK().Stderr, "ipfctl firewall --name ssh --remove")
	h.c.Nodes[1].Kill()
	h.c.Nodes[2].Kill()
	h.firewall = h.StartCtl(h.token, h.c.Nodes[:1], "firewall", "--name", "ssh", "--timeout", "2s")
	h.firewall.WaitLog("the table stays as it is")
	h.Shell("nft flush ruleset")
	h.waitDropped(intruder)
}

func TestFirewall_Guards(t *testing.T) {
	t.Parallel()
	const proxy, listedProxy, trusted = "198.51.100.10", "198.51.100.11", "198.51.100.12"
	h := newGuardedHost(t, 1, "--trusted-proxies", proxy+",@proxies")
	member := h.c.Nodes[0].Host
	h.ctl("list create proxies %s", listedProxy)
	h.ctl("trust %s %s", trusted, neighbour6)
	h.ctl("deny 127.0.0.0/8 ::1 fe80::/10 192.0.2.0/24 2001:db8::/64 198.51.100.0/24 2001:db8:1::/48 10.0.0.0/8 fd00::/16 198.0.0.0/7 3ff0::/12")

	for _, tt := range []struct {
		flags         string
		private, wide bool // whether they pass
	}{{"", true, true}, {"--keep-private", false, true}, {"--keep-wide", true, false}, {"--keep-private --keep-wide", false, false}} {
		h.start(strings.Fields(tt.flags)...)
		// The gateway is denied too, and must still be found.
		for _, host := range []*harness.Host{h.Host, h.network.World} {
			host.Shell("ip neighbour flush all")
		}
		h.wantDropped(intruder, intruder6, h.network.World.Addr, h.network.World.Addr6)
		h.wantPassed(proxy, listedProxy, trusted, neighbour6)
		h.must(h.reach(tt.private, []string{lanClient, lanClient6}))
		h.must(h.reach(tt.wide, []string{farClient, farClient6}))
		if c := h.connect(member, member.Addr, h.Host, h.Addr); !h.carries(c.caller, c.callee, harness.Patience) {
			t.Errorf("with %q, a member is dropped", tt.flags)
		}
		for _, own := range []string{"127.0.0.1", "::1", h.Addr, h.Addr6} {
			if c := h.connect(h.Host, own, h.Host, own); !h.carries(c.caller, c.callee, harness.Patience) {
				t.Errorf("with %q, the host cannot reach itself at %s", tt.flags, own)
			}
		}
		h.firewall.Stop()
		log := h.firewall.Log()
		wantText(t, log, "rules deny loopback", "rules deny a member", "rules deny a trusted proxy, which is never dropped (as in "+proxy)
		if strings.Contains(log, "without --keep-private") != tt.private || strings.Contains(log, "with --keep-private") == tt.private ||
			strings.Contains(log, "without --keep-wide") != tt.wide {
			t.Errorf("with %q, it says:\n%s", tt.flags, log)
		}
	}
}

func TestFirewall_SparesTheProxiesOfEveryNode(t *testing.T) {
	t.Parallel()
	const first, last = "198.51.100.10", "198.51.100.11"
	h := newGuardedHost(t, 3)
	h.c.Nodes[0].Restart("--trusted-proxies", first)
	h.c.Nodes[2].Restart("--trusted-proxies", last)
	h.ctl("deny 198.51.100.0/24")
	h.c.WaitSettled()
	h.start()
	h.wantPassed(first, last)

	h.c.Nodes[0].Kill()
	h.catchUp()
	h.wantPassed(first, last)
	h.wantDropped(intruder)
}

func TestFirewall_TouchesOnlyItsTable(t *testing.T) {
	t.Parallel()
	h := newGuardedHost(t, 1)
	// The names are those of the firewall's own table, chain and first set.
	for _, table := range []string{"inet filter", "ip ipf_firewall"} {
		h.Shell(`nft 'add table %s; add set %[1]s v4_addresses_1 { type ipv4_addr; elements = { %s }; }
			add chain %[1]s prerouting { type filter hook prerouting priority 0; }; add rule %[1]s prerouting ip saddr @v4_addresses_1 drop'`, table, neighbour)
	}
	const listOthers, listAll = "nft -a list table inet filter; nft -a list table ip ipf_firewall", "nft -a list ruleset"
	before := h.Shell(listOthers)
	wantUnchanged := func(after, list string) {
		t.Helper()
		if got := h.Shell("%s", list); got != before {
			t.Fatalf("after %s, got\n%s\nwant\n%s", after, got, before)
		}
	}
	h.ctl("deny %s", intruder)
	h.ctl("trust %s", neighbour)
	ctl := h.local(h.token)
	wantText(t, ctl.Run(t, "firewall", "--dry-run").OK().Stdout, intruder+"/32", "Would drop packets from 1 prefix")
	wantUnchanged("a dry run", listAll)

	for range 2 {
		h.start()
		ctl.Run(t, "firewall").Want(3, "another ipfctl firewall keeps the table")
		ctl.Run(t, "firewall", "--remove").Want(3, "stop it first")
		h.catchUp()
		h.firewall.Stop()
		h.wantDropped(intruder, neighbour)
		wantUnchanged("a run", listOthers)
	}
	h.c.Nodes[0].Kill()
	for _, want := range []string{"Removed the table inet ipf_firewall.", "There is no table inet ipf_firewall."} {
		wantText(t, harness.Ctl{Launcher: h.Launcher()}.Run(t, "firewall", "--remove").OK().Stdout, want)
		wantUnchanged("--remove", listAll)
	}
	h.wantPassed(intruder)
}

func TestFirewall_NeedsTheCapabilityAndAToken(t *testing.T) {
	t.Parallel()
	h := newGuardedHost(t, 1)
	h.ctl("deny %s", intruder)
	ctl := h.local(h.token)
	ctl.Launcher = append(ctl.Launcher, needTool(t, "setpriv"), "--bounding-set=-net_admin", "--inh-caps=-net_admin")
	ctl.Run(t, "firewall").Want(3, "CAP_NET_ADMIN")
	ctl.Run(t, "firewall", "--remove").Want(3, "CAP_NET_ADMIN")
	wantText(t, ctl.Run(t, "firewall", "--dry-run").OK().Stdout, intruder)
	h.wantPassed(intruder)

	h.start()
	h.ctl("token revoke firewall")
	if code := h.firewall.Wait(); code != 3 {
		t.Errorf("with its token revoked, it exits with %d, want 3", code)
	}
	h.wantDropped(intruder)
}

func TestFirewall_InTheClusterStatus(t *testing.T) {
	t.Parallel()
	h := newGuardedHost(t, 3)
	h.ctl("deny %s 198.18.0.0/24", intruder)
	log, reporter := writeTemp(t, "auth.log", ""), strings.TrimSpace(h.ctl("token create logs --role reporter").Stdout)
	h.c.WaitSettled()
	h.StartCtl(reporter, h.c.Nodes[1:], "tail", log, "--state-dir", t.TempDir())
	h.start("--ports", "9000")
	h.wantDropped(intruder, intruder, farClient)
	waitRows := func(rows ...string) {
		t.Helper()
		want := regexp.MustCompile(`DETAIL\n\S+ +` + strings.ReplaceAll(strings.Join(rows, `\n\S+ `), " ", " +") + `\n$`)
		harness.Eventually(t, "the rows "+want.String(), func() error {
			if got := h.c.Nodes[2].Ctl("cluster", "status").OK().Stdout; !want.MatchString(got) {
				return fmt.Errorf("the status is\n%s", got)
			}
			return nil
		})
	}
	reader := "log reader global node2 logs 0 bytes - " + regexp.QuoteMeta(log)
	waitRows("firewall global node1 firewall 0 entries 3 packets 2 ranges, ports 9000", reader)
	h.firewall.Stop()
	waitRows(reader)

	h.wantDropped(intruder)
	h.start()
	waitRows("firewall global node1 firewall 0 entries 4 packets 2 ranges, all ports", reader)
}
