package policy

import (
	"cmp"
	"net/netip"
	"slices"
	"strings"
	"time"
)

// A spelling is a host or path as sent, with what it means written out.
type spelling struct {
	sent  string
	means []string // a path's canonical variant first
}

type modelRequest struct {
	client     netip.Addr
	host, path spelling
	app, token string
	now        time.Time
}

// An outcome is a Step that compares with ==.
type outcome struct {
	scope  Scope
	cause  Cause
	rule   uint64
	denies bool
}

// decide evaluates each variant of the path as a request of its own. It returns
// the steps of every variant up to the first that is refused.
func (m *model) decide(req modelRequest) (steps []outcome, allowed bool, upstream string) {
	for _, path := range req.path.means {
		if !m.pass(Scope{}, req, path, &steps) {
			return steps, false, ""
		}
	}
	for i, path := range req.path.means {
		app := cmp.Or(req.app, m.appFor(req.host.means[0], path))
		if app == "" {
			continue
		}
		route, routed := m.routeFor(app, path)
		if !m.pass(Scope{App: app}, req, path, &steps) || (routed && !m.pass(route, req, path, &steps)) {
			return steps, false, ""
		}
		if i == 0 {
			upstream = cmp.Or(m.routes[route], m.apps[app].upstream)
		}
	}
	return steps, true, upstream
}

func (m *model) pass(scope Scope, req modelRequest, path string, steps *[]outcome) bool {
	o := m.evaluate(scope, req, path)
	*steps = append(*steps, o)
	return !o.denies || m.policies[scope].Mode == "observe"
}

func (m *model) evaluate(scope Scope, req modelRequest, path string) outcome {
	for _, t := range m.tokens {
		if scope.App == "" && t.secret == req.token && (t.role == "admin" || t.role == "bypass") {
			return outcome{scope: scope, cause: ByToken}
		}
	}
	policy := m.policies[scope]
	if policy.Mode == "off" {
		return outcome{scope: scope, cause: ByModeOff}
	}
	exempts := func(exempt string) bool {
		return exempt == path || strings.HasSuffix(exempt, "*") && modelMatch(exempt, path)
	}
	if slices.ContainsFunc(policy.ExemptPaths, exempts) && !strings.Contains(req.path.sent, ".") {
		return outcome{scope: scope, cause: ByExemptPath}
	}

	length := func(r flatRule) float64 { return m.length("", r.target(), req.client.WithZone("").Unmap()) }
	covers := func(r flatRule) bool { return !r.Detached && r.liveAt(req.now) && length(r) >= 0 }
	neverBanned := slices.ContainsFunc(m.rules, func(r flatRule) bool { return r.Scope.App == "" && r.Action == "trust" && covers(r) })
	var covering []flatRule
	for _, r := range m.rules {
		if isBan := r.Action == "deny" && r.Source == "auto"; r.Scope == scope && covers(r) && (!isBan || !neverBanned) {
			covering = append(covering, r)
		}
	}
	if len(covering) == 0 {
		return outcome{scope: scope, cause: ByDefault, denies: policy.Default == "deny"}
	}
	strength := func(r flatRule) []bool {
		return []bool{r.Action == "trust", r.Action == "deny" && policy.Precedence == "deny-wins"}
	}
	end := func(r flatRule) time.Time { return cmp.Or(r.Expires, req.now.AddDate(1000, 0, 0)) }
	best := slices.MaxFunc(covering, func(a, b flatRule) int {
		return cmp.Or(
			slices.CompareFunc(strength(a), strength(b), compareBool),
			cmp.Compare(length(a), length(b)),
			compareBool(a.Action == "deny", b.Action == "deny"),
			end(a).Compare(end(b)),
			cmp.Compare(b.ID, a.ID))
	})
	if best.Action == "trust" {
		return outcome{scope: scope, cause: ByTrust, rule: best.ID}
	}
	return outcome{scope: scope, cause: ByRule, rule: best.ID, denies: best.Action == "deny"}
}

func compareBool(a, b bool) int {
	switch {
	case a == b:
		return 0
	case a:
		return 1
	}
	return -1
}

// appFor prefers an exact host, then the longer wildcard, then the longer path prefix.
func (m *model) appFor(host, path string) (best string) {
	var bestScore []int
	for name, app := range m.apps {
		for _, h := range app.hosts {
			score := []int{compareBool(h == host, false), len(h), len(app.prefix)}
			matches := h == host || (h[0] == '*' && strings.HasSuffix(host, h[1:]))
			if matches && modelMatch(app.prefix+"/*", path) && slices.Compare(score, bestScore) > 0 {
				best, bestScore = name, score
			}
		}
	}
	return best
}

// routeFor prefers an exact pattern, then the longer one.
func (m *model) routeFor(app, path string) (best Scope, ok bool) {
	var bestScore []int
	for route := range m.routes {
		score := []int{compareBool(!strings.HasSuffix(route.Route, "*"), false), len(route.Route)}
		if route.App == app && modelMatch(route.Route, path) && slices.Compare(score, bestScore) > 0 {
			best, bestScore = route, score
		}
	}
	return best, bestScore != nil
}

// modelMatch compares a pattern with a path segment by segment.
func modelMatch(pattern, path string) bool {
	if stem, wild := strings.CutSuffix(pattern, "*"); wild && !strings.HasSuffix(stem, "/") {
		return len(path) >= len(stem) && path[:len(stem)] == stem
	}
	segments := func(s string) []string { return strings.Split(strings.TrimSuffix(s, "/"), "/") }
	want, got := segments(pattern), segments(path)
	if n := len(want) - 1; n >= 0 && want[n] == "*" {
		return len(got) >= n && slices.Equal(got[:n], want[:n])
	}
	return slices.Equal(got, want)
}
