package iplist

import (
	"bufio"
	"cmp"
	"errors"
	"slices"
	"strings"

	"github.com/ipf-cluster/ipf/internal/policy"
)

// A jsonReader finds entries at any depth of JSON or JSON Lines. An object's
// action or reason may follow the addresses that it applies to, so these wait
// until the outermost object ends.
type jsonReader struct {
	scanner
	c       *collector
	columns map[string]column // a cache
	pending []candidate
	depth   int
	objects int  // how many are open
	own     bool // it is ipf's export
	sure    bool // an entry has been found that was no guess

	latest   *object   // the one that ended last
	guessed  candidate // the first guess that was left out
	spamhaus bool
}

// A candidate is a string that is taken for an entry.
type candidate struct {
	text  string
	line  int
	role  role // of its key
	guess bool // it stands alone under a key that says nothing
	in    *object
	err   error
}

// An object is what one says of the entries within it, or what a key does.
type object struct {
	record
	parent *object
}

func readJSON(text *bufio.Reader, c *collector) error {
	j := &jsonReader{scanner: scanner{r: text, line: 1}, c: c, columns: map[string]column{}}
	c.list.Format = "json"
	for values := 0; j.peek() != 0; values++ {
		if values == 1 && !j.own {
			c.list.Format = "jsonl"
		}
		if b := j.peek(); b != '{' && b != '[' {
			j.unexpected("an object or array")
		}
		j.nested(column{}, nil, false)
		j.flush()
		j.accept(',')
	}
	if j.spamhaus && c.promised == 0 {
		c.cutOff("Spamhaus ends its lists with a line of metadata, and there is none")
	}
	return j.err
}

func (j *jsonReader) classify(key string) column {
	col, ok := j.columns[key]
	if !ok {
		if col = classify(key); len(j.columns) < 1000 {
			j.columns[key] = col
		}
	}
	return col
}

// nested reads the object or array under a key, if one comes next.
func (j *jsonReader) nested(col column, in *object, inArray bool) bool {
	b := j.peek()
	if b != '{' && b != '[' {
		return false
	}
	if j.depth++; j.depth > MaxDepth {
		j.fail("the JSON is nested deeper than the limit of %d", MaxDepth)
	}
	if col.action != "" {
		in = &object{record{hint: col.action}, in}
		col.action = ""
	}
	if b == '{' {
		j.object(in)
	} else {
		j.array(col, in, inArray)
	}
	j.depth--
	return true
}

func (j *jsonReader) hold(c candidate) {
	if j.pending = append(j.pending, c); len(j.pending) > MaxPrefixes {
		j.err = errTooMany
	}
}

// array reads a list of entries, or within another array a row.
func (j *jsonReader) array(col column, in *object, isRow bool) {
	if isRow {
		in = &object{parent: in}
	}
	var found []candidate
	anyAddress := col.role == roleAddress && !isRow
	j.each('[', ']', func() {
		if j.nested(col, in, true) {
			if j.objects == 0 || j.own && j.depth == 2 {
				j.flush()
			}
			return
		}
		quoted := j.peek() == '"'
		text := trim(j.scalar())
		like := addressLike(text)
		anyAddress = anyAddress || like
		if isRow && !like {
			in.set(column{}, text)
		} else if quoted && text != "" {
			found = append(found, candidate{text: text, line: j.line, role: col.role, in: in})
		}
		if len(found) > MaxPrefixes {
			j.err = errTooMany
		}
	})
	if isRow && len(found) == 2 && !strings.Contains(found[0].text, "/") {
		found = found[:1:2]
		found[0].text += "-" + found[:2][1].text
		if e, err := parseEntry(found[0].text); err != nil || !likeRange(e.span.From(), e.span.To()) {
			found[0].err = errSeveral
		}
	}
	if anyAddress {
		for _, c := range found {
			j.hold(c)
		}
	}
}

func (j *jsonReader) object(parent *object) {
	o := &object{parent: parent}
	first := len(j.pending)
	var own []candidate
	var metadata bool
	var records string
	j.objects++
	j.each('{', '}', func() {
		key := j.string()
		j.expect(':')
		if addressLike(trim(key)) {
			j.keyedByAddress(trim(key), o)
			return
		}
		col := j.classify(key)
		if before := len(j.pending); j.nested(col, o, false) {
			if !mayHoldEntries(col.role) && len(j.pending) > before {
				j.pending = j.pending[:before]
				j.c.note("the addresses under the key %.40q are not imported", key)
			}
			return
		}
		value := j.scalar()
		switch text := trim(value); {
		case key == "format" && value == "ipf-rules" && j.depth == 1:
			j.own, j.c.list.Format = true, "ipf-json"
		case key == "version" && j.own && j.depth == 1 && value != "1":
			j.fail("the export has version %.20q, and this program reads version 1", value)
		case key == "sblid":
			j.spamhaus = j.depth == 1
		case key == "type" && value == "metadata":
			metadata = true
		case key == "records":
			records = value
		case mayHoldEntries(col.role) && (addressLike(text) || meantAsAddress(key, col, text)):
			c := candidate{text: text, line: j.line, role: col.role, guess: col.role == roleUnknown || col.role == roleSource, in: o}
			if col.action != "" {
				c.in = &object{record{hint: col.action}, o}
			}
			if own = append(own, c); len(own) > MaxPrefixes {
				j.err = errTooMany
			}
		case col.role == roleAddress && isNumeric(text):
			o.set(column{role: roleLength}, value)
		default:
			o.set(col, value)
		}
	})
	j.objects--
	if metadata && j.depth == 1 && isNumeric(records) {
		j.c.promised += number(records)
	}
	j.pickAddresses(own, first, o)
}

