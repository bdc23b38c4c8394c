// Package fsm is the replicated state machine: commands in, immutable state out.
//
// It is deterministic. Time comes from the command, and ids from the state, so
// machines that have applied the same entries write the same snapshot, byte for
// byte. It knows nothing of Raft but that entries have rising indexes.
package fsm

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/ipf-cluster/ipf/internal/policy"
	"github.com/ipf-cluster/ipf/internal/util/errs"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

// A State is the result of applying the log up to one index. It never changes.
type State struct {
	*policy.State
	Index     uint64 // of the last command applied
	ClusterID string // empty before the cluster's first command
	Format    int    // the highest that an entry has had

	Feeds   []*ipfv1.StoredFeed // in order of name
	GeoIP   *ipfv1.GeoIP        // describes the country table, if there is one
	ASNInfo *ipfv1.GeoIP        // likewise for the ASN table
	// ProxyLists has an entry for each node with a list in --trusted-proxies.
	ProxyLists []*ipfv1.ProxyLists
	Webhooks   []*ipfv1.StoredWebhook // in order of name
	conditions []*ipfv1.Conditions    // in order of kind; none without a webhook
	History    History

	Certificates []*ipfv1.StoredCertificate // in order of host
	Files        []*ipfv1.StoredFile        // in order of key
	leases       []*ipfv1.Lease             // in order of name
}

// A Machine applies log entries. It is for one goroutine at a time; the states
// and snapshots that it hands out are for any.
type Machine struct {
	state *State
	// pendingAdds holds the rules added since the state was last read, or is nil.
	// Copy-on-write is most of the cost of adding one rule, so consecutive AddRules
	// commands share one editor.
	pendingAdds *policy.Editor

	requests    requestTable
	staging     staging
	checkpoints []checkpoint
}

// New returns a machine that has applied nothing.
func New() *Machine {
	return &Machine{state: &State{State: policy.NewState(), Format: 1}}
}

// State returns the current state.
func (m *Machine) State() *State {
	m.commitPending()
	return m.state
}

// commitPending moves pendingAdds into the state.
func (m *Machine) commitPending() {
	if m.pendingAdds != nil {
		next := *m.state
		next.State, _ = m.pendingAdds.Commit() // only a change of applications can fail
		m.state, m.pendingAdds = &next, nil
	}
}

// batchOrCommit opens pendingAdds if cmd can be batched, and otherwise commits it. Only an
// AddRules that cannot hit a limit on rules can be: any other failure of it changes nothing.
func (m *Machine) batchOrCommit(cmd *ipfv1.Command) {
	add := cmd.GetAddRules()
	if add != nil && m.pendingAdds == nil {
		m.pendingAdds = m.state.Edit(cmd.GetTime().AsTime())
	}
	// A packed prefix takes a byte at least.
	if add == nil || len(add.GetSets()) > 0 || m.pendingAdds.View().RuleCount()+len(add.GetPrefixes()) > policy.MaxRules {
		m.commitPending()
	}
}

// Apply applies the entry at index, as made by [Encode]. An entry that the
// state already reflects is skipped, with a nil result, so a log may be
// replayed over a state that is ahead of it.
//
// A command that is refused has a result with a failure. An error means that
// the entry is damaged or from a newer version: skipping it would let this
// machine drift from the others, so it must be given no further entries.
func (m *Machine) Apply(index uint64, entry []byte) (*ipfv1.Result, error) {
	if index <= m.state.Index {
		return nil, nil
	}
	cmd, format, err := decode(entry)
	if err != nil {
		return nil, fmt.Errorf("log entry %d: %w", index, err)
	}
	m.batchOrCommit(cmd)
	next := *m.state
	next.Index, next.Format = index, max(next.Format, format)
	result, err := m.apply(&next, cmd, format)
	if err != nil {
		return nil, fmt.Errorf("log entry %d: %w", index, err)
	}
	m.state = &next
	m.updateCheckpoints(cmd)
	return result, nil
}

func (m *Machine) apply(next *State, cmd *ipfv1.Command, format int) (result *ipfv1.Result, err error) {
	now := cmd.GetTime().AsTime()
	m.staging = m.staging.expire(now)
	if part := cmd.GetStage(); part != nil {
		m.staging, err = m.staging.add(part, now)
		return toResult(&ipfv1.Result{Index: next.Index}, err)
	}

	staged := m.staging
	m.staging = m.staging.drop(cmd.GetActivate())
	if result, repeated := m.requests.find(cmd.GetKey()); repeated {
		return result, nil
	}
	if cmd.GetActivate() != nil {
		if cmd, err = staged.assemble(cmd); err != nil {
			return toResult(&ipfv1.Result{Index: next.Index}, err) // not remembered, so that a retry can work
		}
	}
	result = &ipfv1.Result{Index: next.Index}
	if err = enforceFormat(cmd, format); err == nil {
		err = execute(next, m.pendingAdds, cmd, result)
	}
	if result, err = toResult(result, err); err == nil {
		m.requests.add(&ipfv1.SnapshotRecord_Request{Key: cmd.GetKey(), Time: cmd.GetTime(), Result: result})
	}
	return result, err
}

// toResult turns an [errs.Error] into a result with a failure. Other errors pass through.
func toResult(result *ipfv1.Result, err error) (*ipfv1.Result, error) {
	if refusal, ok := errors.AsType[*errs.Error](err); ok {
		return &ipfv1.Result{Index: result.GetIndex(), Failure: &ipfv1.Result_Failure{Kind: string(refusal.Kind), Message: refusal.Message}}, nil
	}
	return result, err
}

// Failure returns the error that a result holds, or nil.
func Failure(result *ipfv1.Result) error {
	f := result.GetFailure()
	if f == nil {
		return nil
	}
	return &errs.Error{Kind: errs.Kind(f.GetKind()), Message: f.GetMessage()}
}

// A checkpoint is a state that is kept so that nodes can compare theirs.
type checkpoint struct {
	state *State
	taken time.Time
}

// Checkpoints are not stored in snapshots. Each keeps an old state in memory.
const (
	maxCheckpoints = 4
	checkpointTTL  = time.Minute
)

func (m *Machine) updateCheckpoints(cmd *ipfv1.Command) {
	now := cmd.GetTime().AsTime()
	if cmd.GetCheckpoint() {
		m.checkpoints = append(slices.Clip(m.checkpoints), checkpoint{m.state, now})
	}
	for len(m.checkpoints) > maxCheckpoints || (len(m.checkpoints) > 0 && now.Sub(m.checkpoints[0].taken) > checkpointTTL) {
		m.checkpoints = slices.Clone(m.checkpoints[1:])
	}
}

// Checkpoint returns the state at a recent checkpoint command's index, or nil.
func (s *Snapshot) Checkpoint(index uint64) *State {
	for _, c := range s.checkpoints {
		if c.state.Index == index {
			return c.state
		}
	}
	return nil
}
