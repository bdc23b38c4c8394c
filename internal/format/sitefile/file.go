package sitefile

import (
	"slices"

	"github.com/ipf-cluster/ipf/internal/policy"
)

// A File is what an operator's file declares.
type File struct {
	Global *Declaration // nil if the file leaves the global scope alone
	Sites  []Site
	Lists  map[string]policy.Entries // the sorted members, by the list's name
}

// A Site declares an application and some of its routes.
type Site struct {
	App               policy.App // with the declared routes, and their users
	Declared          Declaration
	RouteDeclarations map[string]Declaration // by pattern
}

// A Declaration is a file's rules and settings for one scope.
type Declaration struct {
	Rules    map[policy.Action]policy.Entries
	Settings map[string]string // as for [policy.Policy.With]
}

// ImpliedSettings returns the settings that a file gives a site or route by default.
func ImpliedSettings() map[string]string {
	return map[string]string{"default": string(policy.Allow), "deny-body": string(policy.BodyEmpty)}
}

// maxDumpedMembers is the most members added by hand that [Dump] takes from one list. More
// could make a file too large to apply.
const maxDumpedMembers = 10_000

// Dump returns a file that would change nothing in s. It has every scope, setting and
// list, but only the rules that came from a file, and no member that came from a feed.
func Dump(s *policy.State) *File {
	f := &File{Global: new(declaration(s, policy.Global)), Lists: map[string]policy.Entries{}}
	for l := range s.Lists() {
		members := l.Part(policy.File).Entries()
		if manual := l.Part(policy.Manual); manual.Len() <= maxDumpedMembers {
			all := manual.Entries()
			members.Prefixes, members.Sets = append(members.Prefixes, all.Prefixes...), append(members.Sets, all.Sets...)
			members.Sort()
		}
		f.Lists[l.Name] = members
	}
	for app := range s.Apps() {
		site := Site{App: *app, Declared: declaration(s, policy.Scope{App: app.Name}), RouteDeclarations: map[string]Declaration{}}
		for _, r := range app.Routes {
			site.RouteDeclarations[r.Pattern] = declaration(s, policy.Scope{App: app.Name, Route: r.Pattern})
		}
		f.Sites = append(f.Sites, site)
	}
	return f
}

func declaration(s *policy.State, scope policy.Scope) Declaration {
	p, _ := s.Policy(scope) // the scope comes from s
	d := Declaration{Rules: map[policy.Action]policy.Entries{}, Settings: p.Values()}

	defaults := policy.DefaultPolicy(scope)
	for name, defaultValue := range defaults.Values() {
		_, implied := ImpliedSettings()[name]
		needed := d.Settings[name] != defaultValue || slices.Contains(s.Ownership(scope).Settings, name) || (implied && scope != policy.Global)
		if !needed {
			delete(d.Settings, name)
		}
	}
	for _, action := range policy.Actions {
		if _, all := s.Table(scope, action, policy.File).From(policy.File).Diff(policy.Entries{}); all.Len() > 0 {
			d.Rules[action] = all
		}
	}
	return d
}

// A Change is one difference that a site file makes.
type Change struct {
	Op    Op
	Scope policy.Scope
	List  string // as "@NAME", if What is "list" or "member"
	// What is "site", "route", "hosts", "path-prefix", "upstream", "user", "list", "member", an
	// action, a setting's name, or "other-rules" for those that are detached.
	What     string
	Old, New string // for a rule its prefix, and for a user the name
}

// An Op is the kind of a [Change].
type Op string

// The kinds of change.
const (
	Added   Op = "add"
	Removed Op = "remove"
	Updated Op = "update"
)
