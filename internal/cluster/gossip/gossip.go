// Package gossip lets nodes find each other and pass short messages, through
// memberlist and always encrypted. It only says who is about: Raft alone decides
// who is a member.
package gossip

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"log"
	"log/slog"
	"maps"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/memberlist"

	"github.com/ipf-cluster/ipf/internal/util/connlimit"
)

// DefaultPort is assumed for a seed that names none.
const DefaultPort = 7093

// DefaultMaxConns is the default for [Config.MaxConns].
const DefaultMaxConns = 256

// ErrWrongKey means that a node answered, but with another key or none.
var ErrWrongKey = errors.New("it has another cluster secret")

// A Member is a node as it announces itself.
type Member struct {
	ID          string         `json:"-"`
	Addr        netip.AddrPort `json:"-"`    // for gossip
	ClusterAddr string         `json:"addr"` // for Raft and calls
	Name        string         `json:"name,omitempty"`
	Voter       bool           `json:"voter,omitempty"`
	Expect      int            `json:"expect,omitempty"` // voters that it would found a cluster with
}

// Config says how to start a [Pool].
type Config struct {
	Self Member // a zero port in Addr means the one that is bound
	Bind netip.AddrPort
	Key  []byte // 32 bytes
	// MaxConns bounds the TCP connections that others open.
	MaxConns int
	Log      *slog.Logger
}

// A Pool is this node's view of the others. It is safe for concurrent use.
type Pool struct {
	list *memberlist.Memberlist
	self string

	peers   atomic.Pointer[[]memberlist.Address] // the members but this one
	receive atomic.Pointer[func([]byte)]

	mu      sync.Mutex
	members map[string]Member
}

// Start binds the gossip port. The pool holds this node alone until it joins
// another or is joined.
func Start(cfg Config) (*Pool, error) {
	meta, err := json.Marshal(cfg.Self)
	if err != nil {
		return nil, err
	}
	if len(meta) > memberlist.MetaMaxSize { // memberlist would panic
		return nil, fmt.Errorf("the advertised address %q is too long", cfg.Self.ClusterAddr)
	}
	p := &Pool{self: cfg.Self.ID, members: map[string]Member{}}
	p.peers.Store(new([]memberlist.Address))

	c := memberlist.DefaultLANConfig()
	c.Name = cfg.Self.ID
	c.Logger = log.New(logWriter{cfg.Log}, "", 0)
	bound, err := newTransport(cfg.Bind, connlimit.New(connlimit.Config{Name: "gossip", Max: cmp.Or(cfg.MaxConns, DefaultMaxConns), Log: cfg.Log}), c.Logger)
	if err != nil {
		return nil, err
	}
	c.Transport, c.BindAddr, c.BindPort = bound, cfg.Bind.Addr().String(), bound.GetAutoBindPort()
	c.AdvertiseAddr, c.AdvertisePort = cfg.Self.Addr.Addr().String(), cmp.Or(int(cfg.Self.Addr.Port()), c.BindPort)
	c.SecretKey, c.Label = cfg.Key, "ipf"
	c.EnableCompression = false // it costs more than sending a small packet does
	c.TCPTimeout = 2 * time.Second
	c.DeadNodeReclaimTime = time.Nanosecond // an id may come back at a new address
	c.Delegate, c.Events = delegate{pool: p, meta: meta}, events{p}
	if p.list, err = memberlist.Create(c); err != nil {
		return nil, errors.Join(err, bound.Shutdown())
	}
	return p, nil
}

// Addr returns the address that this node announces.
func (p *Pool) Addr() netip.AddrPort {
	self, _ := p.Member(p.list.LocalNode().Name)
	return self.Addr
}

// Join exchanges views with the node or nodes at HOST[:PORT].
func (p *Pool) Join(seed string) error {
	if _, _, err := net.SplitHostPort(seed); err != nil {
		seed = net.JoinHostPort(strings.Trim(seed, "[]"), strconv.Itoa(DefaultPort))
	}
	_, err := p.list.Join([]string{seed})
	if err == nil {
		return nil
	}
	if strings.Contains(strings.ToLower(err.Error()), "no installed keys") { // memberlist has no sentinel
		return ErrWrongKey
	}
	return errors.New(strings.Join(strings.Fields(strings.TrimPrefix(err.Error(), "1 error occurred:\n\t*")), " "))
}

// Members returns the nodes not known to be gone, this one included, by id.
func (p *Pool) Members() []Member {
	p.mu.Lock()
	defer p.mu.Unlock()
	return slices.SortedFunc(maps.Values(p.members), func(a, b Member) int { return strings.Compare(a.ID, b.ID) })
}

// Member returns the node with the given id, unless it is unknown or gone.
func (p *Pool) Member(id string) (Member, bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	m, ok := p.members[id]
	return m, ok
}

// Close tells the others that this node is going, and frees the port.
func (p *Pool) Close() error {
	_ = p.list.Leave(500 * time.Millisecond) // if unheard, they find out by probing
	return p.list.Shutdown()
}

// Peers returns the number of other nodes not known to be gone. It takes no lock.
func (p *Pool) Peers() int { return len(*p.peers.Load()) }

// Broadcast sends msg straight to every peer, in one encrypted UDP packet each.
// It may be lost, repeated or reordered. Broadcast does not keep msg.
func (p *Pool) Broadcast(msg []byte) {
	for _, peer := range *p.peers.Load() {
		_ = p.list.SendToAddress(peer, msg) // probes find out who cannot be reached
	}
}

// OnMessage sets the function that is given what peers broadcast. It must not
// block or keep msg. Until it is set, messages are dropped.
func (p *Pool) OnMessage(receive func(msg []byte)) { p.receive.Store(&receive) }

// listPeers brings p.peers up to date with p.members. It needs p.mu held.
func (p *Pool) listPeers() {
	peers := make([]memberlist.Address, 0, len(p.members))
	for id, m := range p.members {
		if id != p.self {
			peers = append(peers, memberlist.Address{Name: id, Addr: m.Addr.String()})
		}
	}
	p.peers.Store(&peers)
}
