package acme

import (
	"context"
	"errors"
	"time"

	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/ipf-cluster/ipf/internal/util/errs"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

const (
	// lease is how long a lock outlasts a holder that has died or been cut off.
	lease        = 10 * time.Second
	writeTimeout = 5 * time.Second
)

var errLeaseLost = errors.New("this node could not renew its lock")

// locks are held through leases in the log, in the node's name. They are for one goroutine.
type locks struct {
	node Node
	held map[string]func() // by name; it releases the lock
}

// tryLock returns an [errs.Exists] if another node holds the lock. The context that it returns
// ends when the lock is released, or before another node could take it.
func (l *locks) tryLock(ctx context.Context, name string) (context.Context, error) {
	if current := l.node.State().Lease(name); current.GetHolder() != l.node.ID() && current.GetExpiresAt().AsTime().After(time.Now()) {
		return nil, errs.Exists.Errorf("another node holds the lock %q", name)
	}
	until := time.Now().Add(lease)
	if err := l.setLease(ctx, name, lease); err != nil {
		return nil, err
	}
	holding, stop := context.WithCancelCause(ctx)
	expiry := time.AfterFunc(time.Until(until), func() { stop(errLeaseLost) })
	renewed := make(chan struct{})
	go func() {
		defer close(renewed)
		for sleep(holding, lease/5) {
			if until := time.Now().Add(lease); l.setLease(holding, name, lease) == nil {
				expiry.Reset(time.Until(until))
			}
		}
	}()
	l.held[name] = func() {
		stop(nil)
		<-renewed
		expiry.Stop()
		_ = l.setLease(context.WithoutCancel(ctx), name, 0) // or else it runs out
	}
	return holding, nil
}

func (l *locks) setLease(ctx context.Context, name string, d time.Duration) error {
	ctx, cancel := context.WithTimeout(ctx, writeTimeout)
	defer cancel()
	set := &ipfv1.Command_SetLease{Name: name, Holder: l.node.ID(), Duration: durationpb.New(d)}
	_, err := l.node.Propose(ctx, &ipfv1.Command{Change: &ipfv1.Command_SetLease_{SetLease: set}})
	return err
}

// Lock waits for the lock.
func (l *locks) Lock(ctx context.Context, name string) error {
	for {
		if _, err := l.tryLock(ctx, name); !errors.Is(err, errs.Exists) {
			return err
		}
		if !sleep(ctx, 200*time.Millisecond) {
			return ctx.Err()
		}
	}
}

// Unlock never fails.
func (l *locks) Unlock(_ context.Context, name string) error {
	if release := l.held[name]; release != nil {
		delete(l.held, name)
		release()
	}
	return nil
}
