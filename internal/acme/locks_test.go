package acme

import (
	"context"
	"errors"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ipf-cluster/ipf/internal/util/errs"
	"github.com/ipf-cluster/ipf/internal/util/testutil"
)

func TestALockIsHeldUntilItIsReleased(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a, b := twoNodes()
		ctx, holder, other := t.Context(), storageOf(t, a, "one"), storageOf(t, b, "one")
		holding := testutil.Must(holder.tryLock(ctx, "x"))
		_, err := other.tryLock(ctx, "x") // its state does not show the lock yet
		testutil.WantError(t, err, errs.Exists)
		testutil.NoError(t, other.Lock(ctx, "y"))
		testutil.NoError(t, other.Unlock(ctx, "y"))
		testutil.NoError(t, other.Unlock(ctx, "x"))

		waiting, cancel := context.WithTimeout(ctx, 10*lease)
		defer cancel()
		if err := other.Lock(waiting, "x"); !errors.Is(err, context.DeadlineExceeded) || holding.Err() != nil {
			t.Fatalf("over ten leases, the other node got %v and the holder %v", err, holding.Err())
		}

		testutil.NoError(t, holder.Unlock(ctx, "x"))
		testutil.NoError(t, b.Sync(ctx))
		if _, err := other.tryLock(ctx, "x"); err != nil || holding.Err() == nil {
			t.Errorf("after the release, the other node got %v and the holder %v", err, holding.Err())
		}
	})
}

func TestAHolderThatIsCutOffStopsBeforeAnotherStarts(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a, b := twoNodes()
		holder, other := storageOf(t, a, "one"), storageOf(t, b, "one")
		holding := testutil.Must(holder.tryLock(t.Context(), "x"))
		time.Sleep(3*lease + 100*time.Millisecond)
		a.cutOff.Store(true)
		start := time.Now()
		testutil.NoError(t, other.Lock(t.Context(), "x"))
		if waited := time.Since(start); waited < lease/2 || waited > lease || !errors.Is(context.Cause(holding), errLeaseLost) {
			t.Errorf("the lock passed on after %s, and its holder was told %v", waited, context.Cause(holding))
		}

		a.cutOff.Store(false)
		testutil.NoError(t, holder.Unlock(t.Context(), "x"))
		if got := a.State().Lease("x").GetHolder(); got != "b" {
			t.Errorf("after a late release the holder is %q", got)
		}
	})
}

func TestALockSurvivesAnElection(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a, _ := twoNodes()
		holding := testutil.Must(storageOf(t, a, "one").tryLock(t.Context(), "x"))
		a.cutOff.Store(true)
		time.Sleep(lease / 2)
		a.cutOff.Store(false)
		time.Sleep(2 * lease)
		testutil.NoError(t, context.Cause(holding))
	})
}
