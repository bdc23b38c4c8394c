package cluster

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/netip"
	"strconv"
	"strings"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/ipf-cluster/ipf/internal/cluster/consensus"
	"github.com/ipf-cluster/ipf/internal/cluster/gossip"
	"github.com/ipf-cluster/ipf/internal/util/connlimit"
)

// One port carries two protocols, told apart in the TLS handshake.
const (
	protocolRaft  = "ipf-raft"
	protocolCalls = "ipf-calls"
)

const (
	handshakeTimeout = 2 * time.Second
	acceptPause      = 250 * time.Millisecond
)

// A network makes and accepts the mutual-TLS connections between nodes. It is
// the [consensus.Network]. Closing it ends every connection that it made.
type network struct {
	self     member
	identity *identity                             // nil without a secret
	locate   func(id string) (gossip.Member, bool) // nil without a secret
	replica  *consensus.Replica
	log      *slog.Logger

	lastCallForOtherID atomic.Int64 // when a caller last took this node for another, in Unix nanoseconds

	raftConns, callConns chan net.Conn
	ctx                  context.Context
	cancel               context.CancelFunc
}

// startNetwork binds the cluster and gossip ports, if the node has a secret.
func (n *Node) startNetwork() (err error) {
	n.self = member{ID: n.ID(), Addr: consensus.LocalAddr}
	n.network = &network{self: n.self, replica: n.replica, log: n.throttled, raftConns: make(chan net.Conn), callConns: make(chan net.Conn)}
	n.network.ctx, n.network.cancel = context.WithCancel(n.ctx)
	n.peers = &peers{network: n.network}
	if n.cfg.Secret == "" {
		return nil
	}
	if n.network.identity, err = newIdentity(n.cfg.Secret, n.ID()); err != nil {
		return err
	}
	ip, err := resolve(n.ctx, n.cfg.Advertise, n.cfg.GossipAddr.Addr())
	if err != nil {
		return fmt.Errorf("--advertise %s: %w", n.cfg.Advertise, err)
	}
	listener, err := net.Listen("tcp", n.cfg.ListenAddr)
	if err != nil {
		return bindError("--cluster-addr", err)
	}
	n.self.Addr = net.JoinHostPort(n.cfg.Advertise, strconv.Itoa(listener.Addr().(*net.TCPAddr).Port))
	n.pool, err = gossip.Start(gossip.Config{
		Self: gossip.Member{ID: n.ID(), Addr: netip.AddrPortFrom(ip, 0), ClusterAddr: n.self.Addr,
			Name: fmt.Sprintf("%.63s", n.cfg.Name), Voter: !n.cfg.NonVoter, Expect: n.cfg.Expect},
		Bind: n.cfg.GossipAddr, Key: n.network.identity.gossipKey, MaxConns: n.cfg.MaxUnauthenticated, Log: n.throttled,
	})
	if err != nil {
		return errors.Join(bindError("--gossip-addr", err), listener.Close())
	}
	n.network.self, n.network.locate = n.self, n.pool.Member
	unauthenticated := connlimit.New(connlimit.Config{Name: "cluster", Max: n.cfg.MaxUnauthenticated, Log: n.cfg.Log})
	n.background.Go(func() { n.network.accept(unauthenticated.Listen(listener)) })
	return nil
}

func bindError(flag string, err error) error {
	if strings.Contains(err.Error(), syscall.EADDRINUSE.Error()) { // memberlist does not wrap it
		return fmt.Errorf("%w; stop what listens there, or choose another %s", err, flag)
	}
	return fmt.Errorf("%s: %w", flag, err)
}

// resolve returns an address of host, since gossip cannot announce a name. It
// prefers one of the same family as like.
func resolve(ctx context.Context, host string, like netip.Addr) (netip.Addr, error) {
	addrs, err := net.DefaultResolver.LookupNetIP(ctx, "ip", host)
	if err != nil {
		return netip.Addr{}, err
	}
	for _, a := range addrs {
		if a.Unmap().Is4() == like.Is4() {
			return a.Unmap(), nil
		}
	}
	return addrs[0].Unmap(), nil
}

