package webhook

import (
	"cmp"
	"context"
	"fmt"
	"time"

	"github.com/ipf-cluster/ipf/internal/acme/coverage"
	"github.com/ipf-cluster/ipf/internal/fsm"
)

// memberGrace is how long a member must be in trouble to count as failed. A restart is quicker.
const memberGrace = 5 * time.Second

const certificates = "certificate"

// A probe looks at one kind of thing.
type probe struct {
	kind  string // part of the log
	every time.Duration
	look  func(context.Context) []finding
	// The actions of its notices. An empty one is not told.
	appeared, vanished, failed, recovered string
}

// A finding is one thing as it is now.
type finding struct {
	id, name string
	problem  string // why it is failing, or ""
	unsure   bool   // it counts as what it was
}

// probes returns a new set, for one goroutine each.
func probes(node Node) []probe {
	return []probe{
		{kind: "leader", every: tick, look: lookAtLeader(node), appeared: fsm.LeaderElected},
		{
			kind: "member", every: time.Second, look: lookAtMembers(node),
			appeared: fsm.MemberJoined, vanished: fsm.MemberLeft, failed: fsm.MemberFailed, recovered: fsm.MemberRecovered,
		},
		{kind: "feed", every: tick, look: lookAtFeeds(node), failed: fsm.FeedFailed, recovered: fsm.FeedRecovered},
		{kind: certificates, every: time.Second, look: lookAtCertificates(node), failed: fsm.CertificateFailed, recovered: fsm.CertificateRecovered},
	}
}

// lookAtLeader counts a node that is elected again as a new leader.
func lookAtLeader(node Node) func(context.Context) []finding {
	return func(context.Context) []finding {
		if label, term, ok := node.Leader(); ok {
			return []finding{{id: fmt.Sprint(term), name: label}}
		}
		return nil
	}
}

func lookAtMembers(node Node) func(context.Context) []finding {
	var troubledSince map[string]time.Time // by id
	return func(ctx context.Context) (found []finding) {
		now, troubled := time.Now(), map[string]time.Time{}
		for _, m := range node.Status(ctx).GetMembers() {
			f := finding{id: m.GetId(), problem: m.GetProblem()}
			if f.name, _ = node.Label(f.id); !m.GetReachable() {
				f.problem = "it does not answer"
			}
			if f.problem != "" {
				troubled[f.id] = cmp.Or(troubledSince[f.id], now)
				f.unsure = now.Sub(troubled[f.id]) < memberGrace
			}
			found = append(found, f)
		}
		troubledSince = troubled
		return found
	}
}

func lookAtFeeds(node Node) func(context.Context) []finding {
	return func(context.Context) (found []finding) {
		for _, stored := range node.State().Feeds {
			name, status := stored.GetFeed().GetName(), stored.GetFeed().GetStatus()
			f := finding{id: name, name: name, unsure: status.GetTriedAt() == nil}
			if stored.GetFailures() > 0 {
				f.problem = status.GetError()
			}
			found = append(found, f)
		}
		return found
	}
}

// lookAtCertificates finds the hosts whose orders fail or whose certificate is near its end,
// and those that were so at the last look. The others may be thousands.
func lookAtCertificates(node Node) func(context.Context) []finding {
	troubled := map[string]bool{}
	return func(context.Context) (found []finding) {
		state := node.State()
		if len(state.Certificates) == 0 {
			return nil
		}
		for _, c := range state.Conditions(certificates).GetAll() {
			troubled[c.GetId()] = c.GetFailing()
		}
		was := troubled
		troubled = map[string]bool{}
		for _, c := range coverage.List(state, nil, time.Now()) {
			if host := c.GetHost(); c.GetProblem() != "" || was[host] {
				found, troubled[host] = append(found, finding{id: host, name: host, problem: c.GetProblem()}), c.GetProblem() != ""
			}
		}
		return found
	}
}
