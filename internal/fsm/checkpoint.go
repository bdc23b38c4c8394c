package fsm

import (
	"slices"
	"time"

	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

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
