//go:build e2e

package e2e

import (
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/chromedp/chromedp"

	"github.com/ipf-cluster/ipf/test/harness"
)

func TestConsoleWebhooks(t *testing.T) {
	needTool(t, "chromium")
	receiver := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path != "/s3cret" {
			http.NotFound(w, r)
		}
	}))
	defer receiver.Close()
	node := harness.StartNode(t)
	b := startBrowser(t, node.URL(harness.Admin, "/"))
	b.signIn(node.AdminToken())
	const fits = `document.documentElement.scrollWidth <= innerWidth && [...document.querySelectorAll("dialog")].every((e) => e.scrollWidth <= e.clientWidth)`

	for _, width := range []int64{1360, 360} {
		b.do(chromedp.EmulateViewport(width, 800))
		b.open("webhooks")
		b.see("main", "No webhooks yet")
		b.press("Add webhook")
		b.enter("name", "siem", "url", "example.com/s3cret")
		b.press("Add webhook")
		b.see("dialog [role=alert]", "want http://")
		b.enter("url", receiver.URL+"/s3cret")
		b.until(`(document.getElementsByName("feeds")[0].click(), true)`)
		b.until(fits)
		b.press("Add webhook")
		b.see("dialog code", "whsec_")
		b.until(fits)
		b.press("Done")
		b.submit("Add webhook", "Add webhook", "name", "chat", "format", "slack", "url", receiver.URL+"/s3cret/gone")

		b.until(`(document.getElementById("toasts").replaceChildren(), true)`)
		b.press("Test siem")
		b.see(".toast", "Delivered a test event to siem")
		b.press("Test chat")
		b.see(".toast", "Cannot deliver to chat")
		b.see("tbody", "Delivering", "bans, cluster, certs", "Failing", "404 Not Found", "Next try")
		b.until(fits)
		if page := b.eval("document.body.innerHTML"); strings.Contains(page, "s3cret") || strings.Contains(page, "whsec_") {
			t.Errorf("a secret is still in the page: %s", page)
		}
		b.submit("Delete siem", "Delete")
		b.submit("Delete chat", "Delete")
	}

	node.Ctl("webhook", "add", "siem", receiver.URL+"/s3cret").OK()
	b.do(chromedp.EmulateViewport(1360, 900)) // on a phone, Sign out is in the menu
	b.press("Sign out")
	b.signIn(strings.TrimSpace(node.Ctl("token", "create", "writer", "--role", "writer").OK().Stdout))
	b.see("tbody", "siem")
	b.until(`!document.querySelector("main button")`)
}
