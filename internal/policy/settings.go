package policy

import (
	"cmp"
	"crypto/sha256"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode"

	"github.com/ipf-cluster/ipf/internal/blockpage"
	"github.com/ipf-cluster/ipf/internal/util/errs"
	"github.com/ipf-cluster/ipf/internal/util/parse"
)

// A Setting is one field of a [Policy] as people write it. Flags, the API and
// the log all use these names and values.
type Setting struct {
	Name         string
	Label        string // a few plain words, for a form
	Usage        string
	Choices      []string // every value, if there are only a few
	ChoiceLabels map[string]string
	Form         Form
	globalOnly   bool

	Value func(*Policy) string // the setting as a policy has it
	set   func(*Policy, string) error
	// check, if set, is for new input only. It may change between versions, so the state
	// machine never runs it.
	check func(*Policy) error
}

// A Form says how a setting's value is typed and shown.
type Form int

// The forms.
const (
	Words    Form = iota // one, or several with commas between them
	Line                 // free text
	Document             // many lines: ipfctl reads it from a file, and lists abridge it
)

// none is the value of a setting that is switched off.
const none = "none"

// Settings lists every setting, in the order for showing them.
var Settings = []Setting{
	enumSetting("default", "Everyone else", "what happens to a client that no rule covers",
		func(p *Policy) *Action { return &p.Default }, choice(Allow, "Allow them"), choice(Deny, "Deny them (an allowlist)")),
	enumSetting("precedence", "When an allow and a deny overlap", "which of a covering allow and deny decides",
		func(p *Policy) *Precedence { return &p.Precedence }, choice(LongestPrefix, "The narrower rule wins"), choice(DenyWins, "The deny wins")),
	newSetting("block-countries", "Denied countries", "refuse clients from these countries, as ISO 3166 codes (ZZ is no country), or none",
		func(p *Policy) *[]Country { return &p.BlockCountries }, parseCountries, formatList),
	newSetting("allow-countries", "The only allowed countries", "refuse clients from all but these countries, or none",
		func(p *Policy) *[]Country { return &p.AllowCountries }, parseCountries, formatList),
	newSetting("retention", "Lifetime of a deny rule", "lifetime of a manual deny added without an expiry, such as 30d, or none",
		func(p *Policy) *time.Duration { return &p.Retention }, parseOptionalDuration, formatOptionalDuration),
	newSetting("exempt-paths", "Unfiltered paths", "paths that this scope never filters, such as /health or /static/*, separated by commas, or none",
		func(p *Policy) *[]string { return &p.ExemptPaths }, parseExemptPaths, formatList),
	enumSetting("deny-body", "What a denied client is told", "how much a 403 tells the client; page shows browsers a page for 403 and 429",
		func(p *Policy) *DenyBody { return &p.DenyBody },
		choice(BodyReason, "The rule's reason"), choice(BodyGeneric, "Only that it is denied"), choice(BodyEmpty, "Nothing"), choice(BodyPage, "A block page")),
	newSetting("contact", "Contact on the block page", "whom the block page tells visitors to ask: an e-mail address, a URL or a line of text, or none",
		func(p *Policy) *string { return &p.Contact }, parseContact, formatText).as(Line, nil),
	newSetting("page-template", "Your own block page", "an HTML template in place of the built-in block page, or none",
		func(p *Policy) **blockpage.Template { return &p.PageTemplate }, parsePageTemplate, formatPageTemplate).as(Document, checkPageTemplate),
	enumSetting("mode", "Enforcement", "whether to refuse, only record what would be refused, or skip the scope",
		func(p *Policy) *Mode { return &p.Mode }, choice(Enforce, "Enforce"), choice(Observe, "Only record"), choice(Off, "Off")),
	enumSetting("preflight", "CORS preflights", "whether a CORS preflight from an allowed client meets rate limits and passwords, or passes them",
		func(p *Policy) *Preflight { return &p.Preflight }, choice(PreflightCheck, "Treat as any request"), choice(PreflightPass, "Skip limits and passwords")),
	enumSetting("satisfy", "Addresses and passwords", "whether a client needs both an allowed address and the password, or either an allow rule or the password",
		func(p *Policy) *Satisfy { return &p.Satisfy }, choice(SatisfyAll, "Both are needed"), choice(SatisfyAny, "Either is enough")),
	newSetting("rate-limit", "Rate limit", "requests that one client may make across the cluster, such as 500/s or 1000/10m, or none",
		func(p *Policy) *Rate { return &p.RateLimit }, ParseRate, Rate.String),
	numberSetting("rate-ipv4-prefix", "Size of an IPv4 client", "how many leading bits of an IPv4 address make one client",
		func(p *Policy) *int { return &p.RateIPv4Prefix }, 8, 32),
	numberSetting("rate-ipv6-prefix", "Size of an IPv6 client", "how many leading bits of an IPv6 address make one client",
		func(p *Policy) *int { return &p.RateIPv6Prefix }, 16, 128),
	numberSetting("ban-after", "Refusals before a ban", "requests refused within the rate limit's window that earn a ban, or none",
		func(p *Policy) *int { return &p.BanAfter }, 0, MaxRateCount),
	newSetting("failure-limit", "Failed logins before a ban", "failed logins across the cluster that earn a ban, such as 5/10m, or none",
		func(p *Policy) *Rate { return &p.FailureLimit }, parseOffenceRate, Rate.String),
	newSetting("failure-statuses", "Statuses of a failed login", "the answers that count as a failed login, to a POST or a request with credentials, or none",
		func(p *Policy) *[]Status { return &p.FailureStatuses }, parseFailureStatuses, formatList),
	newSetting("probe-limit", "Missing paths before a ban", "different paths answered with 404 that earn a ban, such as 10/m, or none",
		func(p *Policy) *Rate { return &p.ProbeLimit }, parseOffenceRate, Rate.String),
	newSetting("trap-paths", "Trap paths", "paths that earn a ban at once, such as /.env or /.git/*, or common for a built-in set, separated by commas, or none",
		func(p *Policy) *[]string { return &p.TrapPaths }, parseTrapPaths, formatList),
	numberSetting("ban-neighbours", "Bans before a network is banned", "banned addresses of one /24 (IPv6: /64s of a /48) that earn the whole range a ban, or none",
		func(p *Policy) *int { return &p.BanNeighbours }, 0, 256).as(Words, checkNeighbours),
	newSetting("ban-for", "First ban", "length of a first ban",
		func(p *Policy) *time.Duration { return &p.BanFor }, parse.Duration, parse.FormatDuration),
	newSetting("ban-max", "Longest ban", "length at which repeated bans stop doubling",
		func(p *Policy) *time.Duration { return &p.BanMax }, parse.Duration, parse.FormatDuration),
	enumSetting("ban-scope", "Where a ban applies", "where a ban lands: in this scope (a route's in its application) or the global one",
		func(p *Policy) *BanScope { return &p.BanScope }, choice(BanInOwnScope, "In this scope"), choice(BanGlobally, "Everywhere")),
	newSetting("upstream-ca", "The upstream's CA", "PEM certificates to trust for an https upstream in place of the system's, or none",
		func(p *Policy) *string { return &p.Transport.CA }, parseCA, formatText).as(Document, checkCA),
	enumSetting("upstream-verify", "The upstream's certificate", "whether the certificate of an https upstream is checked",
		func(p *Policy) *Verify { return &p.Transport.Verify }, choice(VerifyOn, "Check it"), choice(VerifyOff, "Accept any (unsafe)")),
	newSetting("upstream-server-name", "Name in the upstream's certificate", "the name to ask an https upstream for, if it is not the host in its URL, or none",
		func(p *Policy) *string { return &p.Transport.ServerName }, parseServerName, formatText),
	newSetting("upstream-upgrades", "Upgrades besides WebSocket", "protocols besides WebSocket that a client may switch to with the upstream, separated by commas, or none",
		func(p *Policy) *[]string { return &p.Transport.Upgrades }, parseUpgrades, formatList),
	newSetting("email", "E-mail address for the CA", "in the global scope, the address of the account that automatic HTTPS orders certificates with, or none",
		func(p *Policy) *string { return &p.Email }, ParseEmail, formatText).inGlobalOnly(),
}

