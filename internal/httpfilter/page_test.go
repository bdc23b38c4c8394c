package httpfilter_test

import (
	"maps"
	"net/netip"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ipf-cluster/ipf/internal/blockpage"
	"github.com/ipf-cluster/ipf/internal/httpfilter"
	ft "github.com/ipf-cluster/ipf/internal/httpfilter/filtertest"
	"github.com/ipf-cluster/ipf/internal/observe/audit"
	"github.com/ipf-cluster/ipf/internal/policy"
)

const genericBody = `{"detail":"Access denied"}`

func bodyOf(f *httpfilter.Filter, req httpfilter.Request) string {
	return string(f.Judge(req).Refusal.AppendBody(nil))
}

func TestPage_IsForBrowsers(t *testing.T) {
	f := httpfilter.New(ft.PageConfig())
	for accept, wantPage := range map[string]bool{
		ft.BrowserAccept: true, "Accept: Text/HTML ; charset=utf-8; Q=0.1": true, "Accept: application/json;q=0.9, text/html": true,
		"X-No-Accept: 1": false, "Accept: */*": false, "Accept: text/*": false, "Accept: image/avif,image/*,*/*;q=0.8": false,
		"Accept: text/html;q=0": false, "Accept: text/html;q=x": false, "Accept: application/json, text/html": false, "Accept: text/htmlx": false,
	} {
		refusal := f.Judge(request("203.0.113.5", "a", "/", accept)).Refusal
		want := map[string]string{"Cache-Control": "no-store", "X-Content-Type-Options": "nosniff", "Vary": "Accept", "Content-Type": "application/json"}
		if body := string(refusal.AppendBody(nil)); wantPage {
			want["Content-Type"], want["Content-Security-Policy"] = "text/html; charset=utf-8", blockpage.ContentSecurityPolicy
			ft.WantPage(t, body, "203.0.113.5")
		} else {
			ft.Equal(t, "body for "+accept, body, genericBody)
		}
		if got := maps.Collect(refusal.Headers()); !maps.Equal(got, want) {
			t.Errorf("%s: headers = %v, want %v", accept, got, want)
		}
	}
}

func TestPage_BelongsToTheSite(t *testing.T) {
	blog, open := policy.Scope{App: "blog"}, policy.Scope{App: "open"}
	blogAdmin := policy.Scope{App: "blog", Route: "/admin/*"}
	f := httpfilter.New(httpfilter.Config{State: ft.StateOf(
		ft.Deny(policy.Global, blocked, "scanner"), ft.Set(policy.Global, "contact", "everyone"), ft.Set(policy.Global, "page-template", "<p>{{.Contact}}"),
		ft.App("shop", "shop.example", ""), ft.Set(shop, "deny-body", "page"), ft.Set(shop, "contact", "sales"),
		ft.Route(shopAdmin, ""), ft.Set(shopAdmin, "default", "deny"), ft.Set(shopAdmin, "deny-body", "empty"), ft.Set(shopAdmin, "page-template", "<b>{{.Contact}}"),
		ft.App("blog", "blog.example", ""), ft.Route(blogAdmin, ""), ft.Set(blogAdmin, "deny-body", "page"), ft.Set(blogAdmin, "default", "deny"),
		func(e *policy.Editor) error {
			return e.CreateApp(policy.App{Name: open.App, Hosts: []string{"shop.example"}, PathPrefix: "/open"})
		},
		ft.Deny(blog, "192.0.2.9/32", "spam"),
	)})
	for _, tt := range []struct{ client, host, path, want string }{
		{"203.0.113.5", "shop.example", "/", "<p>sales"},
		{"203.0.113.5", "shop.example", "/admin/", "<b>sales"},
		{"192.0.2.1", "shop.example", "/admin/", "<b>sales"},
		{"192.0.2.1", "shop.example", "/x/..;/admin/", "<b>sales"},
		{"192.0.2.1", "shop.example", "/open/..;/admin/", "<b>sales"},
		{"192.0.2.9", "blog.example", "/admin/", "<p>everyone"},
		{"192.0.2.9", "blog.example", "/", `{"detail":"Access denied: spam"}`},
		{"203.0.113.5", "shop.example", "/open", ft.ScannerBody},
		{"203.0.113.5", "other.example", "/", ft.ScannerBody},
	} {
		ft.Equal(t, tt.client+" at "+tt.host+tt.path, bodyOf(f, request(tt.client, tt.host, tt.path, ft.BrowserAccept)), tt.want)
	}
	ft.Equal(t, "for a program", bodyOf(f, request("203.0.113.5", "shop.example", "/")), genericBody)
}

func TestPage_SaysWhenTheLastRuleEnds(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		denyFor := func(scope policy.Scope, prefix string, d time.Duration) ft.Edit {
			return func(e *policy.Editor) error {
				addition := policy.Addition{Scope: scope, Action: policy.Deny, Source: policy.Manual, Expires: time.Now().Add(d)}
				_, _, err := e.AddRules(addition, []netip.Prefix{netip.MustParsePrefix(prefix)})
				return err
			}
		}
		f := httpfilter.New(httpfilter.Config{State: ft.StateOf(
			ft.Set(policy.Global, "deny-body", "page"), ft.Set(policy.Global, "page-template", "<p>{{.RetryIn}}|{{.RetryAt}}|{{.Reference}}"),
			ft.App("shop", "shop.example", ""), ft.Route(shopAdmin, ""), ft.Set(shopAdmin, "default", "deny"),
			denyFor(policy.Global, blocked, 10*time.Minute), denyFor(shop, "203.0.113.2/32", 3*time.Hour), ft.Deny(shop, "203.0.113.3/32", ""),
		)})
		for _, tt := range []struct{ client, path, when, retryAfter string }{
			{"203.0.113.1", "/", "10 minutes|2000-01-01 00:10:00 UTC", "600"},
			{"203.0.113.2", "/", "3 hours|2000-01-01 03:00:00 UTC", "10800"},
			{"203.0.113.3", "/", "|", ""},
			{"203.0.113.1", "/admin", "|", ""},
		} {
			refusal := f.Judge(request(tt.client, "shop.example", tt.path, ft.BrowserAccept)).Refusal
			ft.Equal(t, "page", string(refusal.AppendBody(nil)), "<p>"+tt.when+"|"+audit.Reference(netip.MustParseAddr(tt.client), time.Now()))
			ft.Equal(t, "Retry-After", maps.Collect(refusal.Headers())["Retry-After"], tt.retryAfter)
		}
	})
}

func TestPage_ForARateLimit(t *testing.T) {
	f := httpfilter.New(ft.PageConfig())
	browser := request("192.0.2.1", "a", "/", ft.BrowserAccept)
	ft.Equal(t, "allowed", f.Judge(browser).Allowed(), true)
	ft.WantPage(t, bodyOf(f, browser), "Too many requests", "Try again")
	ft.Equal(t, "for a program", bodyOf(f, request("192.0.2.1", "a", "/")), `{"detail":"Too many requests"}`)
}

func TestPage_AFailingTemplateIsLogged(t *testing.T) {
	var log ft.LogBuffer
	config := ft.PageConfig(ft.Set(policy.Global, "page-template", "<p>{{.Reason}}"))
	config.Log = log.Logger()
	f := httpfilter.New(config)
	for range 2 * ft.LogBurst {
		ft.WantPage(t, bodyOf(f, request("203.0.113.5", "a", "/", ft.BrowserAccept)))
	}
	ft.Equal(t, "lines", strings.Count(log.String(), "page-template failed"), ft.LogBurst)
}
