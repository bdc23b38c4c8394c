package api

import (
	"cmp"
	"context"
	"slices"

	"google.golang.org/protobuf/proto"

	"github.com/ipf-cluster/ipf/internal/fsm"
	"github.com/ipf-cluster/ipf/internal/fsm/wire"
	"github.com/ipf-cluster/ipf/internal/policy"
	"github.com/ipf-cluster/ipf/internal/util/errs"
	"github.com/ipf-cluster/ipf/internal/util/netaddr"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

// CreateApp adds an application.
func (s *Service) CreateApp(ctx context.Context, req *ipfv1.CreateAppRequest) (*ipfv1.CreateAppResponse, error) {
	app, err := wire.ParseApp(req.GetApp())
	if err != nil {
		return nil, err
	}
	create := wire.App(&app)
	if create.UpstreamSettings, err = policy.ParseUpstreamSettings(req.GetApp().GetUpstreamSettings()); err != nil {
		return nil, err
	}
	notes, err := s.writeScope(ctx, req, policy.Scope{App: app.Name}, &ipfv1.Command{Change: &ipfv1.Command_CreateApp{CreateApp: create}})
	if err != nil {
		return nil, err
	}
	state := s.state()
	if created := state.App(app.Name); created != nil {
		return &ipfv1.CreateAppResponse{App: describeApp(state, created), Notes: append(notes, s.hostNotes(state, created.Hosts)...)}, nil
	}
	return &ipfv1.CreateAppResponse{App: create}, nil // deleted since the write
}

// writeScope makes a change that may set a scope's upstream, and returns the notes on it.
func (s *Service) writeScope(ctx context.Context, req writeRequest, scope policy.Scope, cmd *ipfv1.Command) ([]string, error) {
	var notes noteList
	notes.onFormat(s.state(), cmd)
	_, err := s.write(ctx, req, cmd)
	notes.onUpstream(s.state().State, scope)
	return notes.list(), err
}

// GetApp returns an application with its routes.
func (s *Service) GetApp(ctx context.Context, req *ipfv1.GetAppRequest) (*ipfv1.GetAppResponse, error) {
	name, err := policy.ParseAppName(req.GetName())
	if err != nil {
		return nil, err
	}
	state, stale := s.read(ctx)
	app := state.App(name)
	if app == nil {
		return nil, errs.NotFound.Errorf("there is no application %q", name)
	}
	return &ipfv1.GetAppResponse{App: describeApp(state, app), Stale: stale}, nil
}

// ListApps returns one page of applications.
func (s *Service) ListApps(ctx context.Context, req *ipfv1.ListAppsRequest) (*ipfv1.ListAppsResponse, error) {
	size, after, err := parsePage(req)
	if err != nil {
		return nil, err
	}
	state, stale := s.read(ctx)
	resp := &ipfv1.ListAppsResponse{Stale: stale}
	bytes := 0
	for app := range state.Apps() {
		if app.Name <= after {
			continue
		}
		if len(resp.Apps) == size || bytes > maxPageBytes {
			resp.NextPageToken = pageToken(after)
			break
		}
		described := describeApp(state, app)
		resp.Apps = append(resp.Apps, described)
		after, bytes = app.Name, bytes+proto.Size(described)
	}
	return resp, nil
}

// UpdateApp changes some fields of an application.
func (s *Service) UpdateApp(ctx context.Context, req *ipfv1.UpdateAppRequest) (*ipfv1.UpdateAppResponse, error) {
	fields := req.GetUpdateMask().GetPaths()
	if len(fields) == 0 {
		return nil, errs.Invalid.Errorf("nothing to update; name hosts, path_prefix, upstream or upstream_settings")
	}
	// A command changes the upstream's settings that it has, so it does not name that field.
	own := slices.DeleteFunc(slices.Clone(fields), func(name string) bool { return name == "upstream_settings" })
	// Validate the named fields, with valid placeholders for the others.
	app, err := wire.MergeApp(policy.App{Name: req.GetApp().GetName(), Hosts: []string{"*"}}, req.GetApp(), own)
	if err != nil {
		return nil, err
	}
	update := &ipfv1.Command_UpdateApp{App: wire.App(&app), Fields: own}
	if slices.Contains(fields, "upstream_settings") {
		if update.App.UpstreamSettings, err = policy.ParseUpstreamSettings(req.GetApp().GetUpstreamSettings()); err != nil {
			return nil, err
		}
	}
	notes, err := s.writeScope(ctx, req, policy.Scope{App: app.Name}, &ipfv1.Command{Change: &ipfv1.Command_UpdateApp_{UpdateApp: update}})
	if err != nil {
		return nil, err
	}
	state := s.state()
	if updated := state.App(app.Name); updated != nil {
		return &ipfv1.UpdateAppResponse{App: describeApp(state, updated), Notes: append(notes, s.hostNotes(state, updated.Hosts)...)}, nil
	}
	return &ipfv1.UpdateAppResponse{App: req.GetApp()}, nil // deleted since the write
}

// DeleteApp removes an application with its routes.
func (s *Service) DeleteApp(ctx context.Context, req *ipfv1.DeleteAppRequest) (*ipfv1.DeleteAppResponse, error) {
	name, err := policy.ParseAppName(req.GetName())
	if err != nil {
		return nil, err
	}
	result, err := s.write(ctx, req, deleteScope(policy.Scope{App: name}, req.GetKeepRules()))
	return &ipfv1.DeleteAppResponse{Rules: result.GetCount()}, err
}

// CreateRoute adds a route to an application.
func (s *Service) CreateRoute(ctx context.Context, req *ipfv1.CreateRouteRequest) (*ipfv1.CreateRouteResponse, error) {
	route, err := parseRoute(req.GetRoute())
	if err != nil {
		return nil, err
	}
	notes, err := s.writeScope(ctx, req, routeScope(route), &ipfv1.Command{Change: &ipfv1.Command_CreateRoute{CreateRoute: route}})
	if err != nil {
		return nil, err
	}
	route = s.currentRoute(route)
	return &ipfv1.CreateRouteResponse{Route: route, Notes: append(notes, route.GetNotes()...)}, nil
}

// UpdateRoute replaces a route's upstream, and changes the settings that are given for it.
func (s *Service) UpdateRoute(ctx context.Context, req *ipfv1.UpdateRouteRequest) (*ipfv1.UpdateRouteResponse, error) {
	route, err := parseRoute(req.GetRoute())
	if err != nil {
		return nil, err
	}
	notes, err := s.writeScope(ctx, req, routeScope(route), &ipfv1.Command{Change: &ipfv1.Command_UpdateRoute{UpdateRoute: route}})
	if err != nil {
		return nil, err
	}
	return &ipfv1.UpdateRouteResponse{Route: s.currentRoute(route), Notes: notes}, nil
}

func routeScope(r *ipfv1.Route) policy.Scope {
	return policy.Scope{App: r.GetApp(), Route: r.GetPattern()}
}

// currentRoute describes a route that was just written, or returns it as written if it has
// since been deleted.
func (s *Service) currentRoute(written *ipfv1.Route) *ipfv1.Route {
	state := s.state()
	if app := state.App(written.GetApp()); app != nil && app.Route(written.GetPattern()) != nil {
		return describeRoute(state, app, app.Route(written.GetPattern()))
	}
	return written
}

// DeleteRoute removes a route.
func (s *Service) DeleteRoute(ctx context.Context, req *ipfv1.DeleteRouteRequest) (*ipfv1.DeleteRouteResponse, error) {
	scope, err := wire.ParseRouteScope(req.GetApp(), req.GetPattern())
	if err != nil {
		return nil, err
	}
	result, err := s.write(ctx, req, deleteScope(scope, req.GetKeepRules()))
	return &ipfv1.DeleteRouteResponse{Rules: result.GetCount()}, err
}

func deleteScope(scope policy.Scope, keepRules bool) *ipfv1.Command {
	return &ipfv1.Command{Change: &ipfv1.Command_DeleteScope_{DeleteScope: &ipfv1.Command_DeleteScope{Scope: wire.Scope(scope), KeepRules: keepRules}}}
}

func parseRoute(r *ipfv1.Route) (*ipfv1.Route, error) {
	scope, err := wire.ParseRouteScope(r.GetApp(), r.GetPattern())
	if err != nil {
		return nil, err
	}
	upstream, err := netaddr.ParseUpstream(r.GetUpstream())
	settings, settingsErr := policy.ParseUpstreamSettings(r.GetUpstreamSettings())
	return &ipfv1.Route{App: scope.App, Pattern: scope.Route, Upstream: upstream, UpstreamSettings: settings}, cmp.Or(err, settingsErr)
}

func upstreamSettings(state *fsm.State, scope policy.Scope) map[string]string {
	p, _ := state.Policy(scope) // the scope comes from this state
	return p.UpstreamValues()
}

func describeApp(state *fsm.State, app *policy.App) *ipfv1.App {
	out := wire.App(app)
	out.Users, out.UpstreamSettings = app.Users.Names(), upstreamSettings(state, policy.Scope{App: app.Name})
	out.Access, out.PolicySummary = describeAccess(state.State, policy.Scope{App: app.Name}, app.Users)
	out.RuleCount = uint32(state.ScopeRuleCount(policy.Scope{App: app.Name}))
	for i := range app.Routes {
		out.Routes = append(out.Routes, describeRoute(state, app, &app.Routes[i]))
	}
	return out
}

func describeRoute(state *fsm.State, app *policy.App, route *policy.Route) *ipfv1.Route {
	out := wire.Route(app.Name, route)
	out.Notes = escapeNotes(state.State, app, route)
	out.Users = route.Users.Names()
	scope, users := policy.Scope{App: app.Name, Route: route.Pattern}, route.Users
	if len(users) == 0 {
		users = app.Users
	}
	out.RuleCount, out.UpstreamSettings = uint32(state.ScopeRuleCount(scope)), upstreamSettings(state, scope)
	out.Access, out.PolicySummary = describeAccess(state.State, scope, users)
	return out
}
