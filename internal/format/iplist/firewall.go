package iplist

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/ipf-cluster/ipf/internal/policy"
)

const maxSets = 65536 // as in the kernel

// ipset reads what "ipset save" writes and "ipset restore" takes.
type ipset struct {
	c        *collector
	netmasks map[string]string // by set, for those that widen each address
	name     string            // of the latest set
	action   policy.Action     // that its name suggests
}

func (s *ipset) line(n int, line string) {
	code, comment, _ := strings.Cut(line, ` comment "`)
	comment, after, _ := strings.Cut(comment, `"`)
	code, _ = cutComment(code+" "+after, "#")
	fields := slices.DeleteFunc(strings.Fields(code), func(f string) bool { return f == "-exist" || f == "-!" })
	if len(fields) > 0 && strings.EqualFold(fields[0], "ipset") {
		fields = fields[1:]
	}
	switch command := strings.ToLower(append(fields, "")[0]); {
	case command == "create" || command == "-n":
		if i := slices.Index(fields, "netmask"); i > 1 && i+1 < len(fields) {
			s.netmasks[strings.Clone(fields[1])] = strings.Clone(fields[i+1])
		}
		if len(s.netmasks) > maxSets {
			s.c.err = fmt.Errorf("the file has more than the limit of %d sets", maxSets)
		}
	case command == "flush", command == "swap", command == "destroy", command == "rename", command == "commit":
	case command != "add" && command != "-a" || len(fields) < 3:
		s.c.addBroken(n, line, errors.New(`want "add SET ADDRESS"`))
	default:
		if fields[1] != s.name {
			s.name, s.action = fields[1], setAction(fields[1])
		}
		text := fields[2]
		if mask := s.netmasks[s.name]; mask != "" && !strings.ContainsAny(text, "/-") {
			text += "/" + mask
		}
		t, err := s.parseOptions(fields[3:], comment)
		if strings.Contains(text, ",") {
			err = errors.New("it also names a port, an interface or a second address, which a rule cannot")
		}
		if err != nil {
			s.c.addBroken(n, line, err)
			return
		}
		s.c.take(n, line, text, t)
	}
}

func (s *ipset) parseOptions(options []string, comment string) (entryMeta, error) {
	t := entryMeta{action: s.action, reason: comment}
	for i, option := range options {
		switch strings.ToLower(option) {
		case "nomatch":
			t.action = s.c.opposite(s.action)
		case "timeout":
			seconds, err := strconv.ParseUint(append(options, "")[i+1], 10, 31)
			if err != nil {
				return t, errors.New("the timeout is not a number of seconds")
			}
			if t.forever = seconds == 0; !t.forever {
				t.expires = s.c.now.Add(time.Duration(seconds) * time.Second)
			}
		}
	}
	return t, policy.CheckReason(comment)
}

// nft reads the elements of the sets in an nftables file.
type nft struct {
	c          *collector
	statement  []string // its words so far, outside braces
	action     policy.Action
	inElements bool
}

func (f *nft) line(n int, line string) {
	code, _ := cutComment(line, "#")
	if strings.Contains(code, "@") || strings.Contains(code, "$") {
		f.checkRule(n, strings.Fields(strings.ToLower(code)))
	}
	for code != "" {
		text, mark := code, byte(0)
		if i := strings.IndexAny(code, "{};,"); i >= 0 {
			text, mark, code = code[:i], code[i], code[i+1:]
		} else {
			code = ""
		}
		switch text = trim(text); {
		case f.inElements && text != "":
			f.c.take(n, text, text, entryMeta{action: f.action})
		case hasAddress(text):
			f.c.addBroken(n, line, errors.New("only the elements of named sets can be imported"))
		case text != "":
			f.statement = strings.Fields(strings.ToLower(text))
		}
		switch mark {
		case '{':
			f.c.open++
			f.enter()
		case '}':
			f.c.open--
			f.inElements = false
		}
	}
}

// enter starts the block that the latest statement opens.
func (f *nft) enter() {
	words := append(f.statement, "", "")
	adds := (words[0] == "add" || words[0] == "create") && words[1] == "element"
	if adds || words[0] == "define" || words[0] == "set" || words[1] == "set" {
		f.action = setAction(strings.Join(f.statement[max(1, len(f.statement)-2):], " "))
	}
	f.inElements = adds || words[0] == "define" || strings.HasPrefix(words[0], "elements")
	f.statement = nil
}

// checkRule refuses a file whose rules let a set through that has been read as
// saying nothing.
func (f *nft) checkRule(n int, words []string) {
	i := slices.IndexFunc(words, func(w string) bool { return w[0] == '@' || w[0] == '$' })
	if i < 1 || !strings.HasSuffix(words[i-1], "addr") && words[i-1] != "!=" {
		return
	}
	accepts := slices.ContainsFunc(words, func(w string) bool { return strings.HasPrefix(w, "accept") || strings.HasPrefix(w, "return") })
	if accepts != (words[i-1] == "!=") && setAction(words[i]) == "" && !letsThrough(f.c.action) {
		f.c.err = fmt.Errorf("line %d lets the set %.120q through: import each set from a file of its own, with its action", n, words[i][1:])
	}
}
