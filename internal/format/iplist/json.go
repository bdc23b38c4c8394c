package iplist

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"regexp"
	"slices"
	"strings"

	"github.com/ipf-cluster/ipf/internal/policy"
)

// jsonStart does not match [2001:db8::1]:80 or [section].
var jsonStart = regexp.MustCompile(`^(\{|null$|\[\s*([\[\]{"#]|//|null|\d+\s*[,\]]|$))`)

// A rank says how surely a JSON value is an entry, or has one within it.
type rank uint8

const (
	rankASN    rank = iota + 1 // an autonomous system, which beside an address is a remark
	rankLoose                  // an address under a key that says nothing
	rankListed                 // an address in an array
	rankNamed                  // anything under a key such as "ip", or a key that is an address
)

// A jsonReader finds entries at any depth of JSON or JSON Lines. An object's action may
// follow the entries that it applies to, so an outermost object is held until it ends.
type jsonReader struct {
	*reader
	source   jsonText
	decoder  *json.Decoder
	held     int  // tokens
	best     rank // of the values so far
	places   []*column
	asns     claim // that the file lists autonomous systems
	spamhaus bool
}

func (r *reader) readJSON() {
	j := &jsonReader{reader: r, source: jsonText{r: r.text, line: 1}, places: withUnnamed(nil, MaxDepth)}
	j.decoder = json.NewDecoder(&j.source)
	j.decoder.UseNumber()
	for values := 0; r.err == nil && (j.decoder.More() || !errors.Is(j.source.err, io.EOF) || j.source.depth != 0); values++ {
		if values == 1 && r.list.Format == "json" {
			r.list.Format = "jsonl"
		}
		f := j.value(&column{}, 0, r.Column == "")
		if f.text != "" {
			r.fail("line %d: invalid JSON: want an object or array", f.line)
		}
		j.readOutermost(f)
	}
	if j.spamhaus && r.promised == 0 {
		r.cutOff("Spamhaus ends its lists with a line of metadata, and there is none")
	}
}

func (j *jsonReader) token() json.Token {
	token, err := j.decoder.Token()
	if _, syntax := errors.AsType[*json.SyntaxError](err); syntax {
		j.fail("line %d: invalid JSON: %w", j.source.line, err)
	} else if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) && errors.Is(j.source.err, io.EOF) {
		j.fail("line %d: the JSON is cut off", j.source.line)
	} else if err != nil {
		j.fail("line %d: %w", j.source.line, err)
	} else if j.held++; j.held > MaxJSONTokens {
		j.fail("line %d: an object has more than the limit of %d keys and values; write JSON Lines", j.source.line, MaxJSONTokens)
	}
	return token
}

// value parses the next value. Only what is wanted, by Options.Column, can hold entries.
func (j *jsonReader) value(col *column, depth int, wanted bool) field {
	token := j.token()
	f := field{col: col, line: int32(j.source.line)}
	switch token := token.(type) {
	case json.Delim:
		f.kind = byte(token)
	case string:
		f.kind, f.text = '"', token
	case json.Number, bool:
		f.text = fmt.Sprint(token)
	}
	if !f.isScalar() {
		j.members(&f, depth, wanted)
	} else if wanted {
		f.holds = rankOf(col, trim(f.text))
	}
	return f
}

// members parses the rest of an object or array.
func (j *jsonReader) members(f *field, depth int, wanted bool) {
	for j.err == nil && j.decoder.More() {
		inner, before, keyed := f.col, j.held, false
		if f.kind == '{' {
			key, _ := j.token().(string)
			if keyed = wanted && addressLike(trim(key)); keyed {
				inner = &column{name: trim(key), role: roleKey}
			} else {
				inner = j.column(key)
			}
		}
		item := j.value(inner, depth+1, wanted || inner.chosen)
		if j.seenColumn = j.seenColumn || inner.chosen; keyed {
			item.holds = rankNamed
		} else if f.kind == '[' && item.holds == rankLoose && item.kind == '"' {
			item.holds = rankListed
		} else if depth == 0 && inner.name == "format" && item.text == "ipf-rules" {
			j.own, j.list.Format = true, "ipf-json"
		}
		if f.kind == '[' && item.kind == '{' && (depth == 0 || j.own && depth == 1) { // nothing around it bears on it
			j.readOutermost(item)
			j.held = before
		} else if f.items = append(f.items, item); f.kind == '[' || item.mayHoldEntries() {
			f.holds = max(f.holds, item.holds)
		}
	}
	j.token()
}

