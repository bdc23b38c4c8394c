package node

import (
	"context"
	"log/slog"
	"slices"
	"time"

	"github.com/ipf-cluster/ipf/internal/cluster"
	"github.com/ipf-cluster/ipf/internal/fsm"
	"github.com/ipf-cluster/ipf/internal/util/lograte"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

// announceProxyLists keeps the cluster informed of the lists in this node's
// --trusted-proxies, so that every node asks for the admin role to change them. The
// leader also withdraws the lists of former members.
func announceProxyLists(ctx context.Context, node *cluster.Node, lists []string, log *slog.Logger) {
	log = lograte.Limit(log, 10*time.Minute)
	for ctx.Err() == nil {
		for _, update := range proxyListUpdates(node, lists) {
			ctx, cancel := context.WithTimeout(ctx, 5*time.Second)
			if _, err := node.Propose(ctx, &ipfv1.Command{Change: &ipfv1.Command_SetProxyLists{SetProxyLists: update}}); err != nil {
				log.Warn("cannot tell the cluster which lists are in --trusted-proxies", "cause", err)
			}
			cancel()
		}
		if empty := emptyLists(node.State(), lists); len(empty) > 0 {
			log.Warn("a list in --trusted-proxies is missing or empty, and trusts nobody", "lists", empty)
		}
		select {
		case <-time.After(time.Second):
		case <-ctx.Done():
		}
	}
}

func proxyListUpdates(node *cluster.Node, lists []string) (updates []*ipfv1.ProxyLists) {
	var announced []string
	for _, entry := range node.State().ProxyLists {
		if entry.GetNode() == node.ID() {
			announced = entry.GetLists()
		} else if _, isMember := node.Label(entry.GetNode()); !isMember && node.Leading() {
			updates = append(updates, &ipfv1.ProxyLists{Node: entry.GetNode()})
		}
	}
	if !slices.Equal(announced, lists) {
		updates = append(updates, &ipfv1.ProxyLists{Node: node.ID(), Lists: lists})
	}
	return updates
}

func emptyLists(state *fsm.State, lists []string) []string {
	return slices.DeleteFunc(slices.Clone(lists), func(name string) bool { return state.List(name) != nil && state.List(name).Len() > 0 })
}
