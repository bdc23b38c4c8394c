package policy

import (
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode"

	"github.com/ipf-cluster/ipf/internal/util/errs"
	"github.com/ipf-cluster/ipf/internal/util/parse"
)

// A Setting is one field of a [Policy] as people write it. Flags, the API and
// the log all use these names and values.
type Setting struct {
	Name    string
	Usage   string
	Choices []string // every value, if there are only a few

	Value func(*Policy) string // the setting as a policy has it
	set   func(*Policy, string) error
}

// none is the value of a setting that is switched off.
const none = "none"

// Settings lists every setting, in the order for showing them.
var Settings = []Setting{
	enumSetting("default", "what happens to a client that no rule covers",
		func(p *Policy) *Action { return &p.Default }, Allow, Deny),
	enumSetting("precedence", "which of a covering allow and deny decides",
		func(p *Policy) *Precedence { return &p.Precedence }, LongestPrefix, DenyWins),
	newSetting("block-countries", "refuse clients from these countries, as ISO 3166 codes (ZZ is no country), or none",
		func(p *Policy) *[]Country { return &p.BlockCountries }, parseCountries, formatList),
	newSetting("allow-countries", "refuse clients from all but these countries, or none",
		func(p *Policy) *[]Country { return &p.AllowCountries }, parseCountries, formatList),
	newSetting("retention", "lifetime of a manual deny added without an expiry, such as 30d, or none",
		func(p *Policy) *time.Duration { return &p.Retention }, parseOptionalDuration, formatOptionalDuration),
	newSetting("exempt-paths", "paths that this scope never filters, such as /health or /static/*, separated by commas, or none",
		func(p *Policy) *[]string { return &p.ExemptPaths }, parseExemptPaths, formatList),
	enumSetting("deny-body", "how much a 403 tells the client",
		func(p *Policy) *DenyBody { return &p.DenyBody }, BodyReason, BodyGeneric, BodyEmpty),
	enumSetting("mode", "whether to refuse, only record what would be refused, or skip the scope",
		func(p *Policy) *Mode { return &p.Mode }, Enforce, Observe, Off),
	enumSetting("preflight", "whether a CORS preflight from an allowed client meets rate limits and passwords, or passes them",
		func(p *Policy) *Preflight { return &p.Preflight }, PreflightCheck, PreflightPass),
	newSetting("rate-limit", "requests that one client may make across the cluster, such as 500/s or 1000/10m, or none",
		func(p *Policy) *Rate { return &p.RateLimit }, ParseRate, Rate.String),
	numberSetting("rate-ipv4-prefix", "how many leading bits of an IPv4 address make one client",
		func(p *Policy) *int { return &p.RateIPv4Prefix }, 8, 32),
	numberSetting("rate-ipv6-prefix", "how many leading bits of an IPv6 address make one client",
		func(p *Policy) *int { return &p.RateIPv6Prefix }, 16, 128),
	numberSetting("ban-after", "requests refused within the rate limit's window that earn a ban, or none",
		func(p *Policy) *int { return &p.BanAfter }, 0, MaxRateCount),
	newSetting("ban-for", "length of a first ban",
		func(p *Policy) *time.Duration { return &p.BanFor }, parse.Duration, parse.FormatDuration),
	newSetting("ban-max", "length at which repeated bans stop doubling",
		func(p *Policy) *time.Duration { return &p.BanMax }, parse.Duration, parse.FormatDuration),
	enumSetting("ban-scope", "where a ban lands: in this scope (a route's in its application) or the global one",
		func(p *Policy) *BanScope { return &p.BanScope }, BanInOwnScope, BanGlobally),
}

// Parse checks a value and returns its canonical form.
func (s Setting) Parse(text string) (string, error) {
	var p Policy
	err := s.set(&p, text)
	return s.Value(&p), err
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
	return next, nil
}

// newSetting ties a field of [Policy] to the functions that read and write its value.
func newSetting[T any](name, usage string, field func(*Policy) *T, read func(string) (T, error), format func(T) string) Setting {
	return Setting{
		Name:  name,
		Usage: usage,
		Value: func(p *Policy) string { return format(*field(p)) },
		set: func(p *Policy, text string) (err error) {
			*field(p), err = read(text)
			return err
		},
	}
}

func enumSetting[W ~string](name, usage string, field func(*Policy) *W, choices ...W) Setting {
	read := func(text string) (W, error) { return parse.Word("value", text, choices...) }
	s := newSetting(name, usage, field, read, func(w W) string { return string(w) })
	for _, c := range choices {
		s.Choices = append(s.Choices, string(c))
	}
	return s
}

// numberSetting writes 0 as none.
func numberSetting(name, usage string, field func(*Policy) *int, least, most int) Setting {
	read := func(text string) (int, error) {
		n, err := strconv.Atoi(strings.TrimPrefix(strings.TrimSpace(text), "/"))
		if (err != nil && !isNone(text)) || n < least || n > most {
			return 0, errs.BadValue("value", text, "want a number from "+strconv.Itoa(least)+" to "+strconv.Itoa(most))
		}
		return n, nil
	}
	return newSetting(name, usage, field, read, func(n int) string {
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

func splitList(text string) []string {
	if isNone(text) {
		return nil
	}
	return strings.FieldsFunc(text, func(r rune) bool { return r == ',' || unicode.IsSpace(r) })
}

func formatList[T string | Country](items []T) string {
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
