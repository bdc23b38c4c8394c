package gossip

import (
	"encoding/json"
	"log/slog"
	"net/netip"
	"strings"

	"github.com/hashicorp/memberlist"
)

// events keeps the pool's own copy of the members, since memberlist hands out
// pointers into its live state. Its methods run under memberlist's lock.
type events struct{ pool *Pool }

func (e events) NotifyJoin(n *memberlist.Node) { e.NotifyUpdate(n) }

func (e events) NotifyUpdate(n *memberlist.Node) {
	addr, _ := netip.AddrFromSlice(n.Addr)
	m := Member{ID: n.Name, Addr: netip.AddrPortFrom(addr.Unmap(), n.Port)}
	if json.Unmarshal(n.Meta, &m) != nil {
		return
	}
	e.pool.mu.Lock()
	defer e.pool.mu.Unlock()
	e.pool.members[m.ID] = m
	e.pool.listPeers()
}

func (e events) NotifyLeave(n *memberlist.Node) {
	e.pool.mu.Lock()
	defer e.pool.mu.Unlock()
	delete(e.pool.members, n.Name)
	e.pool.listPeers()
}

// delegate gives memberlist this node's announcement, and takes its messages.
type delegate struct {
	pool *Pool
	meta []byte
}

func (d delegate) NotifyMsg(msg []byte) {
	if receive := d.pool.receive.Load(); receive != nil && *receive != nil {
		(*receive)(msg)
	}
}

func (d delegate) NodeMeta(int) []byte           { return d.meta }
func (delegate) GetBroadcasts(int, int) [][]byte { return nil }
func (delegate) LocalState(bool) []byte          { return nil }
func (delegate) MergeRemoteState([]byte, bool)   {}

// logWriter turns memberlist's "[LEVEL] memberlist: text" lines into records.
type logWriter struct{ log *slog.Logger }

func (w logWriter) Write(line []byte) (int, error) {
	level, text, _ := strings.Cut(strings.TrimSpace(string(line)), " memberlist: ")
	switch {
	case strings.Contains(strings.ToLower(text), "no installed keys"):
		w.log.Warn("refused gossip from a node with another cluster secret", "detail", text)
	case level == "[ERR]" || level == "[ERROR]":
		w.log.Warn("gossip failed", "detail", text)
	default:
		w.log.Debug("gossip", "detail", text)
	}
	return len(line), nil
}
