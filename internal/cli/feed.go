package cli

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"time"

	"github.com/spf13/cobra"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/ipf-cluster/ipf/internal/feed"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

func (p *program) feedCommand() *cobra.Command {
	return group("feed", "Manage lists that are downloaded on a schedule", "ipfctl feed list",
		p.feedAdd(), p.feedUpdate(), p.feedCatalog(), p.feedList(), p.feedRefresh(), p.feedDelete())
}

const feedNameArg = "the feed's name"

// A download is the response to a call that starts one.
type download interface {
	proto.Message
	GetFeed() *ipfv1.Feed
	GetPending() bool
}

// awaitDownload repeats a call until its download has ended. The request must
// have an id, so that a repeat only waits.
func awaitDownload[Req proto.Message, Resp download](ctx context.Context, p *program, m method[Req, Resp], req Req) (Resp, error) {
	giveUp := time.Now().Add(feed.Timeout + time.Minute)
	for first := true; ; first = false {
		resp, err := call(ctx, p, m, req)
		switch {
		case err != nil:
			return resp, err
		case resp.GetFeed() == nil:
			return resp, errors.New("the feed was deleted during its download")
		case !resp.GetPending():
			return resp, nil
		case time.Now().After(giveUp):
			return resp, errors.New("the download has still not ended")
		case first:
			p.printStderr("Waiting for the download, which goes on if you interrupt this.")
		}
		select {
		case <-time.After(repeatPause):
		case <-ctx.Done():
		}
	}
}

// repeatPause avoids a busy loop against a stopping node, which answers at once.
const repeatPause = 200 * time.Millisecond

// failIfStale returns why a download failed, if it did.
func failIfStale(f *ipfv1.Feed, consequence string) error {
	if f.GetStatus().GetState() != feed.StateStale {
		return nil
	}
	return failedTransfer{fmt.Errorf("%s: %s", consequence, f.GetStatus().GetError())}
}

// printDownload prints a response after a heading, if there is one, and then the list's warnings.
func (p *program) printDownload(resp download, heading string) error {
	err := p.print(resp, func() {
		if heading != "" {
			p.printLine("%s", heading)
		}
		p.showDownload(resp.GetFeed())
	})
	for _, note := range resp.GetFeed().GetStatus().GetNotes() {
		p.printStderr("warning: " + note)
	}
	return err
}

// showDownload describes a feed's last try, if it was good.
func (p *program) showDownload(f *ipfv1.Feed) {
	s := f.GetStatus()
	if s.GetState() != feed.StateOK {
		return
	}
	p.printLine("Feed %s has %s: %d added, %d removed.", f.GetName(), count(s.GetPrefixes(), "prefix"), s.GetAdded(), s.GetRemoved())
	if s.GetLeftOut() > 0 {
		p.printLine("Left out %s: private, too wide, expired or of another action.", count(s.GetLeftOut(), "prefix"))
	}
	if s.GetBroken() > 0 {
		p.printLine("Skipped %s.", count(s.GetBroken(), "broken line"))
	}
}

func (p *program) feedList() *cobra.Command {
	return &cobra.Command{
		Use:     "list",
		Aliases: []string{"ls"},
		Short:   "List feeds, and how their downloads went",
		Example: "  ipfctl feed list",
		RunE: func(cmd *cobra.Command, _ []string) error {
			return run(cmd, p, api.ListFeeds, &ipfv1.ListFeedsRequest{}, p.showFeeds)
		},
	}
}

func (p *program) showFeeds(resp *ipfv1.ListFeedsResponse) {
	feeds := resp.GetFeeds()
	if len(feeds) == 0 {
		p.printLine("No feeds.")
		return
	}
	t := p.table("NAME", "ACTION", "SCOPE", "STATE", "PREFIXES", "LEFT OUT", "UPDATED", "EVERY", "NEXT", "URL")
	for _, f := range feeds {
		s := f.GetStatus()
		action := f.GetAction()
		if f.GetList() != "" {
			action = "" // its rules have their own
		}
		t.row(f.GetName(), action, formatTarget(f), s.GetState(), formatNumber(s.GetPrefixes()), formatNumber(s.GetLeftOut()),
			formatTime(s.GetSucceededAt()), f.GetEvery(), formatNextTry(s.GetNextAt()), f.GetUrl())
	}
	t.flush()
	for _, f := range feeds {
		if cause := f.GetStatus().GetError(); cause != "" {
			p.printLine("Feed %s is stale: %s", f.GetName(), cause)
		}
		for _, note := range f.GetStatus().GetNotes() {
			p.printLine("Feed %s: %s", f.GetName(), note)
		}
	}
}

