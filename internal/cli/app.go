package cli

import (
	"context"
	"strings"

	"github.com/spf13/cobra"
	"google.golang.org/protobuf/types/known/fieldmaskpb"

	"github.com/ipf-cluster/ipf/internal/policy"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

func (p *program) appCommand() *cobra.Command {
	return group("app", "Manage applications, the scopes for some hosts", "ipfctl app list",
		p.appCreate(), p.appList(), p.appShow(), p.appUpdate(), p.appDelete())
}

const appNameArg = "the application's name"

func (p *program) appCreate() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "create NAME --host HOST",
		Aliases: []string{"add"},
		Short:   "Create an application",
		Example: `  ipfctl app create shop --host shop.example.com --upstream http://127.0.0.1:8080
  ipfctl app create nas --host nas.example.com --upstream https://10.0.0.5:5001 --upstream-ca nas.pem
  ipfctl app create docs --host example.com,'*.example.com' --path-prefix /docs`,
		Args: exactArgs(appNameArg),
	}
	app := appFields(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if len(app.Hosts) == 0 {
			return usagef("missing --host, such as shop.example.com, or '*' for any")
		}
		if err := p.checkApp(cmd, app, args[0]); err != nil {
			return err
		}
		return run(cmd, p, api.CreateApp, &ipfv1.CreateAppRequest{App: app}, func(resp *ipfv1.CreateAppResponse) {
			p.printLine("Created application %s.", resp.GetApp().GetName())
			p.showApp(resp.GetApp())
		})
	}
	return cmd
}

func (p *program) appUpdate() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "update NAME",
		Short: "Change an application's hosts, path prefix or upstream",
		Long: `Change the fields that are given and keep the others. --host replaces all of the
hosts. An empty --path-prefix or --upstream clears it.`,
		Example: `  ipfctl app update shop --upstream http://127.0.0.1:9090
  ipfctl app update shop --host shop.example.com --host www.shop.example.com
  ipfctl app update docs --path-prefix ''`,
		Args:              exactArgs(appNameArg),
		ValidArgsFunction: firstArg(p.completeFrom(p.appNames)),
	}
	app := appFields(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		mask := &fieldmaskpb.FieldMask{}
		for flag, field := range map[string]string{"host": "hosts", "path-prefix": "path_prefix", "upstream": "upstream"} {
			if cmd.Flags().Changed(flag) {
				mask.Paths = append(mask.Paths, field)
			}
		}
		if len(app.UpstreamSettings) > 0 {
			mask.Paths = append(mask.Paths, "upstream_settings")
		}
		if len(mask.Paths) == 0 {
			return usagef("nothing to change: give --host, --path-prefix or --upstream, or one of the upstream's settings")
		}
		mask.Normalize()
		if err := p.checkApp(cmd, app, args[0]); err != nil {
			return err
		}
		return run(cmd, p, api.UpdateApp, &ipfv1.UpdateAppRequest{App: app, UpdateMask: mask}, func(resp *ipfv1.UpdateAppResponse) {
			p.printLine("Updated application %s.", resp.GetApp().GetName())
			p.showApp(resp.GetApp())
		})
	}
	return cmd
}

// appFields adds a flag for each field of the application that it returns.
func appFields(cmd *cobra.Command) *ipfv1.App {
	app := &ipfv1.App{UpstreamSettings: settingFlags(cmd, policy.UpstreamSettings)}
	f := cmd.Flags()
	f.StringArrayVar(&app.Hosts, "host", nil, "a `HOST` that it serves: a name, *.example.com or *; repeat it or use commas")
	f.StringVar(&app.PathPrefix, "path-prefix", "", "cover only this `PATH` and those below it")
	f.StringVar(&app.Upstream, "upstream", "", "the `URL` of the backend; without one, the node's own --upstream")
	return app
}

// checkApp names app, splits its hosts and checks the fields that are set.
func (p *program) checkApp(cmd *cobra.Command, app *ipfv1.App, name string) (err error) {
	app.Name = name
	if app.Hosts, err = splitItems("host", app.Hosts); err != nil {
		return err
	}
	draft := policy.App{Name: name, Hosts: app.Hosts, PathPrefix: app.PathPrefix, Upstream: app.Upstream}
	if len(draft.Hosts) == 0 {
		draft.Hosts = []string{"*"} // stands for those that an update keeps
	}
	if _, err = draft.Canonical(); err != nil {
		return err
	}
	return p.checkUpstreamSettings(cmd, app.UpstreamSettings)
}

