// Package sitefile reads, writes and applies site files, which declare applications, routes, lists, rules
// and settings in a syntax like a Caddyfile's.
//
// In [Parse], text becomes tokens (lex.go), a tree of statements (tree.go), and then a [File]. Each
// stage reports its errors and carries on. Ambiguous input is an error, and no message repeats what
// may be a password.
//
// Of Caddy's other directives, it passes over those that guard nothing and refuses the rest (caddy.go).
//
// [Apply] reconciles a state with a File. The state machine calls it, so it must be deterministic.
// [Dump] and [Format] turn a state back into text.
package sitefile

import (
	"cmp"
	"errors"
	"slices"
	"strconv"
	"strings"

	"github.com/ipf-cluster/ipf/internal/policy"
	"github.com/ipf-cluster/ipf/internal/util/errs"
	"github.com/ipf-cluster/ipf/internal/util/netaddr"
)

// MaxSize is the most bytes in a file, as UTF-8.
const MaxSize = 3 << 20

// Parse reads decoded text; name is the file's name in messages. All values in f are
// canonical. The error is an [errs.Invalid] with one problem on each line.
func Parse(name, text string) (f *File, warnings []string, err error) {
	return ParseWith(name, text, func(string) (string, error) { return "", errors.New("no file can be read here") })
}

