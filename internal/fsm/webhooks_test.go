package fsm

import (
	"errors"
	"fmt"
	"testing"

	"github.com/ipf-cluster/ipf/internal/util/errs"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

func addWebhook(name string, key byte) *ipfv1.Command {
	return &ipfv1.Command{Change: &ipfv1.Command_AddWebhook{AddWebhook: &ipfv1.StoredWebhook{Webhook: &ipfv1.Webhook{Name: name}, Key: []byte{key}}}}
}

func deleteWebhook(name string) *ipfv1.Command {
	return &ipfv1.Command{Change: &ipfv1.Command_DeleteWebhook{DeleteWebhook: name}}
}

func TestWebhooksRefuseWhatIsLate(t *testing.T) {
	delivery := &ipfv1.Command{Change: &ipfv1.Command_SetDelivery_{SetDelivery: &ipfv1.Command_SetDelivery{
		Name: "ops", Delivery: &ipfv1.Delivery{Revision: 2, Cursor: 2, BatchEnd: 3},
	}}}
	notice := &ipfv1.Command{Change: &ipfv1.Command_Notice_{Notice: &ipfv1.Command_Notice{Conditions: &ipfv1.Conditions{Kind: "feed"}, Event: FeedFailed}}}
	m := New()
	for i, step := range []struct {
		cmd  *ipfv1.Command
		want error
	}{
		{notice, errs.NotFound},
		{addWebhook("ops", 1), nil},
		{notice, nil},
		{notice, errs.Exists},
		{delivery, nil},
		{delivery, errs.Exists},
		{deleteWebhook("ops"), nil},
		{addWebhook("ops", 2), nil},
		{delivery, errs.Exists},
		{notice, nil}, // the conditions went with the last webhook
	} {
		if err := Failure(apply(t, m, step.cmd)); !errors.Is(err, step.want) {
			t.Errorf("step %d: got %v, want %v", i, err, step.want)
		}
	}
	for i := 1; i <= MaxWebhooks; i++ {
		if err := Failure(apply(t, m, addWebhook(fmt.Sprint(i), 1))); errors.Is(err, errs.Limit) != (i == MaxWebhooks) {
			t.Errorf("webhook %d: %v", i+1, err)
		}
	}
}

func TestRestoreKeepsOnlyTheCursorsOfTheSameWebhooks(t *testing.T) {
	m := New()
	for _, name := range []string{"kept", "deleted", "replaced"} {
		apply(t, m, addWebhook(name, 1))
	}
	backup := snapshotBytes(t, m.State().Backup())
	restore := &ipfv1.Command{Change: &ipfv1.Command_Restore{Restore: backup}}
	for _, cmd := range []*ipfv1.Command{deleteWebhook("deleted"), deleteWebhook("replaced"), addWebhook("replaced", 2), addWebhook("later", 1), restore} {
		must(t, Failure(apply(t, m, cmd)))
	}
	var got []string
	for _, w := range m.State().Webhooks {
		got = append(got, fmt.Sprintf("%s %d %d", webhookName(w), w.GetKey(), w.GetDelivery().GetCursor()))
	}
	if want := "[deleted [1] 8 kept [1] 1 replaced [1] 8]"; fmt.Sprint(got) != want {
		t.Errorf("got %v, want %s", got, want)
	}
}
