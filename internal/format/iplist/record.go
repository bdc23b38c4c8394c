package iplist

import (
	"cmp"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/ipf-cluster/ipf/internal/policy"
	"github.com/ipf-cluster/ipf/internal/util/errs"
	"github.com/ipf-cluster/ipf/internal/util/parse"
)

// A field is a cell of a table, or a JSON value under its key.
type field struct {
	col   *column
	text  string
	items []field // of an object or array
	line  int32
	kind  byte // '{', '[', '"', or 0 for other JSON values
	holds rank
}

// lookup returns the trimmed text of the field with a name.
func lookup(fields []field, name string) (text string, ok bool) {
	for _, f := range fields {
		if strings.EqualFold(f.col.name, name) {
			return trim(f.text), true
		}
	}
	return "", false
}

// get is lookup for when a missing field is as good as an empty one.
func get(fields []field, name string) string {
	text, _ := lookup(fields, name)
	return text
}

// pick returns those of the fields with addresses whose names suit an entry best.
func pick(fields []field) (best []field, isRange bool) {
	with := func(roles ...role) []field {
		return slices.DeleteFunc(slices.Clone(fields), func(f field) bool { return !slices.Contains(roles, f.col.role) })
	}
	if starts, ends := with(roleStart), with(roleEnd); len(starts) == 1 && len(ends) == 1 {
		return append(starts, ends...), true
	}
	for _, roles := range [][]role{{roleAddress}, {roleQualified, roleStart, roleEnd}, {roleASN}, {roleUnknown, roleStatus}} {
		if best = with(roles...); len(best) > 0 {
			break
		}
	}
	return best, false
}

// A record is what a row or an object says beside its entry.
type record struct {
	entryMeta
	explicit    bool   // the action is from an action's column
	claim       *claim // that the action rests on
	length      string
	vagueLength bool   // it may be that of a packet
	matched     uint64 // the bits of the selectors that it satisfies
	leftOut     string // the kind of entry that it is, if it makes no rule
	actionErr   error
	err         error
}

var (
	errTwoActions = errors.New("it names two different actions")
	yesWords      = setOf("true yes y 1 x on")
	noWords       = setOf("false no n 0 off")
	challenges    = setOf("captcha challenge js_challenge managed_challenge throttle")
)

// suggest sets the action from something other than an action's column.
func (rec *record) suggest(a policy.Action) {
	if a != "" && rec.action != "" && a != rec.action && !rec.explicit {
		rec.actionErr = errTwoActions
	}
	rec.action = cmp.Or(rec.action, a)
}

// describe reads a record's fields. What they leave open comes from the record around it.
func (r *reader) describe(fields []field, outer record) record {
	rec := record{matched: outer.matched | r.matchFields(fields), leftOut: outer.leftOut}
	isGroup := slices.ContainsFunc(fields, func(f field) bool { return !f.isScalar() && f.holds >= rankListed })
	var values [roles]string
	for _, f := range fields {
		role, text := f.col.role, trim(f.text)
		if !isGroup || text != "0" && text != "1" { // beside a list, "removed": 1 is a count
			r.readField(&rec, f.col, text)
		}
		if f.col.unnamed && len(fields) <= 2 {
			r.noteZero(text)
		}
		if values[role] == "" {
			values[role] = text
		} else if (role == roleAction || role == roleExpiry) && text != "" && !strings.EqualFold(values[role], text) {
			values[role] += " or " + text // which is then refused
		}
	}
	if text := values[roleAction]; text != "" {
		rec.action, rec.explicit, rec.actionErr, rec.claim = actionWord(text), true, nil, nil
		if rec.action == "" {
			rec.actionErr = errs.BadValue("action", text, "want deny, allow or trust")
		}
	} else if rec.action == "" && rec.actionErr == nil {
		rec.action, rec.actionErr, rec.claim = outer.action, outer.actionErr, outer.claim
	} else if rec.action == policy.Deny && letsThrough(outer.action) {
		rec.actionErr = errTwoActions
	}
	rec.reason = cmp.Or(values[roleReason], outer.reason)
	rec.err = cmp.Or(rec.err, r.readLifetime(&rec.entryMeta, values[roleExpiry], values[roleTTL]))
	if r.own {
		rec.err = cmp.Or(rec.err, r.readOrigin(&rec.entryMeta, fields))
	} else if !outer.expires.IsZero() && rec.expires.IsZero() {
		r.note("an expiry applies only to the entries of its own object, not to those of the objects within it")
	}
	return rec
}

