package gossip

import "github.com/hashicorp/memberlist"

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
