package cluster

import (
	"crypto/tls"
	"testing"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"

	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

func TestOnlyHoldersOfTheSecretConnect(t *testing.T) {
	t.Parallel()
	n := newNode(t, 0).start()
	friend, err := newIdentity(n.config.Secret, "friend")
	must(t, err)
	stranger, err := newIdentity("another secret, as long", "stranger")
	must(t, err)

	for name, c := range map[string]struct {
		change func(*tls.Config)
		ok     bool
	}{
		"the secret":               {func(*tls.Config) {}, true},
		"no certificate":           {func(c *tls.Config) { c.Certificates = nil }, false},
		"a client's wrong secret":  {func(c *tls.Config) { c.Certificates = []tls.Certificate{stranger.certificate} }, false},
		"a server's wrong secret":  {func(c *tls.Config) { c.RootCAs = stranger.authority }, false},
		"a server with a wrong id": {func(c *tls.Config) { c.ServerName = serverName("other") }, false},
	} {
		config := friend.clientConfig(n.ID(), protocolCalls)
		c.change(config)
		conn, err := grpc.NewClient("passthrough:///"+n.self.Addr, grpc.WithTransportCredentials(credentials.NewTLS(config)))
		must(t, err)
		if _, err := ipfv1.NewPeerServiceClient(conn).Describe(t.Context(), &ipfv1.DescribeRequest{}); (err == nil) != c.ok {
			t.Errorf("%s: %v", name, err)
		}
		must(t, conn.Close())
	}

	other := newNode(t, 0, n)
	other.config.Secret = "another secret, as long"
	other.start()
	eventually(t, "gossip to be refused", func() bool { return other.logged("IPF_CLUSTER_SECRET must be the same") > 0 })
	if len(n.gossipPeers()) > 0 {
		t.Error("a stranger got into gossip")
	}
}

func TestCloseHandsOverToALiveVoter(t *testing.T) {
	t.Parallel()
	nodes := startCluster(t, 5, func(c *Config) { c.ElectionTimeout = time.Second })
	leader, _ := roles(t, nodes...)
	// Left to itself, Raft picks the first in its list of those that are level.
	var live []*testNode
	dead := leader.servers()[0].ID
	if dead == leader.self.ID {
		dead = leader.servers()[1].ID
	}
	for _, n := range nodes {
		if n.self.ID == dead {
			n.crash()
		} else if n != leader {
			live = append(live, n)
		}
	}
	must(t, leader.Close())
	if leader.logged("could not hand over") > 0 {
		t.Error("the handover failed")
	}
	live[0].write(denial("203.0.113.0/24"))
	converge(t, live...)
}
