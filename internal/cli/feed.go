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
	"google.golang.org/protobuf/proto"

	"github.com/ipf-cluster/ipf/internal/feed"
	"github.com/ipf-cluster/ipf/internal/format/textfile"
	"github.com/ipf-cluster/ipf/internal/policy"
	"github.com/ipf-cluster/ipf/internal/util/errs"
	"github.com/ipf-cluster/ipf/internal/util/parse"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

func (p *program) feedCommand() *cobra.Command {
	return group("feed", "Manage lists that are downloaded on a schedule", "ipfctl feed list",
		p.feedAdd(), p.feedList(), p.feedRefresh(), p.feedDelete())
}

const feedNameArg = "the feed's name"

func (p *program) feedAdd() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "add NAME URL",
		Aliases: []string{"create"},
		Short:   "Add a feed and download it",
		Long: `Add a list that the leader downloads on a schedule, in any format that import
reads. If a download fails or looks wrong, the last good list is kept.

A deny feed leaves out private, loopback and link-local ranges, and prefixes
wider than /8 (IPv6: /16).`,
		Example: `  ipfctl feed add drop https://lists.example.com/drop.txt --every 12h
  ipfctl feed add office https://intranet.example.com/ips --app wiki --action allow --auth-header-file key.txt`,
		Args: exactArgs(feedNameArg, "the list's URL"),
	}
	f := &ipfv1.Feed{}
	scope, source := p.scopeFlags(cmd), newSourceFlags(cmd, "1h")
	actionFlag(cmd, &f.Action, "the `ACTION` of its rules: "+listActions("or")+" (default deny)")
	cmd.Flags().BoolVar(&f.KeepPrivate, "keep-private", false, "deny private, loopback and link-local ranges too")
	cmd.Flags().BoolVar(&f.AllowShrink, "allow-shrink", false, "take the list however much it shrinks, as a list of bans does")
	cmd.Flags().BoolVar(&f.KeepWide, "keep-wide", false, "deny prefixes wider than /8 (IPv6: /16) too")

	cmd.RunE = func(cmd *cobra.Command, args []string) (err error) {
		if f.Name, err = parseFeedName(args[0]); err != nil {
			return err
		}
		if f.Scope, err = scope.parse(); err != nil {
			return err
		}
		if _, err := policy.ParseAction(f.Action); err != nil && f.Action != "" {
			return err
		}
		resp, err := source.add(cmd.Context(), p, f, args[1])
		if err != nil {
			return err
		}
		added := resp.GetFeed()
		err = p.print(resp, func() {
			p.printLine("Added feed %s to scope %s.", f.Name, formatScope(f.Scope))
			p.showDownload(added)
		})
		if status := added.GetStatus(); status.GetState() == feed.StateStale {
			p.printStderr("warning: the first download failed, so the feed has no rules yet: " + status.GetError())
		}
		return err
	}
	return cmd
}

// parseFeedName reads a feed's name. Its error does not quote a URL, which may hold a
// secret.
func parseFeedName(text string) (string, error) {
	if strings.Contains(text, "://") {
		return "", usagef("want the feed's name where the URL is")
	}
	return parse.Name("feed name", text)
}

// sourceFlags say how to download a URL.
type sourceFlags struct {
	every, defaultEvery    string
	header, headerFileName string
}

func newSourceFlags(cmd *cobra.Command, defaultEvery string) *sourceFlags {
	s := &sourceFlags{defaultEvery: defaultEvery}
	singleFlag(cmd, &s.every, "every", "download it again after this `DURATION`, or never (default "+defaultEvery+")")
	// Not singleFlag, whose error would quote the secret.
	cmd.Flags().StringVar(&s.header, "auth-header", "", "send this `HEADER`, as 'Name: value'; it is never shown again")
	singleFlag(cmd, &s.headerFileName, "auth-header-file", "read that header from `FILE`")
	completeFlag(cmd, "auth-header-file", anyFile)
	return s
}

// add adds f with this URL, and waits for its first download.
func (s *sourceFlags) add(ctx context.Context, p *program, f *ipfv1.Feed, url string) (_ *ipfv1.AddFeedResponse, err error) {
	req := &ipfv1.AddFeedRequest{RequestId: rand.Text(), Feed: f}
	f.Url, f.Every = strings.TrimSpace(url), cmp.Or(s.every, s.defaultEvery)
	if err := feed.CheckURL(f.Url); err != nil {
		return nil, err
	}
	if _, err := parse.Duration(f.Every); err != nil && !strings.EqualFold(f.Every, "never") {
		return nil, fmt.Errorf("--every: %w", err)
	}
	if req.AuthHeader, err = s.authHeader(p.flags.Changed("auth-header")); err != nil {
		return nil, err
	}
	return awaitDownload(ctx, p, api.AddFeed, req)
}

func (s *sourceFlags) authHeader(given bool) (header string, err error) {
	switch header = s.header; {
	case given && s.headerFileName != "":
		return "", usagef("give --auth-header or --auth-header-file, not both")
	case given && header == "":
		return "", usagef("--auth-header is empty")
	case s.headerFileName != "":
		if header, err = textfile.ReadSecret(s.headerFileName); err != nil {
			return "", errs.Invalid.Errorf("--auth-header-file: %v", err)
		}
	}
	return header, feed.CheckAuthHeader(header)
}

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
	return failedDownload{fmt.Errorf("%s: %s", consequence, f.GetStatus().GetError())}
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
		t.row(f.GetName(), f.GetAction(), formatScope(f.GetScope()), s.GetState(), formatNumber(s.GetPrefixes()), formatNumber(s.GetLeftOut()),
			formatTime(s.GetSucceededAt()), f.GetEvery(), formatNextTry(s), f.GetUrl())
	}
	t.flush()
	for _, f := range feeds {
		if cause := f.GetStatus().GetError(); cause != "" {
			p.printLine("Feed %s is stale: %s", f.GetName(), cause)
		}
	}
}

func formatNextTry(s *ipfv1.FeedStatus) string {
	if s.GetNextAt() == nil {
		return ""
	}
	if wait := time.Until(s.GetNextAt().AsTime()); wait >= time.Second {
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
		err = p.print(resp, func() { p.showDownload(resp.GetFeed()) })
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
				p.printLine("Deleted feed %s and %s.", name, count(resp.GetRules(), "rule"))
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
