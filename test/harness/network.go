package harness

import (
	"context"
	"fmt"
	"net"
	"os"
	"os/exec"
	"slices"
	"strconv"
	"strings"
	"testing"
)

// A Host is a network namespace, with a firewall of its own and no way to the machine's
// network. It needs Linux and root, and ends with the test.
type Host struct {
	Addr, Addr6 string // on its [Network]

	t  testing.TB
	ns *os.File
}

// NewHost returns a host that has only loopback.
func NewHost(t testing.TB) *Host {
	t.Helper()
	ns, err := newNamespace()
	if err != nil {
		t.Fatalf("making a network namespace, which needs root: %v", err)
	}
	t.Cleanup(func() { ns.Close() })
	h := &Host{t: t, ns: ns}
	// Without the check for duplicates, an IPv6 address works at once.
	h.Shell("echo 0 >/proc/sys/net/ipv6/conf/default/accept_dad; ip link set lo up")
	return h
}

// Path names the host's namespace for ip and nsenter.
func (h *Host) Path() string { return fmt.Sprintf("/proc/%d/fd/%d", os.Getpid(), h.ns.Fd()) }

// Launcher returns a command that execs its arguments on the host.
func (h *Host) Launcher() []string { return []string{"nsenter", "--net=" + h.Path()} }

// Command prepares to run a program on the host.
func (h *Host) Command(args ...string) *exec.Cmd { return command(slices.Concat(h.Launcher(), args)) }

func command(args []string) *exec.Cmd { return exec.Command(args[0], args[1:]...) }

// Shell runs a script on the host, requires it to succeed, and returns its standard output.
func (h *Host) Shell(format string, args ...any) string {
	h.t.Helper()
	script := fmt.Sprintf(format, args...)
	cmd := h.Command("sh", "-ec", "PATH=$PATH:/usr/sbin; "+script)
	var stdout, stderr strings.Builder
	cmd.Stdout, cmd.Stderr = &stdout, &stderr
	if err := run(cmd); err != nil {
		h.t.Fatalf("%s: %v\n%.2000s", script, err, &stderr)
	}
	return stdout.String()
}

// Dial connects from one of the host's addresses, or from any if that is empty. Any
// goroutine may call it.
func (h *Host) Dial(ctx context.Context, network, from, to string) (conn net.Conn, _ error) {
	var dialer net.Dialer
	if ip := net.ParseIP(from); ip != nil && network == "udp" {
		dialer.LocalAddr = &net.UDPAddr{IP: ip}
	} else if ip != nil {
		dialer.LocalAddr = &net.TCPAddr{IP: ip}
	}
	err := inNamespace(h.ns, func() (err error) {
		conn, err = dialer.DialContext(ctx, network, to)
		return err
	})
	return conn, err
}

// Listen opens a TCP port on all the host's addresses, until the test ends.
func (h *Host) Listen(port int) (l net.Listener) {
	h.t.Helper()
	if err := inNamespace(h.ns, func() (err error) {
		l, err = net.Listen("tcp", ":"+strconv.Itoa(port))
		return err
	}); err != nil {
		h.t.Fatal(err)
	}
	h.t.Cleanup(func() { l.Close() })
	return l
}

// StartCtl starts an ipfctl that keeps running on the host, and calls the first of the
// nodes that answers.
func (h *Host) StartCtl(token string, nodes []*Node, args ...string) *Process {
	h.t.Helper()
	cmd := h.Command(append([]string{Binary(h.t, "ipfctl")}, args...)...)
	cmd.Env = ctlEnv(Addrs(GRPC, nodes...), token).list()
	return StartProcess(h.t, "ipfctl "+args[0], cmd)
}

// A Network is hosts on one bridge, in 192.0.2.0/24 and 2001:db8::/64.
type Network struct {
	// World is every other host's gateway, and stands for the clients beyond it.
	World *Host

	t     testing.TB
	hosts int
}

// NewNetwork returns a network whose World has every address of the prefixes, and both bystanders.
func NewNetwork(t testing.TB, prefixes ...string) *Network {
	t.Helper()
	w := &Network{World: NewHost(t), t: t}
	// A bridge with no MAC address of its own changes it as hosts are added.
	w.World.Shell("ip link add name eth0 address 02:00:00:00:00:01 type bridge mcast_snooping 0")
	w.number(w.World)
	w.World.Shell(`echo 1 >/proc/sys/net/ipv6/ip_nonlocal_bind; for p in %s %s %s; do ip route add local $p dev lo; done`,
		Bystander, Bystander6, strings.Join(prefixes, " "))
	return w
}

func (w *Network) number(h *Host) {
	w.hosts++
	h.Addr, h.Addr6 = fmt.Sprint("192.0.2.", w.hosts), fmt.Sprint("2001:db8::", w.hosts)
	h.Shell("ip address add %s/24 dev eth0; ip address add %s/64 dev eth0 nodad; ip link set eth0 up", h.Addr, h.Addr6)
}

// AddHost returns a new host on the network.
func (w *Network) AddHost() *Host {
	w.t.Helper()
	h := NewHost(w.t)
	w.World.Shell("ip link add name port%d master eth0 up type veth peer name eth0 netns %s", w.hosts, h.Path())
	w.number(h)
	h.Shell("ip route add default via %s; ip route add default via %s", w.World.Addr, w.World.Addr6)
	return h
}

// StartCluster is [StartCluster] with a new host for each node.
func (w *Network) StartCluster(voters int, flags ...string) *Cluster {
	w.t.Helper()
	c := NewCluster(w.t, append([]string{"--insecure-management"}, flags...)...)
	for range voters {
		n := c.Add("--bootstrap-expect", strconv.Itoa(voters))
		n.Host = w.AddHost()
		n.MoveTo(n.Host.Addr)
	}
	c.start()
	return c
}
