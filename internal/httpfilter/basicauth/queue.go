package basicauth

import (
	"net/netip"
	"sync"
	"time"

	"github.com/ipf-cluster/ipf/internal/util/netaddr"
)

// Limits on hashes that wait or run.
const (
	maxQueued    = 256
	maxPerClient = 8
	maxWait      = 5 * time.Second
)

// A queue shares a few cores among clients. Each client has one job at a time
// in line for a core, so a newcomer waits for one job of each other client.
type queue struct {
	cores chan struct{} // holds a token for each job that runs
	wait  time.Duration

	mu      sync.Mutex
	jobs    int
	clients map[netip.Prefix]*clientQueue // of the clients that have jobs
}

// A clientQueue holds one client's jobs.
type clientQueue struct {
	client netip.Prefix
	jobs   int
	turn   chan struct{} // holds a token while one of them has or awaits a core
}

func newQueue(cores int) *queue {
	return &queue{cores: make(chan struct{}, cores), wait: maxWait, clients: map[netip.Prefix]*clientQueue{}}
}

// enter reserves room for one job, if there is room. The caller must then call run.
func (q *queue) enter(addr netip.Addr) (_ *clientQueue, ok bool) {
	client := netaddr.ClientOf(addr)
	q.mu.Lock()
	defer q.mu.Unlock()
	l := q.clients[client]
	if q.jobs == maxQueued || l != nil && l.jobs == maxPerClient {
		return nil, false
	}
	if l == nil {
		l = &clientQueue{client: client, turn: make(chan struct{}, 1)}
		q.clients[client] = l
	}
	q.jobs++
	l.jobs++
	return l, true
}

// run calls job once it has a core, or never if the wait is too long. Either
// way it frees the room.
func (q *queue) run(l *clientQueue, job func()) {
	defer q.leave(l)
	timeout := time.After(q.wait)
	for _, tokens := range [...]chan struct{}{l.turn, q.cores} {
		select {
		case tokens <- struct{}{}:
			defer func() { <-tokens }()
		case <-timeout:
			return
		}
	}
	job()
}

func (q *queue) leave(l *clientQueue) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.jobs--
	if l.jobs--; l.jobs == 0 {
		delete(q.clients, l.client)
	}
}
