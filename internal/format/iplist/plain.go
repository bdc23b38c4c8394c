package iplist

import (
	"cmp"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"unicode"

	"github.com/ipf-cluster/ipf/internal/policy"
)

// plain reads lists with an entry a line: bare, P2P or eMule, in any mixture.
type plain struct {
	*reader
	section    policy.Action // from a heading such as "[whitelist]"
	sectionErr error         // why the entries below a heading cannot be read

	// The words before and after the entries are actions, and two addresses on a line are a range.
	before, after, pairs claim
}

var (
	errMaybeAction = errors.New(`a word in it may be an action or just text; put "allow" or "deny" before every entry, or name the columns in a header`)
	// qualifier matches the words that limit an entry, in time or otherwise.
	qualifier = regexp.MustCompile(`(?i)^((\d+[smhdw])+|timeout|ttl|expires?|expiry|until|nomatch|except|excluding|unban|unblock)(?:[=:].*)?$`)
)

func (p *plain) readLine(line string) {
	err := p.parse(line)
	if err == nil || strings.Trim(line, ", \t\"") == "" {
		return
	}
	heading, _ := cutComment(line, "#;")
	ws := slices.DeleteFunc(words(strings.ToLower(heading)), func(w string) bool { return addressWords[w] })
	if a := actionWord(strings.Join(ws, " ")); a != "" {
		p.section, p.sectionErr = a, nil
		return
	}
	// A heading that is not understood must not leave its entries to the one before it.
	isHeading := !hasAddress(heading) && strings.ContainsFunc(heading, unicode.IsLetter) &&
		(!strings.Contains(heading, ".") || strings.ContainsAny(heading, " [:"))
	if isHeading && (p.contradicts(p.section) || p.contradicts(nameAction(ws))) {
		p.sectionErr = fmt.Errorf("it is below line %d, which may be a heading that sets its action", p.n)
	}
	p.addBroken(err)
}

// accept adds an entry. word may be its action, if the claim on its place in the line stands.
func (p *plain) accept(text string, word policy.Action, cl *claim, cause error) error {
	e, err := parseEntryOrASN(text)
	if err == nil && word == "" {
		err = p.sectionErr
	}
	if err == nil {
		p.addIf(cl, cause, e, entryMeta{action: cmp.Or(word, p.section)})
	}
	return err
}

func (p *plain) parse(line string) error {
	if !strings.ContainsAny(line, " \t,;#") && p.accept(line, "", nil, nil) == nil {
		p.pairs.refuted = p.pairs.refuted || !strings.ContainsAny(line, "/-")
		return nil
	}
	if span, level, ok := cutEmule(line); ok {
		p.list.Format = "emule"
		action, err := emuleAction(span, level, false)
		if err != nil {
			return err
		}
		return p.accept(span, action, nil, nil)
	}
	if label, span, ok := cutP2P(line); ok {
		if p.list.Format = "p2p"; p.contradicts(actionWord(label)) {
			return p.accept(span, actionWord(label), &p.before, errMaybeAction)
		}
		p.before.refuted = p.before.refuted || actionWord(label) == ""
		return p.accept(span, "", nil, nil)
	}
	if isGeoLine(line) && p.Format == "" {
		p.fail("line %d is a line of an nginx geo file, and those at the start are not: say which it is with --format", p.n)
	}
	return p.parseWords(line)
}

// parseWords reads "[ACTION] ENTRY [ACTION | remark] [# comment]".
func (p *plain) parseWords(line string) (err error) {
	line, comment := cutComment(line, "#;")
	line, _, _ = strings.Cut(line, " //")
	fields := strings.FieldsFunc(line, func(r rune) bool { return r == ',' || r == '"' || r == '\'' || r == '|' || isBlank(r) })
	var action policy.Action
	var place *claim
	if len(fields) > 1 && !addressLike(fields[0]) {
		if action = actionWord(strings.TrimSuffix(fields[0], ":")); action != "" {
			fields, place = fields[1:], &p.before
		}
		p.before.refuted = p.before.refuted || action == "" && addressLike(fields[1])
	}
	text, rest := leadingEntry(fields)
	var unsure bool
	if len(rest) > 0 && addressLike(rest[0]) && addressLike(text) {
		if text, unsure, err = p.joinPair(text, rest[0]); err != nil || len(rest) > 1 && addressLike(rest[1]) {
			p.pairs.refuted = true
			return errSeveral
		}
		rest = rest[1:]
	}
	if _, err := parseEntryOrASN(text); err != nil {
		return err
	}
	if len(rest) == 1 && actionWord(rest[0]) != "" && action == "" {
		action, place = actionWord(rest[0]), &p.after
	} else if err := p.checkRemark(text, rest, comment, action); err != nil {
		return err
	}
	if place != nil && action != cmp.Or(p.section, p.action, policy.Deny) {
		return p.accept(text, action, place, errMaybeAction)
	} else if unsure {
		return p.accept(text, action, &p.pairs, errSeveral)
	}
	return p.accept(text, action, nil, nil)
}

