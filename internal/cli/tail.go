package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"google.golang.org/grpc/codes"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/ipf-cluster/ipf/internal/ban/logs"
	"github.com/ipf-cluster/ipf/internal/ban/logs/follow"
	"github.com/ipf-cluster/ipf/internal/client"
	"github.com/ipf-cluster/ipf/internal/fsm/wire"
	"github.com/ipf-cluster/ipf/internal/policy"
	"github.com/ipf-cluster/ipf/internal/util/errs"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

const (
	maxLogs     = 256
	eventBatch  = 1000
	pollEvery   = 25 * time.Millisecond
	reportEvery = 5 * time.Second // at least, so that a quiet log still finds out about its token and scope
)

// tunable are the settings that a dry run takes as flags.
var tunable = []string{"failure-limit", "failure-statuses", "probe-limit", "trap-paths", "ban-neighbours", "ban-for", "ban-max"}

func (p *program) tailCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "tail FILE...|-",
		Short: "Read logs, and have the cluster ban who offends in them",
		Long: `Follow logs as they grow, and report failed logins and web requests to the cluster.
It counts them with those from every other host, under the failure-limit, probe-limit
and trap-paths of the scope and of those around it. A reporter token is enough.

A file is read from its end the first time, and from where it was left after that.

With --dry-run, read whole logs by their own times, change nothing, and print who
would have been banned. That needs a reader token, and takes settings to try out.`,
		Example: `  ipfctl tail /var/log/auth.log --dry-run --failure-limit 5/10m
  ipfctl tail /var/log/nginx/access.log --app shop
  journalctl --follow --lines 0 --output json --unit ssh | ipfctl tail -
  ipfctl tail mail.log --pattern 'auth failed .*, rip=(?P<ip>[^,]+), lip=[^,]+$'`,
		Annotations:       map[string]string{verifyCommandKey: "ipfctl audit --action offence"},
		ValidArgsFunction: anyFile,
		Args: func(_ *cobra.Command, args []string) error {
			switch {
			case len(args) == 0:
				return usagef(`missing the log, or "-" for standard input`)
			case len(args) > 1 && slices.Contains(args, "-"):
				return usagef(`"-" cannot go with other logs`)
			}
			return maxArgs(maxLogs)(nil, args)
		},
	}
	var format, pattern, stateDir, sinceText string
	scopeFlags := p.scopeFlags(cmd)
	singleFlag(cmd, &format, "format", "the log's `FORMAT`, if it is not to be detected: "+strings.Join(logs.Formats, ", "))
	singleFlag(cmd, &pattern, "pattern", "a `REGEX` for one failed login, with the address in the group (?P<ip>...)")
	singleFlag(cmd, &stateDir, "state-dir", "the `FOLDER` for how far each file has been read (IPF_STATE_DIR; default ~/.local/state/ipf)")
	dryRun := cmd.Flags().Bool("dry-run", false, "print who the whole log would have had banned, and change nothing")
	singleFlag(cmd, &sinceText, "since", "with --dry-run: only from this `TIME` on, a date or how long ago, such as 7d")
	completeFlag(cmd, "format", oneOf(logs.Formats...))
	settings := map[string]string{}
	for _, s := range policy.Settings {
		if slices.Contains(tunable, s.Name) {
			cmd.Flags().Var(&settingFlag{s, settings}, s.Name, "with --dry-run: "+s.Usage)
		}
	}

	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		scope, err := scopeFlags.parse()
		since, sinceErr := parseTimeOrAgo("--since", sinceText, time.Now())
		if err := cmp.Or(err, sinceErr, policy.CheckSettings(settings)); err != nil {
			return err
		}
		var all []*logReader
		for _, path := range args {
			parser, err := logs.NewParser(format, pattern)
			if err != nil {
				return err
			}
			if !slices.ContainsFunc(all, func(l *logReader) bool { return filepath.Clean(l.path) == filepath.Clean(path) }) {
				all = append(all, &logReader{path: path, parser: parser, named: format != ""})
			}
		}
		if *dryRun {
			return p.replayLogs(cmd.Context(), &ipfv1.ReplayLogRequest{Scope: scope, Settings: settings}, wire.Time(since), all, cmd.InOrStdin())
		}
		if len(settings) > 0 {
			return usagef(`settings can only be tried out here, with --dry-run; "ipfctl policy set" puts them in force`)
		}
		if since != nil {
			return usagef("--since needs --dry-run")
		}
		t := &tail{program: p, scope: scope, agent: newAgent(strings.Join(args, " "))}
		if _, err := p.connect(); err != nil {
			return err
		}
		if args[0] == "-" {
			return t.end(t.readStream(cmd.Context(), all[0], cmd.InOrStdin()))
		}
		stateDir, _ = p.lookup("state-dir", stateDir)
		return t.end(t.followFiles(cmd.Context(), all, cmp.Or(stateDir, defaultStateDir())))
	}
	return cmd
}

