//go:build e2e

package e2e

import (
	"context"
	"fmt"
	"net"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"strings"
	"testing"

	"github.com/chromedp/chromedp"
	"github.com/chromedp/chromedp/kb"

	"github.com/ipf-cluster/ipf/test/harness"
)

var consolePages = []string{"overview", "rules", "check?address=203.0.113.7", "apps", "certificates", "policy", "lists", "feeds", "geoip", "webhooks", "audit", "undo", "cluster", "import", "tokens"}

// The steps share a node and a tab, and each builds on those before it.
func TestConsole(t *testing.T) {
	needTool(t, "chromium")
	node := harness.StartNode(t)
	tab := startBrowser(t, node.URL(harness.Admin, "/"))
	for _, step := range []struct {
		name string
		run  func(*browser, *harness.Node)
	}{
		{"sign in", consoleSignIn},
		{"deny, audit and bulk delete", consoleRules},
		{"one click and undo", consoleUndo},
		{"markup stays text", consoleMarkup},
		{"paging and slow answers", consolePaging},
		{"applications and policies", consoleScopes},
		{"feeds", consoleFeeds},
		{"lists", consoleLists},
		{"a feed's options", consoleFeedOptions},
		{"a long list", consoleListPages},
		{"a block page", consoleBlockPage},
		{"import", consoleImport},
		{"export", consoleExport},
		{"backup", consoleBackup},
		{"tokens", consoleTokens},
		{"countries and ASNs", consoleTables},
		{"the audit on a phone", consoleAuditOnAPhone},
		{"every page fits a phone", consolePhone},
		{"roles and the end of a session", consoleRoles},
	} {
		if !t.Run(step.name, func(t *testing.T) { step.run(&browser{t, tab.ctx, tab.home}, node) }) {
			return
		}
	}
}

func TestConsoleShowsAFailingCluster(t *testing.T) {
	needTool(t, "chromium")
	c := harness.StartCluster(t, 3)
	survivor := c.Leader()
	others := c.Up(survivor)
	b := startBrowser(t, survivor.URL(harness.Admin, "/"))
	b.signIn(c.Token)
	b.see(".state", "3 nodes healthy")

	others[0].Kill()
	b.see("main", "No answer from")
	others[1].Kill()
	survivor.WaitNoLeader()
	b.do(chromedp.Reload())
	b.see(".banner", "no leader")
	b.open("rules")
	b.see("main", "may be out of date")

	survivor.Kill()
	b.press("Refresh")
	b.see("main [role=alert]", "does not answer", "Showing the last answer")
}

func TestConsoleShowsFirewallsAndLogReaders(t *testing.T) {
	needTool(t, "chromium")
	h := newGuardedHost(t, 1)
	h.ctl("deny %s 198.18.0.0/24", intruder)
	h.start("--ports", "22,9000")
	h.wantDropped(intruder, intruder, farClient)
	log := harness.NewLog(t)
	h.StartCtl(h.c.Token, h.c.Nodes, "tail", log, "--state-dir", t.TempDir())

	// The browser is not on the node's network.
	node := h.c.Nodes[0]
	tunnel := httptest.NewServer(&httputil.ReverseProxy{
		Rewrite: func(r *httputil.ProxyRequest) { r.Out.URL.Scheme, r.Out.URL.Host = "http", node.Addr(harness.Admin) },
		Transport: &http.Transport{DialContext: func(ctx context.Context, network, addr string) (net.Conn, error) {
			return node.Host.Dial(ctx, network, "", addr)
		}},
	})
	t.Cleanup(tunnel.Close)
	b := startBrowser(t, tunnel.URL+"/")
	b.signIn(h.c.Token)
	b.open("cluster")
	b.see(".card", "Firewalls and log readers")
	b.see("tr", "Log reader", log, "2 ranges, ports 22,9000")
	b.until(`[...document.querySelectorAll("tr")].find((row) => row.innerText.includes("Firewall")).lastChild.innerText === "3"`)
	b.do(chromedp.EmulateViewport(360, 740))
	b.until(`document.documentElement.scrollWidth <= innerWidth`)

	h.firewall.Stop()
	b.until(`!document.querySelector("main").innerText.includes("2 ranges")`)
}