// formatTarget says what a feed fills.
func formatTarget(f *ipfv1.Feed) string {
	if f.GetList() != "" {
		return "list " + f.GetList()
	}
	return formatScope(f.GetScope())
}

func (p *program) feedCatalog() *cobra.Command {
	return &cobra.Command{
		Use:     "catalog",
		Short:   "List the feeds that can be added by name",
		Long:    "List the feeds that can be added by name. One with no action is not a list of\noffenders, and needs --action or --list. Check the terms before you rely on one.",
		Example: "  ipfctl feed catalog\n  ipfctl feed add spamhaus-drop",
		RunE: func(cmd *cobra.Command, _ []string) error {
			return run(cmd, p, api.GetFeedCatalog, &ipfv1.GetFeedCatalogRequest{}, func(resp *ipfv1.GetFeedCatalogResponse) {
				t := p.table("NAME", "ACTION", "EVERY", "DESCRIPTION", "TERMS")
				for _, f := range resp.GetFeeds() {
					t.row(f.GetName(), f.GetAction(), f.GetEvery(), f.GetDescription(), f.GetTerms())
				}
				t.flush()
			})
		},
	}
}

func formatNextTry(at *timestamppb.Timestamp) string {
	if at == nil {
		return ""
	}
	if wait := time.Until(at.AsTime()); wait >= time.Second {
		return "in " + formatRounded(wait)
	}
	return "now"
}

func (p *program) feedRefresh() *cobra.Command {
	cmd := &cobra.Command{
		Use:               "refresh NAME",
		Short:             "Download a feed now",
		Long:              "Download a feed now. If that fails or the list looks wrong, the last good list\nis kept and the exit code is 3.",
		Example:           "  ipfctl feed refresh drop\n  ipfctl feed refresh drop --force",
		Args:              exactArgs(feedNameArg),
		ValidArgsFunction: firstArg(p.completeFrom(p.feedNames)),
	}
	req := &ipfv1.RefreshFeedRequest{}
	cmd.Flags().BoolVar(&req.Force, "force", false, "accept a list that has shrunk by over half")

	cmd.RunE = func(cmd *cobra.Command, args []string) (err error) {
		if req.Name, err = parseFeedName(args[0]); err != nil {
			return err
		}
		req.RequestId = rand.Text()
		resp, err := awaitDownload(cmd.Context(), p, api.RefreshFeed, req)
		if err != nil {
			return err
		}
		err = p.printDownload(resp, "")
		return cmp.Or(err, failIfStale(resp.GetFeed(), "feed "+req.Name+" is stale and keeps its last good list"))
	}
	return cmd
}

func (p *program) feedDelete() *cobra.Command {
	return &cobra.Command{
		Use:               "delete NAME",
		Aliases:           []string{"rm"},
		Short:             "Delete a feed and its rules",
		Example:           "  ipfctl feed delete drop",
		Args:              exactArgs(feedNameArg),
		ValidArgsFunction: firstArg(p.completeFrom(p.feedNames)),
		RunE: func(cmd *cobra.Command, args []string) error {
			name, err := parseFeedName(args[0])
			if err != nil {
				return err
			}
			return run(cmd, p, api.DeleteFeed, &ipfv1.DeleteFeedRequest{Name: name}, func(resp *ipfv1.DeleteFeedResponse) {
				noun := "rule"
				if resp.GetList() != "" {
					noun = "member"
				}
				p.printLine("Deleted feed %s and %s.", name, count(resp.GetRules(), noun))
			})
		},
	}
}

func (p *program) feedNames(ctx context.Context, offer func(string)) {
	resp, _ := call(ctx, p, api.ListFeeds, &ipfv1.ListFeedsRequest{})
	for _, f := range resp.GetFeeds() {
		offer(f.GetName())
	}
}
