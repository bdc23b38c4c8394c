package iplist

import (
	"cmp"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/ipf-cluster/ipf/internal/policy"
)

// A lineReader takes a line that is trimmed, and neither empty nor a comment.
type lineReader func(n int, line string)

// The lines that identify a program's configuration.
var (
	apacheStart = regexp.MustCompile(`(?i)^(<(Require(All|Any|None)|Limit|LimitExcept|If|IfModule|IfVersion|VirtualHost|(Directory|Files|Location)(Match)?)[\s>]|` +
		`Require\s+(not|ip|all|env|host|local)\b|(deny|allow)\s+from\s|Order\s+(deny|allow)\s*,|(BrowserMatch|SetEnvIf)(NoCase)?\s|RewriteEngine\s)`)
	nginxStart = regexp.MustCompile(`(?i)^((deny|allow)\s+[^\s;,]+\s*;\s*($|#|deny\s|allow\s)|(http|server|stream|location|geo)\b[^,;]*\{)`)
	ipsetStart = regexp.MustCompile(`(?i)^(ipset\s+)?((-exist|-!)\s+)?((create|-N)\s+\S+\s+(hash|bitmap|list):|(add|-A)\s+\S+\s+[\da-f]*[.:])`)
	nftStart   = regexp.MustCompile(`(?i)^(((add|create|flush|delete|destroy)\s+)?(table|set|element)\s+(ip|ip6|inet|netdev|bridge)\s+\w|(table|set)\s+\S+\s*\{|flush\s+ruleset|define\s+\w+\s*=\s*\{|elements\s*=)`)
	torStart   = regexp.MustCompile(`(?i)^(ExitNode|ExitAddress)\s+[\da-f]`)
)

// chooseConfig returns the reader for a program's own format, or nil if a line
// that starts with an entry comes before any sign of one.
func chooseConfig(sample string, c *collector) (format string, _ lineReader) {
	for line := range strings.Lines(sample) {
		switch line = trim(line); {
		case line == "" || isComment(line):
		case apacheStart.MatchString(line):
			return "apache", (&apache{c: c}).line
		case nginxStart.MatchString(line):
			return "nginx", c.nginxLine
		case ipsetStart.MatchString(line):
			return "ipset", (&ipset{c: c, netmasks: map[string]string{}}).line
		case nftStart.MatchString(line):
			return "nft", (&nft{c: c}).line
		case torStart.MatchString(line):
			return "tor", c.torLine
		case hasAddress(line) && !isNginxSetting(strings.Fields(line)):
			return "", nil
		}
	}
	return "", nil
}

// hasAddress reports whether any word of a line is like an entry.
func hasAddress(line string) bool {
	if _, _, ok := cutP2P(line); ok {
		return true
	}
	return slices.ContainsFunc(strings.FieldsFunc(line, func(r rune) bool { return strings.ContainsRune(`,;|#"'{}`, r) || isBlank(r) }), addressLike)
}

var dottedQuad = regexp.MustCompile(`\d\.\d+\.\d+\.\d`)

// holdsAddress is hasAddress, even with no space around the address.
func holdsAddress(s string) bool { return hasAddress(s) || dottedQuad.MatchString(s) }

// take adds an entry, or counts its line as broken.
func (c *collector) take(n int, line, text string, t entryMeta) {
	if e, err := parseEntry(strings.Trim(text, `"'`)); err != nil {
		c.addBroken(n, line, err)
	} else {
		c.add(e, t)
	}
}

// noteAll tells of a directive that sets what happens to everyone else.
func (c *collector) noteAll(directive string, action policy.Action) {
	c.note("%q is not imported: its counterpart is the scope's setting \"default %s\"", directive, action)
}

var errDirective = errors.New("not a directive that allows or denies an address")

func (c *collector) torLine(n int, line string) {
	switch fields := strings.Fields(line); strings.ToLower(fields[0]) {
	case "exitaddress":
		c.take(n, line, append(fields, "")[1], entryMeta{})
	case "exitnode", "published", "laststatus", "downloaded", "@type":
	default:
		c.addBroken(n, line, errors.New("not a line of a Tor exit record"))
	}
}

func (c *collector) nginxLine(n int, line string) {
	code, _ := cutComment(line, "#")
	for statement := range strings.FieldsFuncSeq(code, func(r rune) bool { return r == ';' || r == '{' || r == '}' }) {
		fields := strings.Fields(strings.ToLower(trim(statement)))
		if len(fields) == 0 {
			continue
		}
		switch action := policy.Action(fields[0]); {
		case fields[0] == "location":
			c.note("the file has location blocks, and the rules of all of them go to one scope")
		case action != policy.Deny && action != policy.Allow:
			if holdsAddress(statement) && !isNginxSetting(fields) {
				c.addBroken(n, line, errDirective)
			}
		case len(fields) != 2:
			c.addBroken(n, line, fmt.Errorf("%s takes one address", action))
		case fields[1] == "all":
			c.noteAll(fields[0]+" all", action)
		case fields[1] != "unix:":
			c.take(n, line, fields[1], entryMeta{action: action})
		}
	}
}

