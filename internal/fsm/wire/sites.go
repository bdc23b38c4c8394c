package wire

import (
	"maps"
	"slices"

	"github.com/ipf-cluster/ipf/internal/format/sitefile"
	"github.com/ipf-cluster/ipf/internal/policy"
	"github.com/ipf-cluster/ipf/internal/util/errs"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

// SiteFile converts a site file to the command that applies it.
func SiteFile(f *sitefile.File, prune bool) *ipfv1.Command_ApplySites {
	out := &ipfv1.Command_ApplySites{Prune: prune, Lists: map[string]*ipfv1.Entries{}}
	for name, members := range f.Lists {
		out.Lists[name] = Entries(members)
	}
	if f.Global != nil {
		out.Global = declaration(*f.Global, nil)
	}
	for _, s := range f.Sites {
		site := &ipfv1.Command_Site{App: App(&s.App), Own: declaration(s.Declared, s.App.Users)}
		for _, r := range s.App.Routes {
			site.App.Routes = append(site.App.Routes, Route(s.App.Name, &r))
			site.OfRoutes = append(site.OfRoutes, declaration(s.RouteDeclarations[r.Pattern], r.Users))
		}
		out.Sites = append(out.Sites, site)
	}
	return out
}

func declaration(d sitefile.Declaration, users policy.Users) *ipfv1.Command_Declaration {
	out := &ipfv1.Command_Declaration{Rules: map[string][]byte{}, SetRules: map[string]*ipfv1.Entries{}, Settings: d.Settings, Users: users}
	for action, entries := range d.Rules {
		if out.Rules[string(action)] = PackPrefixes(entries.Prefixes); len(entries.Sets) > 0 {
			out.SetRules[string(action)] = &ipfv1.Entries{Sets: Sets(entries.Sets)}
		}
	}
	return out
}

// ParseSiteFile is the inverse of [SiteFile].
func ParseSiteFile(in *ipfv1.Command_ApplySites) (*sitefile.File, error) {
	f := &sitefile.File{Lists: map[string]policy.Entries{}}
	for _, name := range slices.Sorted(maps.Keys(in.GetLists())) { // so that every node has the same error
		members, err := ParseEntries(in.GetLists()[name].GetPrefixes(), in.GetLists()[name].GetSets())
		if err != nil {
			return nil, err
		}
		f.Lists[name] = members
	}
	if in.GetGlobal() != nil {
		global, err := parseDeclaration(in.GetGlobal())
		if err != nil {
			return nil, err
		}
		f.Global = &global
	}
	for _, s := range in.GetSites() {
		site, err := parseSite(s)
		if err != nil {
			return nil, err
		}
		f.Sites = append(f.Sites, site)
	}
	return f, nil
}

func parseSite(in *ipfv1.Command_Site) (site sitefile.Site, err error) {
	if site.App, err = ParseApp(in.GetApp()); err != nil {
		return site, err
	}
	if site.Declared, err = parseDeclaration(in.GetOwn()); err != nil {
		return site, err
	}
	if len(in.GetOfRoutes()) != len(in.GetApp().GetRoutes()) {
		return site, errs.Invalid.Errorf("site %q does not declare each of its routes", site.App.Name)
	}
	site.App.Users, site.RouteDeclarations = in.GetOwn().GetUsers(), map[string]sitefile.Declaration{}
	for i, r := range in.GetApp().GetRoutes() {
		d := in.GetOfRoutes()[i]
		site.App.Routes = append(site.App.Routes, policy.Route{Pattern: r.GetPattern(), Upstream: r.GetUpstream(), Users: d.GetUsers()})
		if site.RouteDeclarations[r.GetPattern()], err = parseDeclaration(d); err != nil {
			return site, err
		}
	}
	return site, nil
}

func parseDeclaration(in *ipfv1.Command_Declaration) (d sitefile.Declaration, err error) {
	d = sitefile.Declaration{Rules: map[policy.Action]policy.Entries{}, Settings: in.GetSettings()}
	for _, action := range policy.Actions {
		if d.Rules[action], err = ParseEntries(in.GetRules()[string(action)], in.GetSetRules()[string(action)].GetSets()); err != nil {
			return d, err
		}
	}
	return d, nil
}
