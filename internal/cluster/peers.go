package cluster

import (
	"context"
	"net"
	"sync"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/backoff"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/keepalive"

	"github.com/ipf-cluster/ipf/internal/cluster/consensus"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

// peerKeepalive is how soon a silent connection for calls is probed.
const peerKeepalive = 10 * time.Second

// peers holds a connection for calls to each other node.
type peers struct {
	network *network

	mu    sync.Mutex
	conns map[member]*grpc.ClientConn
}

// A Peer is another member of the cluster.
type Peer struct {
	Label string // its name and address, for people
	Conn  grpc.ClientConnInterface
}

// Others returns the other members. Their connections are made when first used.
func (n *Node) Others() (others []Peer) {
	for _, m := range n.members() {
		if m.ID != n.self.ID {
			if conn, err := n.peers.conn(m); err == nil { // else the node is closing
				others = append(others, Peer{Label: n.label(m), Conn: conn})
			}
		}
	}
	return others
}

func (p *peers) client(to member) (ipfv1.PeerServiceClient, error) {
	conn, err := p.conn(to)
	return ipfv1.NewPeerServiceClient(conn), err
}

func (p *peers) conn(to member) (*grpc.ClientConn, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.network.ctx.Err() != nil {
		return nil, net.ErrClosed
	}
	if p.conns[to] == nil {
		conn, err := grpc.NewClient("passthrough:///"+to.ID,
			grpc.WithContextDialer(func(ctx context.Context, _ string) (net.Conn, error) {
				return p.network.dial(ctx, to, protocolCalls)
			}),
			grpc.WithTransportCredentials(insecure.NewCredentials()), // the dialer has done mutual TLS
			grpc.WithConnectParams(grpc.ConnectParams{
				Backoff:           backoff.Config{BaseDelay: 20 * time.Millisecond, Multiplier: 2, Jitter: 0.2, MaxDelay: 200 * time.Millisecond},
				MinConnectTimeout: handshakeTimeout,
			}),
			grpc.WithKeepaliveParams(keepalive.ClientParameters{Time: peerKeepalive, Timeout: consensus.RPCTimeout}),
			grpc.WithIdleTimeout(time.Minute),
		)
		if err != nil {
			return nil, err
		}
		if p.conns == nil {
			p.conns = map[member]*grpc.ClientConn{}
		}
		p.conns[to] = conn
	}
	return p.conns[to], nil
}

// keep closes the connections to all nodes but those with the given ids.
func (p *peers) keep(ids map[string]bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for m, conn := range p.conns {
		if !ids[m.ID] {
			_ = conn.Close() // fails only if closed already
			delete(p.conns, m)
		}
	}
}
