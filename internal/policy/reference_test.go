package policy

import (
	"maps"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/ipf-cluster/ipf/internal/auth"
	"github.com/ipf-cluster/ipf/internal/util/errs"
)

// A model is the reference for State and Editor: plain lists, searched from end
// to end, that share no logic with them. Its edits return the kind of their
// error, or nil, and like an editor's they may leave it half changed.
type model struct {
	rules    []flatRule // in order of id
	lastID   uint64
	apps     map[string]modelApp
	routes   map[Scope]string // to the upstream
	policies map[Scope]Policy
	tokens   map[string]modelToken // by name
	modelLists
}

// A flatRule is a Rule that compares with ==.
type flatRule struct {
	ID     uint64
	Prefix netip.Prefix
	RuleMeta
}

func (r flatRule) target() string { return (&Rule{Prefix: r.Prefix, RuleMeta: &r.RuleMeta}).Target() }

func (r flatRule) liveAt(now time.Time) bool { return r.Expires.IsZero() || r.Expires.After(now) }

type modelApp struct {
	hosts            []string
	prefix, upstream string
}

type modelToken struct {
	role   auth.Role
	secret string
}

func newModel() *model {
	return &model{
		apps:       map[string]modelApp{},
		routes:     map[Scope]string{},
		tokens:     map[string]modelToken{},
		modelLists: modelLists{lists: map[string][]string{}},
		policies: map[Scope]Policy{{}: {
			Default: "allow", Precedence: "deny-wins", DenyBody: "reason", Mode: "enforce", Preflight: "check",
			RateIPv4Prefix: 32, RateIPv6Prefix: 64, BanFor: 10 * time.Minute, BanMax: 24 * time.Hour, BanScope: "own", FailureStatuses: []Status{401},
			Satisfy: "all", Transport: Transport{Verify: "on"},
			ExemptPaths: []string{"/health", "/api/v1/health"},
		}},
	}
}

func (m *model) clone() *model {
	return &model{slices.Clone(m.rules), m.lastID, maps.Clone(m.apps), maps.Clone(m.routes), maps.Clone(m.policies), maps.Clone(m.tokens), m.modelLists.clone()}
}

func (m *model) has(scope Scope) bool {
	_, ok := m.policies[scope]
	return ok
}

func (m *model) addRules(a Addition, entries Entries, now time.Time) (rules []flatRule, added int, err error) {
	if !m.has(a.Scope) || (!a.Expires.IsZero() && !a.Expires.After(now)) {
		return nil, 0, errs.Invalid
	}
	if slices.ContainsFunc(entries.Sets, func(s Set) bool { return !m.canUse(s) }) {
		return nil, 0, errs.Invalid
	}
	expires := a.Expires.UTC()
	if keep := m.policies[a.Scope].Retention; expires.IsZero() && keep != 0 && !a.Forever && a.Action == "deny" && a.Source == "manual" {
		expires = now.Add(keep)
	}
	for _, target := range entries.Strings() {
		p, _ := netip.ParsePrefix(target)
		set, _ := ParseSet(target)
		same := func(r flatRule) bool {
			return !r.Detached && r.Scope == a.Scope && r.target() == target && r.Action == a.Action && r.Source == a.Source
		}
		m.rules = slices.DeleteFunc(m.rules, func(r flatRule) bool { return same(r) && !r.liveAt(now) })
		if !slices.ContainsFunc(m.rules, same) {
			m.lastID++
			added++
			m.rules = append(m.rules, flatRule{m.lastID, p, RuleMeta{Set: set, Scope: a.Scope, Action: a.Action, Source: a.Source, Author: a.Author, Created: now}})
		}
		r := &m.rules[slices.IndexFunc(m.rules, same)]
		r.Reason, r.Expires = a.Reason, expires
		rules = append(rules, *r)
	}
	return rules, added, nil
}

func (m *model) selectRules(f Filter, after uint64, now time.Time) (rules []flatRule, err error) {
	if f.Scope != nil && !f.Detached && !m.has(*f.Scope) {
		return nil, errs.Invalid
	}
	for _, r := range m.rules {
		switch {
		case r.ID <= after, !r.liveAt(now):
		case len(f.IDs) > 0 && !slices.Contains(f.IDs, r.ID):
		case len(f.Prefixes)+len(f.Sets) > 0 && !slices.Contains(Entries{f.Prefixes, f.Sets}.Strings(), r.target()):
		case f.Overlaps.IsValid() && !f.Overlaps.Contains(r.Prefix.Addr()) && !r.Prefix.Contains(f.Overlaps.Addr()):
		case f.Scope != nil && r.Scope != *f.Scope:
		case f.Detached && !r.Detached, f.Scope != nil && !f.Detached && r.Detached:
		case f.Action != "" && r.Action != f.Action, f.Source != "" && r.Source != f.Source:
		case f.Text != "" && !strings.Contains(strings.ToUpper(r.Reason), strings.ToUpper(f.Text)):
		default:
			rules = append(rules, r)
		}
	}
	return rules, nil
}

