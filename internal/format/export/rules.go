package export

import (
	"bufio"
	"encoding/csv"
	"fmt"
	"strconv"
	"strings"
	"time"
	"unicode"
	"unicode/utf16"

	"github.com/ipf-cluster/ipf/internal/policy"
)

// formatTime returns "" for the zero time.
func formatTime(t time.Time) string {
	if t.IsZero() {
		return ""
	}
	return t.UTC().Format(time.RFC3339Nano)
}

func (e *Export) writeCSV(w *bufio.Writer) {
	out := csv.NewWriter(w)
	defer out.Flush()
	row := []string{"id", "scope", "prefix", "action", "source", "reason", "author", "created_at", "expires_at", "country"}
	if out.Write(row) != nil {
		return
	}
	var meta *policy.RuleMeta // consecutive rules mostly share it, so format it once
	for r := range e.rules {
		if r.RuleMeta != meta {
			meta = r.RuleMeta
			row = append(row[:0], "", escapeFormula(r.Scope.String()), "", string(r.Action), string(r.Source),
				escapeFormula(r.Reason), escapeFormula(r.Author), formatTime(r.Created), formatTime(r.Expires), "")
		}
		row[0], row[2], row[9] = strconv.FormatUint(r.ID, 10), escapeFormula(r.Target()), e.state.RuleCountry(r).String()
		if out.Write(row) != nil {
			return
		}
	}
}

// escapeFormula keeps a spreadsheet from taking a cell for a formula. An apostrophe
// gets one too, so that an import can always take the first one off.
func escapeFormula(cell string) string {
	if strings.IndexAny(cell, "=+-@\t\r'") == 0 {
		return "'" + cell
	}
	return cell
}

// writeJSON writes a rule a line.
func (e *Export) writeJSON(w *bufio.Writer) {
	fmt.Fprint(w, `{"format":"ipf-rules","version":1,"rules":[`)
	var meta *policy.RuleMeta
	var scope, rest string
	separator := "\n"
	for r := range e.rules {
		if r.RuleMeta != meta {
			expires := "null"
			if !r.Expires.IsZero() {
				expires = quote(formatTime(r.Expires))
			}
			meta, scope = r.RuleMeta, quote(r.Scope.String())
			rest = fmt.Sprintf(`"action":%s,"source":%s,"reason":%s,"author":%s,"created_at":%s,"expires_at":%s`,
				quote(string(r.Action)), quote(string(r.Source)), quote(r.Reason), quote(r.Author), quote(formatTime(r.Created)), expires)
		}
		_, err := fmt.Fprintf(w, `%s{"id":%d,"scope":%s,"prefix":"%s",%s,"country":"%s"}`, separator, r.ID, scope, r.Target(), rest, e.state.RuleCountry(r))
		if err != nil {
			return
		}
		separator = ",\n"
	}
	fmt.Fprint(w, "\n]}\n")
}

// quote returns a JSON string. Unlike encoding/json it also escapes DEL, C1
// controls and bidi marks, which terminals act on.
func quote(text string) string {
	b := append(make([]byte, 0, len(text)+2), '"')
	for _, r := range text {
		switch {
		case r == '"' || r == '\\':
			b = append(b, '\\', byte(r))
		case unicode.IsGraphic(r):
			b = append(b, string(r)...)
		default:
			for _, unit := range utf16.AppendRune(nil, r) {
				b = fmt.Appendf(b, `\u%04x`, unit)
			}
		}
	}
	return string(append(b, '"'))
}