func consoleSignIn(b *browser, node *harness.Node) {
	b.enter("token", "not-the-token-at-all")
	b.press("Sign in")
	b.see("[role=alert]", "unknown")
	b.signIn(node.AdminToken())
	b.do(chromedp.Reload())
	b.see("main", "Nobody was refused")
	if kept := b.eval("document.cookie + JSON.stringify([localStorage, sessionStorage]) + location"); strings.Contains(kept, node.AdminToken()) {
		b.t.Error("scripts can read the token")
	}
}

func consoleRules(b *browser, node *harness.Node) {
	b.open("rules")
	b.see("main", "No rules yet")
	b.press("Add rule")
	b.do(chromedp.KeyEvent("203.0.113.0/33" + kb.Enter))
	b.see("dialog [role=alert]", "203.0.113.0/33")
	b.enter("cidr", "0.0.0.0/0")
	b.press("Add rule")
	b.see("dialog", "very wide")
	b.press("Cancel")
	b.until(`document.querySelectorAll("dialog").length === 1 && !document.querySelector("[aria-busy]")`)
	b.press("Cancel")
	b.submit("Add rule", "Add rule", "cidr", "203.0.113.0/24", "reason", "scanner")
	b.submit("Add rule", "Add rule", "cidr", "203.0.113.7", "rule_type", "allow")
	b.see(".toast", "shadowed")
	node.WantAnswer("203.0.113.7", http.StatusForbidden)

	b.open("audit?event=ip_blocked&prefix=203.0.113.0/24")
	b.seeRefreshed("203.0.113.7")
	b.do(chromedp.Click(chromedp.CSS("tbody a.address")))
	b.see(".verdict", "203.0.113.7 is denied")
	b.see(".steps", "Refuses", "203.0.113.0/24", "scanner")

	b.open("cluster")
	b.do(chromedp.KeyEvent("/"))
	b.until(`document.activeElement.name === "q"`)
	b.enter("q", "203.0.113.7")
	b.until(`location.hash === "#/rules?q=203.0.113.7"`)
	b.see(".pager", "of 2")
	b.until(`(document.querySelector("thead input").click(), true)`)
	b.submit("Delete selected", "Delete")
	b.see("main", "No rule matches")
	node.WantAnswer("203.0.113.7", http.StatusOK)
}

// seeRefreshed refreshes a table until it holds text.
func (b *browser) seeRefreshed(text string) {
	b.t.Helper()
	harness.Eventually(b.t, "a row with "+text, func() error {
		if shown := b.eval(`document.querySelector("tbody")?.innerText`); !strings.Contains(shown, text) {
			b.press("Refresh")
			return fmt.Errorf("the table holds %s", shown)
		}
		return nil
	})
}

func consoleUndo(b *browser, node *harness.Node) {
	b.open("overview")
	b.press("Deny 203.0.113.7")
	b.see(".toast", "Denied 203.0.113.7")
	node.WantAnswer("203.0.113.7", http.StatusForbidden)
	b.press("Undo")
	b.see(".toast", "Removed")
	node.WantAnswer("203.0.113.7", http.StatusOK)

	// A click must not shorten a deny rule that is there already.
	node.Ctl("deny", "203.0.113.7", "--reason", "for good").OK()
	b.press("Deny 203.0.113.7")
	b.see(".toast", "already has")
	b.open("rules")
	b.see("tbody", "for good", "never")
}