func (p *program) appList() *cobra.Command {
	return &cobra.Command{
		Use:     "list",
		Aliases: []string{"ls"},
		Short:   "List applications",
		Example: "  ipfctl app list\n  ipfctl app list -o json",
		RunE: func(cmd *cobra.Command, _ []string) error {
			l := list[*ipfv1.App]{
				p: p, field: "apps", ifEmpty: "No applications.",
				columns: []string{"NAME", "HOSTS", "PATH PREFIX", "UPSTREAM", "ROUTES", "RULES"},
				row: func(app *ipfv1.App) []string {
					return []string{
						app.GetName(), strings.Join(app.GetHosts(), ","), app.GetPathPrefix(), formatUpstream(app),
						formatNumber(len(app.GetRoutes())), formatNumber(app.GetRuleCount()),
					}
				},
			}
			return l.end(p.eachApp(cmd.Context(), l.add))
		},
	}
}

func (p *program) eachApp(ctx context.Context, visit func(*ipfv1.App) error) (stale bool, _ error) {
	return eachItem(func(token string) (*ipfv1.ListAppsResponse, error) {
		return call(ctx, p, api.ListApps, &ipfv1.ListAppsRequest{PageSize: pageSize, PageToken: token})
	}, (*ipfv1.ListAppsResponse).GetApps, visit)
}

func (p *program) appShow() *cobra.Command {
	return &cobra.Command{
		Use:               "show NAME",
		Aliases:           []string{"get"},
		Short:             "Show an application and its routes",
		Example:           "  ipfctl app show shop",
		Args:              exactArgs(appNameArg),
		ValidArgsFunction: firstArg(p.completeFrom(p.appNames)),
		RunE: func(cmd *cobra.Command, args []string) error {
			name, err := policy.ParseAppName(args[0])
			if err != nil {
				return err
			}
			return run(cmd, p, api.GetApp, &ipfv1.GetAppRequest{Name: name}, func(resp *ipfv1.GetAppResponse) {
				p.showApp(resp.GetApp())
			})
		},
	}
}

func (p *program) showApp(app *ipfv1.App) {
	t := p.table()
	t.row("Name:", app.GetName())
	t.row("Hosts:", strings.Join(app.GetHosts(), ","))
	t.row("Path prefix:", app.GetPathPrefix())
	t.row("Upstream:", formatUpstream(app))
	t.row("Users:", strings.Join(app.GetUsers(), ","))
	t.row("Rules:", formatNumber(app.GetRuleCount()))
	t.flush()
	if len(app.GetRoutes()) == 0 {
		return
	}
	p.printLine("")
	t = p.table(routeColumns...)
	for _, route := range app.GetRoutes() {
		t.row(routeRow(route)...)
	}
	t.flush()
}

func (p *program) appDelete() *cobra.Command {
	cmd := &cobra.Command{
		Use:               "delete NAME",
		Aliases:           []string{"rm", "remove"},
		Short:             "Delete an application with its routes and rules",
		Example:           "  ipfctl app delete shop\n  ipfctl app delete shop --keep-rules",
		Args:              exactArgs(appNameArg),
		ValidArgsFunction: firstArg(p.completeFrom(p.appNames)),
	}
	req := &ipfv1.DeleteAppRequest{}
	keepRulesFlag(cmd, &req.KeepRules)
	cmd.RunE = func(cmd *cobra.Command, args []string) (err error) {
		if req.Name, err = policy.ParseAppName(args[0]); err != nil {
			return err
		}
		return run(cmd, p, api.DeleteApp, req, func(resp *ipfv1.DeleteAppResponse) {
			p.showDeletedScope("application "+req.Name, resp.GetRules(), req.KeepRules)
		})
	}
	return cmd
}

func keepRulesFlag(cmd *cobra.Command, keep *bool) {
	cmd.Flags().BoolVar(keep, "keep-rules", false, "detach the rules: they stay listed but are not enforced")
}

func (p *program) showDeletedScope(what string, rules uint32, kept bool) {
	if kept && rules > 0 {
		p.printLine("Deleted %s and detached %s; see \"ipfctl rule list --detached\".", what, count(rules, "rule"))
	} else {
		p.printLine("Deleted %s and %s.", what, count(rules, "rule"))
		p.offerUndo()
	}
}
