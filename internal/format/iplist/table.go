package iplist

import (
	"bufio"
	"cmp"
	"encoding/csv"
	"errors"
	"fmt"
	"io"
	"regexp"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/ipf-cluster/ipf/internal/format/textfile"
)

// A table reads rows of cells: CSV, TSV and their kin.
type table struct {
	*reader
	delimiter  string // a space stands for any run of spaces
	headerLine int    // 0 if there is none
	named      int    // how many columns the header has
	shortest   int    // how many cells the shortest row has
	columns    []*column
	start, end int  // the entry's columns; -1 for none
	pairs      bool // start and end are not known to be a range
	buf        *bufio.Reader
}

// readTable reads a table with one of the delimiters, or else a plain list.
func (r *reader) readTable(delimiters string) {
	t, p := r.chooseTable(delimiters), &plain{reader: r, before: claim{leading: true}}
	r.list.Format = "plain"
	if t.delimiter == "" || t.named == 1 && t.columns[0].role != roleASN && r.Column == "" && r.Select == nil {
		if t.named == 1 {
			p.section = t.columns[0].action
		}
		for line := range r.lines {
			if r.n > t.headerLine {
				p.readLine(line)
			}
		}
		return
	}
	t.chooseColumns()
	var fields []field
	for line := range r.rawLines {
		if t.isComment(line) {
			r.readComment()
			if cells, _ := t.split(line); t.start > 0 && len(r.list.Notes) < 3 && addressLike(trim(cell(cells, t.start))) {
				r.note("line %d is skipped as a comment; if it is a row, put its first cell in quotes", r.n)
			}
		} else if r.n > t.headerLine {
			cells, last := t.cells(line)
			if fields = t.fields(fields[:0], cells); r.err == nil && !t.isFiller(cells) {
				t.readRow(fields, p)
			}
			r.n = last
		}
	}
	// A cell that only some rows have may be the end of a text with a delimiter in it.
	for _, col := range t.columns[cmp.Or(t.named, t.shortest):] {
		col.actions.refuted = true
	}
}

// isComment tells a comment from a row whose first cell is empty.
func (t *table) isComment(line string) bool {
	if line = trim(line); t.delimiter != ";" || !strings.HasPrefix(line, ";") {
		return isComment(line)
	}
	cells, _ := t.split(line)
	return len(cells) != t.named || t.start == 0 || !hasAddress(line)
}

// isFiller reports whether a row is blank, a comment that a spreadsheet has
// quoted, or the header again, as in files that were joined.
func (t *table) isFiller(cells []string) bool {
	return !slices.ContainsFunc(cells, func(s string) bool { return trim(s) != "" }) ||
		isComment(trim(cells[0])) && !addressLike(trim(cell(cells, t.start))) ||
		slices.EqualFunc(cells, t.columns[:t.named], func(s string, col *column) bool { return strings.EqualFold(trim(s), col.name) })
}

// cells splits the row that starts with line, and returns the number of its last line.
func (t *table) cells(line string) (cells []string, last int) {
	first := t.n
	cells, err := t.split(line)
	if err != nil {
		row := []byte(line)
		for quotes, ok := 1, true; ok && quotes%2 == 1 && len(row) <= MaxLineLen; quotes += strings.Count(line, `"`) {
			line, ok = t.nextLine()
			row = append(row, "\r\n"+line...) // encoding/csv drops this CR, and so keeps one in the text
		}
		if cells, err = t.split(string(row)); err != nil || len(row) > MaxLineLen {
			t.fail("line %d: a quote is not closed", first)
		}
	}
	last, t.n = t.n, first
	return cells, last
}

// quotedCell also matches what people leave between the quote and the delimiter.
var quotedCell = regexp.MustCompile(`"((?:[^"]|"")*)"([^"\t,;|]*)`)

// split returns a row's cells, or csv.ErrQuote if a quote is left open.
func (t *table) split(row string) ([]string, error) {
	if t.delimiter == " " {
		row, _ = cutComment(row, "#")
		return strings.Fields(row), nil
	} else if !strings.Contains(row, `"`) {
		return strings.Split(row, t.delimiter), nil
	}
	read := func(row string, lazy bool) ([]string, error) {
		t.buf.Reset(strings.NewReader(row))
		r := csv.NewReader(t.buf)
		r.Comma, r.LazyQuotes, r.TrimLeadingSpace = rune(t.delimiter[0]), lazy, t.delimiter != "\t"
		return r.Read()
	}
	cells, err := read(row, false)
	if err == nil || strings.Contains(row, "\n") {
		return cells, err
	} else if errors.Is(err, csv.ErrQuote) {
		row = quotedCell.ReplaceAllString(row, `"$1$2"`)
	}
	if cells, err = read(row+"\n", true); err == nil && strings.HasSuffix(cells[len(cells)-1], "\n") {
		err = csv.ErrQuote
	}
	return cells, err
}

