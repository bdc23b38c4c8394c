package cli

import (
	"cmp"
	"os"
	"path/filepath"
	"runtime/debug"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/ipf-cluster/ipf/internal/ban/logs"
	"github.com/ipf-cluster/ipf/internal/fsm/wire"
	"github.com/ipf-cluster/ipf/internal/policy"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

const (
	maxLogs    = 256
	eventBatch = 1000
)

// tunable are the settings that a dry run takes as flags.
var tunable = []string{"failure-limit", "failure-statuses", "probe-limit", "trap-paths", "ban-neighbours", "ban-for", "ban-max"}

func (p *program) tailCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "tail FILE...|-",
		Short: "Read logs, and have the cluster ban who offends in them",
		Long: `Follow logs as they grow, and report failed logins and web requests to the cluster.
It counts them with those from every other host, under the failure-limit, probe-limit
and trap-paths of the scope and of those around it. Without --app, a request's host
chooses its application, if the log shows that. A reporter token is enough.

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
		if getenv("GOGC") == "" {
			debug.SetGCPercent(400) // its heap is a few megabytes, and this saves a fifth of its time
		}
		var all []*logReader
		for _, path := range args {
			parser, err := logs.NewParser(format, pattern)
			if err != nil {
				return err
			}
			if !slices.ContainsFunc(all, func(l *logReader) bool { return sameFile(l.path, path) }) {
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

func sameFile(a, b string) bool {
	first, _ := os.Stat(a) // a log need not exist yet
	second, _ := os.Stat(b)
	return os.SameFile(first, second) || filepath.Clean(a) == filepath.Clean(b)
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
