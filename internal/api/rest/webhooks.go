package rest

import (
	"time"

	"github.com/ipf-cluster/ipf/internal/util/errs"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

type newWebhook struct {
	Name   string   `json:"name" required:"true"`
	URL    string   `json:"url" required:"true"`
	Events []string `json:"events" doc:"Any of bans, feeds, cluster and certs. By default, all."`
	Format string   `json:"format" enum:"json slack"`
}

func addWebhook(c *call, _ *none, in *newWebhook) (*ipfv1.AddWebhookResponse, error) {
	w := &ipfv1.Webhook{Name: in.Name, Url: in.URL, Events: in.Events, Format: in.Format}
	return c.service.AddWebhook(c.ctx, &ipfv1.AddWebhookRequest{RequestId: c.requestID, Webhook: w})
}

func testWebhook(c *call, w *nameParam, _ *none) (*ipfv1.TestWebhookResponse, error) {
	return c.service.TestWebhook(c.ctx, &ipfv1.TestWebhookRequest{RequestId: c.requestID, Name: w.Name})
}

func deleteWebhook(c *call, w *nameParam, _ *none) (*ipfv1.DeleteWebhookResponse, error) {
	return c.service.DeleteWebhook(c.ctx, &ipfv1.DeleteWebhookRequest{RequestId: c.requestID, Name: w.Name})
}

const maxWatchWait = 45 // seconds, which is within callTimeout

type watchQuery struct {
	AfterIndex *uint64 `json:"after_index" doc:"The index of the last answer, or of an export. By default, now."`
	Events     string  `json:"events" doc:"Any of bans, feeds, cluster and certs, separated by commas. By default, every change."`
	Wait       uint32  `json:"wait" doc:"How many seconds to wait for an event: 0 by default, at most 45."`
}

func watch(c *call, q *watchQuery, _ *none) (*ipfv1.EventPage, error) {
	if q.Wait > maxWatchWait {
		return nil, errs.Invalid.Errorf("invalid wait %d: at most %d seconds", q.Wait, maxWatchWait)
	}
	req := &ipfv1.WatchRequest{AfterIndex: q.AfterIndex}
	if q.Events != "" {
		req.Events = []string{q.Events}
	}
	return c.service.PollEvents(c.ctx, req, time.Duration(q.Wait)*time.Second)
}
