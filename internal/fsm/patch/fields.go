package patch

import (
	"cmp"
	"maps"
	"slices"
	"strings"

	"github.com/ipf-cluster/ipf/internal/policy"
)

// An Owner is what has fields: a list, or else a scope.
type Owner struct {
	Scope policy.Scope
	List  string
}

// A Field is a property whose value changed. The value is "" for a default, and if the
// owner does not exist.
type Field struct {
	Owner
	Name, Before, After string
}

// The names of fields, besides those of settings. They are part of the log format.
const (
	// existence is set unless the owner does not exist, and says who made it.
	existence, byHand, byFile = "made", "by hand", "by a site file"

	hosts, pathPrefix, upstream = "hosts", "path-prefix", "upstream"

	userPrefix  = "user "  // and a name; the value is a hash
	filedPrefix = "filed " // and a setting that a site file was the last to set
)

func maker(file bool) string {
	if file {
		return byFile
	}
	return byHand
}

// fields returns all that s holds of an owner, apart from its rules and members.
func (o Owner) fields(s *policy.State) map[string]string {
	if l := s.List(o.List); l != nil {
		return map[string]string{existence: maker(l.FromFile)}
	}
	p, err := s.Policy(o.Scope)
	if o.List != "" || err != nil {
		return map[string]string{}
	}
	values, defaults := p.Values(), policy.DefaultPolicy(o.Scope)
	for name, value := range defaults.Values() {
		if values[name] == value {
			delete(values, name)
		}
	}
	owned := s.Ownership(o.Scope)
	values[existence] = maker(owned.Created)
	for _, name := range owned.Settings {
		values[filedPrefix+name] = "yes"
	}
	if app := s.App(o.Scope.App); o.Scope.Route != "" {
		values[upstream] = app.Route(o.Scope.Route).Upstream
	} else if app != nil {
		values[hosts], values[pathPrefix], values[upstream] = strings.Join(app.Hosts, ","), app.PathPrefix, app.Upstream
	}
	for name, hash := range s.Users(o.Scope) {
		values[userPrefix+name] = hash
	}
	maps.DeleteFunc(values, func(_, value string) bool { return value == "" })
	return values
}

func (p *Patch) addFields(o Owner, before, after *policy.State) {
	was, is := o.fields(before), o.fields(after)
	names := maps.Clone(was)
	maps.Copy(names, is)
	for _, name := range slices.Sorted(maps.Keys(names)) {
		if was[name] != is[name] {
			p.Fields = append(p.Fields, Field{o, name, was[name], is[name]})
		}
	}
}

// putScope is the inverse of [Owner.fields] for a scope. It creates the scope if need be.
func putScope(e *policy.Editor, scope policy.Scope, values map[string]string) error {
	defaults := policy.DefaultPolicy(scope)
	settings, users, owned := defaults.Values(), policy.Users{}, policy.Ownership{Created: values[existence] == byFile}
	for _, name := range slices.Sorted(maps.Keys(values)) {
		if user, ok := strings.CutPrefix(name, userPrefix); ok {
			users[user] = values[name]
		} else if setting, ok := strings.CutPrefix(name, filedPrefix); ok {
			owned.Settings = append(owned.Settings, setting)
		} else if _, ok := settings[name]; ok {
			settings[name] = values[name]
		}
	}
	if scope != policy.Global {
		if err := cmp.Or(putAppOrRoute(e, scope, values), e.SetUsers(scope, users)); err != nil {
			return err
		}
	}
	return cmp.Or(e.SetPolicy(scope, settings), e.SetOwnership(scope, owned))
}

func putAppOrRoute(e *policy.Editor, scope policy.Scope, values map[string]string) error {
	app := policy.App{Name: scope.App, Hosts: strings.Split(values[hosts], ","), PathPrefix: values[pathPrefix], Upstream: values[upstream]}
	switch exists := e.View().HasScope(scope); {
	case scope.Route != "" && exists:
		return e.UpdateRoute(scope, app.Upstream)
	case scope.Route != "":
		return e.CreateRoute(scope, app.Upstream)
	case exists:
		return e.UpdateApp(app)
	}
	return e.CreateApp(app)
}
