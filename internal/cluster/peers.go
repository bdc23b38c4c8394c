package cluster

import (
	"context"
	"errors"
	"net"
	"strings"
	"sync"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/backoff"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/keepalive"
	"google.golang.org/grpc/status"

	"github.com/ipf-cluster/ipf/internal/cluster/consensus"
	"github.com/ipf-cluster/ipf/internal/util/errs"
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

// peerServer answers other nodes. Only a holder of the cluster secret reaches it.
type peerServer struct {
	ipfv1.UnimplementedPeerServiceServer
	node *Node
}

func newPeerServer(n *Node) *grpc.Server {
	s := grpc.NewServer(grpc.KeepaliveEnforcementPolicy(keepalive.EnforcementPolicy{MinTime: peerKeepalive / 2}))
	ipfv1.RegisterPeerServiceServer(s, peerServer{node: n})
	return s
}

// PeerServices is where to register further services for other nodes to call,
// through [Node.Others]. Do so before [Node.Start].
func (n *Node) PeerServices() grpc.ServiceRegistrar { return n.rpc }

// The codes that mean the same between nodes as these errors do within one.
// gRPC itself makes neither.
const (
	codeNotLeader = codes.Aborted            // consensus.ErrNotLeader
	codeRefused   = codes.FailedPrecondition // a refusal
)

// A refusal is the leader's final answer: nothing changed, and asking again
// will not help.
type refusal string

func (r refusal) Error() string { return string(r) }

// Refused reports whether the leader turned a request down, and it changed nothing.
func Refused(err error) bool {
	_, refused := errors.AsType[refusal](err)
	return refused && errors.Is(err, errs.NotApplied)
}

func toPeerError(err error) error {
	r, refused := errors.AsType[refusal](err)
	switch {
	case err == nil:
		return nil
	case refused:
		return status.Error(codeRefused, string(r))
	case errors.Is(err, consensus.ErrNotLeader):
		return status.Error(codeNotLeader, err.Error())
	}
	return status.Error(codes.Unavailable, err.Error())
}

func fromPeerError(err error) error {
	switch s := status.Convert(err); s.Code() {
	case codes.OK:
		return nil
	case codeRefused:
		return refusal(s.Message())
	case codeNotLeader:
		return consensus.ErrNotLeader
	default:
		// gRPC wraps a failure to dial in its own words.
		if _, cause, ok := strings.Cut(s.Message(), "Error while dialing: "); ok {
			return errors.New(strings.TrimSuffix(cause, `"`))
		}
		return errors.New(s.Message())
	}
}

func (s peerServer) Propose(ctx context.Context, req *ipfv1.ProposeRequest) (*ipfv1.ProposeResponse, error) {
	result, err := s.node.commit(ctx, req.GetCommand(), int(req.GetFormat()))
	s.node.replica.AnnounceNow(result.GetIndex())
	return &ipfv1.ProposeResponse{Result: result}, toPeerError(err)
}

func (s peerServer) ReadIndex(ctx context.Context, _ *ipfv1.ReadIndexRequest) (*ipfv1.ReadIndexResponse, error) {
	index, err := s.node.replica.ReadIndex(ctx)
	s.node.replica.AnnounceNow(index)
	return &ipfv1.ReadIndexResponse{Index: index}, toPeerError(err)
}

func (s peerServer) Join(ctx context.Context, req *ipfv1.JoinRequest) (*ipfv1.JoinResponse, error) {
	return &ipfv1.JoinResponse{}, toPeerError(s.node.handleJoin(ctx, req))
}

func (s peerServer) Describe(context.Context, *ipfv1.DescribeRequest) (*ipfv1.DescribeResponse, error) {
	return s.node.describe(), nil
}

func (s peerServer) Digest(ctx context.Context, req *ipfv1.DigestRequest) (*ipfv1.DigestResponse, error) {
	hash, err := s.node.digest(ctx, req.GetIndex())
	return &ipfv1.DigestResponse{Hash: hash}, toPeerError(err)
}

func (s peerServer) Remove(ctx context.Context, req *ipfv1.RemoveRequest) (*ipfv1.RemoveResponse, error) {
	return &ipfv1.RemoveResponse{}, toPeerError(s.node.remove(ctx, req.GetId()))
}

func (s peerServer) HandOver(ctx context.Context, req *ipfv1.HandOverRequest) (*ipfv1.HandOverResponse, error) {
	return &ipfv1.HandOverResponse{}, toPeerError(s.node.handOver(ctx, req.GetId()))
}
