package iplist

import (
	"bufio"
	"cmp"
	"regexp"
	"slices"
	"strings"
)

// exportHeader is that of ipf's own CSV.
const exportHeader = "id,scope,prefix,action,source,reason,author,created_at,expires_at,country"

const (
	delimiters = "\t,;|"
	sampleRows = 500
)

// asnCell matches a row with a cell that may be an autonomous system.
var asnCell = regexp.MustCompile(`(?i)(^|[\t,;|"])\s*(AS)?\d+\s*($|[\t,;|"])`)

// chooseTable finds a table's delimiter and header. The delimiter is "" if the text is no table.
func (r *reader) chooseTable(candidates string) table {
	rows := r.sampleRows(func(line string) bool {
		return hasAddress(line) || strings.Contains(line, ",Ip:") || isNumeric(line) && strings.Count(line, ".") == 2
	})
	if len(rows) == 0 {
		rows = r.sampleRows(asnCell.MatchString)
	}
	first := len(r.sample)
	if len(rows) > 0 {
		first = slices.Index(r.sample, rows[0])
	}
	// The nearest line above the first row that names an entry's column is the header,
	// even in a comment. Failing that, any line of names is.
	none := table{reader: r, start: -1, end: -1, buf: bufio.NewReader(nil)}
	best, bestScore := none, 0
	for i := first - 1; i >= max(0, first-sampleRows) && bestScore < scoreAligned; i-- {
		for _, delimiter := range candidates {
			for _, text := range []string{strings.TrimLeft(r.sample[i], "#;/ \t"), r.sample[i]} {
				t := none
				t.delimiter, t.headerLine = string(delimiter), i+1
				commented := isComment(trim(r.sample[i]))
				if score := t.tryHeader(text, cell(rows, 0), commented); score > bestScore && (commented || text == r.sample[i]) {
					best, bestScore = t, score
				}
			}
		}
	}
	for i, line := range r.sample[:max(0, best.headerLine-1)] {
		if !isComment(trim(line)) && mentionsAllow(line) && !letsThrough(r.action) {
			r.note("the title in line %d speaks of allowing, but a title sets no action", i+1)
		}
	}
	for _, delimiter := range candidates {
		t := none
		if t.delimiter = string(delimiter); best.delimiter == "" && t.suitsMost(rows) {
			best = t
		}
	}
	switch mayBePlain := strings.Contains(candidates, " "); {
	case mayBePlain && r.Format != "" && best.delimiter != " " && best.named != 1:
		return none
	case best.delimiter == "" && (!mayBePlain || r.Column != ""):
		best.delimiter = candidates[:1]
	}
	return best
}

// sampleRows returns the first lines that are no comments and pass a test.
func (r *reader) sampleRows(isRow func(line string) bool) (rows []string) {
	for _, line := range r.sample {
		if len(rows) < sampleRows && !isComment(trim(line)) && isRow(trim(line)) {
			rows = append(rows, line)
		}
	}
	return rows
}

// Scores of a header, to which the number of its known names is added.
const (
	scoreNames   = 1       // a line with as many cells as the rows
	scoreAligned = 1 << 20 // a comment, or names between spaces, with an entry's column
	scoreEntry   = 2 << 20 // any other line with an entry's column
)

// tryHeader scores a line as the header above row, or returns 0.
func (t *table) tryHeader(line, row string, commented bool) (score int) {
	names, err := t.split(line)
	cells, _ := t.split(row)
	var known, blank int
	var aligned bool // the row has an address under a name for one
	for i, name := range names {
		col := t.column(trim(name))
		if isASN(col.name) || isNumeric(col.name) && strings.Contains(col.name, ".") {
			return 0
		} else if col.role != roleUnknown || col.flag && commented {
			known++
		} else if col.name == "" {
			col, blank = unnamed(i), blank+1
		}
		t.columns, aligned = append(t.columns, col), aligned || col.role.isAddress() && addressLike(trim(cell(cells, i)))
	}
	t.named = len(names)
	switch namesEntry := t.has(roleAddress, roleQualified, roleStart, roleASN) || t.hasNames("value,duration"); {
	case err != nil || strings.Trim(line, delimiters+` "`) == "":
	case t.named == 1:
		if col := t.columns[0]; namesEntry && !commented && (col.role == roleAddress || col.role == roleASN || col.action != "") &&
			!strings.ContainsAny(col.name, delimiters) && len(words(col.name)) <= 3 {
			return scoreEntry
		}
	case commented || t.delimiter == " ": // prose with "IP" in it must not pass for a header
		if aligned && len(cells) > 1 && (!commented || len(cells) == t.named && (t.delimiter != " " || known == t.named)) {
			return scoreAligned
		}
	case namesEntry:
		return scoreEntry + known
	case len(cells) == t.named && blank == 0:
		return scoreNames + known
	case len(cells) == t.named:
		return scoreNames
	}
	return 0
}

// hasNames reports whether the header has all of the names in a list with commas.
func (t *table) hasNames(list string) bool {
	for name := range strings.SplitSeq(list, ",") {
		if !slices.ContainsFunc(t.columns, func(col *column) bool { return strings.EqualFold(col.name, name) }) {
			return false
		}
	}
	return true
}

func (t *table) has(roles ...role) bool {
	return slices.ContainsFunc(t.columns[:t.named], func(col *column) bool { return slices.Contains(roles, col.role) })
}