// rankOf ranks a scalar. Under "address" or "network", what is no address may well be
// a street or a provider; under "ip" it is a broken entry.
func rankOf(col *column, text string) rank {
	switch like := addressLike(text); {
	case text == "":
	case col.chosen, like && col.role.isAddress():
		return rankNamed
	case like:
		return rankLoose
	case col.role == roleAddress && text != "true" && text != "false" && (len(text) > 3 || !isDigits(strings.TrimPrefix(text, "/"))) &&
		(entryKey.MatchString(col.name) || isDigits(text[:1]) && strings.Contains(text, ".")):
		return rankNamed
	case isASN(text), col.role == roleASN:
		return rankASN
	}
	return 0
}

var entryKey = regexp.MustCompile(`(?i)ip|cidr|prefix`)

func (f field) isScalar() bool { return f.kind != '{' && f.kind != '[' }

func (f field) mayHoldEntries() bool {
	return f.col.role <= roleKey || !f.isScalar() && (f.col.role == roleTyped || f.col.role == roleActive)
}

func (j *jsonReader) readOutermost(f field) {
	if version, ok := lookup(f.items, "version"); ok && j.own && version != "1" {
		j.fail("the export has version %.20q, and this program reads version 1", version)
	}
	j.spamhaus = j.spamhaus || get(f.items, "sblid") != "" || f.holds == rankASN && get(f.items, "asname") != "" && get(f.items, "rir") != ""
	if get(f.items, "type") == "metadata" {
		j.promised += min(number(get(f.items, "records")), MaxPrefixes+1)
	}
	j.best, j.held = max(j.best, f.holds), 0
	j.asns.refuted = j.best > rankASN
	if j.err == nil {
		j.readValue(f, record{}, false)
	}
}

// readValue reads the entries within an object or array. An array within another is a row.
func (j *jsonReader) readValue(f field, rec record, isRow bool) {
	if f.col.action != "" {
		rec.action, rec.explicit, rec.actionErr, rec.claim = f.col.action, false, nil, nil
	}
	if f.kind == '[' {
		j.readArray(f, rec, isRow)
	} else if !j.readCrowdSec(f.items, rec) {
		j.readObject(f.items, j.describe(f.items, rec))
	}
}

func (j *jsonReader) readArray(f field, rec record, isRow bool) {
	var entries, cells []field
	for i, item := range f.items {
		switch {
		case !item.isScalar():
			j.readValue(item, rec, true)
		case isRow && !addressLike(trim(item.text)):
			if item.kind == '"' {
				cells = append(cells, field{col: j.places[min(i, len(j.places)-1)], text: item.text})
			}
		case item.kind == '"' && trim(item.text) != "" || item.holds > 0:
			entries = append(entries, item)
		}
	}
	if len(cells) > 0 {
		rec = j.describe(cells, rec)
	}
	if (isRow || f.col.name == "range") && len(entries) == 2 && !strings.Contains(entries[0].text, "/") {
		text, _, err := j.joinPair(trim(entries[0].text), trim(entries[1].text))
		entries, entries[0].text, rec.err = entries[:1], text, cmp.Or(err, rec.err)
	}
	var best rank
	for _, e := range entries {
		best = max(best, e.holds)
	}
	for _, e := range entries {
		if e.holds = best; best > 0 || f.col.role == roleAddress {
			j.addField(e, rec)
		}
	}
}

var errWhich = errors.New("its object has other addresses too, which is ambiguous: choose a key with --column")

