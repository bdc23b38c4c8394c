package filtertest

import (
	"strings"
	"testing"

	"github.com/ipf-cluster/ipf/internal/ban"
	"github.com/ipf-cluster/ipf/internal/ban/counter"
	"github.com/ipf-cluster/ipf/internal/httpfilter"
	"github.com/ipf-cluster/ipf/internal/policy"
)

// BrowserAccept is the header that Firefox sends when it navigates.
const BrowserAccept = "Accept: text/html,application/xhtml+xml,application/xml;q=0.9,*/*;q=0.8"

// PageConfig has the block page on, denies 203.0.113.0/24, and allows others one request.
func PageConfig(more ...Edit) httpfilter.Config {
	return httpfilter.Config{
		ClientIP: Trusting("", "127.0.0.0/8"), Limiter: ban.New(ban.Config{Counter: counter.New(counter.Config{})}),
		State: StateOf(append([]Edit{
			Deny(policy.Global, "203.0.113.0/24", "scanner"), Set(policy.Global, "deny-body", "page"), Set(policy.Global, "rate-limit", "1/h"),
		}, more...)...),
	}
}

// WantPage fails the test unless body is the built-in page, with the texts and no reason.
func WantPage(t *testing.T, body string, texts ...string) {
	t.Helper()
	for _, text := range append(texts, "<!doctype html>", "</html>") {
		if !strings.Contains(body, text) || strings.Contains(body, "scanner") {
			t.Errorf("want %q and no reason in:\n%s", text, body)
		}
	}
}