// ParseWith is [Parse] for text that may name certificate files. read returns the text of one.
func ParseWith(name, text string, read func(path string) (string, error)) (f *File, warnings []string, err error) {
	name = strings.Trim(strconv.QuoteToGraphic(cmp.Or(name, "site file")), `"`)
	name = strings.ReplaceAll(name, `\\`, `\`)
	if len(text) > MaxSize {
		return nil, nil, errs.Invalid.Errorf("%s: larger than %d MiB, the limit for a site file", name, MaxSize>>20)
	}
	p := parser{file: File{Lists: map[string]policy.Entries{}}, names: map[string]int{}, served: map[string]int{}}
	p.certs = certFiles{read: read, room: MaxSize - len(text)}
	statements := readTree(&p.report, text)
	if len(statements) == 0 && p.errors.total == 0 {
		// With --prune, a file that lost its content would remove every site.
		p.errorf(token{position: position{1, 1}}, `the file has no blocks; to declare nothing, write "{ }"`)
	}
	for i := range statements {
		p.topLevel(&statements[i])
	}
	if p.errors.total > 0 {
		return nil, nil, errs.Invalid.Errorf("%s", strings.Join(p.errors.lines(name, "errors"), "\n"))
	}
	return &p.file, p.warnings.lines(name, "warnings"), nil
}

// A parser gives statements their meaning.
type parser struct {
	report
	file         File
	certs        certFiles
	names        map[string]int // the line of each site
	served       map[string]int // the line of each host with its path prefix
	outsideBlock bool           // the last statement lay outside any block
}

func (p *parser) topLevel(s *statement) {
	outsideBlock := p.outsideBlock
	p.outsideBlock = !isList(s) && (!s.hasBlock || isReserved(s.start))
	if s.hasBlock && !isList(s) {
		p.refusePlaceholders(s.words)
	}
	switch {
	case isList(s):
		p.list(s)
	case p.outsideBlock && outsideBlock: // already reported
	case p.outsideBlock && isDirective(s.start):
		p.errorf(s.start, "%q must be inside a site's block or the global block", s.name())
	case s.name() == "import" && !s.start.quoted, strings.HasPrefix(s.name(), "("):
		p.errorf(s.start, "%.120q: snippets and imports are not supported; write their lines where they are used", s.name())
	case !s.hasBlock && s.name() == "list":
		p.errorf(s.start, `to declare a list, write "list @NAME { MEMBERS }"`)
	case !s.hasBlock:
		p.errorf(s.start, `want "{" after the site address %.120q, or a comma if more hosts follow`, s.name())
	case len(s.words) > 0:
		p.site(s)
	default:
		if p.file.Global != nil || len(p.file.Sites) > 0 {
			p.errorf(s.brace, `this "{" has no host before it; the one global block must come first in the file`)
			return
		}
		p.file.Global = &p.scope(s, inGlobal).Declaration
	}
}

func (p *parser) site(s *statement) {
	if len(s.words) == 2 && s.name() == "list" && slices.ContainsFunc(s.block, func(line statement) bool { return !isDirective(line.start) }) {
		p.errorf(s.words[1], `to declare a list, write "list @NAME { MEMBERS }"`)
		return
	}
	before := p.errors.total
	hosts := p.hosts(s.words)
	hostsValid := p.errors.total == before
	b := p.scope(s, inSite)
	site := Site{
		App:               policy.App{Name: b.name, PathPrefix: b.pathPrefix, Upstream: b.upstream, Users: b.users},
		Declared:          b.Declaration,
		RouteDeclarations: map[string]Declaration{},
	}
	for _, host := range hosts {
		site.App.Hosts = append(site.App.Hosts, host.text)
	}
	if site.App.Name == "" && len(hosts) > 0 {
		site.App.Name = hosts[0].text
	}
	if hostsValid && !b.badIdentity {
		p.checkUnique(s.start, &site.App, hosts)
	}
	p.routes(&site, b.handles)
	if len(p.file.Sites) == policy.MaxApps {
		p.errorf(s.start, "site %.120q is one more than the limit of %d", s.name(), policy.MaxApps)
	}
	p.file.Sites = append(p.file.Sites, site)
}

// checkUnique refuses a site whose name, or host and path prefix, an earlier one has.
func (p *parser) checkUnique(at token, app *policy.App, hosts []token) {
	before := p.errors.total
	for _, host := range hosts {
		key := host.text + app.PathPrefix
		if line, taken := p.served[key]; taken {
			p.errorf(host, "%q is already served by the site on line %d; schemes and ports do not tell sites apart", key, line)
		} else {
			p.served[key] = host.line
		}
	}
	if line, taken := p.names[app.Name]; !taken {
		p.names[app.Name] = at.line
	} else if p.errors.total == before {
		p.errorf(at, `the site on line %d is also called %q; give one of them another with "name NAME"`, line, app.Name)
	}
}

// hosts returns a site's addresses as canonical hosts.
func (p *parser) hosts(addresses []token) (hosts []token) {
	written := map[string]bool{}
	for _, t := range addresses {
		host, ok := p.host(t)
		switch {
		case !ok:
		case written[strings.ToLower(t.text)]:
			p.errorf(t, "host %.120q is listed twice", t.text)
		case slices.ContainsFunc(hosts, func(h token) bool { return h.text == host }): // with another scheme or port
		case len(hosts) == policy.MaxHosts:
			p.errorf(t, "host %.120q is one more than a site's limit of %d", t.text, policy.MaxHosts)
			return hosts
		default:
			hosts = append(hosts, token{position: t.position, text: host})
		}
		written[strings.ToLower(t.text)] = true
	}
	return hosts
}

func (p *parser) host(t token) (host string, ok bool) {
	scheme, address, hasScheme := strings.Cut(t.text, "://")
	if !hasScheme {
		address = t.text
	}
	address, path, _ := strings.Cut(address, "/")
	hasPort := strings.Count(address, ":") == 1 || strings.Contains(address, "]:")
	switch {
	case t.broken:
		return "", false
	case isReserved(t):
		p.errorf(t, "%q is a directive, not a host; if it is a host, quote it", t.text)
		return "", false
	case hasScheme && !strings.EqualFold(scheme, "http") && !strings.EqualFold(scheme, "https"):
		return "", p.check(t, errs.BadValue("site address", t.text, "the scheme must be http or https"))
	case path != "":
		return "", p.check(t, errs.BadValue("site address", t.text, `give a path with "path_prefix" or "handle" inside the block`))
	case hasScheme && address == "", hasPort && address[0] == ':':
		address = "*" + address
	}
	host, err := netaddr.ParseHost(address)
	if err == nil && (hasScheme || hasPort) {
		meaning := host
		if host == "*" {
			meaning = "any host"
		}
		if meaning += " on every listener"; strings.EqualFold(scheme, "http") && host != "*" {
			meaning += ", so nodes with --https-addr order a certificate for it and redirect to HTTPS"
		}
		p.warnf(t, "the scheme and port in %.120q are ignored: it stands for %s", t.text, meaning)
	}
	return host, p.check(t, err)
}

// routes reads a site's handle blocks, once its path prefix is known.
func (p *parser) routes(site *Site, handles []*statement) {
	lines := map[string]int{}
	for i, s := range handles {
		b := p.scope(s, inHandle)
		at, pattern, ok := p.pattern(s)
		switch {
		case i == policy.MaxRoutes:
			p.errorf(at, "handle %.120q is one more than a site's limit of %d", pattern, policy.MaxRoutes)
		case !ok, i > policy.MaxRoutes:
		case lines[pattern] > 0:
			p.errorf(at, "there is already a handle for %q on line %d", pattern, lines[pattern])
		case p.check(at, site.App.CheckRoute(pattern)):
			lines[pattern] = at.line
			site.App.Routes = append(site.App.Routes, policy.Route{Pattern: pattern, Upstream: b.upstream, Users: b.users})
			site.RouteDeclarations[pattern] = b.Declaration
			if !admitsAll(site.App.Users, b.users) {
				p.warnf(at, "the users of this handle replace the site's, so some get in whom the site's basic_auth would refuse; Caddy would require both")
			}
		}
	}
	slices.SortFunc(site.App.Routes, func(a, b policy.Route) int { return strings.Compare(a.Pattern, b.Pattern) })
}

// admitsAll reports whether a site lets in all of a handle's users.
func admitsAll(site, handle policy.Users) bool {
	for name := range handle {
		if len(site) > 0 && site[name] == "" {
			return false
		}
	}
	return true
}

// pattern returns a handle's canonical pattern and where it stands.
func (p *parser) pattern(s *statement) (at token, pattern string, ok bool) {
	args := s.args()
	switch {
	case len(args) > 1:
		p.errorf(args[1], "unexpected %.120q: a handle takes one pattern", args[1].text)
		return args[0], "", false
	case len(args) == 0, args[0].text == "*":
		return s.start, "/*", true
	case strings.HasPrefix(args[0].text, "@"):
		p.errorf(args[0], "named matchers such as %.120q are not supported; give a pattern such as /admin/*", args[0].text)
		return args[0], "", false
	}
	pattern, err := policy.ParsePattern(args[0].text)
	return args[0], pattern, p.check(args[0], err)
}