func (j *jsonReader) readObject(fields []field, rec record) {
	asnIsRemark := slices.ContainsFunc(fields, func(f field) bool {
		return f.holds > rankASN || f.col.role.isAddress() && entryKey.MatchString(f.col.name)
	})
	own := slices.DeleteFunc(slices.Clone(fields), func(f field) bool {
		return !f.isScalar() || !f.mayHoldEntries() || f.holds == 0 || f.holds == rankASN && asnIsRemark
	})
	own, isRange := pick(own)
	named := len(own) > 0 && own[0].holds == rankNamed
	var err error
	for _, f := range fields {
		switch inner := rec; {
		case f.col.role == roleKey:
			j.readKeyed(f, rec)
		case f.col.role == roleLifted && !f.isScalar() && !named:
			inner.leftOut = fmt.Sprintf("entries under %.40q", f.col.name)
			j.readValue(f, inner, false)
		case !f.isScalar() && f.mayHoldEntries() && !named:
			j.readValue(f, rec, false)
		case !f.isScalar() && f.mayHoldEntries() && f.holds == rankNamed:
			err = errWhich
		case f.holds > rankASN && !slices.ContainsFunc(own, func(o field) bool { return o.col == f.col }):
			j.noteOther(f.col)
		}
	}
	if isRange && strings.EqualFold(own[0].col.name, "from") {
		own[0].text, _, err = j.joinPair(trim(own[0].text), trim(own[1].text))
		own = own[:1]
	} else if isRange {
		own, own[0].text = own[:1], own[0].text+"-"+own[1].text
	} else if len(own) > 2 || len(own) == 2 && areRivals(own[0], own[1]) {
		own, err = own[:1], errWhich
	}
	for _, f := range own {
		one := rec
		one.suggest(f.col.action)
		one.err = cmp.Or(err, rec.err)
		j.addField(f, one)
	}
	if title := get(fields, "name") + " " + get(fields, "title"); len(own) == 0 && rec.action == "" && j.contradicts(policy.Allow) && mentionsAllow(title) {
		j.note("the name of an object speaks of allowing, but a name sets no action")
	}
	if (letsThrough(j.action) || j.ForList) && rec.matched == j.wantedKeys {
		j.noteTenants(fields)
	}
}

// areRivals is false for an address of each family, or one for each action.
func areRivals(a, b field) bool {
	return strings.Contains(a.text, ":") == strings.Contains(b.text, ":") && a.col.action == b.col.action
}

// readKeyed reads {"192.0.2.1": ...}, where the value describes the key.
func (j *jsonReader) readKeyed(f field, rec record) {
	if f.kind == '{' {
		rec = j.describe(f.items, rec)
	} else if j.noteZero(f.text); f.kind == '"' {
		rec = j.describe([]field{{col: j.places[1], text: f.text}}, rec)
	}
	f.text = f.col.name
	j.addField(f, rec)
}

// addField adds an entry, unless the file has surer ones and this may be a remark.
func (j *jsonReader) addField(f field, rec record) {
	if f.holds == rankLoose && j.best > rankLoose {
		j.noteOther(f.col)
		return
	} else if f.holds == rankASN && j.best > rankASN {
		j.note("the autonomous systems under %.40q are not imported, since the file lists addresses; --column chooses them", f.col.name)
		return
	} else if f.holds == rankASN && rec.claim == nil {
		rec.claim = &j.asns
	}
	j.n, j.line = int(f.line), trim(f.text)
	j.addRecord(f.col, j.line, rec)
}

// noteTenants warns if an object lets in the part of a cloud that anyone can rent.
func (j *jsonReader) noteTenants(fields []field) {
	switch service := get(fields, "service"); {
	case (service == "AMAZON" || service == "EC2") && get(fields, "ip_prefix")+get(fields, "ipv6_prefix") != "":
		j.note("this admits every EC2 customer; for CloudFront alone, use --select service=CLOUDFRONT_ORIGIN_FACING")
	case service == "Google Cloud" && get(fields, "ipv4Prefix")+get(fields, "ipv6Prefix") != "":
		j.note("this admits every Google Cloud customer")
	case strings.HasPrefix(get(fields, "name")+".", "AzureCloud."):
		j.note("this admits every Azure customer; choose a service tag with --select name=TAG")
	}
}
