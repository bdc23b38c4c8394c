package cli

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"iter"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/ipf-cluster/ipf/internal/client"
	"github.com/ipf-cluster/ipf/internal/format/iplist"
	"github.com/ipf-cluster/ipf/internal/policy"
	"github.com/ipf-cluster/ipf/internal/util/errs"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

// An importer is one run of the command import.
type importer struct {
	*program
	scope                        *scopeFlags
	action, reason, ttl, expires string
	byAction                     map[policy.Action]int // how many rules the list makes
	options                      iplist.Options        // less Action and Progress
	dryRun                       bool
	skipInvalid, skipPrivate     bool

	name      string // of the file, for messages
	expiresAt *timestamppb.Timestamp
	progress  *progress
	summary   importSummary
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
	im := &importer{program: p, scope: p.scopeFlags(cmd)}
	actionFlag(cmd, &im.action, "the `ACTION` of entries that name none: "+strings.Replace(listActions("or"), "deny", "deny (the default)", 1))
	singleFlag(cmd, &im.ttl, "ttl", "how long entries with no expiry last: a `DURATION` such as 1h or 7d, or never")
	singleFlag(cmd, &im.expires, "expires", "the `DATE` when entries with no expiry end: YYYY-MM-DD [HH:MM] in UTC, or RFC 3339")
	singleFlag(cmd, &im.options.Format, "format", "the list's `FORMAT`, if it is not to be detected: "+strings.Join(iplist.Formats, ", "))
	singleFlag(cmd, &im.options.Column, "column", "the `NAME` of the column or JSON key that holds the entries, or a column's number")
	f := cmd.Flags()
	f.StringArrayVar(&im.options.Select, "select", nil, "import only the records with this `KEY=VALUE`; repeat it for other values or keys")
	f.StringVar(&im.reason, "reason", "", "`TEXT` for entries with no reason; refused clients may be shown it")
	f.BoolVar(&im.dryRun, "dry-run", false, "print the counts without changing anything")
	f.BoolVar(&im.skipInvalid, "skip-invalid", false, "import the rest of a list that has broken entries or is cut off")
	f.BoolVar(&im.skipPrivate, "skip-private", false, "leave out what overlaps a private, loopback or link-local range")
	completeFlag(cmd, "format", oneOf(iplist.Formats...))
	completeFlag(cmd, "ttl", oneOf("1h", "1d", "7d", "30d", "never"))
	cmd.RunE = func(cmd *cobra.Command, args []string) error { return im.run(cmd.Context(), args[0], cmd.InOrStdin()) }
	return cmd
}

func (im *importer) run(ctx context.Context, path string, stdin io.Reader) error {
	scope, err := im.scope.parse()
	if err != nil {
		return err
	}
	action, err := policy.ParseAction(cmp.Or(im.action, string(policy.Deny)))
	if err != nil {
		return err
	}
	if im.expiresAt, err = checkRuleFlags(&im.ttl, im.expires, im.reason); err != nil {
		return err
	}
	if err := im.options.Check(); err != nil {
		return err
	}

	im.progress = newProgress(im.stderr)
	list, err := im.read(ctx, path, stdin, action)
	im.progress.clear()
	if err != nil {
		return err
	}
	if err := im.review(list, action); err != nil {
		return err
	}
	resp, err := im.send(ctx, &ipfv1.ImportRulesRequest{
		RequestId: rand.Text(), Scope: scope, DryRun: im.dryRun, Name: filepath.Base(im.name),
	}, list.Runs)
	im.progress.clear()
	if err != nil {
		return err
	}
	return im.show(resp)
}

func (im *importer) read(ctx context.Context, path string, in io.Reader, action policy.Action) (*iplist.List, error) {
	im.name = "stdin"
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
		im.name, in = escape(path), f
	}

	// A read from a pipe cannot be interrupted, so it gets a goroutine that can be abandoned.
	var list *iplist.List
	done := make(chan error, 1)
	options := im.options
	options.Action, options.Progress = action, func(n int64) {
		if size > 0 {
			im.progress.show("Reading: %d%%", 100*n/size)
		} else {
			im.progress.show("Reading: %d MiB", n>>20)
		}
	}
	go func() {
		var err error
		list, err = iplist.Read(in, options)
		done <- err
	}()
	select {
	case <-ctx.Done():
		return nil, errors.New("interrupted, and nothing was changed")
	case err := <-done:
		if err != nil {
			return nil, errs.Invalid.Errorf("%s: %v", im.name, err)
		}
		return list, nil
	}
}

