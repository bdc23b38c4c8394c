package policy

import (
	"cmp"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/ipf-cluster/ipf/internal/blockpage"
	"github.com/ipf-cluster/ipf/internal/util/errs"
)

// A BlockPage is what the scopes of a request say about the page for a refused browser.
type BlockPage struct {
	On       bool
	Contact  string
	Template *blockpage.Template // nil for the built-in one
}

// BlockPage returns the page for a request that a scope has refused. app is as from
// [State.AppFor].
//
// To a visitor the page belongs to the site, whichever scope refused. So any scope of the
// request turns it on, and the innermost contact and template apply.
func (s *State) BlockPage(req *Request, app *App, refusing Scope) BlockPage {
	if !s.pageUsed {
		return BlockPage{}
	}
	if refusing.App != "" && (app == nil || app.Name != refusing.App) { // by another reading of the path
		app = s.App(refusing.App)
	}
	var page BlockPage
	page.add(s.global)
	if app == nil {
		return page
	}
	scope, _ := s.scopes.Get(app.Name)
	page.add(scope)
	route := app.routeFor(req.Path.String())
	if refusing.Route != "" {
		route = app.Route(refusing.Route)
	}
	if route != nil {
		scope, _ = s.scopes.Get(route.key)
		page.add(scope)
	}
	return page
}

func (b *BlockPage) add(inner *scopeState) {
	b.On = b.On || inner.policy.DenyBody == BodyPage
	b.Contact = cmp.Or(inner.policy.Contact, b.Contact)
	b.Template = cmp.Or(inner.policy.PageTemplate, b.Template)
}

// maxExpiries is how many successive rules [State.DeniedFor] follows.
const maxExpiries = 8

// DeniedFor returns how long it takes until a denied request is allowed, as the rules that
// deny it expire one after another. It returns 0 if it finds no such time.
func (s *State) DeniedFor(req Request) time.Duration {
	start := req.Time
	var buf [3]Step
	for range maxExpiries + 1 {
		verdict := s.Decide(req, buf[:])
		if verdict.Allowed() {
			return req.Time.Sub(start)
		}
		rule := verdict.Deciding().Rule
		if rule.IsZero() || rule.Expires.IsZero() {
			break
		}
		req.Time = rule.Expires
	}
	return 0
}

func parseContact(text string) (string, error) {
	text = strings.TrimSpace(text)
	switch {
	case isNone(text):
		return "", nil
	case len(text) > blockpage.MaxContact:
		return "", errs.Invalid.Errorf("it has %d bytes, and the limit is %d", len(text), blockpage.MaxContact)
	case !utf8.ValidString(text) || strings.ContainsFunc(text, unicode.IsControl):
		return "", errs.BadValue("value", text, "want one line of text")
	}
	return text, nil
}

// parsePageTemplate takes a template as text only; [checkPageTemplate] compiles it.
func parsePageTemplate(text string) (*blockpage.Template, error) {
	text = strings.TrimSpace(strings.NewReplacer("\r\n", "\n", "\r", "\n", "\uFEFF", "").Replace(text))
	isControl := func(r rune) bool { return unicode.IsControl(r) && r != '\n' && r != '\t' }
	switch {
	case isNone(text):
		return nil, nil
	case len(text) > blockpage.MaxTemplate:
		return nil, errs.Invalid.Errorf("it has %d bytes, and the limit is %d KiB", len(text), blockpage.MaxTemplate>>10)
	case !utf8.ValidString(text) || strings.ContainsFunc(text, isControl):
		return nil, errs.Invalid.Errorf("want UTF-8 text with no control characters")
	}
	return blockpage.NewTemplate(text), nil
}

func formatPageTemplate(t *blockpage.Template) string {
	if t == nil {
		return none
	}
	return t.Text()
}

func checkPageTemplate(p *Policy) error {
	switch {
	case p.PageTemplate == nil:
		return nil
	case !strings.Contains(p.PageTemplate.Text(), "<"):
		return errs.BadValue("template", p.PageTemplate.Text(), "it has no HTML; give the page itself, and not a file's name")
	}
	return p.PageTemplate.Check()
}
