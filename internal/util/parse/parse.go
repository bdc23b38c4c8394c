// Package parse reads the simple values that people type: names, one word of
// several, durations and times. Its errors name the value and say what is wanted.
package parse

import (
	"fmt"
	"slices"
	"strings"

	"github.com/ipf-cluster/ipf/internal/util/errs"
)

// MaxNameLen is the most bytes in a name or host. It is part of the log format.
const MaxNameLen = 253

// Name checks a name and returns it in lower case. Errors refer to it as what.
func Name(what, text string) (string, error) {
	name := strings.ToLower(text)
	switch {
	case name == "":
		return "", errs.Invalid.Errorf("the %s is missing", what)
	case len(name) > MaxNameLen:
		return "", errs.BadValue(what, text, fmt.Sprintf("longer than %d characters", MaxNameLen))
	case name[0] == '.' || name[0] == '-' || name[0] == '_' || strings.ContainsFunc(text, NotNameRune):
		return "", errs.BadValue(what, text, `use letters, digits, ".", "-" and "_", and start with a letter or digit`)
	}
	return name, nil
}

// NotNameRune reports whether r cannot stand in a name.
func NotNameRune(r rune) bool {
	letter := 'a' <= r && r <= 'z' || 'A' <= r && r <= 'Z'
	digit := '0' <= r && r <= '9'
	return !letter && !digit && r != '.' && r != '-' && r != '_'
}

// ShellQuote returns word as a POSIX shell must be given it. A name or a plain path stays as it is.
func ShellQuote(word string) string {
	if !strings.ContainsFunc(word, func(r rune) bool { return r != '/' && NotNameRune(r) }) {
		return word
	}
	return "'" + strings.ReplaceAll(word, "'", `'\''`) + "'"
}

// Word returns the choice that text spells, in any letter case.
func Word[W ~string](what, text string, choices ...W) (W, error) {
	word := W(strings.ToLower(strings.TrimSpace(text)))
	if slices.Contains(choices, word) {
		return word, nil
	}
	names := make([]string, len(choices))
	for i, c := range choices {
		names[i] = string(c)
	}
	last := len(names) - 1
	return "", errs.BadValue(what, text, "want "+strings.Join(names[:last], ", ")+" or "+names[last])
}
