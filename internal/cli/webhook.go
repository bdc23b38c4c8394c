package cli

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/ipf-cluster/ipf/internal/client"
	"github.com/ipf-cluster/ipf/internal/fsm"
	"github.com/ipf-cluster/ipf/internal/observe/webhook"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

func (p *program) webhookCommand() *cobra.Command {
	return group("webhook", "Be told of bans, failing feeds and certificates, and changes in the cluster", "ipfctl webhook list",
		p.webhookAdd(), p.webhookTest(), p.webhookList(), p.webhookDelete())
}

const webhookNameArg = "the webhook's name"

// eventsFlag adds --events, which may be repeated.
func eventsFlag(cmd *cobra.Command, texts *[]string, usage string) {
	cmd.Flags().StringArrayVar(texts, "events", nil, usage)
	completeFlag(cmd, "events", oneOf(fsm.Topics...))
}

func (p *program) webhookAdd() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "add NAME URL",
		Aliases: []string{"create"},
		Short:   "Add a webhook and print its secret, once",
		Long: `Have the leader post events to a URL, in batches and at least once. The secret
that signs them is all that goes to standard output, and cannot be shown again.
Nor can the URL's path, query or password.

Events:
  bans     each ban, or one summary of a flood
  feeds    a feed fails or recovers
  cluster  a leader is elected; a member joins, leaves, fails or recovers
  certs    a host's certificate cannot be had or nears its end; it recovers`,
		Example: `  ipfctl webhook add siem https://siem.example.com/ipf > siem.secret
  ipfctl webhook add ops "$SLACK_URL" --format slack --events feeds,cluster`,
		Args: exactArgs(webhookNameArg, "the URL"),
	}
	asked := new(ipfv1.Webhook)
	eventsFlag(cmd, &asked.Events, "send these `KINDS`, of bans,feeds,cluster,certs (default all)")
	singleFlag(cmd, &asked.Format, "format", "the `FORMAT` of the body: json (the default) or slack")
	completeFlag(cmd, "format", oneOf(webhook.FormatJSON, webhook.FormatSlack))

	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		asked.Name, asked.Url = args[0], args[1]
		w, err := webhook.Parse(asked)
		if err != nil {
			return err
		}
		resp, err := call(cmd.Context(), p, api.AddWebhook, &ipfv1.AddWebhookRequest{Webhook: w})
		if e, ok := errors.AsType[*client.Error](err); ok && e.MaybeApplied {
			return fmt.Errorf("%w; if webhook %s now exists, nobody has its secret, so delete it", err, w.GetName())
		} else if err != nil {
			return err
		}
		if err := p.print(resp, func() { p.printLine("%s", resp.GetSecret()) }); err != nil {
			return fmt.Errorf("%w; the secret of webhook %s is lost, so delete it", err, w.GetName())
		}
		advice := "Keep the secret: it cannot be shown again."
		if w.GetFormat() == webhook.FormatSlack {
			advice = "Slack does not need the secret, which cannot be shown again."
		}
		p.printStderr(fmt.Sprintf("Added webhook %s for %s. %s", w.GetName(), strings.Join(w.GetEvents(), ", "), advice))
		p.printStderr(fmt.Sprintf(`Try it with "ipfctl webhook test %s".`, w.GetName()))
		return nil
	}
	return cmd
}

func (p *program) webhookTest() *cobra.Command {
	return &cobra.Command{
		Use:   "test NAME",
		Short: "Send a test event now",
		Long: `Have the leader send a test event now, after any events that are waiting. If a
try fails the exit code is 3, and the event is tried again like any other.`,
		Example:           "  ipfctl webhook test ops",
		Args:              exactArgs(webhookNameArg),
		ValidArgsFunction: firstArg(p.completeFrom(p.webhookNames)),
		RunE: func(cmd *cobra.Command, args []string) error {
			name, err := webhook.ParseName(args[0])
			if err != nil {
				return err
			}
			resp, err := p.awaitTest(cmd.Context(), name)
			if err != nil {
				return err
			}
			if status := resp.GetWebhook().GetStatus(); status.GetState() == webhook.StateFailing {
				err = failedTransfer{fmt.Errorf("cannot deliver to webhook %s: %s", name, status.GetError())}
			}
			return cmp.Or(p.print(resp, func() {
				if err == nil {
					p.printLine("Delivered a test event to webhook %s.", name)
				}
			}), err)
		},
	}
}

// awaitTest repeats one request, which then only waits, until the test has ended.
func (p *program) awaitTest(ctx context.Context, name string) (*ipfv1.TestWebhookResponse, error) {
	req := &ipfv1.TestWebhookRequest{RequestId: rand.Text(), Name: name}
	for giveUp := time.Now().Add(4 * webhook.Timeout); time.Now().Before(giveUp); time.Sleep(repeatPause) {
		if resp, err := call(ctx, p, api.TestWebhook, req); !resp.GetPending() {
			return resp, err
		}
	}
	return nil, errors.New("the test event is still waiting to be sent")
}

func (p *program) webhookList() *cobra.Command {
	return &cobra.Command{
		Use:     "list",
		Aliases: []string{"ls"},
		Short:   "List webhooks, and how their deliveries went",
		Example: "  ipfctl webhook list",
		RunE: func(cmd *cobra.Command, _ []string) error {
			return run(cmd, p, api.ListWebhooks, &ipfv1.ListWebhooksRequest{}, p.showWebhooks)
		},
	}
}

func (p *program) showWebhooks(resp *ipfv1.ListWebhooksResponse) {
	if len(resp.GetWebhooks()) == 0 {
		p.printLine("No webhooks.")
		return
	}
	t := p.table("NAME", "EVENTS", "FORMAT", "STATE", "WAITING", "DELIVERED", "NEXT TRY", "URL")
	for _, w := range resp.GetWebhooks() {
		s := w.GetStatus()
		t.row(w.GetName(), strings.Join(w.GetEvents(), ","), w.GetFormat(), s.GetState(), formatNumber(s.GetWaiting()),
			formatTime(s.GetSucceededAt()), formatNextTry(s.GetNextAt()), w.GetUrl())
	}
	t.flush()
	for _, w := range resp.GetWebhooks() {
		if s := w.GetStatus(); s.GetState() == webhook.StateFailing {
			p.printLine("Webhook %s has failed %s: %s", w.GetName(), count(s.GetFailures(), "time"), s.GetError())
		}
	}
}

func (p *program) webhookDelete() *cobra.Command {
	return &cobra.Command{
		Use:               "delete NAME",
		Aliases:           []string{"rm"},
		Short:             "Delete a webhook",
		Example:           "  ipfctl webhook delete ops",
		Args:              exactArgs(webhookNameArg),
		ValidArgsFunction: firstArg(p.completeFrom(p.webhookNames)),
		RunE: func(cmd *cobra.Command, args []string) error {
			name, err := webhook.ParseName(args[0])
			if err != nil {
				return err
			}
			return run(cmd, p, api.DeleteWebhook, &ipfv1.DeleteWebhookRequest{Name: name}, func(*ipfv1.DeleteWebhookResponse) {
				p.printLine("Deleted webhook %s.", name)
			})
		},
	}
}

func (p *program) webhookNames(ctx context.Context, offer func(string)) {
	resp, _ := call(ctx, p, api.ListWebhooks, &ipfv1.ListWebhooksRequest{})
	for _, w := range resp.GetWebhooks() {
		offer(w.GetName())
	}
}
