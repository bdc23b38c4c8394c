package iplist

import (
	"cmp"
	"errors"
	"net/netip"
	"slices"
	"strconv"
	"strings"

	"github.com/ipf-cluster/ipf/internal/policy"
)

// plain reads lists with an entry a line: bare, P2P or eMule, in any mixture.
type plain struct {
	c          *collector
	headerLine int
	section    policy.Action // from a line such as "[whitelist]"
}

var (
	errSeveral    = errors.New("it has several addresses that are not clearly a range; write one entry a line, or FIRST-LAST")
	errMaybeAllow = errors.New(`it may mean that the address is allowed; write "allow ADDRESS" or "deny ADDRESS"`)
)

func (p *plain) line(n int, line string) {
	if n <= p.headerLine {
		return
	}
	e, action, err := p.parse(line)
	if err == nil {
		p.c.add(e, entryMeta{action: cmp.Or(action, p.section)})
	} else if a := sectionAction(line); a != "" {
		p.section = a
	} else if strings.Trim(line, ", \t\"") != "" {
		p.c.addBroken(n, line, err)
	}
}

// sectionAction returns the action in a heading such as "Allowed IPs:".
func sectionAction(line string) policy.Action {
	ws := slices.DeleteFunc(words(strings.ToLower(line)), func(w string) bool { return addressWords[w] })
	return actionWord(strings.Join(ws, " "))
}

func (p *plain) parse(line string) (entry, policy.Action, error) {
	if !strings.ContainsAny(line, " \t,;#") {
		if e, err := parseEntry(line); err == nil {
			return e, "", nil
		}
	}
	if span, level, ok := cutEmule(line); ok {
		p.c.list.Format = "emule"
		return parseEmule(span, level)
	}
	if label, span, ok := cutP2P(line); ok {
		p.c.list.Format = "p2p"
		e, err := parseEntry(span)
		if a := actionWord(label); letsThrough(a) {
			return e, a, err
		}
		return e, "", err
	}
	return parseWords(line)
}

// cutP2P splits "label:FIRST-LAST". The label may hold anything, even an address.
func cutP2P(line string) (label, span string, ok bool) {
	i := strings.LastIndexByte(line, ':')
	if i < 0 {
		return "", "", false
	}
	label = trim(line[:i])
	span, _ = cutComment(trim(line[i+1:]), "#;")
	if !strings.ContainsAny(span, dashes) || !addressLike(span) {
		return "", "", false
	}
	// In "192.0.2.1 # from:FIRST-LAST" the range is part of a comment.
	if j := strings.IndexAny(label, "#;,\t"); j >= 0 && addressLike(trim(label[:j])) {
		return "", "", false
	}
	return label, span, true
}

// cutEmule splits "FIRST - LAST , LEVEL , label". With a comma between the ends
// it could be any CSV, so the level must then have eMule's three digits and the
// addresses or commas its padding.
func cutEmule(line string) (span, level string, ok bool) {
	span, rest, ok := strings.Cut(line, ",")
	if span = trim(span); !ok || !addressLike(span) {
		return "", "", false
	}
	level, rest, _ = strings.Cut(rest, ",")
	if !strings.ContainsAny(span, dashes) {
		last := trim(level)
		level, _, _ = strings.Cut(rest, ",")
		padded := len(span)+len(last) == 2*len("001.002.003.004") || strings.HasPrefix(line, span+" ,")
		if !padded || len(trim(level)) != 3 || !addressLike(last) {
			return "", "", false
		}
		span += "-" + last
	}
	level, _ = cutComment(trim(level), "#;")
	return span, level, level != "" && strings.Trim(level, "0123456789") == ""
}

// parseEmule reads a range with its access level. Low levels are denied.
func parseEmule(span, level string) (entry, policy.Action, error) {
	e, err := parseEntry(span)
	switch n, bad := strconv.ParseUint(level, 10, 8); {
	case bad != nil:
		return e, "", errors.New("an eMule access level is at most 255; if the number is something else, add a header")
	case n == 127:
		return e, "", errors.New("the access level 127 is ambiguous: some programs block it, and others allow it")
	case n > 127:
		return e, policy.Allow, err
	}
	return e, policy.Deny, err
}

