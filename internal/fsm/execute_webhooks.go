package fsm

import (
	"bytes"
	"cmp"

	"google.golang.org/protobuf/proto"

	"github.com/ipf-cluster/ipf/internal/util/errs"
	"github.com/ipf-cluster/ipf/internal/util/parse"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

// MaxWebhooks is part of the log format.
const MaxWebhooks = 16

// WebhookTested is the action of the event that tests a webhook. Its detail is the name.
const WebhookTested = "webhook_tested"

// Webhook returns the webhook with the given name, or nil.
func (s *State) Webhook(name string) *ipfv1.StoredWebhook {
	return findByKey(s.Webhooks, name, webhookName)
}

// Conditions returns what a leader last saw of one kind of thing, or nil if none has looked.
func (s *State) Conditions(kind string) *ipfv1.Conditions {
	return findByKey(s.conditions, kind, (*ipfv1.Conditions).GetKind)
}

// HistoryShare returns the part of a queue of the history that e takes up, from 0 to 1.
func (e *Event) HistoryShare() float64 { return float64(e.cost()) / historyBudget }

func webhookName(w *ipfv1.StoredWebhook) string { return w.GetWebhook().GetName() }

func (s *State) putWebhook(w *ipfv1.StoredWebhook) { s.Webhooks = putByKey(s.Webhooks, w, webhookName) }

func (s *State) putConditions(c *ipfv1.Conditions) {
	s.conditions = putByKey(s.conditions, c, (*ipfv1.Conditions).GetKind)
}

// keepWebhooks replaces the webhooks. Without any, no leader keeps the conditions up to date.
func (s *State) keepWebhooks(all []*ipfv1.StoredWebhook) {
	if s.Webhooks = all; len(all) == 0 {
		s.conditions = nil
	}
}

// editWebhook returns a copy of a webhook to change and put back.
func (x *transaction) editWebhook(name string) (*ipfv1.StoredWebhook, error) {
	w := x.state.Webhook(name)
	if w == nil {
		return nil, errs.NotFound.Errorf("there is no webhook %q", name)
	}
	return proto.CloneOf(w), nil
}

// newDelivery begins with the next event.
func (x *transaction) newDelivery() *ipfv1.Delivery {
	return &ipfv1.Delivery{Revision: x.state.Index, Cursor: x.state.Index}
}

func (x *transaction) addWebhook(w *ipfv1.StoredWebhook) error {
	name, err := parse.Name("webhook name", webhookName(w))
	switch {
	case err != nil:
		return err
	case x.state.Webhook(name) != nil:
		return errs.Exists.Errorf("webhook %q already exists", name)
	case len(x.state.Webhooks) >= MaxWebhooks:
		return errs.Limit.Errorf("there are %d webhooks, which is the limit", MaxWebhooks)
	}
	w.Webhook.Name, w.Delivery = name, x.newDelivery()
	x.state.putWebhook(w)
	x.setEvent("webhook_added", nil, name) // not its URL, which is a secret
	return nil
}

func (x *transaction) deleteWebhook(name string) error {
	_, err := x.editWebhook(name)
	x.state.keepWebhooks(without(x.state.Webhooks, func(w *ipfv1.StoredWebhook) bool { return webhookName(w) == name }))
	x.setEvent("webhook_deleted", nil, name)
	return err
}

// testWebhook makes an event for one webhook, and ends its wait for the next try. The
// revision stays, so that a try which is under way is still recorded.
func (x *transaction) testWebhook(name string) error {
	w, err := x.editWebhook(name)
	if err != nil {
		return err
	}
	if status := w.GetDelivery().GetStatus(); status.GetNextAt() != nil {
		status.NextAt = x.cmd.GetTime()
	}
	x.state.putWebhook(w)
	x.setEvent(WebhookTested, nil, name)
	return nil
}

func (x *transaction) setDelivery(c *ipfv1.Command_SetDelivery) error {
	w, err := x.editWebhook(c.GetName())
	if err != nil {
		return err
	}
	if c.GetDelivery() == nil || c.GetDelivery().GetRevision() != w.GetDelivery().GetRevision() {
		return errs.Exists.Errorf("the delivery of webhook %q has moved on", c.GetName())
	}
	w.Delivery = c.GetDelivery()
	w.Delivery.Revision = x.state.Index
	x.state.putWebhook(w)
	return nil
}

func (x *transaction) notice(c *ipfv1.Command_Notice) error {
	seen := c.GetConditions()
	switch {
	case len(x.state.Webhooks) == 0:
		return errs.NotFound.Errorf("there is no webhook to tell")
	case seen == nil || seen.GetRevision() != x.state.Conditions(seen.GetKind()).GetRevision():
		return errs.Exists.Errorf("the conditions of the kind %q have moved on", seen.GetKind())
	}
	seen.Revision = x.state.Index
	x.state.putConditions(seen)
	if c.GetEvent() != "" {
		x.setEvent(c.GetEvent(), nil, c.GetDetail())
	}
	return nil
}

// SameWebhook reports whether a and b came from one addition. Either may be nil.
func SameWebhook(a, b *ipfv1.StoredWebhook) bool {
	return proto.Equal(a.GetWebhook(), b.GetWebhook()) && bytes.Equal(a.GetKey(), b.GetKey())
}

// restoreWebhooks replaces the webhooks with a backup's. Those that the cluster has
// already go on from where they are, and the others begin now.
func (x *transaction) restoreWebhooks(all []*ipfv1.StoredWebhook) {
	for _, w := range all {
		old := x.state.Webhook(webhookName(w))
		if !SameWebhook(old, w) {
			old = nil
		}
		w.Delivery = cmp.Or(old.GetDelivery(), x.newDelivery())
	}
	x.state.keepWebhooks(all)
}

// writeWebhooks leaves out of a backup what has meaning only in this cluster's log.
func (s *Snapshot) writeWebhooks(write func(*ipfv1.SnapshotRecord)) {
	for _, w := range s.state.Webhooks {
		if s.backup {
			w = &ipfv1.StoredWebhook{Webhook: w.GetWebhook(), Key: w.GetKey()}
		}
		write(&ipfv1.SnapshotRecord{Record: &ipfv1.SnapshotRecord_Webhook{Webhook: w}})
	}
	if !s.backup {
		for _, c := range s.state.conditions {
			write(&ipfv1.SnapshotRecord{Record: &ipfv1.SnapshotRecord_Conditions{Conditions: c}})
		}
	}
}
