package policy

import (
	"errors"
	"maps"
	"reflect"
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/ipf-cluster/ipf/internal/auth"
	"github.com/ipf-cluster/ipf/internal/util/errs"
)

// A version is a state with the model that it must equal for ever.
type version struct {
	state *State
	model *model
}

func TestEditor_MatchesReference(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		now := t0
		current := version{NewState(), newModel()}
		history := []version{current}
		edit := func(t *rapid.T) {
			if next, ok := randomEdit(t, current, now); ok {
				current = next
				history = append(history, next)
			}
		}
		for range 15 { // so that even a short run has something to decide
			edit(t)
		}
		t.Repeat(map[string]func(*rapid.T){
			"edit": edit,
			"edit an old state": func(t *rapid.T) {
				if fork, ok := randomEdit(t, pick(t, "base", history...), now); ok {
					history = append(history, fork)
				}
			},
			"wait":    func(t *rapid.T) { now = drawTime(t, current.model, now.Add(time.Second)) },
			"restore": func(*rapid.T) { current.state = rebuild(current.state) },
			"": func(t *rapid.T) {
				current.checkContents(t)
				current.checkSelect(t, now)
				for range 6 {
					current.checkDecision(t, now)
				}
			},
		})
		for _, v := range history {
			v.checkContents(t)
			v.checkSelect(t, now)
			v.checkDecision(t, now)
		}
	})
}

// randomEdit applies a few operations in one edit, which may fail or be dropped.
func randomEdit(t *rapid.T, base version, now time.Time) (next version, ok bool) {
	e, m := base.state.Edit(now.In(time.FixedZone("", -7200))), base.model.clone()
	for range rapid.IntRange(1, 4).Draw(t, "operations") {
		if got, want := randomOperation(t, e, m, now); !bothSucceed(t, got, want) {
			return version{}, false
		}
	}
	if oneIn(t, 10, "drop the edit") {
		return version{}, false
	}
	s, err := e.Commit()
	return version{s, m}, bothSucceed(t, err, m.commit())
}

func bothSucceed(t *rapid.T, got, want error) bool {
	t.Helper()
	if !errors.Is(got, want) {
		t.Fatalf("got error %v, want %v", got, want)
	}
	return want == nil
}

func same[T any](t rapid.TB, what string, got, want T) {
	t.Helper()
	if !reflect.DeepEqual(got, want) {
		t.Fatalf("%s:\n got %+v\nwant %+v", what, got, want)
	}
}

func randomOperation(t *rapid.T, e *Editor, m *model, now time.Time) (got, want error) {
	switch pick(t, "operation", "add", "list", "app", "route", "policy", "list", "add", "policy", "delete", "expire", "drop", "token") {
	case "add":
		a, ps := drawAddition(t, m, now)
		ids, added, err := e.AddRules(a, ps.Prefixes, ps.Sets...)
		var rules []*Rule
		for _, id := range ids {
			rules = append(rules, e.Rule(id))
		}
		wantRules, wantAdded, wantErr := m.addRules(a, ps, now)
		same(t, "added rules", flatten(rules), wantRules)
		same(t, "new rules", added, wantAdded)
		return err, wantErr
	case "delete":
		f, ignoreMissing := drawFilter(t, m), oneIn(t, 2, "ignore missing")
		rules, err := e.DeleteRules(f, ignoreMissing)
		wantRules, wantErr := m.deleteRules(f, ignoreMissing, now)
		same(t, "deleted rules", flatten(rules), wantRules)
		return err, wantErr
	case "expire":
		limit := pick(t, "limit", 1, 2, 100)
		same(t, "expired rules", e.ExpireRules(limit), m.expireRules(limit, now))
		return nil, nil
	case "policy":
		scope := drawScope(t, m)
		p := m.policies[scope]
		name, value := drawSetting(t, &p)
		if want = errs.Invalid; m.has(scope) {
			m.policies[scope], want = p, nil
		}
		return e.SetPolicy(scope, map[string]string{name: value}), want
	case "drop":
		scope, keepRules := drawScope(t, m), oneIn(t, 2, "keep rules")
		n, err := e.DeleteScope(scope, keepRules)
		wantN, wantErr := m.deleteScope(scope, keepRules, now)
		same(t, "rules of the scope", n, wantN)
		return err, wantErr
	case "list":
		return randomListOperation(t, e, m, now)
	case "app":
		return randomAppOperation(t, e, m)
	case "route":
		return randomRouteOperation(t, e, m)
	}
	return randomTokenOperation(t, e, m)
}