// parseWords reads "[ACTION] ENTRY [more] [# comment]".
func parseWords(line string) (e entry, action policy.Action, err error) {
	line, comment := cutComment(line, "#;")
	line, _, _ = strings.Cut(line, " //")
	fields := strings.FieldsFunc(line, func(r rune) bool { return r == ',' || r == '"' || r == '\'' || r == '|' || isBlank(r) })
	if len(fields) > 1 {
		if action = actionWord(strings.TrimSuffix(fields[0], ":")); action != "" {
			fields = fields[1:]
		}
	}
	if len(fields) == 0 {
		return e, "", errNoAddress
	}
	if e, fields, err = leadingEntry(fields); err != nil {
		return e, "", err
	}
	if len(fields) == 1 && actionWord(fields[0]) != "" {
		if action != "" && action != actionWord(fields[0]) {
			return e, "", errTwoActions
		}
		return e, actionWord(fields[0]), nil
	}
	if action == "" && (letsThrough(actionWord(comment)) || slices.ContainsFunc(fields, mentionsAllow) ||
		len(fields) > 0 && letsThrough(actionWord(fields[0]))) {
		return e, "", errMaybeAllow
	}
	return e, action, nil
}

// leadingEntry reads the entry at the start of fields, which spaces may have split.
func leadingEntry(fields []string) (e entry, rest []string, err error) {
	text, rest := fields[0], fields[1:]
	joint := func(r rune) bool { return r == '/' || strings.ContainsRune(dashes, r) }
	for len(rest) > 0 {
		word, next := strings.ToLower(rest[0]), ""
		if len(rest) > 1 {
			next = rest[1]
		}
		bare := strings.TrimLeftFunc(word, joint)
		if word == "to" && addressLike(next) {
			text, rest = text+"-"+next, rest[2:]
		} else if (word == "mask" || word == "netmask") && addressLike(next) {
			text, rest = text+"/"+next, rest[2:]
		} else if bare == "" && (isNumeric(next) || addressLike(next)) {
			text, rest = text+word+next, rest[2:]
		} else if bare != word && (isNumeric(bare) || addressLike(bare)) || strings.TrimRightFunc(text, joint) != text {
			text, rest = text+word, rest[1:]
		} else {
			break
		}
	}
	if e, err = parseEntry(text); err != nil || len(rest) == 0 {
		return e, rest, err
	}
	if addressLike(rest[0]) {
		if len(rest) > 1 && addressLike(rest[1]) {
			return e, nil, errSeveral
		}
		e, err = parsePair(text, rest[0])
		return e, rest[1:], err
	}
	if a := e.prefix.Addr(); e.bare && (a.IsUnspecified() || a.IsLoopback()) && strings.Contains(strings.Trim(rest[0], "."), ".") {
		return e, nil, errors.New("this is a line of a hosts file, which lists names, not addresses")
	}
	return e, rest, nil
}

func isNumeric(s string) bool { return s != "" && strings.Trim(s, "0123456789.") == "" }

// parsePair reads two addresses that nothing explains: an address with its
// netmask, or the ends of a range if they look like those of one.
func parsePair(first, second string) (entry, error) {
	a, errA := parseAddr(first)
	b, errB := parseAddr(second)
	switch {
	case errA != nil || errB != nil:
		return entry{}, errSeveral
	case a.Is4() && b.Is4() && b.As4()[0] == 255 && a.As4()[0] < 224:
		return prefixEntry(a, second)
	case !likeRange(a, b):
		return entry{}, errSeveral
	}
	return rangeEntry(a, b)
}

// likeRange reports whether two addresses are close together or at the edges of
// blocks, as a client's and a server's would not be.
func likeRange(first, last netip.Addr) bool {
	if first.Is4() != last.Is4() || last.Less(first) {
		return false
	}
	a, b := first.As16(), last.As16()
	return [15]byte(a[:]) == [15]byte(b[:]) || a[15] <= 1 && b[15] >= 254
}

// addressLike reports whether s has the shape of an entry, valid or broken.
// Dates, times of day and most version numbers do not.
func addressLike(s string) bool {
	if len(s) < 2 || len(s) > 128 {
		return false
	}
	if strings.Contains(s, "::") || strings.Count(s, ":") >= 6 {
		host, _, _ := strings.Cut(s, "%")
		return strings.Trim(host, "0123456789abcdefABCDEF:./[] "+dashes) == ""
	}
	return (strings.Count(s, ".") >= 3 || strings.HasSuffix(s, ".*")) && strings.Trim(s, "0123456789.*/: "+dashes) == "" && strings.Trim(s, ".") != ""
}
