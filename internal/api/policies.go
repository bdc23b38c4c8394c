package api

import (
	"context"
	"maps"
	"slices"

	"github.com/ipf-cluster/ipf/internal/fsm/wire"
	"github.com/ipf-cluster/ipf/internal/policy"
	"github.com/ipf-cluster/ipf/internal/util/errs"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

// GetPolicy returns every setting of a scope.
func (s *Service) GetPolicy(ctx context.Context, req *ipfv1.GetPolicyRequest) (*ipfv1.GetPolicyResponse, error) {
	scope, err := wire.ParseScope(req.GetScope())
	if err != nil {
		return nil, err
	}
	state, stale := s.read(ctx)
	p, err := state.Policy(scope)
	if err != nil {
		return nil, err
	}
	return &ipfv1.GetPolicyResponse{Policy: wire.Policy(scope, p), Stale: stale}, nil
}

// SetPolicy changes some settings of a scope.
func (s *Service) SetPolicy(ctx context.Context, req *ipfv1.SetPolicyRequest) (*ipfv1.SetPolicyResponse, error) {
	scope, err := wire.ParseScope(req.GetScope())
	if err != nil {
		return nil, err
	}
	if len(req.GetSettings()) == 0 {
		return nil, errs.Invalid.Errorf("no setting given")
	}
	if err := policy.CheckSettings(req.GetSettings()); err != nil {
		return nil, err
	}
	for _, setting := range policy.Settings {
		if value, given := req.GetSettings()[setting.Name]; given && !setting.In(scope) {
			return nil, errs.BadValue(setting.Name, value, "only the global scope has this setting")
		}
	}
	defaults := policy.DefaultPolicy(scope)
	asked, err := defaults.With(req.GetSettings())
	if err != nil {
		return nil, err
	}
	// Log canonical values, so that later versions may change which spellings they accept.
	change := wire.Policy(scope, &asked)
	maps.DeleteFunc(change.Settings, func(name, _ string) bool {
		_, given := req.GetSettings()[name]
		return !given
	})
	cmd := &ipfv1.Command{Change: &ipfv1.Command_SetPolicy{SetPolicy: change}}
	var notes noteList
	notes.onFormat(s.state(), cmd)
	if _, err := s.write(ctx, req, cmd); err != nil {
		return nil, err
	}

	state := s.state()
	p, err := state.Policy(scope)
	if err != nil { // the scope has since been deleted
		p = &asked
	}
	notes.onPolicy(state.State, scope, p)
	for _, name := range slices.Sorted(maps.Keys(change.GetSettings())) {
		notes.onSetting(state.State, scope, name)
	}
	if slices.ContainsFunc(policy.UpstreamSettings, func(s policy.Setting) bool { return change.GetSettings()[s.Name] != "" }) {
		notes.onUpstream(state.State, scope)
	}
	notes.onPageSettings(state.State, scope, change.GetSettings())
	if scope.Route != "" {
		notes.onRoutes(state.State, scope)
	}
	return &ipfv1.SetPolicyResponse{Policy: wire.Policy(scope, p), Notes: notes.list()}, nil
}
