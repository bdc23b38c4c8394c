package api

import (
	"testing"

	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

func TestAppsSayWhoGetsIn(t *testing.T) {
	f := newFixture(t)
	shop, route := f.createApp("shop"), &ipfv1.Scope{App: "shop", Route: "/api/*"}
	must(f.CreateRoute(f.admin, &ipfv1.CreateRouteRequest{Route: &ipfv1.Route{App: "shop", Pattern: "/api/*"}}))
	set := func(scope *ipfv1.Scope, name, value string) {
		must(f.SetPolicy(f.admin, &ipfv1.SetPolicyRequest{Scope: scope, Settings: map[string]string{name: value}}))
	}
	want := func(ofApp, ofRoute string) {
		t.Helper()
		app := must(f.GetApp(f.admin, &ipfv1.GetAppRequest{Name: "shop"})).GetApp()
		if got := app.GetAccess() + ": " + app.GetPolicySummary(); got != ofApp {
			t.Errorf("the application is %q, want %q", got, ofApp)
		}
		if r := app.GetRoutes()[0]; r.GetAccess()+": "+r.GetPolicySummary() != ofRoute {
			t.Errorf("the route is %q: %q, want %q", r.GetAccess(), r.GetPolicySummary(), ofRoute)
		}
	}

	want("open: ", "open: ")
	set(route, "rate-limit", "100/m")
	set(shop, "default", "deny")
	want("allowlist: allowed addresses only", "allowlist: 100/m a client; behind the application's allowlist")
	set(shop, "exempt-paths", "/api/*")
	want("allowlist: allowed addresses only; does not filter /api/*", "open: 100/m a client")
	set(shop, "exempt-paths", "none")
	set(shop, "mode", "observe")
	want("open: only records what it would refuse; allowed addresses only", "open: 100/m a client")
	set(shop, "mode", "off")
	want("open: its rules and policy are off", "open: 100/m a client")

	f.add(route, "deny", "0.0.0.0/0")
	want("open: its rules and policy are off", "open: closed to IPv4, but open to IPv6; 100/m a client")
	f.add(route, "deny", "::/0")
	want("open: its rules and policy are off", "allowlist: allowed addresses only; 100/m a client")
	set(nil, "default", "deny")
	want("allowlist: its rules and policy are off; behind the global allowlist",
		"allowlist: allowed addresses only; 100/m a client; behind the global allowlist")
}
