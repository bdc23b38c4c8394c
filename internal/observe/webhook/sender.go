package webhook

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"net/http"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/ipf-cluster/ipf/internal/fsm"
	"github.com/ipf-cluster/ipf/internal/fsm/wire"
	"github.com/ipf-cluster/ipf/internal/util/egress"
	"github.com/ipf-cluster/ipf/internal/util/errs"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

// Timeout is the longest that one try may take.
const Timeout = 15 * time.Second

const (
	// minInterval is the least time between tries. Slack takes one message a second.
	minInterval = time.Second
	// The wait after a failure doubles from minInterval to maxRetry. A receiver may ask
	// for up to maxRetryAfter.
	maxRetry      = 5 * time.Minute
	maxRetryAfter = time.Hour
)

// A sender delivers the batches of one webhook, in order.
type sender struct {
	node   Node
	client *egress.Client
	log    *slog.Logger
	hook   *ipfv1.StoredWebhook // as it was at the start: the state has its delivery

	backlog     backlog
	lastSummary time.Time
}

func (s *sender) name() string { return s.hook.GetWebhook().GetName() }

func (s *sender) run(ctx context.Context) {
	for sleep(ctx, tick) {
		state, now := s.node.State(), time.Now()
		hook := state.Webhook(s.name())
		if !fsm.SameWebhook(hook, s.hook) || now.Before(wire.Time(hook.GetDelivery().GetStatus().GetNextAt())) {
			continue
		}
		d := proto.CloneOf(hook.GetDelivery())
		d.Status = cmp.Or(d.GetStatus(), new(ipfv1.WebhookStatus))
		// A batch that the history has wholly forgotten gives way to a longer one.
		hasBatch := d.GetBatchEnd() > d.GetCursor() && d.GetBatchEnd() >= state.History.EvictedIndex
		if !hasBatch {
			s.backlog.read(&state.History, hook, now)
			hasBatch = s.backlog.due(now, s.lastSummary) && s.beginBatch(ctx, d)
		}
		if hasBatch {
			s.try(ctx, newBatch(state, hook.GetWebhook(), d), d)
			sleep(ctx, minInterval)
		}
	}
}

// beginBatch records the backlog as d's batch, and reports whether there is one to send.
func (s *sender) beginBatch(ctx context.Context, d *ipfv1.Delivery) bool {
	d.BatchEnd, d.Status.NextAt = s.backlog.end, nil
	if s.backlog.empty() {
		d.Cursor = d.GetBatchEnd()
	}
	if s.backlog.flooded() {
		s.lastSummary = time.Now()
	}
	return s.record(ctx, d) && !s.backlog.empty()
}

// try sends a batch once, and records the outcome in d.
func (s *sender) try(ctx context.Context, b *batch, d *ipfv1.Delivery) {
	err := s.post(ctx, b)
	switch status, now := d.GetStatus(), time.Now(); {
	case ctx.Err() != nil:
		return // not the receiver's fault
	case err == nil:
		if status.GetFailures() > 0 {
			s.log.Info("webhook delivers again", "failures", status.GetFailures())
		}
		d.Cursor, d.Status = d.GetBatchEnd(), &ipfv1.WebhookStatus{SucceededAt: wire.Timestamp(now)}
	default:
		status.Failures++
		status.Error, status.NextAt = s.explain(err), wire.Timestamp(now.Add(retryDelay(status.GetFailures(), err)))
		s.log.Warn("cannot deliver to a webhook; will try again", "cause", status.GetError(), "failures", status.GetFailures())
	}
	s.record(ctx, d)
}

func (s *sender) post(ctx context.Context, b *batch) error {
	body, err := b.body(s.hook.GetWebhook().GetFormat())
	if err != nil {
		return err
	}
	ctx, cancel := context.WithTimeoutCause(ctx, Timeout, fmt.Errorf("no answer within %s", Timeout))
	defer cancel()
	resp, err := s.client.Post(ctx, target(s.hook.GetWebhook()), signedHeader(s.hook.GetKey(), b.id, time.Now(), body), body)
	if err != nil {
		return err
	}
	defer resp.Body.Close() // unread, since it may repeat the URL
	if resp.StatusCode < http.StatusOK || resp.StatusCode >= http.StatusMultipleChoices {
		return egress.NewStatusError(resp)
	}
	return nil
}

// explain returns why a try failed, without secrets.
func (s *sender) explain(err error) string {
	switch e, answered := errors.AsType[*egress.StatusError](err); {
	case !answered:
		return target(s.hook.GetWebhook()).RedactError(err)
	case e.Code >= http.StatusMultipleChoices && e.Code < http.StatusBadRequest:
		return e.Error() + ", and redirects are not followed"
	default:
		return e.Error()
	}
}

// retryDelay returns the wait after so many failures in a row, plus up to a tenth as jitter.
func retryDelay(failures uint32, cause error) time.Duration {
	d := min(minInterval<<min(failures-1, 16), maxRetry)
	if e, ok := errors.AsType[*egress.StatusError](cause); ok {
		d = max(d, min(e.RetryAfter, maxRetryAfter))
	}
	return d + rand.N(d/10)
}

// record puts d in the log and updates its revision. It returns false if another leader
// or a deletion came first. It does not give up while the log takes no commands, since
// the receiver would then get one batch over and over.
func (s *sender) record(ctx context.Context, d *ipfv1.Delivery) bool {
	cmd := &ipfv1.Command{Change: &ipfv1.Command_SetDelivery_{SetDelivery: &ipfv1.Command_SetDelivery{Name: s.name(), Delivery: d}}}
	for {
		index, err := propose(ctx, s.node, cmd)
		if err == nil {
			d.Revision = index
			return true
		}
		if _, refused := errors.AsType[*errs.Error](err); refused || !sleep(ctx, minInterval) {
			return false
		}
	}
}
