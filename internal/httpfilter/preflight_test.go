package httpfilter

import (
	"net/http"
	"strings"
	"testing"

	"github.com/ipf-cluster/ipf/internal/ban"
	"github.com/ipf-cluster/ipf/internal/ban/counter"
	"github.com/ipf-cluster/ipf/internal/policy"
)

func TestPreflightSkipsLimitsAndPasswords(t *testing.T) {
	shop, api := policy.Scope{App: "shop"}, policy.Scope{App: "shop", Route: "/api/*"}
	config := Config{
		ClientIP: trusting("", "127.0.0.0/8"), Upstream: says(t, "backend"), Limiter: ban.New(ban.Config{Counter: counter.New(counter.Config{})}),
		State: stateOf(
			deny(policy.Global, "203.0.113.0/24", "scanner"), app("shop", "shop.example", ""), route(api, ""),
			set(api, "preflight", "pass"), set(api, "rate-limit", "1/h"),
			func(e *policy.Editor) error { return e.SetUsers(shop, policy.Users{"ann": policy.PlaceholderHash}) }),
	}
	const origin, asks = "Origin: https://app.example", "Access-Control-Request-Method: PUT"
	proxy, checks, envoy := start(t, config), startChecks(t, config), startEnvoyService(t, config)
	for _, tt := range []struct {
		client, method, path string
		lines                []string
		status               int
	}{
		{"192.0.2.1", "OPTIONS", "/api/x", []string{origin, asks}, 200},
		{"203.0.113.1", "OPTIONS", "/api/x", []string{origin, asks}, 403},
		{"192.0.2.1", "OPTIONS", "/other", []string{origin, asks}, 401},
		{"192.0.2.2", "OPTIONS", "/api/../other", []string{origin, asks}, 429},
		{"192.0.2.3", "OPTIONS", "/api/x", []string{origin}, 429},
		{"192.0.2.4", "OPTIONS", "/api/x", []string{asks}, 429},
		{"192.0.2.5", "GET", "/api/x", []string{origin, asks}, 429},
	} {
		from := "X-Forwarded-For: " + tt.client
		ask := func() reply {
			return proxy.ask(t, append([]string{tt.method + " " + tt.path + " HTTP/1.1", anyHost, from}, tt.lines...)...)
		}
		ask() // which uses up the limit, if it counts
		equal(t, tt.client+tt.path, ask().StatusCode, tt.status)
		for _, name := range []string{"nginx", "caddy", "traefik"} {
			lines := described(name, tt.client, "shop.example", tt.path, tt.lines...)
			lines[3] = strings.Replace(lines[3], "GET", tt.method, 1)
			wantVerdict(t, name, checks.ask(t, "/check/"+name, lines...), tt.status, "")
		}
		call := envoyCall(false, tt.client, tt.path, tt.lines...)
		call.Attributes.Request.Http.Method = tt.method
		wantFromEnvoyService(t, envoy, call, tt.status, "")
	}
	got := proxy.ask(t, "OPTIONS /api/x HTTP/1.1", anyHost, origin, asks, "Content-Length: 1")
	equal(t, "a preflight with a body", got.StatusCode, http.StatusUnauthorized)
}