func defaultStateDir() string {
	if dir := getenv("XDG_STATE_HOME"); dir != "" {
		return filepath.Join(dir, "ipf")
	}
	if home, err := os.UserHomeDir(); err == nil {
		return filepath.Join(home, ".local", "state", "ipf")
	}
	return "ipf-state"
}

// A tail reports the lines of logs as they come.
type tail struct {
	*program
	scope *ipfv1.Scope

	agent           *ipfv1.Agent
	files           []*follow.File // none for standard input
	reported        time.Time
	lines, offences int
}

func (t *tail) followFiles(ctx context.Context, all []*logReader, stateDir string) (err error) {
	files := make([]*follow.File, len(all))
	for i, l := range all {
		if files[i], err = follow.Open(l.path, stateDir, formatScope(t.scope)); err != nil {
			return errs.Invalid.Errorf("%v", err)
		}
		defer func() { err = cmp.Or(err, files[i].Close()) }()
	}
	t.files = files
	t.printStderr(fmt.Sprintf("Following %s for scope %s.", count(len(all), "log"), formatScope(t.scope)))
	for ctx.Err() == nil {
		pause := pollEvery
		for i, file := range files {
			lines, err := file.Read(eventBatch)
			if t.printNotes(file.Notes(), false); err != nil {
				return err
			}
			switch len(lines) {
			case 0:
				all[i].idle = time.Now()
			case eventBatch:
				pause = 0
			}
			if err := t.report(ctx, all[i], lines); err != nil {
				return err
			}
			if err := file.Commit(); err != nil {
				return err
			}
		}
		sleep(ctx, pause)
	}
	return nil
}

func (t *tail) readStream(ctx context.Context, l *logReader, input io.Reader) error {
	// Fail now, and not only once the cluster has been reached and lost.
	if _, err := t.client.ReportLog(ctx, &ipfv1.ReportLogRequest{Scope: t.scope}); err != nil {
		return err
	}
	// A read cannot be interrupted, so after a failure this goroutine may stay blocked.
	queue := make(chan follow.Line, eventBatch)
	var readErr error // set before queue closes
	go func() {
		defer close(queue)
		for line, err := range logLines(input) {
			if readErr = err; err != nil {
				return
			}
			select {
			case queue <- line:
			case <-ctx.Done():
				return
			}
		}
	}()
	for l.idle = time.Now(); ; {
		var lines []follow.Line
		select {
		case line, open := <-queue:
			if !open {
				return cmp.Or(readErr, l.check())
			}
			for lines = append(lines, line); len(queue) > 0 && len(lines) < eventBatch; {
				lines = append(lines, <-queue)
			}
		case l.idle = <-time.After(reportEvery):
		case <-ctx.Done():
			return nil
		}
		if err := t.report(ctx, l, lines); err != nil {
			return err
		}
	}
}

// report returns once a node has counted the lines, however long that takes.
func (t *tail) report(ctx context.Context, l *logReader, lines []follow.Line) error {
	req, now := &ipfv1.ReportLogRequest{Scope: t.scope}, time.Now()
	for _, line := range lines {
		if e := l.parse(line, now); e != nil {
			e.Time = cmp.Or(e.Time, timestamppb.New(now))
			req.Events = append(req.Events, e)
		}
	}
	t.tell("warning: ", l.warnings()...)
	for outage := false; len(req.Events) > 0 || time.Since(t.reported) >= reportEvery; outage = true {
		req.SentAt, req.Agent, t.agent.Lag = timestamppb.Now(), t.agent, 0
		for _, file := range t.files {
			t.agent.Lag += uint64(file.Behind())
		}
		resp, err := t.client.ReportLog(ctx, req)
		if isOutage(err) {
			if !outage {
				t.printStderr("warning: the logs must wait until a node answers: " + t.redact(err.Error()))
			}
			sleep(ctx, time.Second)
			continue
		} else if err != nil {
			return err
		}
		if outage {
			t.printStderr("A node answers again.")
		}
		if resp.GetOffences() > 0 {
			t.client.RecordWrite()
		}
		if resp.GetStale() {
			t.client.NextNode()
		}
		t.tell("warning: ", resp.GetNotes()...)
		t.reported, t.offences = time.Now(), t.offences+int(resp.GetOffences())
		break
	}
	for _, line := range lines {
		if !line.Seen {
			t.lines++
		}
	}
	return nil
}

// end takes an interruption for the normal way to stop.
func (t *tail) end(err error) error {
	if call, ok := errors.AsType[*client.Error](err); err != nil && (!ok || call.Code != codes.Canceled) {
		return err
	}
	if t.json {
		return t.printJSONLine(fmt.Sprintf(`{"lines":%d,"offences":%d}`, t.lines, t.offences))
	}
	t.printLine("Read %s, with %s.", count(t.lines, "line"), count(t.offences, "offence"))
	return nil
}
