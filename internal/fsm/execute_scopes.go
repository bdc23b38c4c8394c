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
	x.setEvent("policy_set", wire.Scope(scope), strings.Join(describeSettings(p.GetSettings()), ", "))
	return x.SetPolicy(scope, p.GetSettings())
}

func describeSettings(settings map[string]string) (texts []string) {
	for _, name := range slices.Sorted(maps.Keys(settings)) {
		texts = append(texts, name+" "+policy.Abridge(name, settings[name]))
	}
	return texts
}

// describeUpstream names an upstream and the settings that come with it.
func describeUpstream(upstream string, settings map[string]string) string {
	return strings.Join(slices.Insert(describeSettings(settings), 0, "upstream "+cmp.Or(upstream, "none")), ", ")
}

func (x *transaction) setUpstreamSettings(scope policy.Scope, settings map[string]string) error {
	if len(settings) == 0 {
		return nil
	}
	return x.SetPolicy(scope, settings)
}

func (x *transaction) createApp(a *ipfv1.App) error {
	app, err := wire.ParseApp(a)
	if err != nil {
		return err
	}
	x.setAppEvent("app_created", app, a.GetUpstreamSettings())
	return cmp.Or(x.CreateApp(app), x.setUpstreamSettings(policy.Scope{App: app.Name}, a.GetUpstreamSettings()))
}

func (x *transaction) updateApp(c *ipfv1.Command_UpdateApp) error {
	app, err := x.App(c.GetApp().GetName())
	if err != nil {
		return err
	}
	if app, err = wire.MergeApp(app, c.GetApp(), c.GetFields()); err != nil {
		return err
	}
	settings := c.GetApp().GetUpstreamSettings()
	x.setAppEvent("app_updated", app, settings)
	return cmp.Or(x.UpdateApp(app), x.setUpstreamSettings(policy.Scope{App: app.Name}, settings))
}

func (x *transaction) setAppEvent(action string, app policy.App, settings map[string]string) {
	x.setEvent(action, &ipfv1.Scope{App: app.Name}, fmt.Sprintf("%s, path prefix %s, hosts %s",
		describeUpstream(app.Upstream, settings), cmp.Or(app.PathPrefix, "none"), strings.Join(app.Hosts, " ")))
}

func (x *transaction) putRoute(action string, put func(policy.Scope, string) error, r *ipfv1.Route) error {
	scope, err := wire.ParseRouteScope(r.GetApp(), r.GetPattern())
	if err != nil {
		return err
	}
	x.setEvent(action, wire.Scope(scope), describeUpstream(r.GetUpstream(), r.GetUpstreamSettings()))
	return cmp.Or(put(scope, r.GetUpstream()), x.setUpstreamSettings(scope, r.GetUpstreamSettings()))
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