// In reports whether a scope has the setting.
func (s Setting) In(scope Scope) bool { return scope == Global || !s.globalOnly }

func (s Setting) inGlobalOnly() Setting {
	s.globalOnly = true
	return s
}

// ParseEmail reads an e-mail address, or none.
func ParseEmail(text string) (string, error) {
	if isNone(text) {
		return "", nil
	}
	text = strings.ToLower(strings.TrimSpace(text))
	user, host, _ := strings.Cut(text, "@")
	if user == "" || len(text) > 254 || !strings.Contains(host, ".") || strings.ContainsFunc(user+host, func(r rune) bool { return r <= ' ' || r > '~' || strings.ContainsRune(`@,<>"{}`, r) }) {
		return "", errs.BadValue("e-mail address", text, "want one such as ops@example.com")
	}
	return text, nil
}

// Parse checks a new value and returns its canonical form.
func (s Setting) Parse(text string) (string, error) {
	var p Policy
	err := s.set(&p, text)
	if err == nil && s.check != nil {
		err = s.check(&p)
	}
	return s.Value(&p), err
}

// CheckSettings refuses new input that is not valid in any scope.
func CheckSettings(values map[string]string) error {
	p, err := new(Policy).With(values)
	if err != nil {
		return err
	}
	for _, s := range Settings {
		if s.check == nil {
			continue
		}
		if err := s.check(&p); err != nil {
			return errs.Invalid.Errorf("%s: %v", s.Name, err)
		}
	}
	return nil
}

// Abridge returns a setting's value for a table, a diff or the audit trail. A [Document]
// becomes its size and the start of its hash.
func Abridge(name, value string) string {
	if value == none || !slices.ContainsFunc(Settings, func(s Setting) bool { return s.Name == name && s.Form == Document }) {
		return value
	}
	return fmt.Sprintf("%d bytes (sha256 %.4x)", len(value), sha256.Sum256([]byte(value)))
}

