package sitefile

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
)

// maxDiagnostics is how many errors, and how many warnings, are shown.
const maxDiagnostics = 100

// A report collects one file's errors and warnings.
type report struct{ errors, warnings diagnostics }

func (r *report) errorf(at token, format string, args ...any) { r.errors.add(at, format, args...) }

func (r *report) warnf(at token, format string, args ...any) { r.warnings.add(at, format, args...) }

// check reports err, if there is one, and returns whether there was none.
func (r *report) check(at token, err error) bool {
	if err != nil {
		r.errorf(at, "%v", err)
	}
	return err == nil
}

// refusePlaceholders reports the words that have a placeholder, and marks them as broken.
func (r *report) refusePlaceholders(words []token) {
	for i, t := range words {
		switch {
		case t.placeholder == "":
			continue
		case strings.HasPrefix(t.placeholder, "{$"):
			r.errorf(t, "{$...} variables are not expanded; write the value")
		default:
			r.errorf(t, "placeholders such as {host} and {env.NAME} are not replaced; write the value")
		}
		words[i].broken = true
	}
}

type diagnostics struct {
	first []diagnostic
	total int
}

type diagnostic struct {
	position
	text string
}

func (r *diagnostics) add(at token, format string, args ...any) {
	if at.broken {
		return
	}
	if r.total++; r.total <= maxDiagnostics {
		r.first = append(r.first, diagnostic{at.position, fmt.Sprintf(format, args...)})
	}
}

// lines returns the diagnostics in the file's order, as FILE:LINE:COLUMN: TEXT.
func (r *diagnostics) lines(file, plural string) (lines []string) {
	slices.SortStableFunc(r.first, func(a, b diagnostic) int {
		return cmp.Or(cmp.Compare(a.line, b.line), cmp.Compare(a.column, b.column))
	})
	for _, m := range r.first {
		lines = append(lines, fmt.Sprintf("%s:%d:%d: %s", file, m.line, m.column, m.text))
	}
	if r.total > maxDiagnostics {
		lines = append(lines, fmt.Sprintf("%s: only %d of the %d %s are shown", file, maxDiagnostics, r.total, plural))
	}
	return lines
}

// closestMatch returns the choice that text is probably a typo for, or "".
func closestMatch(text string, choices []string) (best string) {
	least := min(len(text)/3, 2) + 1
	for _, c := range choices {
		if len(text) < len(c)+least {
			if d := editDistance(strings.ToLower(text), c); d < least {
				best, least = c, d
			}
		}
	}
	return best
}

// editDistance counts insertions, deletions, replacements and swaps of neighbours.
func editDistance(a, b string) int {
	d := make([][]int, len(a)+1)
	for i := range d {
		d[i] = make([]int, len(b)+1)
		for j := range d[i] {
			switch {
			case i == 0 || j == 0:
				d[i][j] = i + j
			case a[i-1] == b[j-1]:
				d[i][j] = d[i-1][j-1]
			case i > 1 && j > 1 && a[i-1] == b[j-2] && a[i-2] == b[j-1]:
				d[i][j] = 1 + min(d[i-1][j], d[i][j-1], d[i-2][j-2])
			default:
				d[i][j] = 1 + min(d[i-1][j], d[i][j-1], d[i-1][j-1])
			}
		}
	}
	return d[len(a)][len(b)]
}
