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
	ipsetStart = regexp.MustCompile(`(?i)^(ipset\s+)?((-exist|-!)\s+)?((create|-N)\s+\S+\s+(hash|bitmap|list):|(add|-A)\s+\S+\s+[\da-f]*[.:])`)
	nftStart   = regexp.MustCompile(`(?i)^(((add|create|flush|delete|destroy)\s+)?(table|set|element)\s+(ip|ip6|inet|netdev|bridge)\s+\w|` +
		`(table|set)\s+\S+\s*\{|add\s+element\s|flush\s+ruleset|define\s+\w+\s*=\s*\{|elements\s*=)`)
	mikrotikStart = regexp.MustCompile(`^(/(ip|ipv6|interface)[ /]|(:do\s*\{\s*)?add\s.*\baddress=)`)
)

// A firewallSet is what the declaration of a set says of its elements.
type firewallSet struct {
	action           policy.Action // that its name suggests
	netmask, timeout string
}

// set returns the set with a name, which it adds to sets if it is new.
func (r *reader) set(sets map[string]*firewallSet, name string) *firewallSet {
	if sets[name] == nil {
		if sets[strings.Clone(name)] = (&firewallSet{action: setAction(name)}); len(sets) > MaxNames {
			r.fail("the file has more than the limit of %d sets", MaxNames)
		}
	}
	return sets[name]
}

// addElement adds an element of an ipset or nftables set, with its options.
func (r *reader) addElement(set *firewallSet, text string, options []string) {
	t := entryMeta{action: set.action}
	var timeout, expires string
	var err error
	for i := 0; i < len(options); i++ {
		switch name, value := strings.ToLower(options[i]), unquote(cell(options, i+1)); name {
		case "nomatch":
			if t.action = policy.Allow; letsThrough(cmp.Or(set.action, r.action)) {
				t.action = policy.Deny
			}
		case "timeout":
			timeout, i = cmp.Or(value, "?"), i+1
		case "expires":
			expires, i = value, i+1
		case "comment":
			t.reason, i = value, i+1
		case ".", ":":
			err = errors.New("it is joined or mapped to another value, which a rule cannot be")
		default:
			if addressLike(name) {
				err = errSeveral
			}
		}
	}
	if timeout = cmp.Or(expires, timeout, set.timeout); timeout == "0" || timeout == "0s" && expires == "" {
		timeout = "never"
	} else if isDigits(timeout) {
		timeout += "s"
	}
	err = cmp.Or(err, r.readLifetime(&t, "", timeout), policy.CheckReason(t.reason))
	r.take(text, t, err)
}

const errDeletes = "line %d deletes from a set, and an import only adds: save the set as it now is"

// readIPSet reads what "ipset save" writes and "ipset restore" takes.
func (r *reader) readIPSet() {
	sets := map[string]*firewallSet{}
	for line := range r.lines {
		for words := range statements(line, "") {
			words = slices.DeleteFunc(words, func(w string) bool { return w == "-exist" || w == "-!" || w == "-q" })
			if strings.EqualFold(cell(words, 0), "ipset") {
				words = words[1:]
			}
			set, text := r.set(sets, cell(words, 1)), cell(words, 2)
			switch command := strings.ToLower(cell(words, 0)); {
			case command == "create" || command == "-n":
				set.netmask, set.timeout = after(words, "netmask"), after(words, "timeout")
			case command == "flush", command == "swap", command == "destroy", command == "rename", command == "commit":
			case (command == "del" || command == "-d") && r.list.Entries > 0:
				r.fail(errDeletes, r.n)
			case command != "add" && command != "-a" || text == "":
				r.addBroken(errors.New(`want "add SET ADDRESS"`))
			case strings.Contains(text, ","):
				r.addBroken(errors.New("it also names a port, an interface or a second address, which a rule cannot"))
			case set.netmask != "" && !strings.ContainsAny(text, "/-"):
				r.addElement(set, text+"/"+set.netmask, words[3:])
			default:
				r.addElement(set, text, words[3:])
			}
		}
	}
}

// after returns the word that follows key, or "".
func after(words []string, key string) string {
	if i := slices.Index(words, key); i >= 0 {
		return strings.Clone(cell(words, i+1))
	}
	return ""
}

