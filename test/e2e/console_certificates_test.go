//go:build e2e

package e2e

import (
	"strings"
	"testing"

	"github.com/chromedp/chromedp"

	"github.com/ipf-cluster/ipf/test/harness"
)

func TestConsoleCertificates(t *testing.T) {
	t.Parallel()
	needTool(t, "chromium")
	ca := startCA(t, oneDay)
	node := ca.startNode()
	b := startBrowser(t, node.URL(harness.Admin, "/"))
	b.signIn(node.AdminToken())
	b.open("certificates")
	b.see("main", "No certificates")

	b.open("policy")
	b.see("h2", "Automatic HTTPS")
	b.enter("email", "ops@example.com")
	b.press("Save changes")
	b.see(".toast", "Saved the policy")
	if dump := node.Ctl("config", "dump").OK(); !strings.Contains(dump.Stdout, "email ops@example.com") {
		t.Errorf("no email from %s", dump)
	}
	b.open("apps")
	b.submit("Add application", "Add application", "name", "blog", "hosts", "blog.test, *.blog.test")
	b.see(".toast", "a wildcard gets no automatic certificate")
	b.open("policy?app=blog")
	b.see("h2", "Who gets in")
	b.until(`!document.getElementsByName("email").length && !document.body.innerText.includes("Automatic HTTPS")`)

	ca.waitServed("blog.test", nil, node)
	ca.down.Store(true)
	createApp(node, shopHost)
	b.open("overview")
	b.see(".card:has(.failures)", "1 certificate failing", shopHost)
	b.open("certificates")
	b.see("tbody tr:first-child", shopHost, "None yet", "Failed ")
	b.see("tbody", "Valid", "Pebble", "Not automatic", "A wildcard")
	b.do(chromedp.EmulateViewport(360, 800))
	b.until(`document.documentElement.scrollWidth <= innerWidth`)
	b.do(chromedp.EmulateViewport(1360, 900))

	ca.down.Store(false)
	b.submit("Order again for blog.test", "Order")
	b.submit("Order again for "+shopHost, "Order")
	b.until(`document.querySelectorAll("tbody .badge.good").length === 2`)
	b.open("audit")
	b.until(`document.querySelector("tbody").innerText.match(/renewal.requested/gi)?.length === 2`)

	b.press("Sign out")
	b.signIn(strings.TrimSpace(node.Ctl("token", "create", "writer", "--role", "writer").OK().Stdout))
	b.open("certificates")
	b.see("tbody", shopHost)
	b.until(`!document.querySelector("main button")`)
}
