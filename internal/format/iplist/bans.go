package iplist

import (
	"cmp"
	"regexp"
	"slices"
	"strings"
	"time"
)

// readCrowdSec reads an object if it is one of CrowdSec's alerts or decisions. The
// other addresses in an alert, such as its source's range, are not banned.
func (j *jsonReader) readCrowdSec(fields []field, outer record) bool {
	decisions := slices.IndexFunc(fields, func(f field) bool { return f.col.name == "decisions" })
	value := slices.IndexFunc(fields, func(f field) bool { return f.col.name == "value" && f.isScalar() })
	switch duration := get(fields, "duration"); {
	case get(fields, "scenario") != "" && (decisions >= 0 || get(fields, "leakspeed") != ""):
		j.list.Format, outer.matched = "crowdsec", outer.matched|j.matchFields(fields)
		if get(fields, "simulated") == "true" {
			outer.leftOut = "simulated decisions"
		}
		if decisions >= 0 {
			j.readValue(fields[decisions], outer, false)
		}
	case value >= 0 && (duration != "" && !isNumeric(duration) && namesNoAddress(fields) || j.list.Format == "crowdsec"):
		j.list.Format, j.n, j.line = "crowdsec", int(fields[value].line), fields[value].text
		j.readDecision(fields, outer)
	default:
		return false
	}
	return true
}

// namesNoAddress reports whether no field but "value" has a name such as "ip".
func namesNoAddress(fields []field) bool {
	return !slices.ContainsFunc(fields, func(f field) bool { return f.col.role.isAddress() && f.col.name != "value" })
}

// readDecision reads one of CrowdSec's decisions: from its API, from "cscli decisions
// list" as json or raw, or from a file for "cscli decisions import".
func (r *reader) readDecision(fields []field, outer record) {
	rec := record{matched: outer.matched | r.matchFields(fields), leftOut: outer.leftOut}
	scope, value := get(fields, "scope"), get(fields, "value")
	if value == "" {
		scope, value, _ = strings.Cut(get(fields, "ip"), ":")
	}
	kind, duration := cmp.Or(get(fields, "type"), get(fields, "action"), "ban"), cmp.Or(get(fields, "duration"), get(fields, "expiration"))
	rec.action, rec.reason = actionWord(kind), cmp.Or(get(fields, "reason"), get(fields, "scenario"))
	switch scope = strings.ToLower(scope); {
	case rec.leftOut != "":
	case strings.HasPrefix(duration, "-") || duration == "0s":
		rec.leftOut = "decisions that have ended"
	case strings.EqualFold(get(fields, "simulated"), "true"):
		rec.leftOut = "simulated decisions"
	case rec.action == "":
		rec.leftOut = `decisions whose "type" is not ban, such as captchas,`
	case scope == "as" && isDigits(value):
		value = "AS" + value
	case scope != "" && scope != "ip" && scope != "range" && scope != "as":
		rec.leftOut = `decisions whose "scope" is not an address, range or autonomous system`
	}
	rec.err = r.readLifetime(&rec.entryMeta, "", duration)
	r.addRecord(&column{}, value, rec)
}

var (
	fail2banStart = regexp.MustCompile(`^(Status for the jail:|[|` + "`" + `]- (Number of jail|Banned IP list):|` +
		`These IP addresses/networks are ignored:|\[\{?'|\S+\s+` + banTimes + `)`)
	timedBan     = regexp.MustCompile(`^(\S+)\s+` + banTimes + `$`)
	statusLine   = regexp.MustCompile("^[|`\\s]*[|`]- ([^:]*):?(.*)")
	pythonString = regexp.MustCompile(`\{'[^']*':|[\[\]{}',]`) // a jail's name, or punctuation
)

// banTimes matches "START + SECONDS = END".
const banTimes = `\d{4}-\d\d-\d\d [\d:]{8} \+ (-?\d+) = (\d{4}-\d\d-\d\d [\d:]{8})`

// isBanList reports whether a line has only hosts, as "fail2ban-client get JAIL banip" prints them.
func isBanList(line string) bool {
	ws := strings.Split(line, " ")
	if like, unsure := likeRange(ws[0], cell(ws, 1)); len(ws) < 2 || len(ws) == 2 && like && !unsure {
		return false
	}
	return !slices.ContainsFunc(ws[:min(len(ws), sampleRows)], func(w string) bool {
		_, err := parseEntry(w)
		return err != nil || strings.HasPrefix(w, "255.") || strings.HasPrefix(w, "0.") // a mask
	})
}

// readFail2ban reads what fail2ban-client prints for status, banned, and get with banip or ignoreip.
func (r *reader) readFail2ban() {
	r.maxLine = MaxLongLineLen
	var ignored bool
	for line := range r.lines {
		if m := timedBan.FindStringSubmatch(line); m != nil {
			var t entryMeta
			end, err := time.ParseInLocation(time.DateTime, m[3], time.Local)
			if t.forever = m[2] == "-1" || end.Year() == 9999; !t.forever {
				t.expires = end.UTC()
				r.note("fail2ban's times name no zone, and are read in this machine's; set TZ if they come from another")
			}
			r.take(m[1], t, err)
			continue
		}
		switch m := statusLine.FindStringSubmatch(line); {
		case strings.HasPrefix(line, "These IP addresses/networks are ignored"):
			if line, ignored = "", true; !letsThrough(r.action) {
				r.fail("these are the addresses that fail2ban never bans: import them with --action trust")
			}
		case m == nil && strings.HasPrefix(line, "Status"), line == "No IP address/network is ignored":
			line = ""
		case m != nil && ignored:
			line = strings.TrimLeft(line, "|`- ")
		case m != nil && m[1] == "Banned IP list":
			line = m[2]
		case m != nil && m[1] == "Currently banned":
			line, r.promised, r.promisedHosts = "", r.promised+min(number(trim(m[2])), MaxPrefixes), true
		case m != nil:
			line = ""
		case line[0] == '[' && !strings.HasSuffix(line, "]"):
			r.fail("the list of bans is cut off")
		}
		bans := strings.Fields(pythonString.ReplaceAllString(line, " "))
		for _, r.line = range bans {
			r.take(r.line, entryMeta{}, nil)
		}
		if len(bans) > 0 && !ignored {
			r.note(`these bans come without their times; "fail2ban-client get JAIL banip --with-time" has them`)
		}
	}
}
