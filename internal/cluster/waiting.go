package cluster

import (
	"cmp"
	"errors"
	"time"

	"github.com/ipf-cluster/ipf/internal/util/lograte"
)

// What a node waits for is logged when it changes, up to waitLogBurst times in a
// waitLogInterval, and again after each such interval.
const (
	waitLogBurst    = 10
	waitLogInterval = 30 * time.Second
)

// NotReady says why the node is not [Node.Current], or returns "".
func (n *Node) NotReady() string {
	if stale := n.staleness(); stale != "" || n.State() != nil {
		return stale
	}
	return cmp.Or(n.membershipProblem.String(), "waiting for "+cmp.Or(n.waitingFor.String(), "its cluster"))
}

// A waitLog keeps the log up to date with what a node that has no rules waits for.
type waitLog struct {
	throttle *lograte.Throttle
	last     string
	lastAt   time.Time
}

// noteWaiting records the obstacle that stepMembership has met.
func (n *Node) noteWaiting(obstacle error, l *waitLog) {
	what := obstacle.Error()
	if errors.Is(obstacle, errNoLeader) {
		what = "a leader"
	}
	if strangers := n.strangers.String(); strangers != "" {
		what += "; another cluster secret is in use at " + strangers
	}
	n.waitingFor.set(what)

	now := time.Now()
	if now.Sub(n.started) < time.Second || (what == l.last && now.Sub(l.lastAt) < waitLogInterval) {
		return
	}
	if log, ok := l.throttle.Admit(now); ok {
		log.Info("not ready; answering 503", "waiting_for", what)
		l.last, l.lastAt = what, now
	}
}
