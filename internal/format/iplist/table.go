package iplist

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/ipf-cluster/ipf/internal/format/textfile"
)

// A table reads rows of cells: CSV, TSV and their kin.
type table struct {
	c         *collector
	delimiter byte // a space stands for any run of spaces

	headerLine int // 0 if there is none
	names      []string
	columns    []column
	own        bool // it is ipf's export

	start, end, length int  // the entry's columns; -1 for none
	pairs              bool // start and end are not known to be a range
}

func (t *table) read(lines *lines) error {
	switch t.c.list.Format = "csv"; {
	case t.own:
		t.c.list.Format = "ipf-csv"
	case t.delimiter == '\t':
		t.c.list.Format = "tsv"
	case t.delimiter == ' ':
		t.c.list.Format = "plain"
	}
	var cells []string
	for t.c.err == nil && lines.next() {
		n, line := lines.n, lines.text
		if t.isComment(line) {
			t.comment(n, line)
			continue
		}
		if n <= t.headerLine {
			continue
		}
		var err error
		if cells, err = t.cells(lines, cells[:0]); err != nil {
			return err
		}
		if err := t.row(cells); err != nil && !t.isFiller(cells) {
			t.c.addBroken(n, trim(line), err)
		}
	}
	return lines.err
}

// isComment tells a comment from a row whose first cell is empty.
func (t *table) isComment(line string) bool {
	if line = trim(line); !isComment(line) {
		return false
	}
	if line[0] != ';' || t.delimiter != ';' {
		return true
	}
	cells, _ := t.split(line, nil)
	return len(cells) != len(t.names) || t.start == 0 || !hasAddress(line)
}

func (t *table) comment(n int, line string) {
	t.c.comment(trim(line))
	if t.start > 0 && t.c.doubted < 3 {
		if cells, _ := t.split(line, nil); addressLike(trim(cell(cells, t.start))) {
			t.c.doubted++
			t.c.note("line %d is skipped as a comment; if it is a row, put its first cell in quotes", n)
		}
	}
}

// isFiller reports whether a row is blank, a comment that a spreadsheet has
// quoted, or the header again, as in files that were joined.
func (t *table) isFiller(cells []string) bool {
	return trim(strings.Join(cells, "")) == "" || isComment(trim(cells[0])) && !addressLike(trim(cell(cells, t.start))) ||
		slices.EqualFunc(cells, t.names, func(a, b string) bool { return strings.EqualFold(trim(a), b) })
}

var errOpenQuote = errors.New("a quote is not closed")

// cells splits the row that starts at the current line, and may take more lines.
func (t *table) cells(lines *lines, buf []string) ([]string, error) {
	n, text := lines.n, lines.text
	cells, err := t.split(text, buf)
	for err != nil {
		var more strings.Builder
		for closed := false; !closed; closed = strings.Contains(strings.ReplaceAll(lines.text, `""`, ""), `"`) {
			if len(text)+more.Len() > MaxLineLen || !lines.next() {
				return nil, errors.Join(lines.err, fmt.Errorf("line %d: %w", n, err))
			}
			more.WriteString("\n" + lines.text)
		}
		text += more.String()
		cells, err = t.split(text, buf)
	}
	return cells, nil
}

// split appends a row's cells to buf. Unlike encoding/csv it keeps a CR within
// quotes, and takes spaces around them.
func (t *table) split(row string, buf []string) ([]string, error) {
	if t.delimiter == ' ' {
		row, _ = cutComment(row, "#")
		return append(buf, strings.Fields(row)...), nil
	}
	for more := true; more; {
		var text string
		if quoted, ok := strings.CutPrefix(strings.TrimLeft(row, " \u00a0"), `"`); ok {
			end := closingQuote(quoted)
			if end < 0 {
				return buf, errOpenQuote
			}
			var tail string
			text = strings.ReplaceAll(quoted[:end], `""`, `"`)
			if tail, row, more = strings.Cut(quoted[end+1:], string(t.delimiter)); trim(tail) != "" {
				if strings.Contains(text, "\n") {
					return buf, errOpenQuote // this quote opens a later row's cell
				}
				text += tail
			}
		} else if text, row, more = strings.Cut(row, string(t.delimiter)); !more {
			text = strings.TrimSuffix(text, "\r")
		}
		buf = append(buf, text)
	}
	return buf, nil
}

