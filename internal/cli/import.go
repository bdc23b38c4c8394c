package cli

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/ipf-cluster/ipf/internal/client"
	"github.com/ipf-cluster/ipf/internal/format/iplist"
	"github.com/ipf-cluster/ipf/internal/importer"
	"github.com/ipf-cluster/ipf/internal/policy"
	"github.com/ipf-cluster/ipf/internal/util/errs"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

// An importRun is one run of the command import.
type importRun struct {
	*program
	scope           *scopeFlags
	action, expires string
	options         importer.Options
	progress        *progress
}

func (p *program) importCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "import FILE",
		Short: "Add the entries of a list, all or none",
		Long: `Add the entries of a list, all or none. FILE is - for standard input, and may be
gzipped. The format is detected: an address, prefix, range or ASN a line; CSV or
TSV; JSON or JSON Lines; P2P or eMule; Tor exit records; nginx, Apache, ipset,
nftables, hosts.deny or MikroTik; the output of fail2ban or CrowdSec; or an export
of ipf's.

An entry's own action, reason and expiry come before the flags. Importing a list
again is safe, and removes nothing.`,
		Example: `  ipfctl import drop.txt --reason "Spamhaus DROP" --ttl 7d
  ipfctl import firehol_level1.netset --skip-private --dry-run
  ipfctl import offices.csv --app intranet --action allow
  ipfctl import ip-ranges.json --select service=CLOUDFRONT_ORIGIN_FACING --action allow
  cscli decisions list --limit 0 -o json | ipfctl import - --format crowdsec
  zcat lists/*.gz | ipfctl import - --skip-invalid`,
		Args:              exactArgs("the list's file, or - for standard input"),
		ValidArgsFunction: firstArg(anyFile),
		Annotations:       map[string]string{verifyCommandKey: "ipfctl import FILE --dry-run"},
	}
	im := &importRun{program: p, scope: p.scopeFlags(cmd)}
	actionFlag(cmd, &im.action, "the `ACTION` of entries that name none: "+strings.Replace(listActions("or"), "deny", "deny (the default)", 1))
	singleFlag(cmd, &im.options.TTL, "ttl", "how long entries with no expiry last: a `DURATION` such as 1h or 7d, or never")
	singleFlag(cmd, &im.expires, "expires", "the `DATE` when entries with no expiry end: YYYY-MM-DD [HH:MM] in UTC, or RFC 3339")
	singleFlag(cmd, &im.options.Format, "format", "the list's `FORMAT`, if it is not to be detected: "+strings.Join(iplist.Formats, ", "))
	singleFlag(cmd, &im.options.Column, "column", "the `NAME` of the column or JSON key that holds the entries, or a column's number")
	f := cmd.Flags()
	f.StringArrayVar(&im.options.Select, "select", nil, "import only the records with this `KEY=VALUE`; repeat it for other values or keys")
	f.StringVar(&im.options.Reason, "reason", "", "`TEXT` for entries with no reason; refused clients may be shown it")
	f.BoolVar(&im.options.DryRun, "dry-run", false, "print the counts without changing anything")
	f.BoolVar(&im.options.SkipInvalid, "skip-invalid", false, "import the rest of a list that has broken entries or is cut off")
	f.BoolVar(&im.options.SkipPrivate, "skip-private", false, "leave out what overlaps a private, loopback or link-local range")
	completeFlag(cmd, "format", oneOf(iplist.Formats...))
	completeFlag(cmd, "ttl", oneOf("1h", "1d", "7d", "30d", "never"))
	cmd.RunE = func(cmd *cobra.Command, args []string) error { return im.run(cmd.Context(), args[0], cmd.InOrStdin()) }
	return cmd
}

