//go:build e2e

package e2e

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"sync/atomic"

	"github.com/chromedp/chromedp"

	"github.com/ipf-cluster/ipf/internal/format/geo/geotest"
	"github.com/ipf-cluster/ipf/test/harness"
)

// letIn is what an allowed client gets, now that there is an application and no upstream.
const letIn = http.StatusNotFound

func consoleImport(b *browser, node *harness.Node) {
	node.Ctl("deny", "198.19.0.1", "--reason", "by hand").OK()
	b.open("rules")
	b.press("Import")
	b.enter("text", "198.19.0.1\n198.19.1.9/24\n10.0.0.0/8\n198.19.0.300\n2001:db8:19::/48", "reason", "listed", "ttl", "1h")
	b.press("Preview")
	b.see("main [role=alert]", "1 entry that cannot be read", "“Skip what cannot be read” imports the rest")
	b.see(".listing", `Line 4: "198.19.0.300"`)
	b.tick("skip_invalid")
	b.press("Preview")
	b.see("main", "Import 4 rules", "replaces the reason and expiry of 1 rule", "host bits", "such as 10.0.0.0/8", "2001:db8:19::/48")
	node.WantAnswer("198.19.1.1", letIn)

	// A preview does not outlast a change of its options.
	b.tick("skip_private")
	b.see("main", "No preview yet")
	b.press("Preview")
	b.press("Import 3 rules")
	b.see(".toast", "2 added, 1 updated")
	b.see("tbody", "198.19.1.0/24", "listed")
	node.WantAnswer("198.19.1.1", http.StatusForbidden)
	node.WantAnswer("10.0.0.1", letIn)

	b.open("import")
	b.enter("from", "file")
	b.choose("large.txt", make([]byte, 33<<20))
	b.press("Preview")
	b.see("main [role=alert]", "the limit is 32 MiB")
	b.choose("list.zip", append([]byte("PK\x03\x04"), make([]byte, 20<<20)...))
	b.press("Preview")
	b.see("main [role=alert]", "list.zip", "unpack it")
}

func consoleExport(b *browser, node *harness.Node) {
	b.open("rules")
	got := b.download("ipf-global.nft", func() { b.submit("Export", "Download", "format", "nft", "set_name", "edge") })
	if want := node.Ctl("export", "--format", "nft", "--set-name", "edge").OK().Stdout; contentOf(b, got) != want {
		b.t.Errorf("the download is\n%s\nand ipfctl writes\n%s", contentOf(b, got), want)
	}

	// A scope's export goes back in, but only where it is sent.
	node.Ctl("deny", "198.19.2.2", "--app", "shop").OK()
	b.open("rules?scope=app:shop")
	got = b.download("ipf-shop.json", func() { b.submit("Export", "Download", "format", "json") })
	b.open("import")
	b.enter("from", "file")
	b.choose("shop.json", []byte(contentOf(b, got)))
	b.press("Preview")
	b.see("main [role=alert]", "was exported from the scope", "shop")
	b.enter("scope", "app:shop")
	b.press("Preview")
	b.see("main", "nothing to change")
}

func contentOf(b *browser, path string) string {
	data, err := os.ReadFile(path)
	if err != nil {
		b.t.Fatal(err)
	}
	return string(data)
}

func consoleBackup(b *browser, node *harness.Node) {
	b.open("cluster")
	backup := b.download("ipf-*.backup", func() { b.submit("Download a backup", "Download") })
	node.Ctl("deny", "198.19.3.3").OK()
	node.Ctl("restore", backup, "--yes").OK()
	node.WantAnswer("198.19.3.3", letIn)
	node.WantAnswer("198.19.1.1", http.StatusForbidden)
}

func consoleTokens(b *browser, node *harness.Node) {
	b.open("tokens")
	b.press("Create token")
	b.enter("name", "deploy", "role", "writer")
	b.press("Create token")
	b.see("dialog", "cannot be shown again")
	secret := b.eval(`document.querySelector(".secret").textContent`)
	node.Ctl("--token", secret, "deny", "198.19.4.4").OK()
	b.press("Done")
	b.see("tbody", "deploy", "Writer")
	b.until(`!(document.body.textContent + JSON.stringify([localStorage, sessionStorage]) + location).includes(%q)`, secret)

	b.submit("Revoke deploy", "Revoke")
	if node.Ctl("--token", secret, "rule", "list").Code == 0 {
		b.t.Error("a revoked token still works")
	}
	b.press("Revoke admin")
	b.see("dialog", "will be signed out")
	b.press("Revoke")
	b.see("dialog [role=alert]", "last admin token")
	b.press("Cancel")
}