func closingQuote(s string) int {
	for i := 0; i < len(s); i++ {
		if s[i] == '"' {
			if !strings.HasPrefix(s[i+1:], `"`) {
				return i
			}
			i++
		}
	}
	return -1
}

func cell(cells []string, i int) string {
	if i < 0 || i >= len(cells) {
		return ""
	}
	return cells[i]
}

// addressText takes a comment, and a spreadsheet's mark for text, off a cell.
func (t *table) addressText(cell string) string {
	text, _ := cutComment(trim(cell), "#")
	return strings.Trim(text, "'")
}

func (t *table) row(cells []string) error {
	if t.own && len(cells) < len(t.names) {
		return fmt.Errorf("it has %d cells, and the header has %d", len(cells), len(t.names))
	}
	if t.names != nil && len(cells) > len(t.names) && t.has(roleAction, roleReason, roleExpiry, roleTTL) {
		last := len(t.names) - 1
		if t.delimiter == ' ' && t.columns[last].role == roleReason {
			cells = append(cells[:last], strings.Join(cells[last:], " "))
		} else if extra := trim(strings.Join(cells[last+1:], "")); extra != "" && extra[0] != '#' {
			return fmt.Errorf("it has %d cells, and the header has %d; a cell with %q in it needs quotes", len(cells), len(t.names), t.delimiter)
		}
	}
	var r record
	e, err := t.entry(cells, &r)
	if err != nil {
		return err
	}
	for i, text := range cells {
		var col column
		if i < len(t.columns) {
			col = t.columns[i]
		}
		switch {
		case i == t.start:
			r.suggest(col.action)
		case i == t.end:
		case t.own:
			r.set(col, unescapeCell(text))
		case i >= len(t.columns) && i == max(t.start, t.end)+1 && addressLike(t.addressText(text)):
			return errSeveral
		case i == len(cells)-1 && col.role != roleReason:
			text, _ = cutComment(text, "#")
			fallthrough
		default:
			r.set(col, text)
		}
	}
	meta, err := t.c.metaOf(&r, t.own)
	if err == nil {
		t.c.add(e, meta)
	}
	return err
}

func (t *table) entry(cells []string, r *record) (entry, error) {
	first, last := t.addressText(cell(cells, t.start)), t.addressText(cell(cells, t.end))
	length := strings.TrimPrefix(t.addressText(cell(cells, t.length)), "/")
	switch {
	case first == "":
		return entry{}, fmt.Errorf("column %d has no address", t.start+1)
	case last != "" && t.pairs:
		return parsePair(first, last)
	case last != "":
		return parseEntry(first + "-" + last)
	case t.end >= len(cells) && !strings.ContainsAny(first, "/"+dashes):
		return entry{}, errors.New("the range has no end")
	case length != "" && !strings.Contains(first, "/"):
		return parsePrefix(first, length)
	}
	if level := t.level(cells); level != "" && strings.ContainsAny(first, dashes) {
		e, action, err := parseEmule(first, level)
		r.suggest(action)
		return e, err
	}
	e, err := parseEntry(first)
	if err != nil && t.start == 0 && t.names == nil {
		// Such a table is a plain list, in which some lines have other forms.
		e, r.hint, err = (&plain{c: t.c}).parse(trim(cells[0]))
	}
	return e, err
}

// level returns what may be an access level, in an eMule list that has been
// through a spreadsheet.
func (t *table) level(cells []string) string {
	text, name := trim(cell(cells, t.start+1)), strings.ToLower(cell(t.names, t.start+1))
	if strings.Trim(text, "0123456789") != "" || name != "" && name != "level" && !strings.HasPrefix(name, "access") {
		return ""
	}
	return text
}

// unescapeCell takes off the mark that keeps a cell of ipf's export from being
// a formula. A spreadsheet may have saved the cell in a legacy code page.
func unescapeCell(text string) string {
	if !utf8.ValidString(text) {
		if decoded, err := textfile.Decode([]byte(text)); err == nil {
			text = decoded
		}
	}
	if len(text) > 1 && text[0] == '\'' && strings.IndexByte("=+-@\t\r'", text[1]) >= 0 {
		return text[1:]
	}
	return text
}
