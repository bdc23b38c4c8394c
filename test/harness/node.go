package harness

import (
	"cmp"
	"context"
	"fmt"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"sync/atomic"
	"testing"
)

// A Listener is one of a node's ports, by the name of its flag.
type Listener string

// listeners are all moved to reserved ports. One that is missing here would stay
// on its default port, where the second node fails to start.
var listeners []Listener

func listener(flag string) Listener {
	listeners = append(listeners, Listener(flag))
	return Listener(flag)
}

// Every listener that a node has.
var (
	Proxy  = listener("--proxy-addr")
	Check  = listener("--check-addr")
	Envoy  = listener("--envoy-addr")
	Admin  = listener("--admin-addr")
	GRPC   = listener("--grpc-addr")
	Raft   = listener("--cluster-addr")
	Gossip = listener("--gossip-addr")
)

// A Node is a folder and a set of ports, in which ipf-node can be run again and
// again. Changes to its fields take effect at the next start.
type Node struct {
	*Process // the latest run; nil before the first

	Name  string   // for the test's messages
	Dir   string   // the working folder of the node and of its ipfctl
	Flags []string // beside those for its listeners
	Env   Env
	Token string // what Ctl and Client present; if empty, the node's admin.token

	Program string // the path of ipf-node; if empty, this version's
	// Launcher is a command that execs the node, such as "ip netns exec NAME".
	Launcher []string
	// Host, if set, is where the node runs, and from where the harness calls it.
	Host *Host

	t     testing.TB
	addrs map[Listener]string
	host  atomic.Pointer[string] // nil on loopback
	runs  int
}

// Env holds variables by name. A process inherits none from the test.
type Env map[string]string

func (e Env) list() []string {
	// The race detector would otherwise add a second to every exit.
	list := []string{"GORACE=atexit_sleep_ms=0"}
	for name, value := range e {
		list = append(list, name+"="+value)
	}
	return list
}

// NewNode prepares a node that has no flags but its ports and those given.
func NewNode(t testing.TB, name string, flags ...string) *Node {
	t.Helper()
	n := &Node{Name: name, Dir: t.TempDir(), Flags: slices.Clone(flags), Env: Env{}, t: t, addrs: map[Listener]string{}}
	for _, l := range listeners {
		n.addrs[l] = ReserveAddr(t)
	}
	return n
}

// StartNode starts a lone node and waits until it is ready.
func StartNode(t testing.TB, flags ...string) *Node {
	t.Helper()
	n := NewNode(t, "lone", flags...)
	n.Start()
	n.WaitReady()
	return n
}

// Addr returns a listener's HOST:PORT, which stays the same across restarts.
func (n *Node) Addr(l Listener) string {
	if host := n.host.Load(); host != nil {
		_, port, _ := net.SplitHostPort(n.addrs[l])
		return net.JoinHostPort(*host, port)
	}
	return n.addrs[l]
}

// MoveTo gives every listener another host, and keeps the ports.
func (n *Node) MoveTo(host string) { n.host.Store(&host) }

// SwapPorts exchanges all ports with another node. Neither may be running.
func (n *Node) SwapPorts(other *Node) { n.addrs, other.addrs = other.addrs, n.addrs }

// URL returns the address of path on an HTTP listener.
func (n *Node) URL(l Listener, path string) string { return "http://" + n.Addr(l) + path }

// DataDir returns the node's data folder, which is the default one.
func (n *Node) DataDir() string { return filepath.Join(n.Dir, "ipf-data") }

// Start runs the node, with further flags for this run only. It does not wait.
func (n *Node) Start(flags ...string) {
	n.t.Helper()
	if n.up() {
		n.t.Fatalf("%s is running already", n.Name)
	}
	var ports []string
	for _, l := range listeners {
		ports = append(ports, string(l), n.Addr(l))
	}
	args := slices.Concat(n.hostLauncher(), n.Launcher, []string{cmp.Or(n.Program, Binary(n.t, "ipf-node"))}, ports, n.Flags, flags)
	cmd := command(args)
	cmd.Dir, cmd.Env = n.Dir, n.Env.list()
	n.runs++
	n.Process = StartProcess(n.t, fmt.Sprintf("%s (run %d)", n.Name, n.runs), cmd)
}

func (n *Node) hostLauncher() []string {
	if n.Host == nil {
		return nil
	}
	return n.Host.Launcher()
}

// connect opens a TCP connection from where the node runs.
func (n *Node) connect(ctx context.Context, addr string) (net.Conn, error) {
	if n.Host == nil {
		return new(net.Dialer).DialContext(ctx, "tcp", addr)
	}
	return n.Host.Dial(ctx, "tcp", "", addr)
}

func (n *Node) up() bool { return n.Process != nil && n.Running() }

// Restart kills the node if it runs, starts it and waits until it is ready.
func (n *Node) Restart(flags ...string) {
	n.t.Helper()
	n.Kill()
	n.Start(flags...)
	n.WaitReady()
}

// Wipe kills the node if it runs, and deletes its data folder.
func (n *Node) Wipe() {
	n.t.Helper()
	n.Kill()
	if err := os.RemoveAll(n.DataDir()); err != nil {
		n.t.Fatal(err)
	}
}

// WaitReady waits until /readyz answers 200.
func (n *Node) WaitReady() {
	n.t.Helper()
	n.eventually("to be ready", func() error { return n.Get(Admin, "/readyz").want(http.StatusOK) })
}

// WaitUnready waits until /readyz answers 503.
func (n *Node) WaitUnready() {
	n.t.Helper()
	n.eventually("to fail /readyz", func() error { return n.Get(Admin, "/readyz").want(http.StatusServiceUnavailable) })
}

// Convert runs this version's "ipf-node convert" on the node's data folder.
func (n *Node) Convert(store string) Result {
	n.t.Helper()
	return Ctl{Program: Binary(n.t, "ipf-node"), Dir: n.Dir}.Run(n.t, "convert", "--log-store", store)
}
