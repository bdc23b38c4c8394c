package cluster

import (
	"slices"
	"strings"
	"time"

	"github.com/hashicorp/raft"
)

// A member is a node's id and its cluster address. Raft is given both as the
// address, ID@HOST:PORT, so that whoever dials knows which node must answer.
type member struct{ id, addr string }

// localAddr is the address of a node that has no secret, and so no cluster port.
const localAddr = "local"

func parseMember(address raft.ServerAddress) member {
	id, addr, _ := strings.Cut(string(address), "@")
	return member{id, addr}
}

// replacedAddr, followed by a time, is the address of a node whose own address an
// empty node has taken. It may have been wiped, or may be about to start elsewhere.
// So it stays listed, with no vote and no traffic, and may join again; a node that
// was removed is not listed, and may not.
const replacedAddr = "replaced-"

func (m member) replaced() bool {
	_, err := time.Parse(replacedAddr+time.RFC3339, m.addr)
	return err == nil
}

func (m member) String() string { return m.id + "@" + m.addr }

// Network makes a member a [net.Addr].
func (member) Network() string { return "tcp" }

func (m member) serverID() raft.ServerID { return raft.ServerID(m.id) }

func (m member) serverAddress() raft.ServerAddress { return raft.ServerAddress(m.String()) }

// leader returns the leader, if this node knows of one.
func (n *Node) leader() (member, bool) {
	address, id := n.raft.LeaderWithID()
	return parseMember(address), id != ""
}

// listings returns the newest configuration that this node has heard of. It may
// not be committed, and is empty on a blank node.
func (n *Node) listings() []raft.Server {
	return n.raft.GetConfiguration().Configuration().Servers
}

// servers returns the listings of the members, which a replaced node is not.
func (n *Node) servers() []raft.Server {
	return slices.DeleteFunc(slices.Clone(n.listings()), func(s raft.Server) bool { return parseMember(s.Address).replaced() })
}

func (n *Node) members() (all []member) {
	for _, s := range n.servers() {
		all = append(all, parseMember(s.Address))
	}
	return all
}

// label names a member for people.
func (n *Node) label(m member) string { return strings.TrimSpace(n.nameOf(m.id) + " (" + m.addr + ")") }

// server returns a node's listing, also if it has been replaced.
func (n *Node) server(id string) (raft.Server, bool) {
	servers := n.listings()
	if i := slices.IndexFunc(servers, func(s raft.Server) bool { return s.ID == raft.ServerID(id) }); i >= 0 {
		return servers[i], true
	}
	return raft.Server{}, false
}

func (n *Node) voters() int { return countVoters(n.listings()) }

func countVoters(servers []raft.Server) (count int) {
	for _, s := range servers {
		if s.Suffrage == raft.Voter {
			count++
		}
	}
	return count
}

// blank reports whether the node has never been part of a cluster.
func (n *Node) blank() bool { return len(n.listings()) == 0 }
