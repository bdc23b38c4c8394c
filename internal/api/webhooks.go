package api

import (
	"context"
	"strings"
	"time"

	"github.com/ipf-cluster/ipf/internal/fsm"
	"github.com/ipf-cluster/ipf/internal/observe/webhook"
	"github.com/ipf-cluster/ipf/internal/util/errs"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

const (
	firstLookWait = 3 * time.Second // for the leader to begin observing
	testWait      = time.Minute     // a call then returns with the test pending
)

// AddWebhook adds a webhook and returns its secret.
func (s *Service) AddWebhook(ctx context.Context, req *ipfv1.AddWebhookRequest) (*ipfv1.AddWebhookResponse, error) {
	w, err := webhook.Parse(req.GetWebhook())
	if err != nil {
		return nil, err
	}
	cmd := &ipfv1.Command{Change: &ipfv1.Command_AddWebhook{AddWebhook: &ipfv1.StoredWebhook{Webhook: w, Key: webhook.NewKey()}}}
	var notes noteList
	notes.onFormat(s.state(), cmd)
	if _, err := s.write(ctx, req, cmd); err != nil {
		return nil, err
	}
	s.await(ctx, firstLookWait, func(*fsm.State) bool { return webhook.Observing(s.Node) })
	state := s.state()
	stored := state.Webhook(w.GetName()) // after a retry, it has the key of the first try
	if stored.GetWebhook().GetUrl() != w.GetUrl() {
		return nil, errs.NotFound.Errorf("webhook %q was added, and has been deleted since", w.GetName())
	}
	return &ipfv1.AddWebhookResponse{Webhook: webhook.Describe(state, stored), Secret: webhook.Secret(stored.GetKey()), Notes: notes.list()}, nil
}

// ListWebhooks returns every webhook, without its secrets.
func (s *Service) ListWebhooks(ctx context.Context, _ *ipfv1.ListWebhooksRequest) (*ipfv1.ListWebhooksResponse, error) {
	state, stale := s.read(ctx)
	resp := &ipfv1.ListWebhooksResponse{Stale: stale}
	for _, stored := range state.Webhooks {
		resp.Webhooks = append(resp.Webhooks, webhook.Describe(state, stored))
	}
	return resp, nil
}

// TestWebhook makes an event for one webhook, and waits until it is delivered or a try has failed.
func (s *Service) TestWebhook(ctx context.Context, req *ipfv1.TestWebhookRequest) (*ipfv1.TestWebhookResponse, error) {
	name, err := webhook.ParseName(req.GetName())
	if err != nil {
		return nil, err
	}
	result, err := s.write(ctx, req, &ipfv1.Command{Change: &ipfv1.Command_TestWebhook{TestWebhook: name}})
	if err != nil {
		return nil, err
	}
	var state *fsm.State
	ended := s.await(ctx, testWait, func(latest *fsm.State) bool {
		state = latest
		d := state.Webhook(name).GetDelivery()
		failed := d.GetRevision() > result.GetIndex() && d.GetStatus().GetNextAt() != nil
		return d == nil || failed || d.GetCursor() >= result.GetIndex()
	})
	if state.Webhook(name) == nil {
		return nil, errs.NotFound.Errorf("webhook %q was deleted during its test", name)
	}
	return &ipfv1.TestWebhookResponse{Webhook: webhook.Describe(state, state.Webhook(name)), Pending: !ended}, nil
}

// DeleteWebhook removes a webhook. What it has not delivered is not sent.
func (s *Service) DeleteWebhook(ctx context.Context, req *ipfv1.DeleteWebhookRequest) (*ipfv1.DeleteWebhookResponse, error) {
	name, err := webhook.ParseName(req.GetName())
	if err != nil {
		return nil, err
	}
	_, err = s.write(ctx, req, &ipfv1.Command{Change: &ipfv1.Command_DeleteWebhook{DeleteWebhook: name}})
	return &ipfv1.DeleteWebhookResponse{}, err
}

// onWebhooks names the webhooks that a restore begins to send to, and those that it deletes.
func (n *noteList) onWebhooks(now, backup *fsm.State) {
	onlyIn := func(a, b *fsm.State) string {
		var names []string
		for _, w := range a.Webhooks {
			if name := w.GetWebhook().GetName(); !fsm.SameWebhook(w, b.Webhook(name)) {
				names = append(names, name)
			}
		}
		return strings.Join(names, ", ")
	}
	if names := onlyIn(now, backup); names != "" {
		n.add("these webhooks are not in the backup, and are deleted: %s", names)
	}
	if names := onlyIn(backup, now); names != "" {
		n.add("the backup brings these webhooks, which get this cluster's events from now on: %s", names)
	}
}