// send streams the runs, and starts over with the same request id after a break.
func (im *importer) send(ctx context.Context, first *ipfv1.ImportRulesRequest, runs []iplist.Run) (resp *ipfv1.ImportRulesResponse, err error) {
	var total int
	for _, run := range runs {
		total += len(run.Prefixes) + len(run.ASNs) + len(run.Lists)
	}
	// Unless it is set, the timeout grows by a second for each 10,000 prefixes.
	im.defaultTimeout(time.Duration(10+total/10_000) * time.Second)
	c, err := im.connect()
	if err != nil {
		return nil, err
	}
	var ended bool // only the end of a stream makes a node act on it
	err = c.Stream(ctx, !im.dryRun, func(ctx context.Context, w *client.Watchdog) error {
		stream, err := c.ImportRules(ctx)
		if err != nil {
			return err
		}
		w.Expect()
		err = stream.Send(first)
		for req, sent := range im.requests(runs) {
			if err != nil {
				break
			}
			err = stream.Send(req)
			im.progress.show("Sending: %d%%", 100*sent/total)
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
	if err == nil && !im.dryRun {
		c.RecordWrite()
	}
	return resp, err
}

// requests yields the runs in messages of well under 1 MiB, each with the count
// of prefixes so far.
func (im *importer) requests(runs []iplist.Run) iter.Seq2[*ipfv1.ImportRulesRequest, int] {
	const messageSize, runSize = 256 << 10, 4096
	return func(yield func(*ipfv1.ImportRulesRequest, int) bool) {
		req, size, sent := &ipfv1.ImportRulesRequest{}, 0, 0
		for _, run := range runs {
			for texts := range entryTexts(run, runSize) {
				r := im.ruleRun(run)
				r.Prefixes, size = texts, size+len(r.Reason)+len(r.Author)+64
				for _, text := range texts {
					size += len(text) + 2
				}
				if req.Runs, sent = append(req.Runs, r), sent+len(texts); size >= messageSize {
					if !yield(req, sent) {
						return
					}
					req, size = &ipfv1.ImportRulesRequest{}, 0
				}
			}
		}
		if size > 0 {
			yield(req, sent)
		}
	}
}

// entryTexts yields a run's prefixes, autonomous systems and lists as the API spells them, n at a time.
func entryTexts(run iplist.Run, n int) iter.Seq[[]string] {
	return func(yield func([]string) bool) {
		_ = yieldTexts(yield, run.Prefixes, n, netip.Prefix.String) &&
			yieldTexts(yield, run.ASNs, n, func(asn uint32) string { return fmt.Sprint("AS", asn) }) &&
			yieldTexts(yield, run.Lists, n, func(name string) string { return "@" + name })
	}
}

func yieldTexts[T netip.Prefix | uint32 | string](yield func([]string) bool, values []T, n int, format func(T) string) bool {
	for chunk := range slices.Chunk(values, n) {
		texts := make([]string, len(chunk))
		for i, v := range chunk {
			texts[i] = format(v)
		}
		if !yield(texts) {
			return false
		}
	}
	return true
}

// ruleRun converts a run, less its prefixes. The flags fill in what the file leaves out.
func (im *importer) ruleRun(run iplist.Run) *ipfv1.RuleRun {
	r := &ipfv1.RuleRun{Action: string(run.Action), Reason: cmp.Or(run.Reason, im.reason), Source: string(run.Source), Author: run.Author}
	switch {
	case run.Forever:
		r.Ttl = "never"
	case !run.Expires.IsZero():
		r.ExpiresAt = timestamppb.New(run.Expires)
	default:
		r.Ttl, r.ExpiresAt = im.ttl, im.expiresAt
	}
	if !run.Created.IsZero() {
		r.CreatedAt = timestamppb.New(run.Created)
	}
	return r
}

func (im *importer) invalidFile(format string, args ...any) error {
	return errs.Invalid.Errorf("%s %s", im.name, fmt.Sprintf(format, args...))
}