func consoleMarkup(b *browser, node *harness.Node) {
	const markup = `<img src=x onerror=alert(1)><b>bold</b>`
	node.Ctl("deny", "198.51.100.9", "--reason", markup).OK()
	if got := node.Get(harness.Proxy, "/%3Cb%3Ex%3C/b%3E%E2%80%AEtxt", "X-Forwarded-For", "198.51.100.9"); got.Status != http.StatusForbidden {
		b.t.Fatalf("the proxy answered %s", got)
	}
	b.open("audit?event=ip_blocked")
	b.seeRefreshed("198.51.100.9")
	for _, page := range []string{"audit", "rules", "check?address=198.51.100.9", "overview"} {
		b.open(page)
		b.see("main", markup)
		b.until(`!document.querySelector("main img, main b") && !document.body.textContent.includes("\u202e")`)
	}
	b.open("policy?app=%3Cb%3E%E2%80%AEx")
	b.see("h1", `<b>\u202ex`)
}

func consolePaging(b *browser, node *harness.Node) {
	args := []string{"deny", "--reason", "many"}
	for i := range 51 {
		args = append(args, fmt.Sprintf("192.0.2.%d", i))
	}
	node.Ctl(args...).OK()
	b.open("rules?q=many")
	b.press("Next")
	b.see(".pager", "51–51 of 51")
	b.submit("Delete deny 192.0.2.0 in global", "Delete")
	b.see(".pager", "1–50 of 50")

	// Hold back the whole answer to one search until the next has been shown.
	b.eval(`window.fetch = ((real) => async (url, options) => {
		const response = await real(url, options);
		if (url.includes("q=slow")) {
			const text = await response.text();
			response.text = () => new Promise((resolve) => (window.release = () => resolve(text)));
		}
		return response;
	})(fetch)`)
	b.enter("q", "slow")
	b.until(`Boolean(window.release)`)
	b.enter("q", "for good")
	b.see(".pager", "1–1 of 1")
	b.eval(`(release(), setTimeout(() => (window.released = true)))`)
	b.until(`window.released`)
	b.see(".pager", "1–1 of 1")
}

func consoleScopes(b *browser, node *harness.Node) {
	wantAllowed := func(path string, code int) {
		b.t.Helper()
		node.Ctl("check", "203.0.113.50", "--host", "www.example.com", "--path", path).Want(code)
	}
	b.open("apps")
	b.submit("Add application", "Add application", "name", "shop", "hosts", "shop.example.com")
	b.submit("Edit shop", "Save", "hosts", "shop.example.com, www.example.com")
	b.see(".app", "www.example.com")
	for _, pattern := range []string{"/admin/*", "/old"} {
		b.submit("Add route to shop", "Add route", "pattern", pattern)
	}
	b.submit("Edit shop /old", "Save", "upstream", "http://127.0.0.1:1")
	b.see(".app", "http://127.0.0.1:1")
	b.submit("Delete shop /old", "Delete")
	b.until(`!document.querySelector(".app").innerText.includes("/old")`)

	b.open("policy")
	b.enter("scope", "app:shop /admin/*")
	b.see("h1", "shop /admin/*")
	b.see(".setting", "Everyone else", "Denied countries")
	b.enter("default", "deny")
	b.press("Save changes")
	b.see("dialog", "will be refused")
	wantAllowed("/admin/users", 0)
	b.press("Change the policy")
	b.see(".toast", "refuses every address")
	wantAllowed("/admin/users", 1)
	wantAllowed("/", 0)

	b.open("check?address=203.0.113.50&host=www.example.com&path=/admin")
	b.submit("Allow it in shop /admin/*", "Add rule")
	b.see(".verdict", "is allowed")
	wantAllowed("/admin/users", 0)

	b.open("apps")
	b.see(".app", "Allowlist Allowed addresses only")
	b.submit("Add route to shop", "Add route", "pattern", "/admin/login")
	b.see("#toasts", "escapes the allowlist of /admin/*")
	b.see(".app", "escapes the allowlist of /admin/*")

	for i := range 5 {
		node.Probe("203.0.113.50", "CF-Connecting-IP", fmt.Sprint("192.0.2.", i))
	}
	b.open("overview")
	b.see("main", "from 203.0.113.50", "--trusted-proxies")
}