func randomAppOperation(t *rapid.T, e *Editor, m *model) (got, want error) {
	a := App{
		Name:       pick(t, "app", someApps...),
		Hosts:      slices.Compact(pickSome(t, "hosts", 2, someAppHosts)),
		PathPrefix: pick(t, "path prefix", "", "", "/admin", "/admin/users"),
		Upstream:   pick(t, "upstream", someUpstreams...),
	}
	create := m.has(Scope{App: a.Name}) == oneIn(t, 10, "wrong call")
	want = m.putApp(a.Name, modelApp{a.Hosts, a.PathPrefix, a.Upstream}, create)
	if create {
		return e.CreateApp(a), want
	}
	return e.UpdateApp(a), want
}

func randomRouteOperation(t *rapid.T, e *Editor, m *model) (got, want error) {
	scope, upstream := drawRoute(t), pick(t, "upstream", someUpstreams...)
	if other := drawScope(t, m); other.App != "" {
		scope.App = other.App
	}
	create := m.has(scope) == oneIn(t, 10, "wrong call")
	want = m.putRoute(scope, upstream, create)
	if create {
		return e.CreateRoute(scope, upstream), want
	}
	return e.UpdateRoute(scope, upstream), want
}

func randomTokenOperation(t *rapid.T, e *Editor, m *model) (got, want error) {
	name, secret := pick(t, "name", "ci", "probe", "admin"), pick(t, "secret", someSecrets...)
	switch pick(t, "call", "create", "create", "revoke", "first") {
	case "create":
		role := pick(t, "role", auth.Bypass, auth.Writer, auth.Admin, auth.Reader)
		return e.Tokens().Create(auth.Token{Name: name, Role: role, Hash: auth.HashSecret(secret)}), m.createToken(name, modelToken{role, secret})
	case "revoke":
		return e.Tokens().Revoke(name), m.revokeToken(name)
	}
	e.Tokens().SetFirst(auth.HashSecret(secret), "", t0)
	m.setFirstToken(secret)
	return nil, nil
}

// rebuild copies a state through exported methods alone, as a snapshot does.
func rebuild(s *State) *State {
	changes := rebuildLists(s)
	scopes := []Scope{Global}
	for a := range s.Apps() {
		scopes = append(scopes, Scope{App: a.Name})
		changes = append(changes, func(e *Editor) error { return e.CreateApp(*a) })
		for _, r := range a.Routes {
			scope := Scope{App: a.Name, Route: r.Pattern}
			scopes = append(scopes, scope)
			changes = append(changes, func(e *Editor) error { return e.CreateRoute(scope, r.Upstream) })
		}
	}
	for _, scope := range scopes {
		changes = append(changes, func(e *Editor) error { return e.SetPolicy(scope, must(s.Policy(scope)).Values()) })
	}
	for r := range s.Rules(0) {
		changes = append(changes, func(e *Editor) error { return e.RestoreRule(*r) })
	}
	for _, t := range s.Tokens.All() {
		changes = append(changes, func(e *Editor) error { return e.Tokens().Create(t) })
	}
	return build(append(changes, func(e *Editor) error {
		e.ReserveRuleIDs(s.LastRuleID())
		return nil
	})...)
}

