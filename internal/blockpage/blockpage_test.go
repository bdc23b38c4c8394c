package blockpage

import (
	"net/netip"
	"strings"
	"testing"
	"time"
)

var notice = Notice{
	Status: 403, Client: netip.MustParseAddr("203.0.113.7"), Reference: "SC07-21V9-PNX2-C5MF",
	Time: time.Date(2030, 1, 31, 10, 30, 0, 5e8, time.FixedZone("CET", 3600)),
}

func render(t *testing.T, template *Template, n Notice) string {
	t.Helper()
	page, err := Render(template, n)
	if err != nil {
		t.Fatal(err)
	}
	return page
}

func TestBuiltIn(t *testing.T) {
	if err := builtIn.Check(); err != nil {
		t.Fatal(err)
	}
	for _, tt := range []struct {
		status     int
		wait       time.Duration
		contact    string
		has, lacks string
	}{
		{403, 0, "", "<h1>Access denied", "Try again"},
		{403, 0, "", "<code>203.0.113.7</code>", "Contact"},
		{429, time.Minute, "", "<h1>Too many requests", "denied"},
		{429, time.Minute, "", "In 60 seconds <small>(2030-01-31 09:31:01 UTC)", "CET"},
		{403, 0, "help@example.com", `<a href="mailto:help@example.com">help@example.com</a>`, "owner"},
		{403, 0, `https://example.com/?a=1&b="><i>`, `href="https://example.com/?a=1&amp;b=%22%3e%3ci%3e"`, "<i>"},
		{403, 0, "Call <b>Ann</b> & Bo", "Call &lt;b&gt;Ann&lt;/b&gt; &amp; Bo", "<a "},
		{403, 0, "javascript:alert(1)", ">javascript:alert(1)<", "<a "},
		{403, 0, "https://" + strings.Repeat(`"`, MaxContact-8), "SC07-21V9-PNX2-C5MF", `""`},
	} {
		n := notice
		n.Status, n.Wait, n.Contact = tt.status, tt.wait, tt.contact
		if page := render(t, nil, n); !strings.Contains(page, tt.has) || strings.Contains(page, tt.lacks) {
			t.Errorf("want %q and no %q in:\n%s", tt.has, tt.lacks, page)
		}
	}
}

func TestWaitIsRoundedUp(t *testing.T) {
	for wait, want := range map[time.Duration]string{
		time.Millisecond: "1 second", 1001 * time.Millisecond: "2 seconds", 9*time.Minute + time.Second: "10 minutes",
		2 * time.Hour: "2 hours", 49 * time.Hour: "3 days",
	} {
		if got := inWords(wait); got != want {
			t.Errorf("%v is %q, want %q", wait, got, want)
		}
	}
}

func TestTemplate(t *testing.T) {
	template := NewTemplate(`<p title="{{.Contact}}">{{if and (eq .Status 429) .RetryIn}}Wait{{else if not .RetryAt}}No{{end}}` +
		`{{/* a comment */}} {{with .Contact}}{{.}}{{else}}nobody{{end}} {{or .ContactURL .Address}}`)
	if err := template.Check(); err != nil {
		t.Fatal(err)
	}
	n := notice
	n.Contact = `"<b>`
	if got, want := render(t, template, n), `<p title="&#34;&lt;b&gt;">No &#34;&lt;b&gt; 203.0.113.7`; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}

func TestCheckNamesTheFault(t *testing.T) {
	for text, want := range map[string]string{
		"<p>\n{{.Reason}}":                               `page:2:2: ".Reason" is no field: want one of .Status, .Address`,
		"{{if eq .Status 1}}{{.Address.Len}}{{end}}":     "is no field",
		"{{if .Contact}}":                                "unexpected EOF",
		`<a href="{{.Contact}}`:                          "non-text context",
		`{{if eq .Status "403"}}x{{end}}`:                "incompatible types",
		"{{if .RetryIn}}x{{end}}":                        "blank",
		"{{/* nothing */}}":                              "blank",
		strings.Repeat("{{.Contact}}", 61) + "x":         "limit of 15 KiB",
		"{{range 1000000000000}}{{end}}":                 "is not allowed",
		"{{if 1}}{{else}}{{range 9}}{{end}}{{end}}":      "is not allowed",
		`{{template "page" .}}`:                          "is not allowed",
		`{{define "page"}}{{template "page"}}{{end}}`:    "is not allowed",
		`{{block "a" .}}x{{end}}`:                        "not allowed",
		`{{with (or (printf "%999999d" 1))}}x{{end}}`:    `"printf" is not allowed`,
		`{{$a := .Contact}}`:                             "is not allowed",
		`{{.Contact | urlquery | urlquery | urlquery }}`: "is not allowed",
	} {
		if err := NewTemplate(text).Check(); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.60s: got %v, want %s", text, err, want)
		}
	}
}

func TestAFailingTemplateGivesTheBuiltInPage(t *testing.T) {
	n := notice
	n.Contact = strings.Repeat("<", MaxContact)
	for _, text := range []string{"{{if", "{{range 9}}x{{end}}", strings.Repeat("{{.Contact}}", 20)} {
		if page, err := Render(NewTemplate(text), n); err == nil || page != render(t, nil, n) {
			t.Errorf("%.40s: got %v and %.80q", text, err, page)
		}
	}
}

func BenchmarkRender(b *testing.B) {
	const busy = "{{or 0 0}}" // the most calls of the escaper that fit
	for name, template := range map[string]*Template{"built-in": nil, "busiest": NewTemplate(strings.Repeat(busy, MaxTemplate/len(busy)))} {
		b.Run(name, func(b *testing.B) {
			for b.Loop() {
				if _, err := Render(template, notice); err != nil {
					b.Fatal(err)
				}
			}
		})
	}
}