// Values returns every setting by name. [Policy.With] reads them back.
func (p *Policy) Values() map[string]string {
	values := make(map[string]string, len(Settings))
	for _, s := range Settings {
		values[s.Name] = s.Value(p)
	}
	return values
}

// With returns a copy of p with the named settings changed.
func (p *Policy) With(values map[string]string) (Policy, error) {
	next := *p
	for _, name := range slices.Sorted(maps.Keys(values)) {
		i := slices.IndexFunc(Settings, func(s Setting) bool { return s.Name == name })
		if i < 0 {
			known := slices.Sorted(maps.Keys(p.Values()))
			return Policy{}, errs.BadValue("setting", name, "want one of "+strings.Join(known, ", "))
		}
		if err := Settings[i].set(&next, values[name]); err != nil {
			return Policy{}, errs.Invalid.Errorf("%s: %v", name, err)
		}
	}
	if len(next.BlockCountries) > 0 && len(next.AllowCountries) > 0 {
		return Policy{}, errs.Invalid.Errorf("a scope has either block-countries or allow-countries; set the other to none")
	}
	if next.Transport.CA != "" && next.Transport.Verify == VerifyOff {
		return Policy{}, errs.Invalid.Errorf("an upstream is either checked against upstream-ca or has upstream-verify off; undo one of the two")
	}
	return next, nil
}

// newSetting ties a field of [Policy] to the functions that read and write its value.
func newSetting[T any](name, label, usage string, field func(*Policy) *T, read func(string) (T, error), format func(T) string) Setting {
	return Setting{
		Name:  name,
		Label: label,
		Usage: usage,
		Value: func(p *Policy) string { return format(*field(p)) },
		set: func(p *Policy, text string) (err error) {
			*field(p), err = read(text)
			return err
		},
	}
}

func (s Setting) as(form Form, check func(*Policy) error) Setting {
	s.Form, s.check = form, check
	return s
}

type labelled[W ~string] struct {
	word  W
	label string
}

func choice[W ~string](word W, label string) labelled[W] { return labelled[W]{word, label} }

func enumSetting[W ~string](name, label, usage string, field func(*Policy) *W, choices ...labelled[W]) Setting {
	var words []W
	read := func(text string) (W, error) { return parse.Word("value", text, words...) }
	s := newSetting(name, label, usage, field, read, func(w W) string { return string(w) })
	s.ChoiceLabels = map[string]string{}
	for _, c := range choices {
		words, s.Choices = append(words, c.word), append(s.Choices, string(c.word))
		s.ChoiceLabels[string(c.word)] = c.label
	}
	return s
}

// numberSetting writes 0 as none.
func numberSetting(name, label, usage string, field func(*Policy) *int, least, most int) Setting {
	read := func(text string) (int, error) {
		n, err := strconv.Atoi(strings.TrimPrefix(strings.TrimSpace(text), "/"))
		if (err != nil && !isNone(text)) || n < least || n > most {
			return 0, errs.BadValue("value", text, "want a number from "+strconv.Itoa(least)+" to "+strconv.Itoa(most))
		}
		return n, nil
	}
	return newSetting(name, label, usage, field, read, func(n int) string {
		if n == 0 {
			return none
		}
		return strconv.Itoa(n)
	})
}

func isNone(text string) bool {
	text = strings.TrimSpace(text)
	return text == "" || strings.EqualFold(text, none)
}

func parseOptionalDuration(text string) (time.Duration, error) {
	if isNone(text) || strings.EqualFold(strings.TrimSpace(text), "never") {
		return 0, nil
	}
	return parse.Duration(text)
}

func formatOptionalDuration(d time.Duration) string {
	if d == 0 {
		return none
	}
	return parse.FormatDuration(d)
}

func formatText(text string) string { return cmp.Or(text, none) }

func splitList(text string) []string {
	if isNone(text) {
		return nil
	}
	return strings.FieldsFunc(text, func(r rune) bool { return r == ',' || unicode.IsSpace(r) })
}

func formatList[T string | Country | Status](items []T) string {
	if len(items) == 0 {
		return none
	}
	texts := make([]string, len(items))
	for i, item := range items {
		texts[i] = fmt.Sprint(item)
	}
	return strings.Join(texts, ",")
}

func parseExemptPaths(text string) ([]string, error) {
	return parseList("exempt paths", splitList(text), MaxExemptPaths, parseExemption)
}

// parseList parses each of at most limit texts and drops repeats.
func parseList[T comparable](what string, texts []string, limit int, parse func(string) (T, error)) ([]T, error) {
	if len(texts) > limit {
		return nil, errs.Invalid.Errorf("%d %s given, and the limit is %d", len(texts), what, limit)
	}
	var items []T
	for _, text := range texts {
		item, err := parse(text)
		if err != nil {
			return nil, err
		}
		if !slices.Contains(items, item) {
			items = append(items, item)
		}
	}
	return items, nil
}
