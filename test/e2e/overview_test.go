//go:build e2e

package e2e

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"testing"

	"github.com/chromedp/chromedp"

	"github.com/ipf-cluster/ipf/internal/util/testutil"
	"github.com/ipf-cluster/ipf/test/harness"
)

func TestOverview(t *testing.T) {
	needTool(t, "chromium")
	c := harness.StartCluster(t, 3)
	node := c.Leader()
	const owner = "<b>Example</b> Hosting, whose name is far too long for any phone to show"
	table := filepath.Join(t.TempDir(), "asn.tsv")
	testutil.Must(0, os.WriteFile(table, []byte("192.0.2.0\t192.0.2.255\t64500\tNL\t"+owner+"\n"), 0o600))
	node.Ctl("asn", "load", table).OK()
	list := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { fmt.Fprintln(w, "45.10.0.0/16") }))
	defer list.Close()
	node.Ctl("feed", "add", "drop", list.URL).OK()
	c.WaitSettled()
	const ipv6 = "2001:db8:aaaa:bbbb:cccc:dddd:eeee:ffff"
	for i, n := range c.Nodes {
		for _, client := range []string{"192.0.2.7", "192.0.2.7", fmt.Sprint("198.51.100.", i), ipv6} {
			n.WantAnswer(client, http.StatusOK)
		}
	}

	b := startBrowser(t, node.URL(harness.Admin, "/"))
	b.signIn(c.Token)
	b.see("tbody tr:first-child", "192.0.2.7\n", "192.0.2.0/24", "AS64500", owner, "50.0%")
	b.until(`!document.querySelector(".failures, main b, main .trust")`)
	env := harness.Env{"IPF_ADDR": node.Addr(harness.GRPC), "IPF_TOKEN": c.Token}
	harness.Ctl{Env: env, Stdin: "192.0.2.7\n"}.Run(t, "ban", "-").OK()
	b.press("Unban 192.0.2.7")
	node.WaitAnswer("192.0.2.7", http.StatusOK)
	for target, client := range map[string]string{
		"192.0.2.7": "192.0.2.7", "198.51.100.0/24": "198.51.100.99", "2001:db8:aaaa:bbbb::/64": ipv6, "AS64500": "192.0.2.99",
	} {
		b.press("Deny " + target)
		b.see(".toast", target+" globally")
		node.WantAnswer(client, http.StatusForbidden)
	}

	list.Close()
	node.Ctl("feed", "refresh", "drop") // it fails
	b.see(".failures", "drop Stale", "refused")
	c.Up(node)[0].Kill()
	b.see(".failures", "No answer")
	b.see("h2", "1 feed failing", "1 node failing")

	for _, width := range []int64{1360, 360} {
		b.do(chromedp.EmulateViewport(width, 800))
		b.until(`[document.documentElement, ...document.querySelectorAll(".table")].every((e) => e.scrollWidth <= e.clientWidth)`)
	}
}
