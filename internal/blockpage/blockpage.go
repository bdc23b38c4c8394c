// Package blockpage writes the HTML page that a refused browser is shown, from the
// built-in template or an operator's.
package blockpage

import (
	_ "embed"
	"fmt"
	"net/mail"
	"net/netip"
	"net/url"
	"strings"
	"time"
)

// Limits, in bytes. A page and its headers fit in the 16 KiB that the shipped files let
// nginx and Traefik read. The state machine applies the first two to logged commands.
const (
	MaxContact  = 256
	MaxTemplate = 12 << 10
	MaxPage     = 15 << 10
)

// ContentSecurityPolicy goes with every page. The page has the site's origin, so it may
// run nothing and load nothing.
const ContentSecurityPolicy = "default-src 'none'; style-src 'unsafe-inline'; img-src data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"

//go:embed page.html
var builtInText string

var builtIn = &Template{text: builtInText}

// A Notice is all that a page can tell. It has no reason, so no template can show one.
type Notice struct {
	Status    int // 403 or 429
	Client    netip.Addr
	Reference string
	Contact   string
	Time      time.Time
	Wait      time.Duration // until a request may succeed; 0 if no end is known
}

// Render returns the page from t, or the built-in one if t is nil. If t fails, it returns
// the built-in page and t's error.
func Render(t *Template, n Notice) (page string, err error) {
	f := n.fields()
	if t != nil {
		if page, err = t.execute(f); err == nil {
			return page, nil
		}
	}
	page, _ = builtIn.execute(f) // its tests show that it cannot fail
	return page, err
}

// fields are a template's data. None has methods for a template to call.
type fields struct {
	Status              int
	Address, Reference  string
	Contact, ContactURL string
	RetryIn, RetryAt    string
}

func (n Notice) fields() *fields {
	f := &fields{Status: n.Status, Address: n.Client.String(), Reference: n.Reference, Contact: n.Contact, ContactURL: contactURL(n.Contact)}
	if n.Wait > 0 {
		f.RetryIn = inWords(n.Wait)
		f.RetryAt = n.Time.Add(n.Wait+time.Second-1).UTC().Format(time.DateTime) + " UTC"
	}
	return f
}

// contactURL returns the link for a contact that is one web or e-mail address, or else "".
func contactURL(contact string) string {
	if contact == "" || strings.Contains(contact, " ") {
		return ""
	}
	if u, err := url.Parse(contact); err == nil && (u.Scheme == "https" || u.Scheme == "http" || u.Scheme == "mailto") {
		return contact
	}
	if a, err := mail.ParseAddress(contact); err == nil {
		return "mailto:" + url.PathEscape(a.Address)
	}
	return ""
}

// inWords rounds a wait up, so that a visitor who believes it does not come back too soon.
func inWords(wait time.Duration) string {
	const day = 24 * time.Hour
	unit, name := day, "days"
	switch {
	case wait <= time.Second:
		return "1 second"
	case wait < 2*time.Minute:
		unit, name = time.Second, "seconds"
	case wait < 2*time.Hour:
		unit, name = time.Minute, "minutes"
	case wait < 2*day:
		unit, name = time.Hour, "hours"
	}
	return fmt.Sprint(int((wait+unit-1)/unit), " ", name)
}
