//go:build e2e

package e2e

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"

	cdpbrowser "github.com/chromedp/cdproto/browser"
	"github.com/chromedp/cdproto/network"
	"github.com/chromedp/chromedp"

	"github.com/ipf-cluster/ipf/test/harness"
)

// A browser is a Chromium tab on one node's console. It fails the test on a
// script's error, a breach of the security policy or a request to anywhere else.
type browser struct {
	t    *testing.T
	ctx  context.Context
	home string
}

func startBrowser(t *testing.T, home string) *browser {
	t.Helper()
	options := append(chromedp.DefaultExecAllocatorOptions[:],
		chromedp.ExecPath(needTool(t, "chromium")), chromedp.WindowSize(1360, 900), chromedp.DisableGPU,
		chromedp.Flag("no-sandbox", os.Getuid() == 0),
		chromedp.Flag("disable-background-networking", true), chromedp.Flag("disable-component-update", true),
		chromedp.Flag("no-proxy-server", true), chromedp.Flag("host-resolver-rules", "MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"))
	allocator, stop := chromedp.NewExecAllocator(context.Background(), options...)
	ctx, closeTab := chromedp.NewContext(allocator)
	var watchers sync.WaitGroup
	t.Cleanup(func() {
		closeTab()
		stop()
		watchers.Wait()
	})
	if err := chromedp.Do(ctx); err != nil {
		t.Fatalf("starting Chromium: %v", err)
	}

	messages, requests := chromedp.Console(ctx), chromedp.Events(ctx, network.RequestWillBeSent)
	watchers.Go(func() {
		for m, err := range messages {
			refusedCall := m.Source == "network" && strings.HasPrefix(m.URL, home+"api/") // the page shows those
			if err == nil && !refusedCall && (m.IsException() || m.Type == "error" || m.Type == "warning") {
				t.Errorf("the browser's console: %s", m)
			}
		}
	})
	watchers.Go(func() {
		for r, err := range requests {
			if err == nil && !strings.HasPrefix(strings.TrimPrefix(r.Request.URL, "blob:"), home) {
				t.Errorf("the page requested %s", r.Request.URL)
			}
		}
	})
	b := &browser{t, ctx, home}
	b.do(chromedp.Navigate(home))
	return b
}

func (b *browser) do(steps ...chromedp.Action[chromedp.Void]) {
	b.t.Helper()
	ctx, cancel := context.WithTimeout(b.ctx, harness.Patience)
	defer cancel()
	if err := chromedp.Do(ctx, steps...); err != nil {
		b.t.Fatalf("%v; the page says:\n%s", err, b.eval("document.body.innerText"))
	}
}

// eval returns a script's value as a string.
func (b *browser) eval(script string, args ...any) string {
	b.t.Helper()
	value, err := chromedp.Run(b.ctx, chromedp.Evaluate[string]("String("+fmt.Sprintf(script, args...)+")"))
	if err != nil {
		b.t.Fatalf("%s: %v", script, err)
	}
	return value
}

// open goes to a page such as "rules?q=x", and waits until it has loaded.
func (b *browser) open(page string) {
	b.t.Helper()
	b.eval(`(history.pushState(null, "", %q), dispatchEvent(new Event("hashchange")))`, "#/"+page)
	b.until(`!document.querySelector(".loading")`)
}

func (b *browser) until(script string, args ...any) {
	b.t.Helper()
	harness.Eventually(b.t, fmt.Sprintf(script, args...), func() error {
		if b.eval(script, args...) != "true" {
			return fmt.Errorf("the page says:\n%s", b.eval("document.body.innerText"))
		}
		return nil
	})
}

// see waits until an element that the selector finds holds each text.
func (b *browser) see(selector string, texts ...string) {
	b.t.Helper()
	for _, text := range texts {
		b.until(`[...document.querySelectorAll(%q)].some((e) => e.innerText.includes(%q))`, selector, text)
	}
}

// press clicks the button of that name, in the topmost dialog if there is one.
func (b *browser) press(name string) {
	b.t.Helper()
	b.until(`((button) => (button?.click(), Boolean(button)))(
		[...([...document.querySelectorAll("dialog[open]")].at(-1) ?? document).querySelectorAll("button")]
			.find((e) => e.checkVisibility() && !e.disabled && (e.ariaLabel ?? e.textContent) === %q))`, name)
}

// enter gives the last enabled field of each name a value, from pairs of name and value.
func (b *browser) enter(pairs ...string) {
	b.t.Helper()
	for pair := range slices.Chunk(pairs, 2) {
		b.until(`((field, value) => Boolean(field) && (field.value = value, field.value === value) &&
			["input", "change"].every((type) => field.dispatchEvent(new Event(type, {bubbles: true}))))(
			[...document.getElementsByName(%q)].findLast((e) => e.matches(":enabled")), %q)`, pair[0], pair[1])
	}
}

// tick clicks the last checkbox of that name.
func (b *browser) tick(name string) {
	b.t.Helper()
	b.until(`((box) => (box?.click(), Boolean(box)))([...document.getElementsByName(%q)].at(-1))`, name)
}

// choose gives a file with that name and content to the page's field for one.
func (b *browser) choose(name string, content []byte) {
	b.t.Helper()
	path := filepath.Join(b.t.TempDir(), name)
	if err := os.WriteFile(path, content, 0o600); err != nil {
		b.t.Fatal(err)
	}
	b.do(chromedp.SetUploadFiles(chromedp.CSS("input[type=file]"), []string{path}))
}

// download returns the path of the file that start has the browser save, whose name must match pattern.
func (b *browser) download(pattern string, start func()) (path string) {
	b.t.Helper()
	dir := b.t.TempDir()
	if _, err := chromedp.Call(b.ctx, cdpbrowser.SetDownloadBehavior, cdpbrowser.SetDownloadBehaviorParams{Behavior: "allow", DownloadPath: dir}); err != nil {
		b.t.Fatal(err)
	}
	start()
	harness.Eventually(b.t, "the download of "+pattern, func() error {
		found, _ := filepath.Glob(filepath.Join(dir, pattern))
		if partial, _ := filepath.Glob(filepath.Join(dir, "*.crdownload")); len(found) != 1 || len(partial) > 0 {
			return fmt.Errorf("there are %q and %q", found, partial)
		}
		path = found[0]
		return nil
	})
	return path
}

// submit opens a dialog, fills it in and confirms it.
func (b *browser) submit(opener, verb string, pairs ...string) {
	b.t.Helper()
	b.press(opener)
	b.enter(pairs...)
	b.press(verb)
	b.until(`!document.querySelector("dialog")`)
}

func (b *browser) signIn(token string) {
	b.t.Helper()
	b.enter("token", token)
	b.press("Sign in")
	b.see(".account", "Sign out")
}
