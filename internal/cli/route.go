package cli

import (
	"cmp"
	"context"
	"strings"

	"github.com/spf13/cobra"

	"github.com/ipf-cluster/ipf/internal/policy"
	"github.com/ipf-cluster/ipf/internal/util/netaddr"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

func (p *program) routeCommand() *cobra.Command {
	cmd := group("route", "Manage routes, the scopes for some paths of an application", "ipfctl route list",
		p.routeCreate(), p.routeList(), p.routeUpdate(), p.routeDelete())
	cmd.Long = `Manage routes. The pattern /login covers that path, /admin/* covers /admin and all
below it, and /admin* every path that starts so; quote the star from the shell.

Name a route as PATTERN --app NAME, as NAME PATTERN, or with --app and --route.`
	return cmd
}

var routeColumns = []string{"APP", "ROUTE", "UPSTREAM", "RULES", "USERS"}

func routeRow(r *ipfv1.Route) []string {
	return []string{r.GetApp(), r.GetPattern(), formatUpstream(r), formatNumber(r.GetRuleCount()), strings.Join(r.GetUsers(), ",")}
}

func (p *program) routeCreate() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "create PATTERN --app NAME",
		Aliases: []string{"add"},
		Short:   "Create a route",
		Example: `  ipfctl route create '/admin/*' --app shop
  ipfctl route create shop '/api/*' --upstream http://127.0.0.1:9000`,
	}
	name := p.routeName(cmd)
	upstream := cmd.Flags().String("upstream", "", "the `URL` of the backend; without one, the application's")
	settings := settingFlags(cmd, policy.UpstreamSettings)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		route, err := parseRoute(name, args, *upstream)
		if err != nil {
			return err
		}
		if err := p.checkUpstreamSettings(cmd, settings); err != nil {
			return err
		}
		route.UpstreamSettings = settings
		return run(cmd, p, api.CreateRoute, &ipfv1.CreateRouteRequest{Route: route}, func(resp *ipfv1.CreateRouteResponse) {
			p.showRoute("Created", resp.GetRoute())
		})
	}
	return cmd
}

func (p *program) routeUpdate() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "update PATTERN --app NAME --upstream URL",
		Short: "Change a route's upstream",
		Example: `  ipfctl route update '/api/*' --app shop --upstream http://127.0.0.1:9001
  ipfctl route update shop '/api/*' --upstream ''`,
	}
	name := p.routeName(cmd)
	upstream := cmd.Flags().String("upstream", "", "the `URL` of the backend, or '' for the application's")
	settings := settingFlags(cmd, policy.UpstreamSettings)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		route, err := parseRoute(name, args, *upstream)
		if err != nil {
			return err
		}
		switch given := cmd.Flags().Changed("upstream"); {
		case !given && len(settings) > 0:
			return usagef(`give --upstream too, or change the settings alone with "ipfctl policy set"`)
		case !given:
			return usagef("nothing to change: give --upstream")
		}
		if err := p.checkUpstreamSettings(cmd, settings); err != nil {
			return err
		}
		route.UpstreamSettings = settings
		return run(cmd, p, api.UpdateRoute, &ipfv1.UpdateRouteRequest{Route: route}, func(resp *ipfv1.UpdateRouteResponse) {
			p.showRoute("Updated", resp.GetRoute())
		})
	}
	return cmd
}

func (p *program) showRoute(verb string, r *ipfv1.Route) {
	p.printLine("%s route %s of application %s, served by %s.", verb, r.GetPattern(), r.GetApp(),
		cmp.Or(formatUpstream(r), "the application's upstream"))
}

func (p *program) routeDelete() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "delete PATTERN --app NAME",
		Aliases: []string{"rm", "remove"},
		Short:   "Delete a route with its rules",
		Example: `  ipfctl route delete '/admin/*' --app shop
  ipfctl route delete shop '/admin/*' --keep-rules`,
	}
	name := p.routeName(cmd)
	req := &ipfv1.DeleteRouteRequest{}
	keepRulesFlag(cmd, &req.KeepRules)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		route, err := parseRoute(name, args, "")
		if err != nil {
			return err
		}
		req.App, req.Pattern = route.App, route.Pattern
		return run(cmd, p, api.DeleteRoute, req, func(resp *ipfv1.DeleteRouteResponse) {
			p.showDeletedScope("route "+req.Pattern+" of application "+req.App, resp.GetRules(), req.KeepRules)
		})
	}
	return cmd
}

