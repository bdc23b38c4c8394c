package cluster

import (
	"encoding/json"
	"errors"
	"maps"
	"slices"
	"time"

	"github.com/ipf-cluster/ipf/internal/cluster/gossip"
)

const (
	redialInterval = time.Second      // while a member is missing from gossip
	reseedInterval = 30 * time.Second // otherwise
)

// keyPeers is where the data folder keeps the contacts.
const keyPeers = "ipf.peers"

// A contact is what a node remembers of a member, for when gossip has lost it.
type contact struct {
	Gossip string `json:"gossip"`
	Name   string `json:"name"`
}

// keepInTouch calls on the seeds and on missing members until the node closes.
// memberlist forgets a node after half a minute and never looks for it again.
func (n *Node) keepInTouch() {
	var seeded time.Time
	for {
		missing, incomplete := n.updateContacts()
		if incomplete || time.Since(seeded) > reseedInterval {
			seeded = time.Now()
			n.callOn(slices.Concat(n.cfg.Seeds, missing))
		}
		interval := redialInterval
		if n.blank() {
			interval /= 4
		}
		if !n.pause(interval, nil) {
			return
		}
	}
}

func (n *Node) callOn(addrs []string) {
	slices.Sort(addrs)
	addrs = slices.Compact(addrs)
	// One that is down takes seconds to fail, which must hold up neither the others nor Close.
	done := make(chan struct{}, len(addrs))
	for _, addr := range addrs {
		go func() {
			defer func() { done <- struct{}{} }()
			switch err := n.pool.Join(addr); {
			case n.ctx.Err() != nil:
			case errors.Is(err, gossip.ErrWrongKey):
				n.quiet.Error("cannot join: IPF_CLUSTER_SECRET must be the same on every node", "address", addr, "cause", err)
			case err != nil && n.blank() && time.Since(n.started) > time.Second:
				n.quiet.Warn("cannot reach a node named in --join; trying again", "address", addr, "error", err)
			}
		}()
	}
	for range addrs {
		select {
		case <-done:
		case <-n.ctx.Done():
		}
	}
}

// updateContacts notes each member, and returns the gossip addresses of
// those that gossip has lost. It also drops connections to former members.
func (n *Node) updateContacts() (missing []string, incomplete bool) {
	before := *n.contacts.Load()
	contacts := maps.Clone(before)
	current := map[string]bool{}
	for _, s := range n.servers() {
		id := s.ID
		current[id] = true
		if m, ok := n.pool.Member(id); ok {
			contacts[id] = contact{m.Addr.String(), m.Name}
			continue
		}
		incomplete = true
		if c, ok := contacts[id]; ok {
			missing = append(missing, c.Gossip)
		}
	}
	maps.DeleteFunc(contacts, func(id string, _ contact) bool { return !current[id] })
	if !maps.Equal(before, contacts) {
		n.contacts.Store(&contacts)
		n.saveContacts(contacts)
	}

	for _, m := range n.neighbours() {
		current[m.ID] = true
	}
	n.peers.keep(current)
	return missing, incomplete || n.blank()
}

// loadContacts lets a node that restarts with no seeds find the others.
func (n *Node) loadContacts() map[string]contact {
	contacts := map[string]contact{}
	_ = json.Unmarshal(n.replica.Local(keyPeers), &contacts) // only hints
	return contacts
}

func (n *Node) saveContacts(contacts map[string]contact) {
	b, err := json.Marshal(contacts)
	if err == nil {
		err = n.replica.SetLocal(keyPeers, b)
	}
	if err != nil {
		n.quiet.Warn("cannot save the other nodes' addresses", "error", err)
	}
}

// neighbours returns the other nodes that gossip knows, members or not.
func (n *Node) neighbours() (found []member) {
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
	return (*n.contacts.Load())[id].Name
}