var nginxSettings = setOf("listen server server_name resolver return if set set_real_ip_from proxy_pass proxy_bind fastcgi_pass grpc_pass uwsgi_pass proxy_set_header add_header")

// isNginxSetting reports whether a directive's address is no client's.
func isNginxSetting(fields []string) bool { return len(fields) > 1 && nginxSettings[fields[0]] }

// apache reads httpd's configuration, in the style of 2.2 or 2.4.
type apache struct {
	c        *collector
	negated  int      // how many <RequireNone> are open
	previous []string // the directive that a backslash continues
}

func (a *apache) line(n int, line string) {
	code, _ := cutComment(strings.ToLower(line), "#")
	code, continued := strings.CutSuffix(code, `\`)
	fields := append(a.previous, strings.Fields(code)...)
	if a.previous = nil; len(fields) == 0 {
		return
	}
	name, args, action := a.directive(fields)
	if continued {
		a.previous = slices.Clone(fields[:min(len(fields)-len(args), 3)])
	}
	switch {
	case name == "<requirenone>":
		a.negated++
	case name == "</requirenone>":
		a.negated = max(0, a.negated-1)
	case name == "require all":
		if slices.Contains(args, "denied") {
			a.c.noteAll("Require all denied", policy.Deny)
		}
	case name == "require ip", name == "from":
		if len(args) == 0 && !continued {
			a.c.addBroken(n, line, errNoAddress)
		}
		for _, arg := range args {
			a.argument(n, line, strings.Trim(arg, `",`), action)
		}
	case strings.Contains(code, "remote_addr"), name == "require expr" && hasAddress(code):
		a.c.addBroken(n, line, errors.New("a pattern or expression cannot be imported; write Require ip or Require not ip"))
	case strings.HasPrefix(name, "require "):
		a.c.note("%.40q lines are not imported, since they name no address", "R"+name[1:])
	case !hasApacheText(name) && holdsAddress(code):
		a.c.addBroken(n, line, errDirective)
	}
}

// directive splits off the words that name a directive.
func (a *apache) directive(fields []string) (name string, args []string, action policy.Action) {
	name, args = fields[0], fields[1:]
	switch {
	case len(args) == 0:
	case (name == "deny" || name == "allow") && args[0] == "from":
		return "from", args[1:], policy.Action(name)
	case name == "require":
		negated := a.negated
		if args[0] == "not" && len(args) > 1 {
			args, negated = args[1:], negated+1
		}
		if action = policy.Allow; negated%2 == 1 {
			action = policy.Deny
		}
		return "require " + args[0], args[1:], action
	}
	return name, args, ""
}

// hasApacheText reports whether what is like an address in a directive is no client's.
func hasApacheText(name string) bool {
	return slices.ContainsFunc([]string{"browsermatch", "setenv", "rewrite", "listen", "server", "remoteip", "proxy", "header", "<"},
		func(prefix string) bool { return strings.HasPrefix(name, prefix) })
}

func (a *apache) argument(n int, line, arg string, action policy.Action) {
	switch {
	case arg == "all":
		a.c.noteAll(string(action)+" from all", action)
	case strings.HasPrefix(arg, "env="):
		a.c.note(`"%s from env=" lines are not imported, since they name no address`, action)
	case isNumeric(arg) && strings.Count(strings.TrimSuffix(arg, "."), ".") < 3:
		a.c.take(n, line, strings.TrimSuffix(arg, ".")+".*", entryMeta{action: action}) // 10.1 is 10.1.0.0/16
	default:
		a.c.take(n, line, arg, entryMeta{action: action})
	}
}

// setAction returns what a firewall's set is for, if its name says that it lets
// addresses through.
func setAction(name string) policy.Action {
	lower := strings.ToLower(name)
	if letsThrough(nameAction(words(name))) || strings.Contains(lower, "whitelist") || strings.Contains(lower, "allowlist") {
		return policy.Allow
	}
	return ""
}

// opposite returns the action for the exceptions to a set.
func (c *collector) opposite(action policy.Action) policy.Action {
	if letsThrough(cmp.Or(action, c.action)) {
		return policy.Deny
	}
	return policy.Allow
}
