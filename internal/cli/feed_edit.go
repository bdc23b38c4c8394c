package cli

import (
	"cmp"
	"context"
	"crypto/rand"
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/cobra"
	"google.golang.org/protobuf/proto"

	"github.com/ipf-cluster/ipf/internal/feed"
	"github.com/ipf-cluster/ipf/internal/format/iplist"
	"github.com/ipf-cluster/ipf/internal/format/textfile"
	"github.com/ipf-cluster/ipf/internal/fsm/wire"
	"github.com/ipf-cluster/ipf/internal/policy"
	"github.com/ipf-cluster/ipf/internal/util/egress"
	"github.com/ipf-cluster/ipf/internal/util/errs"
	"github.com/ipf-cluster/ipf/internal/util/parse"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

// feedFlags are the flags that "feed add" and "feed update" share.
type feedFlags struct {
	*ipfv1.Feed
	scope  *scopeFlags
	source *sourceFlags
}

func (p *program) feedFlags(cmd *cobra.Command) *feedFlags {
	f := &feedFlags{Feed: new(ipfv1.Feed), scope: p.scopeFlags(cmd), source: newSourceFlags(cmd, "1h")}
	actionFlag(cmd, &f.Action, "the `ACTION` of its rules: "+listActions("or")+" (default deny)")
	singleFlag(cmd, &f.List, "list", "fill the list called `NAME`, creating it if need be, and make no rules")
	flags := cmd.Flags()
	flags.StringVar(&f.Format, "format", "", "read it as this `FORMAT`, as in import (default: detect it)")
	flags.StringVar(&f.Column, "column", "", "the CSV `COLUMN` or JSON key that holds the address")
	flags.StringArrayVar(&f.Select, "select", nil, "take only the CSV or JSON records with this `KEY=VALUE`; may be repeated")
	flags.BoolVar(&f.KeepPrivate, "keep-private", false, "deny private, loopback and link-local ranges too")
	flags.BoolVar(&f.AllowShrink, "allow-shrink", false, "take the list however much it shrinks, as a list of bans does")
	flags.BoolVar(&f.KeepWide, "keep-wide", false, "deny prefixes wider than /8 (IPv6: /16) too")
	completeFlag(cmd, "list", p.completeFrom(p.listNames))
	completeFlag(cmd, "format", oneOf(iplist.Formats...))
	return f
}

// parse completes and checks f.Feed, apart from its URL and interval.
func (f *feedFlags) parse(name string) (err error) {
	if f.Name, err = parseFeedName(name); err != nil {
		return err
	}
	if f.Scope, err = f.scope.parse(); err != nil {
		return err
	}
	if _, err := policy.ParseAction(f.Action); err != nil && f.Action != "" {
		return err
	}
	if f.List != "" && f.scope.given() {
		return usagef("a feed fills either a list or a scope; to use the list in a scope, add a rule for @%s there", strings.TrimPrefix(f.List, "@"))
	}
	return feed.CheckOptions(f.Feed)
}

// parseFeedName reads a feed's name. Its error does not quote a URL, which may hold a
// secret.
func parseFeedName(text string) (string, error) {
	if strings.Contains(text, "://") {
		return "", usagef("want the feed's name where the URL is")
	}
	return parse.Name("feed name", text)
}

func (p *program) feedAdd() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "add NAME [URL]",
		Aliases: []string{"create"},
		Short:   "Add a feed and download it",
		Long: `Add a list that the leader downloads on a schedule, in any format that import
reads. If a download fails or looks wrong, the last good list is kept.

A feed from "ipfctl feed catalog" needs no URL. To give it a name of your own,
put its name in the catalog where the URL goes.

A deny feed leaves out private, loopback and link-local ranges, and prefixes
wider than /8 (IPv6: /16). So does one that fills a list, unless its --action is
allow or trust.`,
		Example: `  ipfctl feed add spamhaus-drop
  ipfctl feed add cloudflare --list cloudflare
  ipfctl feed add drop https://lists.example.com/drop.txt --every 12h
  ipfctl feed add office https://intranet.example.com/ips --app wiki --action allow --auth-header-file key.txt`,
		Args: maxArgs(2),
		ValidArgsFunction: firstArg(p.completeFrom(func(_ context.Context, offer func(string)) {
			for _, f := range feed.Catalog {
				offer(f.GetName())
			}
		})),
	}
	f := p.feedFlags(cmd)

	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if len(args) == 0 {
			return usagef("missing %s", feedNameArg)
		}
		if err := f.parse(args[0]); err != nil {
			return err
		}
		if len(args) == 2 {
			f.Url = strings.TrimSpace(args[1])
		}
		resp, err := f.source.add(cmd.Context(), p, f.Feed)
		if err != nil {
			return err
		}
		target := formatTarget(resp.GetFeed())
		if f.List == "" {
			target = "scope " + target
		}
		err = p.printDownload(resp, fmt.Sprintf("Added feed %s to %s.", f.Name, target))
		if status := resp.GetFeed().GetStatus(); status.GetState() == feed.StateStale {
			p.printStderr("warning: the first download failed, so the feed has no rules yet: " + status.GetError())
		}
		return err
	}
	return cmd
}