// routeName adds the flags that name a route, and completes the arguments that
// may stand in for them.
func (p *program) routeName(cmd *cobra.Command) *scopeFlags {
	s := p.routeFlags(cmd)
	cmd.ValidArgsFunction = func(cmd *cobra.Command, args []string, typed string) ([]string, cobra.ShellCompDirective) {
		name, _ := withArgs(*s, args)
		switch {
		case name.app == "":
			return p.completeFrom(p.appNames)(cmd, args, typed)
		case name.route == "" && cmd.Name() != "create":
			return p.completeRoutes(&name.app)(cmd, args, typed)
		}
		return nil, cobra.ShellCompDirectiveNoFileComp
	}
	return s
}

// withArgs fills in what the flags left out from args, and returns those left over.
func withArgs(s scopeFlags, args []string) (_ scopeFlags, rest []string) {
	if s.app == "" && len(args) > 0 && !strings.HasPrefix(args[0], "/") {
		s.app, args = args[0], args[1:]
	}
	if s.route == "" && len(args) > 0 {
		s.route, args = args[0], args[1:]
	}
	return s, args
}

func parseRoute(flags *scopeFlags, args []string, upstream string) (*ipfv1.Route, error) {
	name, rest := withArgs(*flags, args)
	switch {
	case len(rest) > 0:
		return nil, usagef("unexpected argument %.120q: give one application and one pattern, and quote a * from the shell", rest[0])
	case name.route == "":
		return nil, usagef("missing the route's pattern, such as '/admin/*'")
	case name.app == "":
		return nil, usagef("missing --app, to say whose route %.120q is", name.route)
	}
	scope, err := name.parse()
	if err != nil {
		return nil, err
	}
	upstream, err = netaddr.ParseUpstream(upstream)
	return &ipfv1.Route{App: scope.App, Pattern: scope.Route, Upstream: upstream}, err
}

func (p *program) routeList() *cobra.Command {
	cmd := &cobra.Command{
		Use:               "list [APP]",
		Aliases:           []string{"ls"},
		Short:             "List the routes of one application, or of all",
		Example:           "  ipfctl route list\n  ipfctl route list --app shop",
		Args:              maxArgs(1),
		ValidArgsFunction: firstArg(p.completeFrom(p.appNames)),
	}
	var app string
	p.appFlag(cmd, &app, "only the routes of the application called `NAME`")
	cmd.RunE = func(cmd *cobra.Command, args []string) (err error) {
		if len(args) > 0 && app != "" {
			return usagef("name the application once, as an argument or with --app")
		}
		if len(args) > 0 {
			app = args[0]
		}
		if len(args) > 0 || app != "" {
			if app, err = policy.ParseAppName(app); err != nil {
				return err
			}
		}
		l := list[*ipfv1.Route]{p: p, field: "routes", columns: routeColumns, row: routeRow, ifEmpty: "No routes."}
		return l.end(p.eachRoute(cmd.Context(), app, l.add))
	}
	return cmd
}

// eachRoute visits the routes of the named application, or of all if app is empty.
func (p *program) eachRoute(ctx context.Context, app string, visit func(*ipfv1.Route) error) (stale bool, _ error) {
	visitApp := func(app *ipfv1.App) error {
		for _, route := range app.GetRoutes() {
			if err := visit(route); err != nil {
				return err
			}
		}
		return nil
	}
	if app == "" {
		return p.eachApp(ctx, visitApp)
	}
	resp, err := call(ctx, p, api.GetApp, &ipfv1.GetAppRequest{Name: app})
	if err != nil {
		return false, err
	}
	return resp.GetStale(), visitApp(resp.GetApp())
}