// accept serves the listener until the network closes.
func (w *network) accept(listener net.Listener) {
	defer listener.Close()
	context.AfterFunc(w.ctx, func() { _ = listener.Close() })
	config := w.identity.serverConfig(protocolRaft, protocolCalls)
	for w.ctx.Err() == nil {
		conn, err := listener.Accept()
		if err != nil {
			if w.ctx.Err() == nil {
				w.log.Warn("cannot accept on the cluster port", "error", err)
				time.Sleep(acceptPause)
			}
			continue
		}
		go w.handshake(tls.Server(w.track(conn), config))
	}
}

func (w *network) handshake(conn *tls.Conn) {
	ctx, cancel := context.WithTimeout(w.ctx, handshakeTimeout)
	defer cancel()
	if err := conn.HandshakeContext(ctx); err != nil {
		if id, ok := strings.CutSuffix(conn.ConnectionState().ServerName, serverName("")); ok && id != w.self.ID {
			w.lastCallForOtherID.Store(time.Now().UnixNano())
			w.log.Warn("a node called for another that had this address before", "from", conn.RemoteAddr().String(), "wanted", id)
		} else if w.ctx.Err() == nil && !errors.Is(err, io.EOF) { // a port probe, or a peer that is stopping
			w.log.Warn("refused a connection to the cluster port", "from", conn.RemoteAddr().String(), "error", err)
		}
		_ = conn.Close()
		return
	}
	connlimit.From(conn.LocalAddr()).Release() // only unauthenticated connections are limited
	queue := w.callConns
	if conn.ConnectionState().NegotiatedProtocol == protocolRaft {
		if w.replica.DiskProblem() != "" { // Raft is stuck, and each connection would wait for it
			_ = conn.Close()
			return
		}
		queue = w.raftConns
	}
	select {
	case queue <- conn:
	case <-w.ctx.Done():
	}
}

// dial connects to a member where gossip last saw it, else at its recorded
// address. So nodes find each other even if every address has changed.
func (w *network) dial(ctx context.Context, to member, protocol string) (net.Conn, error) {
	if w.identity == nil {
		return nil, errors.New("this node has no cluster secret")
	}
	if to.Replaced() {
		return nil, errors.New("the node must ask to join again")
	}
	if m, ok := w.locate(to.ID); ok {
		to.Addr = m.ClusterAddr
	}
	ctx, cancel := context.WithTimeout(ctx, handshakeTimeout)
	defer cancel()
	raw, err := new(net.Dialer).DialContext(ctx, "tcp", to.Addr)
	if err != nil {
		return nil, err
	}
	conn := tls.Client(w.track(raw), w.identity.clientConfig(to.ID, protocol))
	if err := conn.HandshakeContext(ctx); err != nil {
		_ = conn.Close()
		if errors.As(err, new(x509.UnknownAuthorityError)) {
			return nil, fmt.Errorf("%s has another cluster secret", to.Addr)
		}
		return nil, fmt.Errorf("%s did not prove to be node %s of this cluster: %w", to.Addr, to.ID, err)
	}
	return conn, nil
}

// track closes conn when the network closes.
func (w *network) track(conn net.Conn) net.Conn {
	return trackedConn{conn, context.AfterFunc(w.ctx, func() { _ = conn.Close() })}
}

type trackedConn struct {
	net.Conn
	untrack func() bool
}

func (c trackedConn) Close() error {
	c.untrack()
	return c.Conn.Close()
}

func (w *network) Dial(to member) (net.Conn, error) { return w.dial(w.ctx, to, protocolRaft) }

func (w *network) Accept() (net.Conn, error) { return w.take(w.raftConns) }

func (w *network) Addr() net.Addr { return w.self }

func (w *network) Close() error {
	w.cancel()
	return nil
}

func (w *network) take(queue <-chan net.Conn) (net.Conn, error) {
	select {
	case conn := <-queue:
		return conn, nil
	case <-w.ctx.Done():
		return nil, net.ErrClosed
	}
}

// callListener is the network as a listener for calls between nodes.
type callListener struct{ *network }

func (l callListener) Accept() (net.Conn, error) { return l.take(l.callConns) }