func (p *program) feedUpdate() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "update NAME",
		Aliases: []string{"edit"},
		Short:   "Change a feed",
		Long: `Change what the flags give, and keep the rest. An empty --format, --column,
--select or --auth-header clears that.

Unless only --every changes, the feed is downloaded again, and the list is taken
however much smaller it is. The old entries stay until then, but rules go with a
new --action. If that download fails, the exit code is 0, with a warning.`,
		Example:           "  ipfctl feed update drop --every 6h\n  ipfctl feed update aws --select service=CLOUDFRONT",
		Args:              exactArgs(feedNameArg),
		ValidArgsFunction: firstArg(p.completeFrom(p.feedNames)),
	}
	f := p.feedFlags(cmd)
	cmd.Flags().StringVar(&f.Url, "url", "", "the list's `URL`, or a name from the catalog") // not singleFlag, whose error would quote it

	cmd.RunE = func(cmd *cobra.Command, args []string) (err error) {
		f.Select = slices.DeleteFunc(f.Select, func(selector string) bool { return selector == "" })
		if err := f.parse(args[0]); err != nil {
			return err
		}
		req := &ipfv1.UpdateFeedRequest{RequestId: rand.Text(), Feed: f.Feed}
		if f.Every = f.source.every; f.source.header != "" || f.source.headerFileName != "" {
			if req.AuthHeader, err = f.source.authHeader(p.flags.Changed("auth-header")); err != nil {
				return err
			}
		}
		req.Fields = slices.DeleteFunc(slices.Clone(wire.FeedFields), func(field string) bool {
			return !p.flags.Changed(strings.ReplaceAll(field, "_", "-")) && (field != "scope" || !f.scope.given()) && (field != "auth_header" || req.AuthHeader == "")
		})
		switch {
		case len(req.Fields) == 0:
			return usagef("nothing to change: give a flag such as --every or --url")
		case p.flags.Changed("url") && f.Url == "":
			return usagef("--url is empty")
		}
		resp, err := awaitDownload(cmd.Context(), p, api.UpdateFeed, req)
		if err != nil {
			return err
		}
		if slices.Equal(req.Fields, []string{"every"}) {
			return p.print(resp, func() { p.printLine("Updated feed %s.", f.Name) })
		}
		err = p.printDownload(resp, "Updated feed "+f.Name+".")
		if status := resp.GetFeed().GetStatus(); status.GetState() == feed.StateStale {
			p.printStderr(fmt.Sprintf("warning: the download failed, so the feed keeps its %s: %s", count(status.GetPrefixes(), "prefix"), status.GetError()))
		}
		return err
	}
	return cmd
}

// sourceFlags say how to download a URL.
type sourceFlags struct {
	every                  string
	header, headerFileName string
}

func newSourceFlags(cmd *cobra.Command, defaultEvery string) *sourceFlags {
	s := new(sourceFlags)
	singleFlag(cmd, &s.every, "every", "download it again after this `DURATION`, or never (default "+defaultEvery+")")
	// Not singleFlag, whose error would quote the secret.
	cmd.Flags().StringVar(&s.header, "auth-header", "", "send this `HEADER`, as 'Name: value'; it is never shown again")
	singleFlag(cmd, &s.headerFileName, "auth-header-file", "read that header from `FILE`")
	completeFlag(cmd, "auth-header-file", anyFile)
	return s
}

// add adds f, and waits for its first download.
func (s *sourceFlags) add(ctx context.Context, p *program, f *ipfv1.Feed) (_ *ipfv1.AddFeedResponse, err error) {
	req := &ipfv1.AddFeedRequest{RequestId: rand.Text(), Feed: f}
	f.Every = cmp.Or(s.every, f.Every)
	expanded := proto.CloneOf(f) // only to check it: the node has its own catalog
	if err := cmp.Or(feed.FromCatalog(expanded), egress.Target{URL: expanded.GetUrl()}.CheckURL()); err != nil {
		return nil, err
	}
	if _, err := parse.Duration(f.Every); err != nil && f.Every != "" && !strings.EqualFold(f.Every, "never") {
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
	return header, egress.CheckAuthHeader(header)
}