func cell(cells []string, i int) string {
	if i < 0 || i >= len(cells) {
		return ""
	}
	return cells[i]
}

// addressText takes a comment, and a spreadsheet's mark for text, off a cell.
func addressText(cell string) string {
	text, _ := cutComment(trim(cell), "#")
	return strings.Trim(text, "'")
}

// fields appends a row's cells, each with its column.
func (t *table) fields(fields []field, cells []string) []field {
	if last := t.named - 1; t.delimiter == " " && last >= 0 && len(cells) > t.named && t.columns[last].role == roleReason {
		cells = append(cells[:last:last], strings.Join(cells[last:], " "))
	}
	t.columns = withUnnamed(t.columns, len(cells))
	for i, text := range cells {
		if t.own {
			text = t.unescapeCell(text)
		} else if i == t.start || i == t.end || i == len(cells)-1 && t.columns[i].role != roleReason {
			text = addressText(text)
		}
		fields = append(fields, field{col: t.columns[i], text: text})
	}
	return fields
}

func (t *table) readRow(fields []field, p *plain) {
	text := func(i int) string {
		if i < 0 || i >= len(fields) {
			return ""
		}
		return trim(fields[i].text)
	}
	if t.list.Format == "crowdsec" {
		t.readDecision(fields, record{})
		return
	}
	var err error
	rec, first, last, next := t.describe(fields, record{}), text(t.start), text(t.end), max(t.start, t.end)+1
	rec.suggest(t.columns[t.start].action)
	extra := t.named > 0 && slices.ContainsFunc(fields[min(t.named, len(fields)):], func(f field) bool { return !isBlankOrComment(f.text) })
	switch {
	case t.own && len(fields) < t.named, extra && t.has(roleAction, roleStatus, roleReason, roleExpiry, roleTTL):
		err = fmt.Errorf("it has %d cells, and the header has %d; a cell with %q in it needs quotes", len(fields), t.named, t.delimiter)
	case first == "":
		err = fmt.Errorf("column %d has no address", t.start+1)
	case next >= t.named && t.Column == "" && addressLike(text(next)):
		err = errSeveral
	case last != "" && t.pairs:
		first, _, err = t.joinPair(first, last)
	case last != "":
		first += "-" + last
	case t.end >= len(fields) && !strings.ContainsAny(first, "/"+dashes):
		err = errors.New("the range has no end")
	case strings.ContainsAny(first, dashes) && isDigits(text(next)) && levelName.MatchString(t.columns[next].name):
		action, bad := emuleAction(first, text(next), next < t.named) // eMule's list, saved by a spreadsheet
		rec.suggest(action)
		err = bad
	case t.named == 0 && t.start == 0 && t.Select == nil && rec.action == "" && (!addressLike(first) || strings.Contains(first, " ")):
		p.readLine(first) // such a table is a plain list, in which some lines have other forms
		return
	}
	t.shortest = min(cmp.Or(t.shortest, len(fields)), len(fields))
	rec.suggest(p.section)
	rec.err = cmp.Or(err, rec.err, p.sectionErr)
	t.addRecord(t.columns[t.start], first, rec)
}

// levelName matches the name of a column that may hold eMule's access levels.
var levelName = regexp.MustCompile(`(?i)^(\d*|level|access.*)$`)

// unescapeCell takes off the mark that keeps a cell of ipf's export from being
// a formula. A spreadsheet may have saved the cell in a legacy code page.
func (t *table) unescapeCell(text string) string {
	if !utf8.ValidString(text) {
		decoder := textfile.NewReader(strings.NewReader(text))
		if decoded, err := io.ReadAll(decoder); err == nil {
			text = string(decoded)
		}
		t.noteEncoding(decoder)
	}
	if len(text) > 1 && text[0] == '\'' && strings.IndexByte("=+-@\t\r'", text[1]) >= 0 {
		return text[1:]
	}
	return text
}
