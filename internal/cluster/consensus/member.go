package consensus

import (
	"context"
	"net"
	"strings"
	"time"

	"github.com/hashicorp/raft"
)

// A Member is a node's id and its cluster address. Raft is given both as the
// address, ID@HOST:PORT, so that whoever dials knows which node must answer.
type Member struct{ ID, Addr string }

// LocalAddr is the address of a node that has no secret, and so no cluster port.
const LocalAddr = "local"

// ParseMember is the inverse of [Member.String].
func ParseMember(text string) Member {
	id, addr, _ := strings.Cut(text, "@")
	return Member{id, addr}
}

func (m Member) String() string { return m.ID + "@" + m.Addr }

// Network makes a Member a [net.Addr].
func (Member) Network() string { return "tcp" }

func (m Member) serverID() raft.ServerID { return raft.ServerID(m.ID) }

func (m Member) serverAddress() raft.ServerAddress { return raft.ServerAddress(m.String()) }

// replacedAddr, followed by a time, is the address of a node whose own address an
// empty node has taken. It may have been wiped, or may be about to start elsewhere.
// So it stays listed, with no vote and no traffic, and may join again; a node that
// was removed is not listed, and may not.
const replacedAddr = "replaced-"

// Replaced reports whether another node has taken m's address.
func (m Member) Replaced() bool {
	_, err := time.Parse(replacedAddr+time.RFC3339, m.Addr)
	return err == nil
}

// ReplacedAt returns m as it is listed once its address is taken. Such addresses sort by time.
func (m Member) ReplacedAt(t time.Time) Member {
	return Member{m.ID, replacedAddr + t.UTC().Format(time.RFC3339)}
}

// A Server is a member as Raft's configuration lists it.
type Server struct {
	Member
	Voter bool
}

// Servers returns the newest configuration that this replica has heard of. It may
// not be committed, and is empty on a node that has never been in a cluster.
func (r *Replica) Servers() (servers []Server) {
	for _, s := range r.raft.GetConfiguration().Configuration().Servers {
		servers = append(servers, Server{ParseMember(string(s.Address)), s.Suffrage == raft.Voter})
	}
	return servers
}

func (m Member) asOnlyVoter() raft.Configuration {
	return raft.Configuration{Servers: []raft.Server{{ID: m.serverID(), Address: m.serverAddress()}}}
}

// Bootstrap starts a cluster whose only voter is this replica.
func (r *Replica) Bootstrap() error {
	return within(RPCTimeout, func() error { return r.raft.BootstrapCluster(r.self.asOnlyVoter()).Error() })
}

// AddNonvoter lists a member, on the leader. For a voter it changes only the address.
func (r *Replica) AddNonvoter(ctx context.Context, m Member) error {
	return r.asLeader(ctx, func() raft.Future { return r.raft.AddNonvoter(m.serverID(), m.serverAddress(), 0, RPCTimeout) })
}

// AddVoter gives a member a vote, on the leader.
func (r *Replica) AddVoter(ctx context.Context, m Member) error {
	return r.asLeader(ctx, func() raft.Future { return r.raft.AddVoter(m.serverID(), m.serverAddress(), 0, RPCTimeout) })
}

// Demote takes a member's vote away, on the leader.
func (r *Replica) Demote(ctx context.Context, m Member) error {
	return r.asLeader(ctx, func() raft.Future { return r.raft.DemoteVoter(m.serverID(), 0, RPCTimeout) })
}

// Remove takes a member off the list, on the leader.
func (r *Replica) Remove(ctx context.Context, m Member) error {
	return r.asLeader(ctx, func() raft.Future { return r.raft.RemoveServer(m.serverID(), 0, RPCTimeout) })
}

// A streamLayer is a [Network] as Raft's transport wants it.
type streamLayer struct {
	Network
	self Member
}

func (s streamLayer) Addr() net.Addr { return s.self }

func (s streamLayer) Dial(address raft.ServerAddress, _ time.Duration) (net.Conn, error) {
	return s.Network.Dial(ParseMember(string(address)))
}
