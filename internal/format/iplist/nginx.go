package iplist

import (
	"errors"
	"fmt"
	"iter"
	"regexp"
	"slices"
	"strings"

	"github.com/ipf-cluster/ipf/internal/policy"
)

var (
	nginxStart    = regexp.MustCompile(`(?i)^((deny|allow)\s+[^\s;,]+\s*;\s*($|#|deny\s|allow\s)|(http|server|stream|location|geo|map)\b[^,;]*\{|(geo|map)\s+\$)`)
	nginxSettings = setOf(`listen server server_name resolver return if set set_real_ip_from
		proxy_pass proxy_bind fastcgi_pass grpc_pass uwsgi_pass proxy_set_header add_header`)
	offTest      = regexp.MustCompile(`\( ?\$(\w+) (?:= ["']?0?["']?|!= ["']?1["']?) ?\)`)
	dottedQuad   = regexp.MustCompile(`\d\.\d+\.\d+\.\d`)
	errDirective = errors.New("not a directive that allows or denies an address")
)

// statements splits a line of nginx's or nftables' configuration at the marks, and yields each
// part's words with the mark that ends it, which is 0 at the end. Quoted words keep their quotes.
func statements(line, marks string) iter.Seq2[[]string, byte] {
	return func(yield func([]string, byte) bool) {
		var words []string
		for line = trim(line); line != "" && line[0] != '#'; line = trim(line) {
			end := strings.IndexFunc(line, func(r rune) bool { return isBlank(r) || r == '#' || strings.ContainsRune(marks, r) })
			if line[0] == '"' || line[0] == '\'' {
				end = len(quoted.FindString(line))
			} else if end < 0 {
				end = len(line)
			}
			if end > 0 {
				words, line = append(words, line[:end]), line[end:]
			} else if yield(words, line[0]) {
				words, line = nil, line[1:]
			} else {
				return
			}
		}
		yield(words, 0)
	}
}

var quoted = regexp.MustCompile(`^("(\\.|[^"])*"?|'(\\.|[^'])*'?)`)

// holdsAddress is hasAddress, even with no space around the address.
func holdsAddress(s string) bool { return hasAddress(s) || dottedQuad.MatchString(s) }

// noteAll tells of a directive that sets what happens to everyone else.
func (c *collector) noteAll(directive string, action policy.Action) {
	c.note("%q is not imported: its counterpart is the scope's setting \"default %s\"", directive, action)
}

// readNginx reads deny and allow directives, geo blocks, and the files that such blocks include.
func (r *reader) readNginx() {
	included := &geoBlock{}
	blocks := []*geoBlock{included}
	var geo *geoBlock // the block that is open
	var inMap bool
	required := map[string]bool{} // the variables without which a request is refused
	var whenOff string            // the variable that the open "if" wants to be 0
	var previous []string         // a block's brace may be on the next line
	for line := range r.lines {
		for words, mark := range statements(line, ";{}") {
			if len(words) == 0 && mark == '{' {
				words = previous
			} else if len(words) > 0 {
				previous = words
			}
			switch name := strings.ToLower(cell(words, 0)); {
			case name == "":
			case geo != nil:
				r.readGeo(geo, words)
			case inMap:
			case mark == '{' && (name == "geo" || name == "map" && cell(words, 1) == "$remote_addr"):
				geo = &geoBlock{variable: strings.Clone(strings.TrimPrefix(words[len(words)-1], "$"))}
				if blocks = append(blocks, geo); len(blocks) > MaxNames {
					r.fail("the file has more than the limit of %d geo blocks", MaxNames)
				}
			case name == "if" || strings.HasPrefix(name, "if("):
				whenOff = cell(offTest.FindStringSubmatch(strings.Join(words, " ")), 1)
			case whenOff != "" && name == "return" && strings.HasPrefix(cell(words, 1), "4"):
				if len(required) < MaxNames {
					required[strings.Clone(whenOff)] = true
				}
			case name == "map":
				inMap = mark == '{'
			case name == "location" || name == "limit_except":
				r.note("the file has %s blocks, and the rules of all of them go to one scope", name)
			case r.list.Format == "nginx-geo" && (addressLike(unquote(name)) || name == "default" || name == "delete"):
				r.readGeo(included, words)
			case name == "deny" || name == "allow":
				r.readAccess(policy.Action(name), words[1:])
			case !nginxSettings[name] && slices.ContainsFunc(words, holdsAddress):
				r.addBroken(errDirective)
			}
			if mark == '}' {
				geo, inMap, whenOff = nil, false, ""
			}
		}
	}
	if geo != nil || inMap {
		r.cutOff("a block is not closed")
	}
	for _, g := range blocks {
		g.allows = required[g.variable] || setAction(g.variable) != ""
	}
	r.addGeo(blocks)
}

func (r *reader) readAccess(action policy.Action, args []string) {
	switch {
	case r.Format == "nginx-geo":
		r.leaveOut(1, "deny and allow directives")
	case len(args) != 1:
		r.addBroken(fmt.Errorf("%s takes one address", action))
	case strings.EqualFold(args[0], "all"):
		r.noteAll(string(action)+" all", action)
	case args[0] != "unix:":
		r.take(args[0], entryMeta{action: action}, nil)
	}
}
