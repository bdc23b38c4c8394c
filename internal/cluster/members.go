package cluster

import (
	"slices"
	"strings"

	"github.com/ipf-cluster/ipf/internal/cluster/consensus"
)

type member = consensus.Member

// servers returns the members, which a replaced node is not.
func (n *Node) servers() []consensus.Server {
	return slices.DeleteFunc(n.replica.Servers(), consensus.Server.Replaced)
}

func (n *Node) members() (all []member) {
	for _, s := range n.servers() {
		all = append(all, s.Member)
	}
	return all
}

// server returns how a node is listed, also if it has been replaced.
func (n *Node) server(id string) (consensus.Server, bool) {
	for _, s := range n.replica.Servers() {
		if s.ID == id {
			return s, true
		}
	}
	return consensus.Server{}, false
}

func (n *Node) voters() int {
	return len(slices.DeleteFunc(n.servers(), func(s consensus.Server) bool { return !s.Voter }))
}

// blank reports whether the node has never been part of a cluster.
func (n *Node) blank() bool { return len(n.replica.Servers()) == 0 }

// label names a member for people.
func (n *Node) label(m member) string { return strings.TrimSpace(n.nameOf(m.ID) + " (" + m.Addr + ")") }