// suitsMost reports whether most rows have an address between delimiters.
func (t *table) suitsMost(rows []string) bool {
	votes := 0
	for _, line := range rows {
		code, _ := cutComment(trim(line), "#")
		cells, _ := t.split(code)
		_, _, emule := cutEmule(code)
		remark := t.delimiter == ";" && len(cells) == 2 && !addressLike(trim(cells[1])) && (strings.Contains(code, " ;") || strings.Contains(code, "; "))
		at := slices.IndexFunc(cells, func(s string) bool { return addressLike(trim(s)) })
		isRow := t.delimiter != " " && !emule && !remark && (at == 0 || at > 0 && !hasAddress(cells[0]))
		if len(cells) > 1 && (isRow || t.Column != "") {
			votes++
		}
	}
	return 2*votes > len(rows)
}

// chooseColumns decides what kind of table it is, and which columns make up the entry.
func (t *table) chooseColumns() {
	header := t.fields(nil, make([]string, t.named))
	if t.named > 0 && !t.hasNames("value,duration") && !slices.ContainsFunc(t.columns, func(col *column) bool { return col.role != roleUnknown }) {
		t.note("line %d is taken for a title or header, but names no column that is known", t.headerLine)
		if slices.ContainsFunc(t.columns, func(col *column) bool { return col.unnamed }) { // a spreadsheet has padded a title
			t.named, t.columns = 0, nil
		}
	}
	if t.named != 1 {
		t.list.Format = cmp.Or(map[string]string{"\t": "tsv", " ": "plain"}[t.delimiter], "csv")
	}
	if t.own = t.hasNames(exportHeader); t.own {
		t.list.Format = "ipf-csv"
	} else if t.hasNames("value,duration") && namesNoAddress(header) || t.hasNames("ip,action,expiration,simulated") || t.Format == "crowdsec" {
		t.list.Format, t.seenColumn = "crowdsec", slices.ContainsFunc(t.columns, func(col *column) bool { return col.chosen })
		return
	}
	var rows [][]string
	counts := map[int]int{} // of addresses, by column
	var most int
	for _, line := range t.sample[t.headerLine:] {
		if len(rows) < sampleRows && trim(line) != "" && !t.isComment(line) {
			cells, _ := t.split(line)
			rows, t.columns = append(rows, cells), withUnnamed(t.columns, len(cells))
			for i := range cells {
				if cells[i] = addressText(cells[i]); addressLike(cells[i]) {
					counts[i]++
					most = max(most, counts[i])
				}
			}
		}
	}
	var found []field
	for i, col := range t.columns {
		if col.chosen || isDigits(t.Column) && number(t.Column) == i+1 {
			t.start, t.seenColumn = i, true
			return
		}
		if !col.unnamed && counts[i] > 0 || (t.named == 0 || i < t.named) && 2*counts[i] > most {
			found = append(found, field{col: col})
		}
	}
	if t.Column != "" {
		t.checkOptions()
		return
	}
	t.chooseAmong(found, rows)
}

// chooseAmong picks the entry's columns from those that have addresses.
func (t *table) chooseAmong(found []field, rows [][]string) {
	best, isRange := pick(found)
	index := func(roles ...role) int {
		return slices.IndexFunc(t.columns, func(col *column) bool { return slices.Contains(roles, col.role) })
	}
	if len(best) == 0 { // every row is broken, there is none, or the entries are autonomous systems
		if t.start = index(roleAddress, roleQualified, roleStart); t.start < 0 && len(found) == 0 {
			if t.start = index(roleASN); t.start < 0 && len(rows) > 0 {
				t.start = slices.IndexFunc(rows[0], isASN)
			}
		}
		if t.start < 0 {
			t.fail(`the table has no column of addresses that is known: call it "ip" in a header, or name it with --column`)
		}
		return
	}
	t.start = slices.Index(t.columns, best[0].col)
	if len(best) > 1 {
		t.end = t.start + 1 + slices.Index(t.columns[t.start+1:], best[1].col)
		if isRange {
			t.end = index(roleEnd)
		}
		adjacent := len(best) == 2 && t.end == t.start+1 && best[0].col.unnamed && best[1].col.unnamed
		if unsure := adjacent || strings.EqualFold(best[0].col.name, "from"); !isRange && !adjacent || unsure && !t.likeRanges(rows) {
			t.fail(`the columns %.40q and %.40q both hold addresses, which is ambiguous: `+
				`choose one with --column, or call the ends of a range "start" and "end" in a header`, best[0].col.name, best[1].col.name)
		}
	} else if best[0].col.role == roleStart {
		t.end = index(roleEnd)
	}
	for _, f := range found {
		if i := slices.Index(t.columns, f.col); i != t.start && i != t.end {
			t.noteOther(f.col)
		}
	}
}

// likeRanges reports whether most rows look like ranges or have netmasks, and few run backwards.
func (t *table) likeRanges(rows [][]string) bool {
	var pairs, like, masks, backwards int
	// One line with two cells and no header may as well be a list of two hosts.
	alone := t.named == 0 && len(rows[0]) == 2 && !slices.ContainsFunc(rows[1:], func(row []string) bool { return len(row) > 1 })
	for _, row := range rows {
		first, last := cell(row, t.start), cell(row, t.end)
		if !addressLike(first) || !addressLike(last) {
			continue
		}
		pairs++
		if ok, unsure := likeRange(first, last); isNetmask(first, last) {
			masks++
		} else if ok && (!unsure || !alone) {
			like++
			t.notePair(unsure)
		} else if _, err := parseRange(first, last); err != nil {
			backwards++
		}
	}
	// Unless nearly all of them do, each row must speak for itself.
	t.pairs = 10*like < 9*pairs
	return masks == pairs || 2*like > pairs && 3*backwards <= pairs
}

// noteOther tells of a column or key whose addresses are not entries.
func (c *collector) noteOther(col *column) {
	if col.role != roleReason && col.role != roleTyped && col.role != roleLength {
		c.note("the addresses under %.40q are not imported", col.name)
	}
}
