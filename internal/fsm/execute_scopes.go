package fsm

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/ipf-cluster/ipf/internal/format/sitefile"
	"github.com/ipf-cluster/ipf/internal/fsm/wire"
	"github.com/ipf-cluster/ipf/internal/policy"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

func (x *transaction) setPolicy(p *ipfv1.Policy) error {
	scope, err := wire.ParseScope(p.GetScope())
	if err != nil {
		return err
	}
	var settings []string
	for _, name := range slices.Sorted(maps.Keys(p.GetSettings())) {
		settings = append(settings, name+" "+policy.Abridge(name, p.GetSettings()[name]))
	}
	x.setEvent("policy_set", wire.Scope(scope), strings.Join(settings, ", "))
	return x.SetPolicy(scope, p.GetSettings())
}

func (x *transaction) createApp(a *ipfv1.App) error {
	app, err := wire.ParseApp(a)
	if err != nil {
		return err
	}
	x.setAppEvent("app_created", app)
	return x.CreateApp(app)
}

func (x *transaction) updateApp(c *ipfv1.Command_UpdateApp) error {
	app, err := x.App(c.GetApp().GetName())
	if err != nil {
		return err
	}
	if app, err = wire.MergeApp(app, c.GetApp(), c.GetFields()); err != nil {
		return err
	}
	x.setAppEvent("app_updated", app)
	return x.UpdateApp(app)
}

func (x *transaction) setAppEvent(action string, app policy.App) {
	x.setEvent(action, &ipfv1.Scope{App: app.Name}, fmt.Sprintf("upstream %s, path prefix %s, hosts %s",
		cmp.Or(app.Upstream, "none"), cmp.Or(app.PathPrefix, "none"), strings.Join(app.Hosts, " ")))
}

func (x *transaction) putRoute(action string, put func(policy.Scope, string) error, r *ipfv1.Route) error {
	scope, err := wire.ParseRouteScope(r.GetApp(), r.GetPattern())
	if err != nil {
		return err
	}
	x.setEvent(action, wire.Scope(scope), "upstream "+cmp.Or(r.GetUpstream(), "none"))
	return put(scope, r.GetUpstream())
}

func (x *transaction) deleteScope(c *ipfv1.Command_DeleteScope) error {
	scope, err := wire.ParseScope(c.GetScope())
	if err != nil {
		return err
	}
	n, err := x.DeleteScope(scope, c.GetKeepRules())
	x.result.Count = uint32(n)
	action, outcome := "app_deleted", "deleted"
	if scope.Route != "" {
		action = "route_deleted"
	}
	if c.GetKeepRules() {
		outcome = "detached"
	}
	x.setEvent(action, wire.Scope(scope), fmt.Sprintf("rules %s: %d", outcome, n))
	return err
}

func (x *transaction) applySites(c *ipfv1.Command_ApplySites) error {
	file, err := wire.ParseSiteFile(c)
	if err != nil {
		return err
	}
	changes, err := sitefile.Apply(x.Editor, file, c.GetPrune(), x.cmd.GetAuthor())
	var scopes []string
	for _, change := range changes {
		if name := cmp.Or(change.List, change.Scope.App, "the global scope"); len(scopes) < 20 && !slices.Contains(scopes, name) {
			scopes = append(scopes, name)
		}
	}
	if len(changes) > 0 {
		x.setEvent("sites_applied", nil, fmt.Sprintf("changes: %d, to %s", len(changes), strings.Join(scopes, ", ")))
	}
	return cmp.Or(err, x.checkListChanges())
}
