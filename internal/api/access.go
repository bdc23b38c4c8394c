package api

import (
	"cmp"
	"fmt"
	"net/netip"
	"strings"
	"time"

	"github.com/ipf-cluster/ipf/internal/policy"
)

// Who gets into a scope, from the least guarded to the most.
const (
	accessOpen      = "open"
	accessCountries = "countries"
	accessPassword  = "password"
	accessAllowlist = "allowlist"
)

// namedItems is how many countries or paths a summary spells out.
const namedItems = 5

// describeAccess says who gets into an application or a route, with the scopes around it,
// and sums up its own policy in a line. users are those who may pass its password.
func describeAccess(state *policy.State, scope policy.Scope, users policy.Users) (access, summary string) {
	p, _ := state.Policy(scope) // cannot fail: the scope comes from this state
	var allowlist, countries, password string
	phrases := policyPhrases(state, scope, p)
	guard := func(by policy.Scope, p *policy.Policy) {
		whose := "the application's"
		if by == policy.Global {
			whose = "the global"
		}
		if v4, v6 := deniesAll(state, by, p); v4 && v6 && p.Mode == policy.Enforce {
			allowlist = accessAllowlist
			if by != scope {
				phrases = append(phrases, "behind "+whose+" allowlist")
			}
		}
		if p.Mode == policy.Enforce && len(p.AllowCountries) > 0 {
			countries = accessCountries
			if by != scope {
				phrases = append(phrases, "behind "+whose+" country list")
			}
		}
	}
	if !p.Exempts(cmp.Or(scope.Route, "/*")) {
		guard(scope, p)
	}
	for outer, p := range outerScopes(state, scope) {
		guard(outer, p)
	}
	if len(users) > 0 {
		password, phrases = accessPassword, append(phrases, "asks for a password")
	}
	return cmp.Or(allowlist, password, countries, accessOpen), strings.Join(phrases, "; ")
}

// deniesAll reports for each family whether a scope denies what no narrower rule covers,
// by default or with a rule for every address.
func deniesAll(state *policy.State, scope policy.Scope, p *policy.Policy) (v4, v6 bool) {
	denies := func(zero netip.Addr) bool {
		if r := state.DecidingRule(scope, netip.PrefixFrom(zero, 0), time.Now()); r != nil {
			return r.Action == policy.Deny
		}
		return p.Default == policy.Deny && !state.TakesEither(scope, p)
	}
	return denies(netip.IPv4Unspecified()), denies(netip.IPv6Unspecified())
}

// policyPhrases names what a scope's own policy does to requests.
func policyPhrases(state *policy.State, scope policy.Scope, p *policy.Policy) (phrases []string) {
	add := func(when bool, format string, args ...any) {
		if when {
			phrases = append(phrases, fmt.Sprintf(format, args...))
		}
	}
	if p.Mode == policy.Off {
		return []string{"its rules and policy are off"}
	}
	add(p.Mode == policy.Observe, "only records what it would refuse")
	v4, v6 := deniesAll(state, scope, p)
	add(v4 && v6, "allowed addresses only")
	add(p.Mode == policy.Enforce && state.TakesEither(scope, p), "allowed addresses need no password")
	add(v4 && !v6, "closed to IPv4, but open to IPv6")
	add(v6 && !v4, "closed to IPv6, but open to IPv4")
	add(len(p.AllowCountries) > 0, "only from %s", firstFew(p.AllowCountries))
	add(len(p.BlockCountries) > 0, "not from %s", firstFew(p.BlockCountries))
	add(p.RateLimit.Count > 0 && p.BanAfter == 0, "%s a client", p.RateLimit)
	add(p.RateLimit.Count > 0 && p.BanAfter > 0, "%s a client, then a ban", p.RateLimit)
	add(len(p.ExemptPaths) > 0, "does not filter %s", firstFew(p.ExemptPaths))
	return phrases
}

func firstFew[T string | policy.Country](items []T) string {
	var texts []string
	for _, item := range items[:min(len(items), namedItems)] {
		texts = append(texts, fmt.Sprint(item))
	}
	text := strings.Join(texts, ", ")
	if more := len(items) - namedItems; more > 0 {
		text += fmt.Sprintf(" and %d more", more)
	}
	return text
}
