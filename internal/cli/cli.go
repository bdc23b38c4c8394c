// Package cli is ipfctl.
//
// Each command or group has a file, and a line in [program.root].
// A command checks its input, then calls the API and prints the answer through
// [run], or through [eachItem] and a [list]. Its error decides the exit code: see
// [exitCode].
package cli

import (
	"bufio"
	"cmp"
	"context"
	"fmt"
	"io"
	"strings"

	"github.com/spf13/cobra"

	"github.com/ipf-cluster/ipf/internal/client"
	"github.com/ipf-cluster/ipf/internal/policy"
	"github.com/ipf-cluster/ipf/internal/version"
)

// A program is one run of ipfctl.
type program struct {
	options
	stdout *bufio.Writer // keeps its first error until it is flushed
	stderr io.Writer

	terminal bool            // stdout is a terminal
	started  bool            // cobra accepted the command line
	client   *client.Client  // nil until the first call
	told     map[string]bool // the notes that have been printed
}

// Main runs ipfctl with the arguments that follow its name, and returns the
// exit code.
func Main(ctx context.Context, args []string, stdin io.Reader, stdout, stderr io.Writer) int {
	p := &program{stdout: bufio.NewWriter(stdout), stderr: stderr, terminal: isTerminal(stdout), told: map[string]bool{}}
	root := p.root()
	if len(args) == 0 {
		fmt.Fprint(stderr, root.UsageString())
		return exitInvalid
	}
	root.SetIn(stdin)
	root.SetArgs(args)

	cmd, err := root.ExecuteContextC(ctx)
	if p.client != nil {
		defer p.client.Close()
	}
	if err != nil && !p.started {
		err = usageError{err}
	}
	return p.report(cmd, cmp.Or(err, p.flush()))
}

func (p *program) root() *cobra.Command {
	root := &cobra.Command{
		Use:   "ipfctl",
		Short: "Manage the IP rules of an ipf cluster",
		Long: `Manage the IP rules of an ipf cluster. Any node takes any call.

Exit codes: 0 done; 1 check or why says denied; 2 invalid input; 3 failed and
nothing changed; 4 outcome unknown.`,
		Example: `  ipfctl deny 203.0.113.0/24 --ttl 1h --reason "port scan"
  ipfctl check 203.0.113.7
  ipfctl rule list
  ipfctl --addr node1,node2,node3 cluster status`,
		Version:            version.String(),
		SilenceErrors:      true,
		SilenceUsage:       true,
		DisableSuggestions: true, // needSubcommand makes them
		PersistentPreRunE: func(cmd *cobra.Command, _ []string) error {
			p.started = true
			return p.load(cmd.Flags())
		},
	}
	root.SetOut(p.stdout)
	root.SetErr(p.stderr)
	root.SetUsageTemplate(strings.Replace(root.UsageTemplate(), "{{if .Runnable}}", "{{if not .HasSubCommands}}", 1))
	root.SetFlagErrorFunc(flagError)
	root.CompletionOptions.SetDefaultShellCompDirective(cobra.ShellCompDirectiveNoFileComp)
	p.register(root)

	for _, info := range policy.ActionTable {
		root.AddCommand(p.addCommand(info))
	}
	root.AddCommand(
		p.banCommand(),
		p.tailCommand(),
		p.firewallCommand(),
		p.ruleCommand(),
		p.listCommand(),
		p.checkCommand(),
		p.whyCommand(),
		p.unbanCommand(),
		p.undoCommand(),
		p.appCommand(),
		p.routeCommand(),
		p.certCommand(),
		p.policyCommand(),
		p.importCommand(),
		p.exportCommand(),
		p.watchCommand(),
		p.webhookCommand(),
		p.auditCommand(),
		p.statsCommand(),
		p.applyCommand(),
		p.configCommand(),
		p.hashPasswordCommand(),
		p.feedCommand(),
		p.geoipCommand(),
		p.asnCommand(),
		p.tokenCommand(),
		p.backupCommand(),
		p.restoreCommand(),
		p.clusterCommand(),
	)
	addHelpAndCompletion(root)
	applyDefaults(root)
	return root
}

// group returns a command that only holds others. After a write whose outcome is unknown,
// the user is told to run verifyCommand.
func group(name, short, verifyCommand string, commands ...*cobra.Command) *cobra.Command {
	cmd := &cobra.Command{Use: name, Short: short, Annotations: map[string]string{verifyCommandKey: verifyCommand}}
	cmd.AddCommand(commands...)
	return cmd
}

// applyDefaults makes a missing or unknown subcommand an error, where cobra would print
// help and succeed, and so too an argument to a command whose Use shows none. A group
// with no examples gets the first of each subcommand.
func applyDefaults(cmd *cobra.Command) {
	if !cmd.HasSubCommands() {
		if cmd.Args == nil && cmd.Use == cmd.Name() {
			cmd.Args = exactArgs()
		}
		return
	}
	var examples []string
	for _, sub := range cmd.Commands() {
		applyDefaults(sub)
		first, _, _ := strings.Cut(sub.Example, "\n")
		examples = append(examples, first)
	}
	cmd.Example = cmp.Or(cmd.Example, strings.Join(examples, "\n"))
	cmd.Args = needSubcommand
	cmd.Run = func(*cobra.Command, []string) {} // cobra checks Args only if there is a Run
	cmd.SuggestionsMinimumDistance = 2
}

func addHelpAndCompletion(root *cobra.Command) {
	root.InitDefaultHelpCmd()
	root.InitDefaultCompletionCmd()
	for _, cmd := range root.Commands() {
		switch cmd.Name() {
		case "help":
			cmd.Example = "  ipfctl help rule delete"
			cmd.Args = func(_ *cobra.Command, args []string) error {
				topic, rest, err := root.Find(args)
				if err == nil && len(rest) > 0 && topic.HasSubCommands() {
					return needSubcommand(topic, rest)
				}
				return err
			}
		case "completion":
			for _, shell := range cmd.Commands() {
				shell.Example = "  " + completionExamples[shell.Name()]
			}
		}
	}
}

var completionExamples = map[string]string{
	"bash":       "source <(ipfctl completion bash)",
	"fish":       "ipfctl completion fish | source",
	"powershell": "ipfctl completion powershell | Out-String | Invoke-Expression",
	"zsh":        "source <(ipfctl completion zsh)",
}
