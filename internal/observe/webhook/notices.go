package webhook

import (
	"context"
	"slices"
	"sync"

	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/ipf-cluster/ipf/internal/fsm"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

// record puts in the log what p finds changed, until ctx ends. The revision is read before
// each look, so the log refuses what a deposed leader saw.
func (p probe) record(ctx context.Context, node Node) {
	for ok := true; ok; ok = sleep(ctx, p.every) {
		known := node.State().Conditions(p.kind)
		revision := known.GetRevision()
		for _, n := range p.notices(known, p.look(ctx)) {
			var err error
			n.Conditions.Revision = revision
			if ctx.Err() != nil || !node.Leading() {
				break
			}
			if revision, err = propose(ctx, node, &ipfv1.Command{Change: &ipfv1.Command_Notice_{Notice: n}}); err != nil {
				break // the next look finds the same
			}
		}
	}
}

// Observing reports whether a leader has had its first look at everything, so that any
// change from now on is told.
func Observing(node Node) bool {
	return !slices.ContainsFunc(probes(node), func(p probe) bool { return node.State().Conditions(p.kind) == nil })
}

// Observe sends out the notices of some topics as this node sees them, until ctx ends. It is
// for a watch while the log has none. It begins with the leader and whatever is failing.
func Observe(ctx context.Context, node Node, topics []string, out chan<- *ipfv1.Event) {
	var running sync.WaitGroup
	defer running.Wait()
	for _, p := range probes(node) {
		if !fsm.InTopics(p.appeared, topics...) && !fsm.InTopics(p.failed, topics...) {
			continue
		}
		running.Go(func() {
			var known *ipfv1.Conditions
			if p.appeared == fsm.LeaderElected { // a watch that moves on to this node may have missed that
				known = new(ipfv1.Conditions)
			}
			for ok := true; ok; ok = sleep(ctx, p.every) {
				for _, n := range p.notices(known, p.look(ctx)) {
					if known = n.GetConditions(); n.GetEvent() == "" {
						continue
					}
					select {
					case out <- &ipfv1.Event{Time: timestamppb.Now(), Action: n.GetEvent(), Detail: n.GetDetail()}:
					case <-ctx.Done():
					}
				}
			}
		})
	}
}

// notices returns the steps from what is known to what was found, with one event at most
// in each. If known is nil this is the first look, and nothing counts as new.
func (p probe) notices(known *ipfv1.Conditions, found []finding) (steps []*ipfv1.Command_Notice) {
	all, unsaved := slices.Clone(known.GetAll()), known == nil
	save := func(event, detail string) {
		steps = append(steps, &ipfv1.Command_Notice{Conditions: &ipfv1.Conditions{Kind: p.kind, All: slices.Clone(all)}, Event: event, Detail: detail})
		unsaved = false
	}
	changed := func(event, detail string) {
		if unsaved = true; event != "" {
			save(event, detail)
		}
	}
	indexOf := func(id string) int {
		return slices.IndexFunc(all, func(c *ipfv1.Condition) bool { return c.GetId() == id })
	}

	for _, c := range known.GetAll() {
		if !slices.ContainsFunc(found, func(f finding) bool { return f.id == c.GetId() }) {
			i := indexOf(c.GetId())
			all = slices.Delete(all, i, i+1)
			changed(p.vanished, c.GetName())
		}
	}
	for _, f := range found {
		if indexOf(f.id) < 0 {
			if all = append(all, &ipfv1.Condition{Id: f.id, Name: f.name}); known != nil {
				changed(p.appeared, f.name)
			}
		}
	}
	for _, f := range found {
		i, failing := indexOf(f.id), f.problem != ""
		if f.unsure || failing == all[i].GetFailing() {
			continue
		}
		if all[i] = (&ipfv1.Condition{Id: f.id, Name: f.name, Failing: failing}); failing {
			changed(p.failed, f.name+": "+f.problem)
		} else {
			changed(p.recovered, f.name)
		}
	}
	if unsaved {
		save("", "")
	}
	return steps
}
