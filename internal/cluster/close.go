package cluster

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/hashicorp/raft"
)

const closeTimeout = 10 * time.Second // for a snapshot under way, or a hung disk

// Close hands over leadership, stops the node and unlocks the data folder.
// Further calls return the same result.
func (n *Node) Close() error { return n.close() }

// shutDown undoes as much of Open and Start as was done.
func (n *Node) shutDown() error {
	if n.raft != nil && n.raft.State() == raft.Leader && n.store.problem() == "" && n.voters() > 1 {
		// This spares the others an election timeout.
		if err := n.handOver(context.Background(), ""); err != nil {
			n.log.Warn("could not hand over leadership", "cause", err)
		}
	}
	if n.raft != nil {
		n.stopRaft() // before its connections end, which it would report
	}
	n.stop()
	if n.rpc != nil {
		n.rpc.Stop()
	}
	if n.peers != nil {
		n.peers.keep(nil)
	}
	var err error
	if n.pool != nil {
		err = n.pool.Close()
	}
	if n.store != nil {
		n.store.giveUp()
		// It is safe to exit with the files still open.
		if failed := within(closeTimeout, n.closeDataDir); failed != nil {
			err = errors.Join(err, fmt.Errorf("closing the data folder: %w", failed))
		}
	}
	return err
}

// closeDataDir closes the files, once nothing uses them.
func (n *Node) closeDataDir() (err error) {
	if n.raft != nil {
		err = n.stopRaft().Error()
	}
	n.background.Wait()
	if n.applier != nil {
		err = errors.Join(err, n.applier.mark.close())
	}
	return errors.Join(err, n.store.Close())
}

// within returns what f returns, unless that takes longer than timeout.
func within(timeout time.Duration, f func() error) error {
	done := make(chan error, 1)
	go func() { done <- f() }()
	select {
	case err := <-done:
		return err
	case <-time.After(timeout):
		return fmt.Errorf("not done after %s", timeout)
	}
}
