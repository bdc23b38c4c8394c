package cli

import (
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"unicode"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/ipf-cluster/ipf/internal/policy"
	"github.com/ipf-cluster/ipf/internal/util/errs"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

// needSubcommand is the Args of a group. It runs only if no subcommand matched, so it
// always fails.
func needSubcommand(cmd *cobra.Command, args []string) error {
	var names []string
	for _, sub := range cmd.Commands() {
		if sub.IsAvailableCommand() {
			names = append(names, sub.Name())
		}
	}
	if len(args) == 0 {
		return usagef("missing a command: want one of %s", strings.Join(names, ", "))
	}
	if near := cmd.SuggestionsFor(args[0]); len(near) > 0 {
		return usagef("unknown command %.120q: did you mean %s?", args[0], strings.Join(near, " or "))
	}
	return usagef("unknown command %.120q: want one of %s", args[0], strings.Join(names, ", "))
}

// flagError rewords what pflag found wrong. It drops the value of a mistyped
// flag, which may be a token.
func flagError(cmd *cobra.Command, err error) error {
	if rest := cmd.Flags().Args(); cmd.HasSubCommands() && len(rest) > 0 {
		return needSubcommand(cmd, rest) // the flag may suit the command that was meant
	}
	if _, ok := errors.AsType[*pflag.InvalidValueError](err); ok {
		return err
	}
	message, _, _ := strings.Cut(err.Error(), "=")
	return errors.New(message)
}

// exactArgs accepts one argument for each name.
func exactArgs(names ...string) cobra.PositionalArgs {
	return func(cmd *cobra.Command, args []string) error {
		if len(args) < len(names) {
			return usagef("missing %s", names[len(args)])
		}
		return maxArgs(len(names))(cmd, args)
	}
}

func maxArgs(n int) cobra.PositionalArgs {
	return func(_ *cobra.Command, args []string) error {
		if len(args) > n {
			return usagef("unexpected argument %.120q", args[n])
		}
		return nil
	}
}

// splitItems splits arguments further at commas and spaces. It refuses arguments
// that hold no item at all: an unset shell variable must not turn a deletion of
// some rules into one of many.
func splitItems(what string, args []string) ([]string, error) {
	items := strings.FieldsFunc(strings.Join(args, ","), func(r rune) bool { return r == ',' || unicode.IsSpace(r) })
	switch {
	case len(items) == 0 && len(args) > 0:
		return nil, errs.BadValue(what, args[0], "it is empty")
	case len(items) > policy.MaxBatch:
		return nil, errs.Limit.Errorf("%d values given, and the limit for one call is %d", len(items), policy.MaxBatch)
	}
	return items, nil
}

// A singleValue is a flag's value that is neither empty nor given twice. An unset
// variable in --app "$APP" must not mean the global scope, and --app a --app b
// must not drop a.
type singleValue string

func (s *singleValue) Set(value string) error {
	switch {
	case strings.TrimSpace(value) == "":
		return errors.New("it is empty")
	case *s != "" && string(*s) != value:
		return fmt.Errorf("it takes one value, and already has %.120q", string(*s))
	}
	*s = singleValue(value)
	return nil
}

func (s *singleValue) String() string { return string(*s) }

func (s *singleValue) Type() string { return "string" }

// singleFlag adds a flag whose value is a [singleValue].
func singleFlag(cmd *cobra.Command, value *string, name, usage string) {
	cmd.Flags().Var((*singleValue)(value), name, usage)
}

// actionFlag adds --action with its completion.
func actionFlag(cmd *cobra.Command, value *string, usage string) {
	singleFlag(cmd, value, "action", usage)
	completeFlag(cmd, "action", oneOf(policy.Actions...))
}

// scopeFlags are the flags that name a scope.
type scopeFlags struct {
	app, route string
	global     bool
}

func (p *program) scopeFlags(cmd *cobra.Command) *scopeFlags {
	s := p.routeFlags(cmd)
	cmd.Flags().BoolVar(&s.global, "global", false, "the global scope")
	return s
}

// routeFlags is scopeFlags without --global.
func (p *program) routeFlags(cmd *cobra.Command) *scopeFlags {
	s := &scopeFlags{}
	p.appFlag(cmd, &s.app, "the application called `NAME`")
	singleFlag(cmd, &s.route, "route", "that application's route with this `PATTERN`")
	completeFlag(cmd, "route", p.completeRoutes(&s.app))
	return s
}

func (p *program) appFlag(cmd *cobra.Command, app *string, usage string) {
	singleFlag(cmd, app, "app", usage)
	completeFlag(cmd, "app", p.completeFrom(p.appNames))
}

// given reports whether the flags name a scope, where they could be left out.
func (s *scopeFlags) given() bool { return *s != scopeFlags{} }

// parse returns the scope, which is global if none is given.
func (s *scopeFlags) parse() (*ipfv1.Scope, error) {
	switch {
	case s.global && (s.app != "" || s.route != ""):
		return nil, usagef("--global cannot go with --app or --route")
	case s.app == "" && s.route != "":
		return nil, usagef("--route %.120q needs --app, to say whose route it is", s.route)
	}
	scope, err := policy.ParseScope(s.app, s.route)
	return &ipfv1.Scope{App: scope.App, Route: scope.Route}, err
}

// readInput returns the first limit bytes of a file. If stdin is not nil, the path "-" means that.
func readInput(path string, stdin io.Reader, limit int64) ([]byte, error) {
	if path == "-" && stdin != nil {
		return io.ReadAll(io.LimitReader(stdin, limit))
	}
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	return io.ReadAll(io.LimitReader(f, limit))
}