// readField takes from one field what bears on the action, the length or whether there is a rule at all.
func (r *reader) readField(rec *record, col *column, text string) {
	word, action := strings.ToLower(text), actionWord(text)
	if action == "" || word == "pass" && col.unnamed {
		col.actions.refuted = true
	}
	switch name := col.name; {
	case text == "" || col.role == roleTyped || col.role == roleKey:
	case col.role == roleLength, col.role == roleAddress && len(text) <= 4 && isDigits(strings.TrimPrefix(text, "/")):
		rec.length, rec.vagueLength = strings.TrimPrefix(text, "/"), !lengthName.MatchString(name)
	case col.role == roleReason && r.contradicts(action) && letsThrough(action), col.role == roleStatus && word == "pass":
		rec.actionErr = fmt.Errorf("the word under %.40q may be meant as its action; if so, put it under \"action\"", name)
	case col.role == roleStatus && (liftedWords[word] || challenges[word]), col.role == roleActive && noWords[word],
		col.role == roleLifted && (yesWords[word] || r.isPast(text)):
		rec.leftOut = fmt.Sprintf("entries that %.40q marks as no ban or not in force", name)
	case col.role == roleStatus && noWords[word] && word != "0":
		rec.actionErr = fmt.Errorf("%.40q is false for it", name)
	case col.role == roleStatus:
		if rec.suggest(action); action == "" && letsThrough(r.action) && statusName.MatchString(name) && word != "active" && !yesWords[word] {
			r.note(`entries whose %.40q is a word that is not known are imported too; choose with --select`, name)
		}
	case col.role == roleTime:
		if _, err := parse.Duration(text); err == nil {
			rec.err = fmt.Errorf(`%.40q may be how long the rule lasts: call it "ttl" if so, and else remove it`, name)
		}
		r.note(`%.40q is not read as a lifetime; "ttl" and "expires" are`, name)
	case col.flag && yesWords[word]:
		rec.suggest(col.action)
	case col.flag && noWords[word] && (col.action == policy.Deny || !r.contradicts(col.action)):
		rec.actionErr = fmt.Errorf("%.40q is false for it", name)
	case action != "" && col.unnamed:
		if rec.suggest(action); action != cmp.Or(r.action, policy.Deny) {
			rec.claim = &col.actions
		}
	case r.contradicts(action) && col.role != roleAction && col.role != roleReason && !r.own:
		if len(r.suspects) < MaxNotes && !slices.Contains(r.suspects, col) {
			r.suspects = append(r.suspects, col)
		}
	}
}

var statusName = regexp.MustCompile(`(?i)^(status|state|access|permission)$`)

func (r *reader) isPast(text string) bool {
	t, err := parseDate(text)
	return err == nil && t.Before(r.now)
}

// checkSuspects reports the columns with action words that set no action.
func (r *reader) checkSuspects() {
	for _, col := range r.suspects {
		if !col.actions.refuted {
			r.fail(`%.40q holds only words such as allow and deny: call it "action" if they are actions, and else remove it`, col.name)
		}
		r.note(`%.40q holds words such as allow or deny, but only a column or key such as "action" sets an action`, col.name)
	}
}

// noteZero tells of a value beside an entry that may have been meant to switch it off.
func (c *collector) noteZero(value string) {
	if value == "0" || strings.EqualFold(value, "false") {
		c.note("entries that are followed by 0 or false are imported like the others")
	}
}

func (r *reader) readLifetime(t *entryMeta, expiry, ttl string) (err error) {
	switch word := strings.ToLower(cmp.Or(expiry, ttl)); {
	case word == "never" || word == "forever" || word == "permanent" || r.own && expiry == "":
		t.forever = true
	case expiry != "":
		t.expires, err = parseDate(expiry)
	case ttl != "":
		d, err := parse.Duration(ttl)
		t.expires = r.now.Add(d)
		return err
	}
	return err
}

// readOrigin adds what only ipf's own exports say. Their reasons keep their spaces.
func (r *reader) readOrigin(t *entryMeta, fields []field) (err error) {
	for _, f := range fields {
		switch name, text := strings.ToLower(f.col.name), trim(f.text); {
		case name == "reason":
			t.reason = f.text
		case name == "author":
			t.author = f.text
		case text == "" || err != nil:
		case name == "source":
			t.source, err = policy.ParseSource(text)
		case name == "created_at":
			t.created, err = parseDate(text)
		case name == "scope":
			if r.list.Scope = cmp.Or(r.list.Scope, text); text != r.list.Scope {
				r.fail("the file has rules of the scopes %.120q and %.120q, and an import goes to one: split it", r.list.Scope, text)
			}
		}
	}
	return err
}

// addRecord counts a record as an entry, or as unselected, left out or broken.
func (r *reader) addRecord(col *column, text string, rec record) {
	addLength := rec.length != "" && !strings.ContainsAny(text, "/"+dashes) && addressLike(text)
	if addLength {
		text += "/" + rec.length
	} else if col.role == roleASN && isDigits(text) {
		text = "AS" + text
	}
	e, err := parseEntryOrASN(text)
	if name, ok := strings.CutPrefix(text, "@"); ok && r.own {
		e.list, err = parse.Name("list", name)
	} else if addLength && rec.vagueLength && e.masked {
		err = errors.New(`the length beside it does not fit it as a prefix's; if it is one, call it "prefix_length"`)
	}
	switch err = cmp.Or(rec.err, err, rec.actionErr, policy.CheckReason(rec.reason)); {
	case rec.matched != r.wantedKeys:
		r.list.Unselected++
	case rec.leftOut != "":
		r.leaveOut(1, rec.leftOut)
	case err != nil:
		r.addBroken(err)
	case e.asn != 0 && rec.claim != nil && rec.action == "":
		r.addIf(rec.claim, errors.New("other records have addresses, so this may be a remark; choose with --column"), e, rec.entryMeta)
	default:
		r.addIf(rec.claim, errMaybeAction, e, rec.entryMeta)
	}
}
