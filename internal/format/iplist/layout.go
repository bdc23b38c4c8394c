package iplist

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/ipf-cluster/ipf/internal/util/errs"
)

// exportHeader is that of ipf's own CSV.
const exportHeader = "id,scope,prefix,action,source,reason,author,created_at,expires_at,country"

const (
	delimiters = "\t,;|"
	sampleRows = 500
)

// chooseTable works out a table's layout from its start. It returns nil if the
// text is no table.
func chooseTable(sample string, c *collector) (*table, error) {
	all := strings.Split(sample, "\n")
	var best *table
	for _, delimiter := range []byte(delimiters + " ") {
		t := &table{c: c, delimiter: delimiter, start: -1, end: -1, length: -1}
		if t.findHeader(all); t.names != nil && (best == nil || t.betterThan(best)) {
			best = t
		}
	}
	if best == nil {
		if best = headless(all, c); best == nil {
			return nil, nil
		}
	}
	for i, line := range all[:max(0, best.headerLine-1)] {
		if !isComment(trim(line)) && mentionsAllow(line) && !letsThrough(c.action) {
			c.note("the title in line %d speaks of allowing, but a title sets no action", i+1)
		}
	}
	return best, best.findAddress(best.sample(all))
}

func (t *table) betterThan(other *table) bool {
	if t.known() != other.known() {
		return t.known() > other.known() && t.delimiter != ' '
	}
	return t.delimiter != ' ' && len(t.names) > len(other.names)
}

// known counts the columns whose names mean something.
func (t *table) known() (n int) {
	for _, col := range t.columns {
		if col != (column{}) {
			n++
		}
	}
	return n
}

func (t *table) has(roles ...role) bool {
	return slices.ContainsFunc(t.columns, func(col column) bool { return slices.Contains(roles, col.role) })
}

func (t *table) namesAddress() bool { return t.has(roleAddress, roleQualified, roleStart) }

// findHeader looks above the first row with an address. The nearest line that
// names an address column wins, even in a comment; else any line of names just above.
func (t *table) findHeader(all []string) {
	first := slices.IndexFunc(all, func(line string) bool {
		line = trim(line)
		return !isComment(line) && (hasAddress(line) || strings.Count(line, ".") == 2 && isNumeric(line))
	})
	var row []string
	if first < 0 {
		first = len(all)
	} else {
		row, _ = t.split(all[first], nil)
	}
	var fallback *table
	for i := first - 1; i >= max(0, first-sampleRows); i-- {
		line := trim(all[i])
		if strings.Trim(line, delimiters+` "`) == "" {
			continue
		}
		for _, text := range []string{strings.TrimLeft(line, "#;/ \t"), all[i]} {
			if !isComment(line) {
				text = all[i]
			}
			h := *t
			if !h.setHeader(i+1, text) {
				continue
			}
			if h.namesAddress() && h.fits(row, isComment(line)) {
				*t = h
				return
			}
			if fallback == nil && !isComment(line) && len(row) > 1 && len(h.names) == len(row) && t.delimiter != ' ' {
				fallback = &h
			}
		}
	}
	if fallback != nil {
		*t = *fallback
	}
}

// setHeader reports whether a line could be a header.
func (t *table) setHeader(n int, line string) bool {
	names, err := t.split(line, nil)
	if err != nil {
		return false
	}
	t.headerLine, t.names, t.columns = n, names, make([]column, len(names))
	own := strings.Split(exportHeader, ",")
	for i, name := range names {
		names[i] = trim(name)
		t.columns[i] = classify(names[i])
		own = slices.DeleteFunc(own, func(s string) bool { return strings.EqualFold(s, names[i]) })
	}
	t.own = len(own) == 0
	return !slices.ContainsFunc(names, func(name string) bool { return isNumeric(name) && strings.Contains(name, ".") })
}

// fits reports whether the header suits the first row. Prose with "IP" in it
// must not pass for a header, so comments and spaces have to match exactly.
func (t *table) fits(row []string, commented bool) bool {
	lone := len(t.names) == 1
	switch {
	case lone && (commented || t.columns[0].role != roleAddress && t.columns[0].action == "" || strings.ContainsAny(t.names[0], delimiters)):
		return false
	case lone:
		return t.delimiter == ',' && len(words(t.names[0])) <= 3
	case !commented && t.delimiter != ' ':
		return true
	case commented && (len(row) != len(t.names) || t.delimiter == ' ' && t.known() < len(t.names)):
		return false
	}
	for i, cell := range row[:min(len(row), len(t.columns))] {
		if addressLike(trim(cell)) && slices.Contains([]role{roleAddress, roleQualified, roleStart}, t.columns[i].role) {
			return len(row) > 1
		}
	}
	return false
}

// headless returns a table if most lines have an address between delimiters.
func headless(all []string, c *collector) *table {
	rows := slices.DeleteFunc(slices.Clone(all), func(line string) bool { return isComment(trim(line)) || !hasAddress(line) })
	rows = rows[:min(len(rows), sampleRows)]
	for _, delimiter := range []byte(delimiters) {
		t := &table{c: c, delimiter: delimiter, start: -1, end: -1, length: -1}
		votes := 0
		for _, line := range rows {
			code, _ := cutComment(trim(line), "#")
			cells, _ := t.split(code, nil)
			_, _, emule := cutEmule(code)
			remark := delimiter == ';' && len(cells) == 2 && !addressLike(trim(cells[1])) &&
				(strings.Contains(code, " ;") || strings.Contains(code, "; "))
			if len(cells) > 1 && !emule && !remark && slices.ContainsFunc(cells, func(s string) bool { return addressLike(trim(s)) }) &&
				(addressLike(trim(cells[0])) || !hasAddress(cells[0])) {
				votes++
			}
		}
		if 2*votes > len(rows) {
			return t
		}
	}
	return nil
}

