package harness

import (
	"crypto/rand"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"testing"

	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

// A Cluster is nodes that share a secret and an admin token.
type Cluster struct {
	Nodes         []*Node
	Secret, Token string

	t     testing.TB
	flags []string
}

// NewCluster returns a cluster with no nodes yet. Each will get the flags.
func NewCluster(t testing.TB, flags ...string) *Cluster {
	return &Cluster{Secret: rand.Text(), Token: rand.Text(), t: t, flags: flags}
}

// StartCluster starts nodes that all have the same --join and --bootstrap-expect,
// and waits until they have settled.
func StartCluster(t testing.TB, voters int, flags ...string) *Cluster {
	t.Helper()
	c := NewCluster(t, flags...)
	for range voters {
		c.Add("--bootstrap-expect", strconv.Itoa(voters))
	}
	c.start()
	return c
}

func (c *Cluster) start() {
	c.t.Helper()
	for _, n := range c.Nodes {
		n.Flags = append(n.Flags, "--join", Addrs(Gossip, c.Nodes...))
		n.Start()
	}
	c.WaitSettled()
}

// Add prepares one more node, with the cluster's secret, token and flags. It
// neither starts it nor gives it a --join.
func (c *Cluster) Add(flags ...string) *Node {
	c.t.Helper()
	name := fmt.Sprint("node", len(c.Nodes)+1)
	n := NewNode(c.t, name, slices.Concat([]string{"--name", name}, c.flags, flags)...)
	n.Token, n.Env = c.Token, Env{"IPF_CLUSTER_SECRET": c.Secret, "IPF_ADMIN_TOKEN": c.Token}
	c.Nodes = append(c.Nodes, n)
	return n
}

// AddJoiner is [Cluster.Add] with a --join of the nodes so far.
func (c *Cluster) AddJoiner(flags ...string) *Node {
	c.t.Helper()
	return c.Add(append([]string{"--join", Addrs(Gossip, c.Nodes...)}, flags...)...)
}

// Addrs lists one listener of each node, as --join and --addr take them.
func Addrs(l Listener, nodes ...*Node) string {
	addrs := make([]string, len(nodes))
	for i, n := range nodes {
		addrs[i] = n.Addr(l)
	}
	return strings.Join(addrs, ",")
}

// Up returns the nodes that are running, but for those given.
func (c *Cluster) Up(except ...*Node) []*Node {
	return slices.DeleteFunc(slices.Clone(c.Nodes), func(n *Node) bool { return !n.up() || slices.Contains(except, n) })
}

// Leader waits for a running node, other than those given, that says it leads.
func (c *Cluster) Leader(except ...*Node) (leader *Node) {
	c.t.Helper()
	Eventually(c.t, "a leader", func() error {
		for _, n := range c.Up(except...) {
			if s, err := n.Status(); err == nil && s.GetLeaderId() == s.GetNodeId() {
				leader = n
				return nil
			}
		}
		return errors.New("no node says that it leads")
	})
	return leader
}

// Follower waits for a leader and returns another running node.
func (c *Cluster) Follower() *Node {
	c.t.Helper()
	return c.Up(c.Leader())[0]
}

// WaitAnswer is [Node.WaitAnswer] for every running node.
func (c *Cluster) WaitAnswer(client string, status int, headers ...string) {
	c.t.Helper()
	for _, n := range c.Up() {
		n.WaitAnswer(client, status, headers...)
	}
}

// maxVoters is how many nodes a cluster gives a vote.
const maxVoters = 5

// WaitSettled waits until every node reports a leader and just these nodes as
// members: all ready, level with each other, and voting unless they are not to.
// It returns the last node's status.
func (c *Cluster) WaitSettled() (status *ipfv1.GetClusterStatusResponse) {
	c.t.Helper()
	voters := 0
	for _, n := range c.Nodes {
		n.WaitReady()
		if !slices.Contains(n.cmd.Args, "--non-voter") {
			voters++
		}
	}
	for _, n := range c.Nodes {
		status = n.WaitStatus("a settled cluster", func(s *ipfv1.GetClusterStatusResponse) bool {
			voting := 0
			for _, m := range s.GetMembers() {
				if !m.GetReady() || m.GetLag() > 0 || m.GetProblem() != "" {
					return false
				}
				if m.GetRole() != "non-voter" {
					voting++
				}
			}
			return s.GetLeaderId() != "" && len(s.GetMembers()) == len(c.Nodes) && voting == min(voters, maxVoters)
		})
	}
	return status
}

// Member returns what a status says of the member at this node's address, or nil.
func (n *Node) Member(status *ipfv1.GetClusterStatusResponse) *ipfv1.Member {
	for _, m := range status.GetMembers() {
		if m.GetAddress() == n.Addr(Raft) {
			return m
		}
	}
	return nil
}
