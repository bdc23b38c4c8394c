package iplist

import (
	"cmp"
	"errors"
	"regexp"
	"slices"
	"strings"

	"github.com/ipf-cluster/ipf/internal/policy"
)

var (
	apacheStart = regexp.MustCompile(`(?i)^(<(Require(All|Any|None)|Limit|LimitExcept|If|IfModule|IfVersion|VirtualHost|(Directory|Files|Location)(Match)?)[\s>]|` +
		`Require\s+(not|ip|all|env|host|local)\b|(deny|allow)\s+from\s|Order\s+(deny|allow)\s*,|(BrowserMatch|SetEnvIf)(NoCase)?\s|RewriteEngine\s)`)
	apacheRule = regexp.MustCompile(`^(?:(deny|allow) from|require( not)? (\S+))(?: |$)`)
	// apacheText matches the directives in which what is like an address is no client's.
	apacheText    = regexp.MustCompile(`^(browsermatch|setenv|rewrite|listen|server|remoteip|proxy|header|<)`)
	apacheSection = regexp.MustCompile(`(?i)^<(/?)(RequireNone|Limit(?:Except)?|If|ElseIf|Else|Proxy|(?:Directory|Files|Location)(?:Match)?)[\s>]`)
)

// readApache reads httpd's configuration, in the style of 2.2 or 2.4.
func (r *reader) readApache() {
	var sections []string // the open ones that narrow a rule
	var negated int       // how many <RequireNone> are open
	for line := range r.joinedLines(" ") {
		code, _ := cutComment(strings.ToLower(line), "#")
		code = strings.Join(strings.Fields(code), " ")
		if m := apacheSection.FindStringSubmatch(line); m != nil && strings.EqualFold(m[2], "RequireNone") {
			negated = max(0, negated+1-2*len(m[1]))
		} else if m != nil && m[1] == "/" {
			sections = sections[:max(0, len(sections)-1)]
		} else if m != nil && len(sections) < MaxDepth {
			sections = append(sections, m[2])
		}
		switch m := apacheRule.FindStringSubmatch(code); {
		case m != nil && (m[1] != "" || m[3] == "ip"):
			action := policy.Action(cmp.Or(m[1], string(policy.Allow)))
			if m[1] == "" && (negated%2 == 1) == (m[2] == "") {
				action = policy.Deny
			}
			before := r.list.Entries
			for arg := range strings.SplitSeq(code[len(m[0]):], " ") {
				r.readApacheClient(strings.Trim(arg, `",`), action)
			}
			if len(sections) > 0 && r.list.Entries > before {
				r.note("the rules inside <%s> go to the whole scope, not only to what that section covers", sections[len(sections)-1])
			}
		case code == "require all denied":
			r.noteAll("Require all denied", policy.Deny)
		case strings.Contains(code, "remote_addr"), m != nil && m[3] == "expr" && hasAddress(code):
			r.addBroken(errors.New("a pattern or expression cannot be imported; write Require ip or Require not ip"))
		case m != nil && m[3] != "all":
			r.note("%.40q lines are not imported, since they name no address", "Require "+m[3])
		case !apacheText.MatchString(code) && holdsAddress(code):
			r.addBroken(errDirective)
		}
	}
}

func (r *reader) readApacheClient(arg string, action policy.Action) {
	switch partial := strings.TrimSuffix(arg, "."); {
	case arg == "all":
		r.noteAll(string(action)+" from all", action)
	case strings.HasPrefix(arg, "env="):
		r.note(`"%s from env=" lines are not imported, since they name no address`, action)
	case isNumeric(arg) && strings.Count(partial, ".") < 3:
		r.take(partial+".*", entryMeta{action: action}, nil) // 10.1 is 10.1.0.0/16
	default:
		r.take(arg, entryMeta{action: action}, nil)
	}
}

var (
	hostsStart = regexp.MustCompile(`^(ALL|sshd|\w*ftpd|in\.\w+|portmap|rpcbind|mountd|sendmail|snmpd|mysqld|httpd)\b[\w\s.,@-]*:\s*[\d\[.A-Za-z]`)
	hostsRule  = regexp.MustCompile(`^([^:]+):((?:\[[^\]]*\]|[^:#])*)(?::([^#]*))?`)
)

// readHostsDeny reads TCP Wrappers' "DAEMONS : CLIENTS [: OPTION ...]".
func (r *reader) readHostsDeny() {
	for line := range r.joinedLines(" ") {
		m := hostsRule.FindStringSubmatch(line)
		if m == nil || len(splitWords(m[2])) == 0 {
			r.addBroken(errors.New(`want "DAEMONS: CLIENTS"`))
			continue
		}
		clients := splitWords(m[2])
		if slices.ContainsFunc(clients, func(s string) bool { return strings.EqualFold(s, "EXCEPT") }) {
			r.addBroken(errors.New("EXCEPT cannot be imported; write the addresses that remain"))
			continue
		}
		var t entryMeta
		if last := strings.ToLower(trim(m[3][strings.LastIndexByte(m[3], ':')+1:])); last == "allow" || last == "deny" {
			t.action = policy.Action(last)
		}
		if !strings.EqualFold(trim(m[1]), "ALL") {
			r.note("some lines name daemons, and their rules go to the whole scope")
		}
		for _, client := range clients {
			if word := strings.ToUpper(client); slices.Contains([]string{"ALL", "LOCAL", "KNOWN", "UNKNOWN", "PARANOID"}, word) {
				r.note("the client %s is not imported, since it names no address", word)
			} else if isNumeric(client) && strings.HasSuffix(client, ".") {
				r.take(client+"*", t, nil)
			} else {
				r.take(client, t, nil)
			}
		}
	}
}

var torStart = regexp.MustCompile(`(?i)^(ExitNode|ExitAddress)\s+[\da-f]`)

// readTor reads the Tor Project's records of exit nodes.
func (r *reader) readTor() {
	for line := range r.lines {
		switch fields := strings.Fields(line); strings.ToLower(cell(fields, 0)) {
		case "exitaddress":
			r.take(cell(fields, 1), entryMeta{}, nil)
		case "exitnode", "published", "laststatus", "downloaded", "@type":
		default:
			r.addBroken(errors.New("not a line of a Tor exit record"))
		}
	}
}
