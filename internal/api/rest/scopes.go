package rest

import (
	"cmp"
	"maps"
	"slices"
	"strings"

	"google.golang.org/protobuf/types/known/fieldmaskpb"

	"github.com/ipf-cluster/ipf/internal/format/geo"
	"github.com/ipf-cluster/ipf/internal/format/iplist"
	"github.com/ipf-cluster/ipf/internal/policy"
	"github.com/ipf-cluster/ipf/internal/util/errs"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

func getPolicy(c *call, s *scope, _ *none) (*ipfv1.GetPolicyResponse, error) {
	return c.service.GetPolicy(c.ctx, &ipfv1.GetPolicyRequest{Scope: s.message()})
}

type policyChange struct {
	Settings map[string]*string `json:"settings" required:"true" doc:"The settings to change. The others keep their values."`
}

func setPolicy(c *call, s *scope, in *policyChange) (*ipfv1.SetPolicyResponse, error) {
	req := &ipfv1.SetPolicyRequest{RequestId: c.requestID, Scope: s.message(), Settings: map[string]string{}}
	for _, name := range slices.Sorted(maps.Keys(in.Settings)) {
		if in.Settings[name] == nil {
			return nil, errs.Invalid.Errorf(`the setting %.60q is null; leave it out to keep it, or say "none" to switch it off`, name)
		}
		req.Settings[name] = *in.Settings[name]
	}
	return c.service.SetPolicy(c.ctx, req)
}

type setting struct {
	Name         string            `json:"name"`
	Label        string            `json:"label" doc:"A few plain words, for a form."`
	Usage        string            `json:"usage"`
	Choices      []string          `json:"choices" doc:"Every value, if there are only a few."`
	ChoiceLabels map[string]string `json:"choice_labels,omitempty"`
	Multiline    bool              `json:"multiline,omitempty" doc:"Its value may have many lines."`
}

type action struct {
	Name     policy.Action `json:"name"`
	RuleType ruleType      `json:"rule_type" doc:"Its name in /ip-rules."`
	Tone     string        `json:"tone" doc:"How the console colours it."`
	Hint     string        `json:"hint"`
}

type settingList struct {
	Settings []setting `json:"settings"`
	Actions  []action  `json:"actions" doc:"What a rule can do."`

	ListFormats      []string `json:"list_formats" doc:"What an import or a feed reads."`
	MaxImportBytes   int      `json:"max_import_bytes"`
	MaxDatabaseBytes int      `json:"max_database_bytes"`
}

func listSettings(*call, *none, *none) (*settingList, error) {
	list := &settingList{ListFormats: iplist.Formats, MaxImportBytes: maxImport, MaxDatabaseBytes: geo.MaxSize}
	for _, s := range policy.Settings {
		list.Settings = append(list.Settings, setting{s.Name, s.Label, s.Usage, append([]string{}, s.Choices...), s.ChoiceLabels, s.Form == policy.Document})
	}
	for _, a := range policy.ActionTable {
		list.Actions = append(list.Actions, action{a.Action, ruleTypeOf(a.Action), a.Tone, a.Hint})
	}
	return list, nil
}

type nameParam struct {
	Name string `json:"name"`
}

type page struct {
	Size  uint32 `json:"page_size" doc:"100 by default, at most 1000."`
	Token string `json:"page_token" doc:"The last page's next_page_token."`
}

func listApps(c *call, p *page, _ *none) (*ipfv1.ListAppsResponse, error) {
	return c.service.ListApps(c.ctx, &ipfv1.ListAppsRequest{PageSize: p.Size, PageToken: p.Token})
}

func getApp(c *call, app *nameParam, _ *none) (*ipfv1.GetAppResponse, error) {
	return c.service.GetApp(c.ctx, &ipfv1.GetAppRequest{Name: app.Name})
}

func createApp(c *call, _ *none, in *ipfv1.App) (*ipfv1.CreateAppResponse, error) {
	if err := c.refuseOutputOnly(); err != nil {
		return nil, err
	}
	return c.service.CreateApp(c.ctx, &ipfv1.CreateAppRequest{RequestId: c.requestID, App: in})
}

func updateApp(c *call, app *nameParam, in *ipfv1.App) (*ipfv1.UpdateAppResponse, error) {
	if err := cmp.Or(c.refuseOutputOnly(), setFromURL("name", &in.Name, app.Name)); err != nil {
		return nil, err
	}
	given := slices.DeleteFunc([]string{"hosts", "path_prefix", "upstream", "upstream_settings"}, func(name string) bool { return !c.members.has(name) })
	return c.service.UpdateApp(c.ctx, &ipfv1.UpdateAppRequest{RequestId: c.requestID, App: in, UpdateMask: &fieldmaskpb.FieldMask{Paths: given}})
}

type scopeDeletion struct {
	nameParam
	KeepRules bool `json:"keep_rules" doc:"Detach the rules instead of deleting them."`
}

func deleteApp(c *call, p *scopeDeletion, _ *none) (*ipfv1.DeleteAppResponse, error) {
	return c.service.DeleteApp(c.ctx, &ipfv1.DeleteAppRequest{RequestId: c.requestID, Name: p.Name, KeepRules: p.KeepRules})
}

func createRoute(c *call, app *nameParam, in *ipfv1.Route) (*ipfv1.CreateRouteResponse, error) {
	if err := cmp.Or(c.refuseOutputOnly(), setFromURL("app", &in.App, app.Name)); err != nil {
		return nil, err
	}
	return c.service.CreateRoute(c.ctx, &ipfv1.CreateRouteRequest{RequestId: c.requestID, Route: in})
}

type routePattern struct {
	Pattern string `json:"pattern" required:"true"`
}

func updateRoute(c *call, p *struct {
	nameParam
	routePattern
}, in *ipfv1.Route) (*ipfv1.UpdateRouteResponse, error) {
	if err := cmp.Or(c.refuseOutputOnly(), setFromURL("app", &in.App, p.Name), setFromURL("pattern", &in.Pattern, p.Pattern)); err != nil {
		return nil, err
	}
	if !c.members.has("upstream") {
		return nil, errs.Invalid.Errorf(`nothing to update; give an upstream, or "" for the application's`)
	}
	return c.service.UpdateRoute(c.ctx, &ipfv1.UpdateRouteRequest{RequestId: c.requestID, Route: in})
}

func deleteRoute(c *call, p *struct {
	scopeDeletion
	routePattern
}, _ *none) (*ipfv1.DeleteRouteResponse, error) {
	return c.service.DeleteRoute(c.ctx, &ipfv1.DeleteRouteRequest{RequestId: c.requestID, App: p.Name, Pattern: p.Pattern, KeepRules: p.KeepRules})
}

// refuseOutputOnly rejects the fields routes and users, which would be silently ignored.
func (c *call) refuseOutputOnly() error {
	switch {
	case !c.members.blank("routes"):
		return errs.Invalid.Errorf(`the field "routes" cannot be set; add each with POST %s/apps/NAME/routes`, Prefix)
	case !c.members.blank("users"):
		return errs.Invalid.Errorf(`the field "users" cannot be set; users come from a site file`)
	}
	return nil
}

// setFromURL sets a field of the body to what the URL says, unless they disagree.
func setFromURL(name string, field *string, value string) error {
	if *field != "" && value != "" && !strings.EqualFold(*field, value) {
		return errs.Invalid.Errorf("the body's %s is %.120q and the URL's is %.120q; it cannot be changed", name, *field, value)
	}
	*field = cmp.Or(value, *field)
	return nil
}