func (v version) checkContents(t *rapid.T) {
	s, m := v.state, v.model
	if got := flatten(slices.Collect(s.Rules(0))); !slices.Equal(got, m.rules) {
		t.Fatalf("rules:\n got %+v\nwant %+v", got, m.rules)
	}
	v.checkLists(t)
	same(t, "rule count", s.RuleCount(), len(m.rules))
	same(t, "last id", s.LastRuleID(), m.lastID)
	var soonest time.Time
	if rules := m.expiring(); len(rules) > 0 {
		soonest = rules[0].Expires
	}
	next, _ := s.NextExpiry()
	same(t, "next expiry", next, soonest)

	apps, routes := map[string]modelApp{}, map[Scope]string{}
	for a := range s.Apps() {
		apps[a.Name] = modelApp{a.Hosts, a.PathPrefix, a.Upstream}
		for _, r := range a.Routes {
			routes[Scope{App: a.Name, Route: r.Pattern}] = r.Upstream
		}
	}
	same(t, "applications", apps, m.apps)
	same(t, "routes", routes, m.routes)
	same(t, "scope count", s.scopes.Len(), len(m.policies))
	for _, scope := range m.scopes() {
		same(t, "policy", *must(s.Policy(scope)), m.policies[scope])
		own := slices.DeleteFunc(slices.Clone(m.rules), func(r flatRule) bool { return r.Detached || r.Scope != scope })
		same(t, "rules in the scope", s.ScopeRuleCount(scope), len(own))
		same(t, "has allow rules", s.HasRules(scope, Allow), slices.ContainsFunc(own, func(r flatRule) bool { return r.Action == Allow }))
	}

	var names []string
	for _, tok := range s.Tokens.All() {
		names = append(names, tok.Name)
		found, _ := s.Tokens.Authenticate(m.tokens[tok.Name].secret)
		same(t, "token", found, tok)
		same(t, "role", tok.Role, m.tokens[tok.Name].role)
	}
	same(t, "tokens", names, slices.Sorted(maps.Keys(m.tokens)))
}

func (v version) checkSelect(t *rapid.T, now time.Time) {
	f, after, now := drawFilter(t, v.model), pick(t, "after", 0, 0, v.model.lastID/2, v.model.lastID), drawTime(t, v.model, now)
	got, err := v.state.Select(f, after, now)
	if want, wantErr := v.model.selectRules(f, after, now); bothSucceed(t, err, wantErr) {
		same(t, "selected rules", flatten(slices.Collect(got)), want)
	}
}

func (v version) checkDecision(t *rapid.T, now time.Time) {
	req := drawRequest(t, v.model, now)
	path := must(ParsePath(req.path.sent))
	verdict := v.state.Decide(Request{Client: req.client, Host: req.host.sent, Path: path, App: v.state.App(req.app), Token: req.token, Time: req.now}, nil)
	steps, allowed, upstream := v.model.decide(req)
	same(t, "allowed", verdict.Allowed(), allowed)
	same(t, "upstream", verdict.Upstream, upstream)
	if allowed && req.app == "" {
		same(t, "unfiltered upstream", v.state.Destination(Request{Host: req.host.sent, Path: path}).Upstream, upstream)
	}

	// A scope has one step, which is an exemption only if every variant was exempt.
	got, want := map[Scope]outcome{}, map[Scope]outcome{}
	for _, o := range steps {
		if earlier, ok := want[o.scope]; !ok || earlier.cause == ByExemptPath {
			want[o.scope] = o
		}
	}
	for _, s := range verdict.Steps {
		o := outcome{scope: s.Scope, cause: s.Cause, denies: s.Denies}
		if !s.Rule.IsZero() {
			o.rule = s.Rule.ID
		}
		got[s.Scope] = o
	}
	same(t, "steps", got, want)
	same(t, "step count", len(verdict.Steps), len(want))
	if !allowed {
		same(t, "refusing scope", verdict.Deciding().Scope, steps[len(steps)-1].scope)
	}
}