func mayHoldEntries(r role) bool {
	return r == roleUnknown || r == roleSource || roleAddress <= r && r <= roleEnd
}

// meantAsAddress reports whether a value that is no address is a broken one.
// Under "address" or "network" it may well be a street or a provider.
func meantAsAddress(key string, col column, text string) bool {
	if col.role != roleAddress || text == "" || text == "true" || text == "false" || len(text) <= 3 && isNumeric(text) {
		return false
	}
	key = strings.ToLower(key)
	return strings.Contains(key, "ip") || strings.Contains(key, "cidr") || strings.Contains(key, "prefix") ||
		isDigit(text[0]) && strings.Contains(text, ".")
}

// keyedByAddress reads the value in {"192.0.2.1": ...}, which describes the key.
func (j *jsonReader) keyedByAddress(key string, parent *object) {
	c := candidate{text: key, line: j.line, role: roleAddress, in: &object{parent: parent}}
	before, isObject := len(j.pending), j.peek() == '{'
	if j.nested(column{}, c.in, false) {
		if j.pending = j.pending[:before]; isObject {
			c.in = j.latest
		}
	} else {
		c.in.set(column{}, j.scalar())
	}
	j.hold(c)
}

var errWhich = errors.New(`its object has other addresses too, which is ambiguous: call only the one to import "ip"`)

// pickAddresses chooses among an object's own addresses. Those from within it are pending from first on.
func (j *jsonReader) pickAddresses(own []candidate, first int, o *object) {
	j.latest = o
	if len(own) == 0 {
		return
	}
	with := func(roles ...role) []candidate {
		return slices.DeleteFunc(slices.Clone(own), func(c candidate) bool { return !slices.Contains(roles, c.role) })
	}
	if len(own) > 1 {
		if starts, ends := with(roleStart), with(roleEnd); len(starts) == 1 && len(ends) == 1 {
			own = starts
			own[0].text += "-" + ends[0].text
		} else if named := with(roleAddress); len(named) > 0 {
			own = named
		} else if named := with(roleQualified, roleStart, roleEnd); len(named) > 0 {
			own = named
		}
	}
	// One of each family, or one for each action, is no contradiction.
	if len(own) > 2 || len(own) == 2 && strings.Contains(own[0].text, ":") == strings.Contains(own[1].text, ":") && own[0].in.hint == own[1].in.hint {
		own = own[:1]
		own[0].err = errWhich
	}
	if !own[0].guess && len(j.pending) > first {
		if slices.ContainsFunc(j.pending[first:], func(c candidate) bool { return c.role != roleUnknown }) {
			own[0].err = errWhich
		} else {
			j.c.note("an object that names its address is one entry, and other addresses within it are not imported")
		}
		j.pending = j.pending[:first]
	}
	for _, c := range own {
		if length := o.values[roleLength]; length != "" && !strings.ContainsAny(c.text, "/-") {
			c.text += "/" + length
		}
		j.hold(c)
	}
}

// flush hands over the pending entries.
func (j *jsonReader) flush() {
	j.sure = j.sure || slices.ContainsFunc(j.pending, func(c candidate) bool { return !c.guess })
	var in *object
	var t entryMeta
	var termsErr error
	for i, c := range j.pending {
		if c.guess && j.sure {
			j.c.note("addresses under keys that do not name one, such as %.60q in line %d, are not imported", j.firstGuess(c).text, j.firstGuess(c).line)
			continue
		}
		if c.in != in || i == 0 || in == nil {
			in = c.in
			t, termsErr = j.c.metaOf(in.inherited(), j.own)
		}
		e, err := parseEntry(c.text)
		if err = cmp.Or(c.err, err, termsErr); err != nil {
			j.c.addBroken(c.line, c.text, err)
		} else {
			j.c.add(e, t)
		}
	}
	j.pending = j.pending[:0]
	j.err = cmp.Or(j.err, j.c.err)
}

func (j *jsonReader) firstGuess(c candidate) candidate {
	if j.guessed.line == 0 {
		j.guessed = c
	}
	return j.guessed
}

// inherited returns o's record, with what it leaves open taken from the objects
// around it. An outer expiry is not taken: it is more likely the document's own.
func (o *object) inherited() *record {
	var r record
	for inner := o; inner != nil; inner = inner.parent {
		if inner == o {
			r = o.record
			continue
		}
		if r.values[roleAction] == "" && r.doubt == nil {
			if r.hint == "" {
				r.values[roleAction], r.doubt = inner.values[roleAction], inner.doubt
			}
			if r.hint == "" || r.hint == policy.Deny && letsThrough(inner.hint) {
				r.suggest(inner.hint)
			}
		}
		r.values[roleReason] = cmp.Or(r.values[roleReason], inner.values[roleReason])
	}
	return &r
}