func consoleTables(b *browser, node *harness.Node) {
	b.open("geoip")
	b.see("main", "No country table", "No ASN table")
	b.press("Load the country table")
	b.choose("page.html", []byte("<html>Sign in first</html>"))
	b.press("Load")
	b.see("dialog [role=alert]", "HTML page")
	b.choose("countries.mmdb", geotest.Countries(b.t, map[string]string{"198.19.0.0/16": "DE"}))
	b.press("Load")
	b.see(".facts", "countries.mmdb")

	mirror := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		fmt.Fprintln(w, "198.19.0.0\t198.19.255.255\t64500\tDE\tExample Net")
	}))
	defer mirror.Close()
	b.submit("Load the ASN table", "Load", "from", "url", "url", mirror.URL+"/asn.tsv", "every", "7d")
	b.see(".facts", "Up to date")
	if got := node.Ctl("check", "198.19.9.9").OK().Stdout; !strings.Contains(got, "DE") || !strings.Contains(got, "AS64500") {
		b.t.Errorf("check says %s", got)
	}
	b.submit("Stop updating the ASN table", "Stop updating")
	b.until(`!document.querySelector("main").innerText.includes("Up to date")`)
}

func consoleFeedOptions(b *browser, node *harness.Node) {
	var list, key atomic.Value
	list.Store("198.19.5.1\n198.19.5.3\n198.19.5.5\n192.168.5.0/24\n")
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		key.Store(r.Header.Get("X-Key") + r.URL.Query().Get("key"))
		fmt.Fprint(w, list.Load())
	}))
	defer server.Close()
	wantKey := func(want string) {
		b.t.Helper()
		if got := key.Load(); got != want {
			b.t.Errorf("the server got the keys %q, want %q", got, want)
		}
	}
	b.open("feeds")
	b.submit("Add feed", "Add feed", "name", "keyed", "url", server.URL+"/?key=two", "auth_header", "X-Key: one")
	b.see(".toast", "keyed: 3 added")

	// An edit keeps the secrets, which the form never had.
	b.press("Edit keyed")
	b.tick("keep_private")
	b.press("Save")
	b.see(".toast", "keyed: 1 added")
	wantKey("onetwo")
	b.see("tbody", "\t4\t")
	b.press("Edit keyed")
	b.until(`document.getElementsByName("keep_private")[0].checked`)
	b.tick("no_header")
	b.press("Save")
	b.see(".toast", "keyed: 0 added")
	wantKey("two")

	list.Store("198.19.5.1\n")
	b.press("Refresh keyed")
	b.see("tbody", "shrank")
	node.WantAnswer("198.19.5.3", http.StatusForbidden)
	b.press("Refresh keyed")
	b.tick("force")
	b.press("Download")
	node.WaitAnswer("198.19.5.3", letIn)
	node.Ctl("feed", "delete", "keyed").OK()
}

func consoleListPages(b *browser, _ *harness.Node) {
	pasted := "198.19.7.0 - 198.19.7.255 # a range\n"
	for i := range 120 {
		pasted += fmt.Sprintf("198.19.6.%d\n", 2*i)
	}
	b.open("lists")
	b.submit("Add list", "Add list", "name", "long", "members", pasted)
	b.open("lists?name=long")
	for _, turn := range [][2]string{{"Next", "198.19.6.100"}, {"Next", "198.19.7.0/24"}, {"Previous", "198.19.6.100"}, {"Previous", "198.19.6.98"}} {
		b.press(turn[0])
		b.see("tbody", turn[1])
	}
	b.submit("Remove members", "Remove members", "members", "198.19.6.0, 198.19.6.2")
	b.see(".facts", "119")
}

func consoleBlockPage(b *browser, node *harness.Node) {
	const template = "<!doctype html>\n<title>Closed</title>\n<p>Not today.</p>"
	b.open("policy")
	b.enter("deny-body", "page", "page-template", template)
	b.press("Save changes")
	b.see(".toast", "Saved the policy of global")
	b.until(`document.querySelector("textarea").defaultValue.trim() === %q`, template)
	if got := node.Probe("203.0.113.7", "Accept", "text/html"); !strings.Contains(got.Body, template) {
		b.t.Errorf("a denied browser got %s", got)
	}
	b.enter("deny-body", "reason", "page-template", "")
	b.press("Save changes")
	b.until(`document.querySelector("textarea").defaultValue === ""`)
}

func consoleAuditOnAPhone(b *browser, node *harness.Node) {
	b.do(chromedp.EmulateViewport(360, 740), chromedp.Reload())
	defer b.do(chromedp.EmulateViewport(1360, 900), chromedp.Reload())
	b.press("Menu")
	b.do(chromedp.Click(chromedp.CSS(`.menu a[href="#/audit"]`)))
	b.see(".pager", "1–15 of")
	b.until(`!document.querySelector(".menu").checkVisibility() && document.documentElement.scrollHeight < 3000`)

	// What happens meanwhile does not push records onto the next page.
	total := b.eval(`document.querySelector(".pager span").innerText.split(" of ")[1]`)
	node.Ctl("deny", "198.19.8.8").OK()
	b.press("Next")
	b.see(".pager", "16–30 of "+total)
}
