package api

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"

	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/ipf-cluster/ipf/internal/fsm/wire"
	"github.com/ipf-cluster/ipf/internal/policy"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

const (
	maxAgents    = 2000 // on one node
	maxAgentText = 256
	agentSilence = 15 * time.Second // after which an agent is taken to be gone
)

// agents are the firewalls and log readers that call this node.
type agents struct {
	mu   sync.Mutex
	byID map[[2]string]*ipfv1.Agent // under the token's name too, so that no other can replace one
}

// noteAgent takes what an agent says of itself.
func (s *Service) noteAgent(ctx context.Context, kind string, scope policy.Scope, said *ipfv1.Agent) {
	cut := func(text string) string {
		return strings.ToValidUTF8(strings.Clone(text[:min(len(text), maxAgentText)]), "")
	}
	agent := &ipfv1.Agent{
		Id: cut(said.GetId()), Host: cut(said.GetHost()), Version: cut(said.GetVersion()), Detail: cut(said.GetDetail()), Problem: cut(said.GetProblem()),
		Index: said.GetIndex(), Lag: said.GetLag(), Ranges: said.GetRanges(), Packets: said.GetPackets(), Observe: said.GetObserve(),
		Kind: kind, Scope: wire.Scope(scope), Token: Caller(ctx).Name, Node: s.Node.Health().Name, LastSeen: timestamppb.Now(),
	}
	a, key := &s.agents, [2]string{agent.Token, agent.Id}
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.byID[key] == nil {
		a.prune()
	}
	if a.byID[key] != nil || len(a.byID) < maxAgents {
		a.byID[key] = agent
	}
}

func (a *agents) prune() {
	if a.byID == nil {
		a.byID = map[[2]string]*ipfv1.Agent{}
	}
	maps.DeleteFunc(a.byID, func(_ [2]string, agent *ipfv1.Agent) bool {
		return time.Since(agent.GetLastSeen().AsTime()) > agentSilence
	})
}

func (a *agents) remove(token string, agent *ipfv1.Agent) {
	a.mu.Lock()
	defer a.mu.Unlock()
	delete(a.byID, [2]string{token, agent.GetId()})
}

func (s *Service) ownAgents() *ipfv1.ListAgentsResponse {
	a := &s.agents
	a.mu.Lock()
	defer a.mu.Unlock()
	a.prune()
	return &ipfv1.ListAgentsResponse{Agents: slices.Collect(maps.Values(a.byID)), TrustedProxies: policy.Entries{Prefixes: s.TrustedProxies}.Strings()}
}

func (n nodeService) ListAgents(context.Context, *ipfv1.ListAgentsRequest) (*ipfv1.ListAgentsResponse, error) {
	return n.service.ownAgents(), nil
}

func (s *Service) gatherAgents(ctx context.Context) (answers []*ipfv1.ListAgentsResponse, unanswered []string) {
	ctx, cancel := withMargin(ctx, gatherTimeout)
	defer cancel()
	return gather(s.Node,
		func() (*ipfv1.ListAgentsResponse, error) { return s.ownAgents(), nil },
		func(peer ipfv1.NodeServiceClient) (*ipfv1.ListAgentsResponse, error) {
			return peer.ListAgents(ctx, &ipfv1.ListAgentsRequest{})
		})
}

// allAgents asks every node. An agent that has just moved is listed where it was seen last.
func (s *Service) allAgents(ctx context.Context) (all []*ipfv1.Agent) {
	answers, _ := s.gatherAgents(ctx) // the status names the nodes that are down
	for _, answer := range answers {
		all = append(all, answer.GetAgents()...)
	}
	order := func(a, b *ipfv1.Agent) int {
		return cmp.Or(cmp.Compare(a.GetKind(), b.GetKind()), cmp.Compare(a.GetHost(), b.GetHost()), cmp.Compare(a.GetToken(), b.GetToken()), cmp.Compare(a.GetId(), b.GetId()))
	}
	slices.SortFunc(all, func(a, b *ipfv1.Agent) int {
		return cmp.Or(order(a, b), b.GetLastSeen().AsTime().Compare(a.GetLastSeen().AsTime()))
	})
	return slices.CompactFunc(all, func(a, b *ipfv1.Agent) bool { return order(a, b) == 0 })
}