func (im *importRun) run(ctx context.Context, path string, stdin io.Reader) error {
	if err := im.parseFlags(); err != nil {
		return err
	}
	im.progress = newProgress(im.stderr)
	list, err := im.read(ctx, path, stdin)
	im.progress.clear()
	if err != nil {
		return err
	}
	for _, line := range list.Broken() {
		im.printStderr(im.redact(im.options.Name + ": " + line))
	}
	warnings, err := list.Review()
	for i, text := range warnings {
		warnings[i] = escape(im.redact(text))
		fmt.Fprintln(im.stderr, "warning:", warnings[i])
	}
	if err != nil {
		return err
	}
	resp, err := im.send(ctx, list)
	im.progress.clear()
	if err != nil {
		return err
	}
	summary := list.Summary(resp)
	summary.Warnings = append([]string{}, warnings...)
	return im.show(summary, list.Rules())
}

func (im *importRun) parseFlags() error {
	o := &im.options
	scope, err := im.scope.parse()
	if err != nil {
		return err
	}
	if im.scope.given() {
		o.Scope = scope
	}
	if im.action != "" {
		if o.Action, err = policy.ParseAction(im.action); err != nil {
			return err
		}
	}
	if o.ExpiresAt, err = checkRuleFlags(&o.TTL, im.expires, o.Reason); err != nil {
		return err
	}
	return o.Check()
}

func (im *importRun) read(ctx context.Context, path string, in io.Reader) (*importer.Import, error) {
	im.options.Name = "stdin"
	var size int64
	if path != "-" {
		f, err := os.Open(path)
		if err != nil && strings.Contains(path, "://") {
			return nil, usagef("import takes a file: pipe a download to it, or add the URL as a feed")
		}
		if err != nil {
			return nil, errs.Invalid.Errorf("%v", err)
		}
		defer f.Close()
		if info, err := f.Stat(); err == nil {
			size = info.Size()
		}
		im.options.Name, in = escape(path), f
	}

	// A read from a pipe cannot be interrupted, so it gets a goroutine that can be abandoned.
	var list *importer.Import
	done := make(chan error, 1)
	options := im.options
	options.Progress = func(n int64) {
		if size > 0 {
			im.progress.show("Reading: %d%%", 100*n/size)
		} else {
			im.progress.show("Reading: %d MiB", n>>20)
		}
	}
	go func() {
		var err error
		list, err = importer.Read(in, options)
		done <- err
	}()
	select {
	case <-ctx.Done():
		return nil, errors.New("interrupted, and nothing was changed")
	case err := <-done:
		return list, err
	}
}

// send streams the list, and starts over with the same request id after a break.
func (im *importRun) send(ctx context.Context, list *importer.Import) (resp *ipfv1.ImportRulesResponse, err error) {
	requests, writes, total := list.Requests(rand.Text()), !im.options.DryRun, 0
	for _, n := range list.Rules() {
		total += n
	}
	// Unless it is set, the timeout grows by a second for each 10,000 prefixes.
	im.defaultTimeout(time.Duration(10+total/10_000) * time.Second)
	c, err := im.connect()
	if err != nil {
		return nil, err
	}
	var ended bool // only the end of a stream makes a node act on it
	err = c.Stream(ctx, writes, func(ctx context.Context, w *client.Watchdog) error {
		stream, err := c.ImportRules(ctx)
		if err != nil {
			return err
		}
		w.Expect()
		sent := 0
		for req := range requests {
			if err = stream.Send(req); err != nil {
				break
			}
			for _, run := range req.GetRuns() {
				sent += len(run.GetPrefixes())
			}
			im.progress.show("Sending: %d%%", 100*sent/max(total, 1))
		}
		if err != nil && !errors.Is(err, io.EOF) { // after EOF, the answer says why
			return err
		}
		ended = ended || err == nil
		im.progress.showNow("Waiting for the cluster")
		resp, err = stream.CloseAndRecv()
		return err
	})
	if failed, ok := errors.AsType[*client.Error](err); ok && !ended {
		failed.MaybeApplied = false
	}
	if err == nil && writes {
		c.RecordWrite()
	}
	return resp, err
}
