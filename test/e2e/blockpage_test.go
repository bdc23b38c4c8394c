//go:build e2e

package e2e

import (
	"fmt"
	"io"
	"net/http"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/ipf-cluster/ipf/internal/blockpage"
	"github.com/ipf-cluster/ipf/internal/observe/audit"
	"github.com/ipf-cluster/ipf/test/harness"
)

const browserAccept = "Accept: text/html,application/xhtml+xml,application/xml;q=0.9,*/*;q=0.8"

var reference = regexp.MustCompile(`\b[0-9A-Z]{4}(-[0-9A-Z]{4}){3}\b`)

func TestBlockPage(t *testing.T) {
	t.Parallel()
	for name, start := range map[string]frontStarter{"nginx": startNginx, "caddy": startCaddy, "own proxy": nil} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			node := harness.StartNode(t, "--trusted-proxies", "127.0.0.1")
			f := front{t, node.Addr(harness.Proxy)}
			if start != nil {
				f = startFront(t, start, node.Addr(harness.Check))
			}
			node.Ctl("app", "create", "shop.example.com", "--host", "shop.example.com").OK()
			node.Ctl("policy", "set", "--app", "shop.example.com", "--deny-body", "page", "--contact", "<Zoë> $host", "--rate-limit", "1/h").OK()
			node.Ctl("deny", scannerIP, "--reason", "scanner", "--ttl", "3h").OK()
			f.get(visitorIP, "/") // uses up the limit

			f.wantPage(scannerIP, http.StatusForbidden, "<h1>Access denied", "In 3 hours", "&lt;Zoë&gt; $host")
			f.wantPage(visitorIP, http.StatusTooManyRequests, "<h1>Too many requests", "Try again")
			for from, want := range map[string]string{scannerIP: `{"detail":"Access denied"}`, visitorIP: `{"detail":"Too many requests"}`} {
				if got := f.get(from, "/", "Accept: */*"); got.Body != want || got.Header.Get("Vary") != "Accept" {
					t.Errorf("a program got %s with %v", got, got.Header)
				}
			}
			if head := f.head(scannerIP, browserAccept); !strings.Contains(head, "text/html") || !strings.HasSuffix(head, "\r\n\r\n") {
				t.Errorf("HEAD got %q", head)
			}

			// A page of nearly the greatest size, which Check tries with longer values.
			node.Ctl("policy", "set", "--contact", strings.Repeat("c", blockpage.MaxContact)).OK()
			largest := "<p>{{.Address}} {{.Reference}}\n" + strings.Repeat("{{.Contact}}", 15) + strings.Repeat("x", blockpage.MaxPage-15*blockpage.MaxContact-100) + "</p>"
			node.Ctl("policy", "set", "--app", "shop.example.com", "--contact", "none", "--page-template", writeTemp(t, "page.html", largest)).OK()
			f.wantPage(scannerIP, http.StatusForbidden, "cx", "x</p>")
			f.wantPage(visitorIP, http.StatusTooManyRequests, "cx", "x</p>")
		})
	}
}

// wantPage visits as a browser, and checks what every block page promises.
func (f front) wantPage(from string, status int, inBody ...string) {
	f.t.Helper()
	before := time.Now().Truncate(time.Second)
	got := f.get(from, "/photo.html", browserAccept)
	f.want(got, status, append(inBody, from)...)
	for name, want := range map[string]string{
		"Content-Type": "text/html; charset=utf-8", "Content-Security-Policy": blockpage.ContentSecurityPolicy,
		"Cache-Control": "no-store", "X-Content-Type-Options": "nosniff", "Vary": "Accept", "X-Ipf-Body": "",
	} {
		if value := strings.Join(got.Header[name], ", "); value != want {
			f.t.Errorf("%s is %q, want %q", name, value, want)
		}
	}
	if strings.Contains(got.Body, "scanner") || got.Header.Get("Retry-After") == "" {
		f.t.Errorf("want Retry-After and no reason, and got %s with %v", got, got.Header)
	}
	if client, at, err := audit.ParseReference(reference.FindString(got.Body)); err != nil || client.String() != from || at.Before(before) || at.After(time.Now()) {
		f.t.Errorf("the reference says %v, %v, %v", client, at, err)
	}
}

// head returns all the bytes that answer a HEAD request.
func (f front) head(from, line string) string {
	f.t.Helper()
	c := f.dial(from)
	defer c.Close()
	fmt.Fprintf(c, "HEAD / HTTP/1.1\r\nHost: shop.example.com\r\nConnection: close\r\n%s\r\n\r\n", line)
	answer, err := io.ReadAll(c)
	if err != nil {
		f.t.Fatal(err)
	}
	return string(answer)
}