// checkRemark refuses text after an entry that may change what the entry means.
func (p *plain) checkRemark(text string, remark []string, comment string, action policy.Action) error {
	first := cell(remark, 0)
	switch word := actionWord(first); {
	case action != "" && len(remark) == 1 && word != "" && word != action:
		return errTwoActions
	case action == "" && p.section == "" && (p.contradicts(word) || p.contradicts(actionWord(comment)) ||
		p.contradicts(policy.Allow) && slices.ContainsFunc(remark, mentionsAllow)):
		return errMaybeAction
	case first == "":
		return nil
	case (text == "0.0.0.0" || text == "::" || text == "::1" || strings.HasPrefix(text, "127.")) && strings.Contains(strings.Trim(first, "."), "."):
		return errors.New("this is a line of a hosts file, which lists names, not addresses")
	case qualifier.MatchString(first) || liftedWords[strings.ToLower(first)]:
		return errors.New("the word after it may limit or lift it, and a plain list cannot say so; use a table with a ttl or expires column")
	case isASN(text) && slices.ContainsFunc(remark, addressLike):
		return errors.New("it has an autonomous system and an address; choose one with --column")
	case strings.HasSuffix(text, ".0") && len(first) == 2 && isDigits(first) && number(first) < 32:
		p.note("a number after an address is not read as its prefix length; write a slash between them")
	case slices.ContainsFunc(remark, addressLike):
		p.note("addresses in the text after an entry are not imported")
	}
	p.noteZero(first)
	p.after.refuted = p.after.refuted || action == ""
	return nil
}

// leadingEntry joins the entry at the start of fields, which spaces may have split.
func leadingEntry(fields []string) (text string, rest []string) {
	text, rest = cell(fields, 0), fields[min(1, len(fields)):]
	for len(rest) > 0 && len(text) <= 128 {
		word, next := strings.ToLower(rest[0]), cell(rest, 1)
		switch bare := strings.TrimLeft(word, "/"+dashes); {
		case word == "to" && addressLike(next):
			text, rest = text+"-"+next, rest[2:]
		case (word == "mask" || word == "netmask") && addressLike(next):
			text, rest = text+"/"+next, rest[2:]
		case bare == "" && (isNumeric(next) || addressLike(next)):
			text, rest = text+word+next, rest[2:]
		case bare != word && (isNumeric(bare) || addressLike(bare)) || strings.TrimRight(text, "/"+dashes) != text:
			text, rest = text+word, rest[1:]
		default:
			return text, rest
		}
	}
	return text, rest
}

// cutP2P splits "label:FIRST-LAST". The label may hold anything, even an address.
func cutP2P(line string) (label, span string, ok bool) {
	i := strings.LastIndexByte(line, ':')
	label = trim(line[:max(i, 0)])
	span, _ = cutComment(trim(line[i+1:]), "#;")
	j := strings.IndexAny(label, "#;,\t") // in "192.0.2.1 # from:FIRST-LAST" the range is part of a comment
	return label, span, i >= 0 && strings.ContainsAny(span, dashes) && addressLike(span) && (j < 0 || !addressLike(trim(label[:j])))
}

// cutEmule splits "FIRST - LAST , LEVEL , label". With a comma between the ends
// it could be any CSV, so the level must then have eMule's three digits and the
// addresses or commas its padding.
func cutEmule(line string) (span, level string, ok bool) {
	cells := strings.SplitN(line, ",", 4)
	span, level = trim(cells[0]), trim(cell(cells, 1))
	if len(cells) > 2 && !strings.ContainsAny(span, dashes) {
		padded := len(span)+len(level) == 2*len("001.002.003.004") || strings.HasPrefix(line, span+" ,")
		if padded && len(trim(cells[2])) == 3 && addressLike(level) {
			span, level = span+" - "+level, trim(cells[2])
		}
	}
	level, _ = cutComment(level, "#;")
	return span, level, isDigits(level) && strings.ContainsAny(span, dashes) && addressLike(span)
}

// emuleAction reads an access level, which a header may have named. Low levels are denied.
func emuleAction(span, level string, named bool) (policy.Action, error) {
	switch n := number(level); {
	case n < 127:
		return policy.Deny, nil
	case n == 127:
		return "", errors.New("the access level 127 is ambiguous: some programs block it, and others allow it")
	case n > 255 || !named && !strings.Contains(span, " ") && len(span) != len("001.002.003.004-001.002.003.005"):
		return "", errors.New(`the number may or may not be an eMule access level; add a header, and call it "level" if it is`)
	}
	return policy.Allow, nil
}
