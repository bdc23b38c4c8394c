package cli

import (
	"context"
	"strings"
	"time"

	"github.com/spf13/cobra"

	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

// completionTimeout is how long the Tab key may keep someone waiting.
const completionTimeout = time.Second

var anyFile = cobra.FixedCompletions(nil, cobra.ShellCompDirectiveDefault)

func oneOf[W ~string](choices ...W) cobra.CompletionFunc {
	return cobra.FixedCompletions(toStrings(choices), cobra.ShellCompDirectiveNoFileComp)
}

func completeFlag(cmd *cobra.Command, name string, complete cobra.CompletionFunc) {
	if err := cmd.RegisterFlagCompletionFunc(name, complete); err != nil {
		panic(err) // the flag is misspelt in this package
	}
}

// firstArg completes only a command's first argument.
func firstArg(complete cobra.CompletionFunc) cobra.CompletionFunc {
	return func(cmd *cobra.Command, args []string, typed string) ([]string, cobra.ShellCompDirective) {
		if len(args) > 0 {
			return nil, cobra.ShellCompDirectiveNoFileComp
		}
		return complete(cmd, args, typed)
	}
}

// completeFrom offers the names that fetch finds in time. A failure is silent:
// the command itself will explain it.
func (p *program) completeFrom(fetch func(ctx context.Context, offer func(string))) cobra.CompletionFunc {
	return func(cmd *cobra.Command, _ []string, typed string) (names []string, _ cobra.ShellCompDirective) {
		ctx, cancel := context.WithTimeout(cmd.Context(), completionTimeout)
		defer cancel()
		p.flags = cmd.Flags()
		fetch(ctx, func(name string) {
			if strings.HasPrefix(name, typed) && name == escape(name) {
				names = append(names, name)
			}
		})
		return names, cobra.ShellCompDirectiveNoFileComp
	}
}

func (p *program) appNames(ctx context.Context, offer func(string)) {
	_, _ = p.eachApp(ctx, func(app *ipfv1.App) error {
		offer(app.GetName())
		return nil
	})
}

func (p *program) completeRoutes(app *string) cobra.CompletionFunc {
	return p.completeFrom(func(ctx context.Context, offer func(string)) {
		resp, _ := call(ctx, p, api.GetApp, &ipfv1.GetAppRequest{Name: *app})
		for _, route := range resp.GetApp().GetRoutes() {
			offer(route.GetPattern())
		}
	})
}

func (p *program) tokenNames(ctx context.Context, offer func(string)) {
	_, _ = p.eachToken(ctx, func(token *ipfv1.Token) error {
		offer(token.GetName())
		return nil
	})
}
