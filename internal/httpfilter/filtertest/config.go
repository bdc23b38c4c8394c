package filtertest

import (
	"encoding/base64"
	"net/netip"
	"time"

	"golang.org/x/crypto/bcrypt"

	"github.com/ipf-cluster/ipf/internal/ban"
	"github.com/ipf-cluster/ipf/internal/ban/counter"
	"github.com/ipf-cluster/ipf/internal/httpfilter"
	"github.com/ipf-cluster/ipf/internal/httpfilter/clientip"
	"github.com/ipf-cluster/ipf/internal/policy"
	"github.com/ipf-cluster/ipf/internal/util/testutil"
)

// Trusting returns a resolver that trusts the prefixes.
func Trusting(mode string, prefixes ...string) *clientip.Resolver {
	var trusted []netip.Prefix
	for _, p := range prefixes {
		trusted = append(trusted, netip.MustParsePrefix(p))
	}
	return testutil.Must(clientip.New(trusted, mode))
}

// An Edit is one step in building a state.
type Edit func(*policy.Editor) error

// StateOf builds a state, for [httpfilter.Config.State].
func StateOf(edits ...Edit) func() *policy.State {
	e := policy.NewState().Edit(time.Now())
	for _, apply := range edits {
		testutil.Must(0, apply(e))
	}
	state := testutil.Must(e.Commit())
	return func() *policy.State { return state }
}

// NoState is the state of a node that has no rules yet.
func NoState() *policy.State { return nil }

// Deny adds a deny rule.
func Deny(scope policy.Scope, prefix, reason string) Edit {
	return func(e *policy.Editor) error {
		addition := policy.Addition{Scope: scope, Action: policy.Deny, Source: policy.Manual, Reason: reason}
		_, _, err := e.AddRules(addition, []netip.Prefix{netip.MustParsePrefix(prefix)})
		return err
	}
}

// Set changes a setting.
func Set(scope policy.Scope, name, value string) Edit {
	return func(e *policy.Editor) error { return e.SetPolicy(scope, map[string]string{name: value}) }
}

// App adds an application.
func App(name, host, upstream string) Edit {
	return func(e *policy.Editor) error {
		return e.CreateApp(policy.App{Name: name, Hosts: []string{host}, Upstream: upstream})
	}
}

// Route adds a route.
func Route(scope policy.Scope, upstream string) Edit {
	return func(e *policy.Editor) error { return e.CreateRoute(scope, upstream) }
}

// Authorization headers for [ShopConfig].
var (
	RightPassword = "Basic " + base64.StdEncoding.EncodeToString([]byte("ann:secret"))
	WrongPassword = "Basic " + base64.StdEncoding.EncodeToString([]byte("ann:guess"))
)

// ScannerBody is the body of a denial under [ShopConfig].
const ScannerBody = `{"detail":"Access denied: scanner"}`

// ShopConfig denies 203.0.113.0/24 everywhere and 198.51.100.0/24 in the
// application *.wild.example, and wants ann's password for shop.example/admin.
func ShopConfig() httpfilter.Config {
	admin := policy.Scope{App: "shop", Route: "/admin/*"}
	hash := testutil.Must(bcrypt.GenerateFromPassword([]byte("secret"), bcrypt.MinCost))
	return httpfilter.Config{ClientIP: Trusting("", "127.0.0.0/8"), State: StateOf(
		Deny(policy.Global, "203.0.113.0/24", "scanner"),
		App("*.wild.example", "*.wild.example", ""), Deny(policy.Scope{App: "*.wild.example"}, "198.51.100.0/24", "scanner"),
		App("shop", "shop.example", ""), Route(admin, ""),
		func(e *policy.Editor) error { return e.SetUsers(admin, policy.Users{"ann": string(hash)}) },
	)}
}

// A Preflight is a request that may be a CORS preflight, and the status that it
// gets under [PreflightConfig] when it is sent for the second time.
type Preflight struct {
	Client, Method, Path string
	Lines                []string
	Status               int
}

// PreflightConfig lets preflights to shop.example/api/* skip a rate limit and a password.
func PreflightConfig() (httpfilter.Config, []Preflight) {
	shop, api := policy.Scope{App: "shop"}, policy.Scope{App: "shop", Route: "/api/*"}
	config := httpfilter.Config{
		ClientIP: Trusting("", "127.0.0.0/8"), Limiter: ban.New(ban.Config{Counter: counter.New(counter.Config{})}),
		State: StateOf(
			Deny(policy.Global, "203.0.113.0/24", "scanner"), App("shop", "shop.example", ""), Route(api, ""),
			Set(api, "preflight", "pass"), Set(api, "rate-limit", "1/h"),
			func(e *policy.Editor) error { return e.SetUsers(shop, policy.Users{"ann": policy.PlaceholderHash}) }),
	}
	const origin, asks = "Origin: https://app.example", "Access-Control-Request-Method: PUT"
	return config, []Preflight{
		{"192.0.2.1", "OPTIONS", "/api/x", []string{origin, asks}, 200},
		{"203.0.113.1", "OPTIONS", "/api/x", []string{origin, asks}, 403},
		{"192.0.2.1", "OPTIONS", "/other", []string{origin, asks}, 401},
		{"192.0.2.2", "OPTIONS", "/api/../other", []string{origin, asks}, 429},
		{"192.0.2.3", "OPTIONS", "/api/x", []string{origin}, 429},
		{"192.0.2.4", "OPTIONS", "/api/x", []string{asks}, 429},
		{"192.0.2.5", "GET", "/api/x", []string{origin, asks}, 429},
	}
}