// readNft reads the elements of the named sets in an nftables file.
func (r *reader) readNft() {
	sets, set := map[string]*firewallSet{}, &firewallSet{}
	var statement string // the latest one outside the elements
	var open int
	var inElements bool
	for line := range r.lines {
		r.checkNftRule(line)
		for words, mark := range statements(line, "{};,=") {
			switch {
			case len(words) == 0:
			case inElements:
				r.line = strings.Join(words, " ")
				text, options := leadingEntry(words)
				r.addElement(set, text, options)
			case len(words) > 1 && words[1] == "element" && (words[0] == "delete" || words[0] == "destroy") && r.list.Entries > 0:
				r.fail(errDeletes, r.n)
			case slices.ContainsFunc(words, addressLike):
				r.addBroken(errors.New("only the elements of named sets can be imported"))
			case words[0] == "timeout":
				set.timeout = after(words, "timeout")
			default:
				statement = strings.ToLower(strings.Join(words, " "))
			}
			switch mark {
			case '{':
				if m := nftSet.FindStringSubmatch(statement); m != nil {
					set = r.set(sets, m[1])
				}
				open, inElements, statement = open+1, nftElements.MatchString(statement), ""
			case '}':
				open, inElements = open-1, false
			}
		}
	}
	if open > 0 {
		r.cutOff("a block is not closed")
	}
}

var (
	nftSet      = regexp.MustCompile(`^(?:add |create )?(?:element|set|define)\b.* (\S+)$`)
	nftElements = regexp.MustCompile(`^((add|create) element|define|elements$)`)
	nftMatch    = regexp.MustCompile(`(?i)(addr|!=)\s+[@$](\w+)(?:[^#]*\b(accept|return)\b)?`)
)

// checkNftRule refuses a file whose rules let a set through that has been read as saying nothing.
func (r *reader) checkNftRule(line string) {
	if code, _ := cutComment(line, "#"); strings.ContainsAny(code, "@$") && !letsThrough(r.action) {
		if m := nftMatch.FindStringSubmatch(code); m != nil && (m[3] != "") != (m[1] == "!=") && setAction(m[2]) == "" {
			r.fail("line %d lets the set %.120q through: import each set from a file of its own, with its action", r.n, m[2])
		}
	}
}

var (
	mikrotikCommand = regexp.MustCompile(`^(?::do\s*\{\s*)?(/[a-z\d/ -]*?)?\s*(?:\b(add|remove|set|print)\b(.*))?$`)
	mikrotikMenu    = regexp.MustCompile(`^/ip(v6)?[ /]+firewall[ /]+address-list/?$`)
	mikrotikField   = regexp.MustCompile(`([a-z-]+)=(?:"((?:\\.|[^"])*)"|([^\s;}]*))`)
	mikrotikClock   = regexp.MustCompile(`\s*(\d+):(\d\d):(\d\d)$`)
)

// readMikroTik reads the address lists of a RouterOS script. Other menus have addresses too.
func (r *reader) readMikroTik() {
	inLists, first := true, ""
	for line := range r.joinedLines("") {
		m, listed := mikrotikCommand.FindStringSubmatch(line), inLists
		if m != nil && m[1] != "" {
			if listed = mikrotikMenu.MatchString(m[1]); m[2] == "" { // a command with a path leaves the menu as it is
				inLists = listed
			}
		}
		switch {
		case listed && m != nil && m[2] == "add":
			fields := r.mikrotikFields(m[3])
			rec, list := r.describe(fields, record{}), get(fields, "list")
			if rec.action = setAction(list); rec.action == "" && r.Select == nil && rec.leftOut == "" {
				if first = cmp.Or(first, list); list != first {
					r.fail("the lists %.40q and %.40q may mean different things: choose with --select list=NAME", first, list)
				}
			}
			if addresses, _ := pick(fields); len(addresses) > 1 {
				rec.err = errSeveral
			}
			r.addRecord(&column{}, get(fields, "address"), rec)
		case listed && holdsAddress(line):
			r.addBroken(errors.New(`want "add list=NAME address=ADDRESS"`))
		case holdsAddress(line):
			r.note("addresses outside /ip firewall address-list are not imported")
		}
	}
}

// mikrotikFields reads the arguments of a command. A timeout becomes a ttl.
func (r *reader) mikrotikFields(args string) (fields []field) {
	for _, m := range mikrotikField.FindAllStringSubmatch(args, -1) {
		name, text := m[1], strings.ReplaceAll(m[2], `\"`, `"`)+m[3]
		if name == "timeout" {
			name, text = "ttl", mikrotikClock.ReplaceAllString(text, "${1}h${2}m${3}s")
		}
		if name != "ttl" || !strings.HasPrefix(text, "none-") {
			fields = append(fields, field{col: r.column(name), text: text})
		}
	}
	return fields
}
