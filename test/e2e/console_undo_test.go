//go:build e2e

package e2e

import (
	"errors"
	"net/http"
	"strings"
	"testing"

	"github.com/ipf-cluster/ipf/test/harness"
)

func TestConsoleExplainsUnbansEditsAndUndoes(t *testing.T) {
	needTool(t, "chromium")
	node := harness.StartNode(t)
	b := startBrowser(t, node.URL(harness.Admin, "/"))
	b.signIn(node.AdminToken())

	const client = "203.0.113.7"
	node.Ctl("app", "create", "shop", "--host", "shop.example.com").OK()
	node.Ctl("policy", "set", "--app", "shop", "--rate-limit", "1/h", "--ban-after", "2").OK()
	visit := func() { node.Probe(client, "Host", "shop.example.com") }
	visit()
	visit()
	b.open("check?address=" + client)
	b.see(".verdict", "is over the rate limit of shop")
	visit()
	harness.Eventually(t, "the ban", func() error {
		if list := node.Ctl("rule", "list").OK(); !strings.Contains(list.Stdout, "exceeded") {
			return errors.New(list.Stdout)
		}
		return nil
	})
	b.press("Check")
	b.see(".verdict", "is denied in shop")
	b.see("main", "ipfctl unban "+client, "Latest refusals")
	b.press("Unban " + client)
	b.see(".verdict", "is refused in no scope")
	b.see("main", "Earlier bans", "exceeded the rate limit")

	node.Ctl("deny", client, "--ttl", "7d", "--reason", "first").OK()
	b.open("rules")
	b.submit("Edit deny "+client+" in global", "Save", "reason", "second")
	b.see("tbody", "second", "in 7 d")

	b.open("undo")
	b.until(`(document.querySelectorAll("tbody button")[1]?.click(), Boolean(document.querySelector("tbody button")))`)
	b.see("dialog", "− deny "+client, "have changed since")
	node.WantAnswer(client, http.StatusForbidden)
	b.press("Undo and overwrite")
	b.see("#toasts", "Undid change")
	node.Ctl("check", client).OK()
}
