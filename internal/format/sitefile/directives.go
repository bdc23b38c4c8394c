package sitefile

import (
	"maps"
	"slices"
	"strings"

	"github.com/ipf-cluster/ipf/internal/policy"
	"github.com/ipf-cluster/ipf/internal/util/netaddr"
)

// blockKinds is a set of kinds of block.
type blockKinds uint8

const (
	inGlobal blockKinds = 1 << iota
	inSite
	inHandle
	inFilter
	anywhere = inGlobal | inSite | inHandle | inFilter
)

var blockNames = map[blockKinds]string{
	inGlobal:                     "the global block",
	inSite:                       "a site's block",
	inHandle:                     "a handle",
	inFilter:                     "ip_filter",
	inSite | inHandle:            "a site's block or a handle",
	inGlobal | inSite | inHandle: "the global block, a site's block or a handle",
}

// A directive is one kind of statement within a block.
type directive struct {
	allowedIn blockKinds
	hasBlock  bool
	read      func(*block, *statement)
}

// directives is filled by init, since reading ip_filter refers back to it.
var (
	directives     map[string]directive
	directiveNames []string
)

func init() {
	directives = map[string]directive{
		"name":          {inSite, false, (*block).readName},
		"path_prefix":   {inSite, false, (*block).readPathPrefix},
		"handle":        {inSite, true, func(b *block, s *statement) { b.handles = append(b.handles, s) }},
		"reverse_proxy": {inSite | inHandle, false, (*block).readUpstream},
		"basic_auth":    {inSite | inHandle, true, (*block).readUsers},
		"ip_filter":     {inGlobal | inSite | inHandle, true, (*block).readFilter},
	}
	for _, action := range policy.Actions {
		directives[string(action)] = directive{anywhere, false, (*block).readRules}
	}
	for _, setting := range policy.Settings {
		directives[directiveFor(setting)] = directive{anywhere, false, func(b *block, s *statement) { b.readSetting(setting, s) }}
	}
	directives["email"] = directive{inGlobal, false, (*block).readEmail}
	directiveNames = slices.Sorted(maps.Keys(directives))
	directives["basicauth"] = directives["basic_auth"] // as Caddy once spelt it
}

func directiveFor(s policy.Setting) string { return strings.ReplaceAll(s.Name, "-", "_") }

// isDirective reports whether t is a directive's name. Quotes make it a plain word.
func isDirective(t token) bool { return !t.quoted && directives[t.text].read != nil }

// reserved are the directives that a host of the same name needs quotes for. The list is closed: to
// add a new directive to it would break the files that have such a host.
var reserved = strings.Fields(`email name path_prefix handle reverse_proxy basic_auth basicauth ip_filter
	allow deny trust default precedence block_countries allow_countries retention exempt_paths deny_body
	mode rate_limit rate_ipv4_prefix rate_ipv6_prefix ban_after ban_for ban_max ban_scope`)

func isReserved(t token) bool { return !t.quoted && slices.Contains(reserved, t.text) }

func (b *block) readAll(statements []statement, here blockKinds) {
	for i := range statements {
		s := &statements[i]
		d, known := directives[s.name()]
		if known || s.start.placeholder != "" {
			b.refusePlaceholders(s.words)
		}
		switch {
		case s.start.placeholder != "": // reported just now
		case len(s.words) == 0:
			b.errorf(s.brace, `this "{" has no directive before it`)
		case !known:
			if !b.readCaddy(s, statements, here) {
				b.unknown(s.start)
			}
		case d.allowedIn&here == 0:
			b.errorf(s.start, "%q cannot stand in %s; it belongs directly in %s", s.name(), blockNames[here], blockNames[d.allowedIn])
		case s.name() == "reverse_proxy" && s.hasBlock: // the one directive whose block is optional
			d.read(b, s)
		case d.hasBlock && !s.hasBlock:
			b.errorf(s.start, `%q needs a block: "%s { ... }"`, s.name(), s.name())
		case !d.hasBlock && s.hasBlock:
			b.errorf(s.brace, `unexpected "{": %q takes no block`, s.name())
		case !d.hasBlock && len(s.args()) == 0:
			b.errorf(s.start, "%q needs a value", s.name())
		case !d.hasBlock && slices.ContainsFunc(s.args(), isEmpty):
			b.errorf(s.start, "%q has an empty value", s.name())
		default:
			d.read(b, s)
		}
	}
}

func isEmpty(t token) bool { return !t.broken && strings.TrimSpace(t.text) == "" }

func (b *block) unknown(t token) {
	if b.errors.total >= maxDiagnostics {
		b.errorf(t, "unknown directive") // only counted, so not worth a search
		return
	}
	var advice string
	_, _, notPrefix := netaddr.ParsePrefix(t.text)
	switch near := closestMatch(t.text, directiveNames); {
	case near != "" && t.text != "list":
		advice = `did you mean "` + near + `"?`
	case t.text == "list":
		advice = `a list stands outside every other block, as "list @NAME { MEMBERS }"`
	case notPrefix == nil:
		advice = "start the line with deny, allow or trust, or end the one before with a comma"
	case strings.Contains(t.text, "$2"): // a line of an htpasswd file
		b.errorf(t, "unknown directive: users belong in basic_auth")
		return
	default:
		advice = `it might guard something, so it is not passed over; "ipfctl apply --help" lists the directives`
	}
	b.errorf(t, "unknown directive %.120q: %s", t.text, advice)
}
