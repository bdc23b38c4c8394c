package iplist

import (
	"bufio"
	"cmp"
	"slices"
	"strings"
)

// exportHeader is that of ipf's own CSV.
const exportHeader = "id,scope,prefix,action,source,reason,author,created_at,expires_at,country"

const (
	delimiters = "\t,;|"
	sampleRows = 500
)

// chooseTable finds a table's delimiter and header. The delimiter is "" if the text is no table.
func (r *reader) chooseTable(candidates string) table {
	rows := r.sampleRows(func(line string) bool {
		return hasAddress(line) || slices.ContainsFunc(splitWords(line), isASN) || isNumeric(line) && strings.Count(line, ".") == 2
	})
	if len(rows) == 0 { // the entries may be bare numbers
		rows = r.sampleRows(func(line string) bool { return slices.ContainsFunc(splitWords(line), isDigits) })
	}
	first := len(r.sample)
	if len(rows) > 0 {
		first = slices.Index(r.sample, rows[0])
	}
	// The nearest line above the first row that names an entry's column is the header,
	// even in a comment. Failing that, any line of names is.
	none := table{reader: r, start: -1, end: -1, buf: bufio.NewReader(nil)}
	best, bestScore := none, 0
	for i := first - 1; i >= max(0, first-sampleRows) && bestScore <= 1; i-- {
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

// tryHeader scores a line as the header above row: 0 if it is none, 1 if it is a line
// of names, and more if it names an entry's column.
func (t *table) tryHeader(line, row string, commented bool) (score int) {
	names, err := t.split(line)
	cells, _ := t.split(row)
	var known int
	var aligned bool // the row has an address under a name for one
	for i, name := range names {
		col := t.column(trim(name))
		if t.columns = append(t.columns, col); col.role != roleUnknown || col.action != "" {
			known++
		}
		aligned = aligned || roleAddress <= col.role && col.role <= roleStart && addressLike(trim(cell(cells, i)))
		if isNumeric(col.name) && strings.Contains(col.name, ".") {
			return 0
		}
	}
	t.named = len(names)
	switch namesEntry := t.has(roleAddress, roleQualified, roleStart, roleASN); {
	case err != nil || strings.Trim(line, delimiters+` "`) == "":
	case t.named == 1:
		if col := t.columns[0]; namesEntry && !commented && (col.role == roleAddress || col.role == roleASN || col.action != "") &&
			!strings.ContainsAny(col.name, delimiters) && len(words(col.name)) <= 3 {
			return 3
		}
	case commented || t.delimiter == " ": // prose with "IP" in it must not pass for a header
		if aligned && len(cells) > 1 && (!commented || len(cells) == t.named && (t.delimiter != " " || known == t.named)) {
			return 2
		}
	case namesEntry:
		return 3 + 100*known + t.named
	case len(cells) == t.named:
		return 1
	}
	return 0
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
		if len(cells) > 1 && (t.Column != "" || t.delimiter != " " && !emule && !remark &&
			slices.ContainsFunc(cells, func(s string) bool { return addressLike(trim(s)) }) && (addressLike(trim(cells[0])) || !hasAddress(cells[0]))) {
			votes++
		}
	}
	return 2*votes > len(rows)
}

// chooseColumns decides what kind of table it is, and which columns make up the entry.
func (t *table) chooseColumns() {
	header := t.fields(nil, make([]string, t.named))
	names := func(list string) bool {
		return !slices.ContainsFunc(strings.Split(list, ","), func(name string) bool { _, ok := lookup(header, name); return !ok })
	}
	if t.named != 1 {
		t.list.Format = cmp.Or(map[string]string{"\t": "tsv", " ": "plain"}[t.delimiter], "csv")
	}
	if t.own = names(exportHeader); t.own {
		t.list.Format = "ipf-csv"
	} else if names("value,duration") && namesNoAddress(header) || names("ip,action,expiration,simulated") || t.Format == "crowdsec" {
		t.list.Format, t.seenColumn = "crowdsec", slices.ContainsFunc(t.columns, func(col *column) bool { return col.chosen })
		return
	}
	var rows [][]string
	counts := map[int]int{} // of addresses, by column
	var most int
	for _, line := range t.sample[t.headerLine:] {
		if len(rows) < sampleRows && !t.isComment(line) {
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
		if i < t.named && col.name != "" && counts[i] > 0 || (t.named == 0 || col.name == "") && 2*counts[i] > most {
			found = append(found, field{col: col})
		}
	}
	if t.checkOptions(); t.named > 0 && !slices.ContainsFunc(header, func(f field) bool { return f.col.role != roleUnknown }) {
		t.note("line %d is taken for a title or header, but names no column that is known", t.headerLine)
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
			t.start = cmp.Or(index(roleASN)+1, slices.IndexFunc(slices.Concat(rows[:min(1, len(rows))]...), isASN)+1) - 1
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
		unnamed := len(best) == 2 && t.end == t.start+1 && (t.named == 0 || best[0].col.name == "" || best[1].col.name == "")
		if unsure := unnamed || strings.EqualFold(best[0].col.name, "from"); !isRange && !unnamed || unsure && !t.likeRanges(rows) {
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
	for _, row := range rows {
		first, last := cell(row, t.start), cell(row, t.end)
		if !addressLike(first) || !addressLike(last) {
			continue
		}
		pairs++
		if ok, unsure := likeRange(first, last); isNetmask(first, last) {
			masks++
		} else if ok && (!unsure || len(row) > 2 || t.named > 0 || slices.ContainsFunc(rows[1:], func(row []string) bool { return len(row) > 1 })) {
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