// sample returns the first rows below the header.
func (t *table) sample(all []string) (rows [][]string) {
	lines := newLines(strings.NewReader(strings.Join(all[t.headerLine:], "\n")))
	for len(rows) < sampleRows && lines.next() {
		if t.isComment(lines.text) {
			continue
		}
		if cells, err := t.cells(lines, nil); err == nil {
			for i := range cells {
				cells[i] = t.addressText(cells[i])
			}
			rows = append(rows, cells)
		}
	}
	return rows
}

// findAddress decides which columns make up the entry.
func (t *table) findAddress(rows [][]string) error {
	var counts []int // of addresses, by column
	for _, row := range rows {
		for i, cell := range row {
			if i == len(counts) {
				counts = append(counts, 0)
			}
			if addressLike(cell) {
				counts[i]++
			}
		}
	}
	if t.names != nil && t.known() == 0 {
		t.c.note("line %d is taken for a title or header, but names no column that is known", t.headerLine)
	}
	if t.names == nil || t.known() == 0 && slices.Contains(t.names, "") {
		return t.findUnnamed(rows, counts)
	}
	counts = append(counts, make([]int, len(t.names))...)
	find := func(withAddresses bool, roles ...role) (found []int) {
		for i, col := range t.columns {
			if slices.Contains(roles, col.role) && (counts[i] > 0 || !withAddresses) {
				found = append(found, i)
			}
		}
		return found
	}
	if starts, ends := find(true, roleStart), find(true, roleEnd); len(starts) == 1 && len(ends) == 1 {
		t.start, t.end = starts[0], ends[0]
		if strings.EqualFold(t.names[t.start], "from") && !t.likeRanges(rows) {
			return t.ambiguous([]int{t.start, t.end})
		}
		return nil
	}
	found := find(true, roleAddress, roleStart, roleEnd)
	if found == nil {
		found = find(true, roleQualified)
	}
	if found == nil {
		found = find(true, roleUnknown, roleSource)
	}
	if found == nil {
		found = find(false, roleAddress, roleQualified, roleStart)
		found = found[:min(1, len(found))] // every row is broken, or there is none
	}
	switch {
	case found == nil:
		return fmt.Errorf(`line %d names no column of addresses: call it "ip"`, t.headerLine)
	case len(found) > 1:
		return t.ambiguous(found)
	}
	t.start = found[0]
	for _, i := range find(false, roleLength, roleAddress, roleStart) {
		name := strings.ToLower(t.names[i])
		if i != t.start && (t.columns[i].role == roleLength || name == "cidr" || name == "prefix" || name == "subnet") {
			t.length = i
		}
	}
	if ends := find(false, roleEnd); ends != nil && t.columns[t.start].role == roleStart {
		t.end = ends[0]
	}
	return nil
}

func (t *table) findUnnamed(rows [][]string, counts []int) error {
	var found []int
	for i, n := range counts {
		if 2*n > slices.Max(counts) {
			found = append(found, i)
		}
	}
	if len(found) == 0 {
		return errors.New("the table has no column of addresses")
	}
	if t.start = found[0]; len(found) == 1 {
		return nil
	}
	t.end = found[1]
	if len(found) > 2 || t.end != t.start+1 {
		return t.ambiguous(found)
	}
	if !slices.ContainsFunc(rows, func(row []string) bool { return t.end < len(row) && !strings.HasPrefix(row[t.end], "255.") }) {
		t.pairs = true // netmasks, by the look of them
		return nil
	}
	if !t.likeRanges(rows) {
		return t.ambiguous(found)
	}
	return nil
}

// likeRanges reports whether most rows look like ranges, and few run backwards.
func (t *table) likeRanges(rows [][]string) bool {
	var pairs, like, backwards int
	for _, row := range rows {
		first, err1 := parseAddr(cell(row, t.start))
		last, err2 := parseAddr(cell(row, t.end))
		if err1 != nil || err2 != nil {
			continue
		}
		if pairs++; likeRange(first, last) {
			like++
		} else if last.Less(first) {
			backwards++
		}
	}
	// Unless nearly all of them do, each row must speak for itself.
	t.pairs = 10*like < 9*pairs
	return 2*like > pairs && 3*backwards <= pairs
}

func (t *table) ambiguous(columns []int) error {
	a, b := fmt.Sprint(columns[0]+1), fmt.Sprint(columns[1]+1)
	if t.names != nil {
		a, b = fmt.Sprintf("%.40q", t.names[columns[0]]), fmt.Sprintf("%.40q", t.names[columns[1]])
	}
	return errs.Invalid.Errorf(`the columns %s and %s both hold addresses, which is ambiguous: `+
		`in a header, call only the one to import "ip", or the ends of a range "start" and "end"`, a, b)
}
