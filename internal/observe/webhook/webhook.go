// Package webhook posts events from the replicated history to the URLs that people give.
//
// Only the leader sends, and all that matters is in the log: the end of a batch before
// it is sent, and the outcome of each try after. So a new leader sends the same batch
// again, under the same id, and goes on from there (sender.go, backlog.go).
//
// What no command causes, such as a member that fails, the leader observes and puts in
// the history as a notice (probes.go, notices.go). A new kind of notice needs an action
// in package fsm's topics.go, and a probe.
package webhook

import (
	"cmp"
	"strings"

	"google.golang.org/protobuf/proto"

	"github.com/ipf-cluster/ipf/internal/fsm"
	"github.com/ipf-cluster/ipf/internal/util/egress"
	"github.com/ipf-cluster/ipf/internal/util/errs"
	"github.com/ipf-cluster/ipf/internal/util/parse"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

// The formats of a body.
const (
	FormatJSON  = "json"
	FormatSlack = "slack"
)

// The states of a webhook.
const (
	StateNew     = "new"
	StateOK      = "ok"
	StateFailing = "failing"
)

// ParseName checks a webhook's name. It does not quote a URL that is given in its place.
func ParseName(text string) (string, error) {
	if strings.Contains(text, "/") {
		return "", errs.Invalid.Errorf("invalid webhook name: it looks like a URL")
	}
	return parse.Name("webhook name", text)
}

// Parse checks a new webhook and fills in its defaults. The error holds no secret.
func Parse(in *ipfv1.Webhook) (w *ipfv1.Webhook, err error) {
	w = &ipfv1.Webhook{Url: strings.TrimSpace(in.GetUrl()), Events: fsm.Topics}
	if w.Name, err = ParseName(in.GetName()); err != nil {
		return nil, err
	}
	if w.Format, err = parse.Word("format", cmp.Or(in.GetFormat(), FormatJSON), FormatJSON, FormatSlack); err != nil {
		return nil, err
	}
	if len(in.GetEvents()) > 0 {
		if w.Events, err = fsm.ParseTopics(in.GetEvents()...); err != nil {
			return nil, err
		}
	}
	return w, target(w).CheckURL()
}

func target(w *ipfv1.Webhook) egress.Target { return egress.Target{URL: w.GetUrl(), SecretPath: true} }

// Describe returns a webhook with its status and without its secrets, or nil for nil.
func Describe(state *fsm.State, stored *ipfv1.StoredWebhook) *ipfv1.Webhook {
	if stored == nil {
		return nil
	}
	w := proto.CloneOf(stored.GetWebhook())
	status := cmp.Or(proto.CloneOf(stored.GetDelivery().GetStatus()), new(ipfv1.WebhookStatus))
	switch {
	case status.GetFailures() > 0:
		status.State = StateFailing
	case status.GetSucceededAt() != nil:
		status.State = StateOK
	default:
		status.State = StateNew
	}
	for e := range state.History.After(stored.GetDelivery().GetCursor()) {
		if wants(w, e) {
			status.Waiting += max(1, e.Summary.GetPutCount())
		}
	}
	w.Url, w.Status = target(w).Redacted(), status
	return w
}

// wants reports whether e is to be sent to w.
func wants(w *ipfv1.Webhook, e *fsm.Event) bool {
	if e.Summary.GetAction() == fsm.WebhookTested {
		return e.Summary.GetDetail() == w.GetName()
	}
	return fsm.InTopics(e.Summary.GetAction(), w.GetEvents()...)
}