func consoleFeeds(b *browser, node *harness.Node) {
	list := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { fmt.Fprintln(w, "203.0.113.128/25") }))
	defer list.Close()
	b.open("feeds")
	for _, name := range []string{"kept", "dropped"} {
		b.submit("Add feed", "Add feed", "name", name, "url", list.URL)
		b.see(".toast", name+": 1 added")
	}
	node.WantAnswer("203.0.113.200", http.StatusForbidden)
	b.submit("Delete dropped", "Delete")
	b.until(`document.querySelectorAll("tbody tr").length === 1`)
	list.Close()
	b.press("Refresh kept")
	b.see("tbody", "Stale")
}

func consoleLists(b *browser, node *harness.Node) {
	b.open("lists")
	b.submit("Add list", "Add list", "name", "office", "members", "198.18.0.0/24, 198.18.1.1")
	b.see("main", "@office", "Nothing")
	b.open("lists?name=office")
	b.submit("Use in a rule", "Add rule")
	b.submit("Add members", "Add members", "members", "198.18.2.2")
	b.see("main", "198.18.2.2", "Deny")
	node.WantAnswer("198.18.2.2", http.StatusForbidden)
	b.submit("Remove 198.18.2.2/32", "Remove")
	node.Ctl("check", "198.18.2.2").OK()
	b.open("rules?q=@office")
	b.see("tbody", "@office")

	list := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { fmt.Fprintln(w, "198.18.3.3") }))
	defer list.Close()
	node.Ctl("feed", "add", "moved", list.URL+"/?key=secret", "--action", "allow").OK()
	b.open("feeds")
	b.submit("Edit moved", "Save", "fills", "list", "list", "office")
	node.WaitAnswer("198.18.3.3", http.StatusForbidden)
	node.Ctl("feed", "delete", "moved").OK()
}

func consolePhone(b *browser, _ *harness.Node) {
	b.do(chromedp.EmulateViewport(360, 740))
	defer b.do(chromedp.EmulateViewport(1360, 900))
	for _, page := range consolePages {
		b.open(page)
		b.until(`!document.querySelector("main [role=alert]") && document.documentElement.scrollWidth <= innerWidth`)
	}
}

func consoleRoles(b *browser, node *harness.Node) {
	switchTo := func(role string) {
		b.press("Sign out")
		b.signIn(strings.TrimSpace(node.Ctl("token", "create", "a-"+role, "--role", role).OK().Stdout))
	}
	const controls = `[...document.querySelectorAll("main :is(button, [type=checkbox], .setting input, .setting select)")]
		.map((e) => e.ariaLabel ?? (e.name || e.textContent))`

	switchTo("writer")
	b.open("feeds")
	if got := b.eval(controls); got != "Refresh kept" {
		b.t.Errorf("a writer's controls for feeds are %q", got)
	}
	for _, page := range []string{"geoip", "cluster", "tokens"} {
		b.open(page)
		if got := b.eval(controls); got != "" {
			b.t.Errorf("%s shows a writer %q", page, got)
		}
	}
	b.until(`!document.querySelector(".menu").innerText.includes("Tokens")`)
	switchTo("reader")
	for _, page := range consolePages {
		b.open(page)
		if got := b.eval(controls + `.filter((name) => !/^(Refresh|Export|Check|First|Previous|Next|Last|\d+[mh])$/.test(name))`); got != "" {
			b.t.Errorf("%s shows a reader %q", page, got)
		}
	}

	node.Ctl("token", "revoke", "a-reader").OK()
	b.open("rules?q=many")
	b.see("main", "Your session has ended")
	b.signIn(node.AdminToken())
	b.see(".pager", "of 50")
}
