package cluster

import (
	"encoding/json"
	"errors"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"time"

	"github.com/ipf-cluster/ipf/internal/cluster/gossip"
)

const (
	redialInterval = time.Second      // while a member is missing from gossip
	reseedInterval = 30 * time.Second // otherwise
)

// keyPeers is where the data folder keeps the known peers.
const keyPeers = "ipf.peers"

// A knownPeer is what a node remembers of a member, for when gossip has lost it.
type knownPeer struct {
	Gossip string `json:"gossip"`
	Name   string `json:"name"`
}

// runDiscovery calls on the seeds and on missing members until the node closes.
// memberlist forgets a node after half a minute and never looks for it again.
func (n *Node) runDiscovery() {
	var seeded time.Time
	for {
		missing, incomplete := n.updateKnownPeers()
		if incomplete || time.Since(seeded) > reseedInterval {
			seeded = time.Now()
			n.joinGossip(slices.Concat(n.cfg.Seeds, missing))
		}
		interval := redialInterval
		if n.blank() {
			interval /= 4
		}
		if !n.sleep(interval, nil) {
			return
		}
	}
}

func (n *Node) joinGossip(addrs []string) {
	slices.Sort(addrs)
	addrs = slices.Compact(addrs)
	// One that is down takes seconds to fail, which must hold up neither the others nor Close.
	results := make([]chan error, len(addrs))
	for i, addr := range addrs {
		results[i] = make(chan error, 1)
		go func() {
			err := n.pool.Join(addr)
			results[i] <- err
			switch {
			case n.ctx.Err() != nil:
			case errors.Is(err, gossip.ErrWrongKey):
				n.throttled.Error("cannot join: IPF_CLUSTER_SECRET must be the same on every node", "address", addr, "cause", err)
			case err != nil && n.blank() && time.Since(n.started) > time.Second:
				n.throttled.Warn("cannot reach a node named in --join; trying again", "address", addr, "error", err)
			}
		}()
	}
	var strangers []string
	for i, addr := range addrs {
		select {
		case err := <-results[i]:
			if errors.Is(err, gossip.ErrWrongKey) {
				strangers = append(strangers, addr)
			}
		case <-n.ctx.Done():
		}
	}
	n.strangers.set(strings.Join(strangers, ", "))
}

// updateKnownPeers notes each member, and returns the gossip addresses of
// those that gossip has lost. It also drops connections to former members.
func (n *Node) updateKnownPeers() (missing []string, incomplete bool) {
	before := *n.knownPeers.Load()
	known := maps.Clone(before)
	current := map[string]bool{}
	for _, s := range n.servers() {
		id := s.ID
		current[id] = true
		if m, ok := n.pool.Member(id); ok {
			known[id] = knownPeer{m.Addr.String(), m.Name}
			continue
		}
		incomplete = true
		if c, ok := known[id]; ok {
			missing = append(missing, c.Gossip)
		}
	}
	maps.DeleteFunc(known, func(id string, _ knownPeer) bool { return !current[id] })
	if !maps.Equal(before, known) {
		n.knownPeers.Store(&known)
		n.saveKnownPeers(known)
	}

	for _, m := range n.gossipPeers() {
		current[m.ID] = true
	}
	n.peers.keep(current)
	return missing, incomplete || n.blank()
}

// loadKnownPeers lets a node that restarts with no seeds find the others.
func (n *Node) loadKnownPeers() map[string]knownPeer {
	known := map[string]knownPeer{}
	_ = json.Unmarshal(n.replica.Local(keyPeers), &known) // only hints
	return known
}

func (n *Node) saveKnownPeers(known map[string]knownPeer) {
	b, err := json.Marshal(known)
	if err == nil {
		err = n.replica.SetLocal(keyPeers, b)
	}
	if err != nil {
		n.throttled.Warn("cannot save the other nodes' addresses", "error", err)
	}
}

// gossipPeers returns the other nodes that gossip knows, members or not.
func (n *Node) gossipPeers() (found []member) {
	if n.pool == nil {
		return nil
	}
	for _, m := range n.pool.Members() {
		if m.ID != n.self.ID {
			found = append(found, member{ID: m.ID, Addr: m.ClusterAddr})
		}
	}
	return found
}

// peersToAsk returns the gossip peers that are willing to vote, and at most extra of the
// others, at random. If every node asked every other whenever it has no leader, the TLS
// handshakes of a large cluster would starve the voters just as they hold an election.
func (n *Node) peersToAsk(extra int) []member {
	var voters, others []member
	for _, m := range n.gossipPeers() {
		if announced, _ := n.pool.Member(m.ID); announced.Voter {
			voters = append(voters, m)
		} else {
			others = append(others, m)
		}
	}
	rand.Shuffle(len(others), func(i, j int) { others[i], others[j] = others[j], others[i] })
	return append(voters, others[:min(extra, len(others))]...)
}

// nameOf returns a node's name, also if it is down, or "".
func (n *Node) nameOf(id string) string {
	if id == n.self.ID {
		return n.cfg.Name
	}
	if n.pool != nil {
		if m, ok := n.pool.Member(id); ok {
			return m.Name
		}
	}
	return (*n.knownPeers.Load())[id].Name
}