func (m *model) deleteRules(f Filter, ignoreMissing bool, now time.Time) ([]flatRule, error) {
	rules, err := m.selectRules(f, 0, now)
	ids, prefixes := slices.Clone(f.IDs), Entries{f.Prefixes, f.Sets}.Strings()
	for _, r := range rules {
		ids = slices.DeleteFunc(ids, func(id uint64) bool { return id == r.ID })
		prefixes = slices.DeleteFunc(prefixes, func(p string) bool { return p == r.target() })
	}
	if err == nil && !ignoreMissing && len(ids)+len(prefixes) > 0 {
		return nil, errs.NotFound
	}
	m.remove(rules)
	return rules, err
}

func (m *model) remove(rules []flatRule) {
	m.rules = slices.DeleteFunc(m.rules, func(r flatRule) bool { return slices.Contains(rules, r) })
}

// expiring returns the rules that have an expiry, soonest first.
func (m *model) expiring() []flatRule {
	rules := slices.DeleteFunc(slices.Clone(m.rules), func(r flatRule) bool { return r.Expires.IsZero() })
	slices.SortStableFunc(rules, func(a, b flatRule) int { return a.Expires.Compare(b.Expires) })
	return rules
}

func (m *model) expireRules(limit int, now time.Time) int {
	rules := slices.DeleteFunc(m.expiring(), func(r flatRule) bool { return r.liveAt(now) })
	rules = rules[:min(limit, len(rules))]
	m.remove(rules)
	return len(rules)
}

// open makes a scope, or with create unset checks that it is there.
func (m *model) open(scope Scope, create bool) error {
	switch {
	case create && m.has(scope):
		return errs.Exists
	case create:
		m.policies[scope] = Policy{
			Default: "allow", Precedence: "longest-prefix", DenyBody: "reason", Mode: "enforce", Preflight: "check",
			RateIPv4Prefix: 32, RateIPv6Prefix: 64, BanFor: 10 * time.Minute, BanMax: 24 * time.Hour, BanScope: "own", FailureStatuses: []Status{401},
			Satisfy: "all", Transport: Transport{Verify: "on"},
		}
	case !m.has(scope):
		return errs.NotFound
	}
	return nil
}

func (m *model) putApp(name string, app modelApp, create bool) error {
	if err := m.open(Scope{App: name}, create); err != nil {
		return err
	}
	m.apps[name] = app
	return m.checkRoutes()
}

func (m *model) putRoute(scope Scope, upstream string, create bool) error {
	if !m.has(Scope{App: scope.App}) {
		return errs.NotFound
	}
	if err := m.open(scope, create); err != nil {
		return err
	}
	m.routes[scope] = upstream
	return m.checkRoutes()
}

// checkRoutes wants a path for each route that both it and its application match.
func (m *model) checkRoutes() error {
	for route := range m.routes {
		prefix := m.apps[route.App].prefix
		if !modelMatch(route.Route, prefix+"/") && !modelMatch(prefix+"/*", strings.TrimSuffix(route.Route, "*")) {
			return errs.Invalid
		}
	}
	return nil
}

func (m *model) deleteScope(scope Scope, keepRules bool, now time.Time) (n int, err error) {
	if scope.App == "" || !m.has(scope) {
		return 0, errs.NotFound
	}
	goes := func(s Scope) bool { return s == scope || (scope.Route == "" && s.App == scope.App) }
	var kept []flatRule
	for _, r := range m.rules {
		switch {
		case r.Detached || !goes(r.Scope):
			kept = append(kept, r)
		case r.liveAt(now):
			n++
			if r.Detached = true; keepRules {
				kept = append(kept, r)
			}
		}
	}
	m.rules = kept
	maps.DeleteFunc(m.policies, func(s Scope, _ Policy) bool { return goes(s) })
	maps.DeleteFunc(m.routes, func(s Scope, _ string) bool { return goes(s) })
	maps.DeleteFunc(m.apps, func(name string, _ modelApp) bool { return goes(Scope{App: name}) })
	return n, nil
}

func (m *model) createToken(name string, t modelToken) error {
	for otherName, other := range m.tokens {
		if otherName == name || other.secret == t.secret {
			return errs.Exists
		}
	}
	m.tokens[name] = t
	return nil
}

func (m *model) revokeToken(name string) error {
	t, ok := m.tokens[name]
	if !ok {
		return errs.NotFound
	}
	delete(m.tokens, name)
	if t.role == "admin" && !slices.ContainsFunc(slices.Collect(maps.Values(m.tokens)), func(t modelToken) bool { return t.role == "admin" }) {
		return errs.Invalid
	}
	return nil
}

func (m *model) setFirstToken(secret string) {
	maps.DeleteFunc(m.tokens, func(_ string, t modelToken) bool { return t.secret == secret })
	m.tokens["admin"] = modelToken{"admin", secret}
}

// commit refuses two applications with the same host and path prefix.
func (m *model) commit() error {
	claimed := map[string]bool{}
	for _, app := range m.apps {
		for _, host := range app.hosts {
			if claimed[host+app.prefix] {
				return errs.Exists
			}
			claimed[host+app.prefix] = true
		}
	}
	return nil
}
