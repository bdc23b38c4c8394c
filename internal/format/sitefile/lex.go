package sitefile

import (
	"cmp"
	"regexp"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/ipf-cluster/ipf/internal/format/textfile"
)

// A position counts lines and characters from 1.
type position struct{ line, column int }

// A token is a word or a piece of punctuation.
type token struct {
	position
	kind   kind
	text   string // of a word, without its quotes
	quoted bool
	broken bool // its error is already reported
	// placeholder is the first {name} or {$NAME} in an unquoted word, which Caddy would replace.
	placeholder string
}

type kind uint8

const (
	end kind = iota
	word
	comma
	newline
	opening
	closing
)

var punctuation = map[rune]kind{',': comma, '\n': newline, '{': opening, '}': closing}

// otherQuotes would silently become a part of a user's name.
const otherQuotes = "'`“”„‘’"

func endsWord(r rune) bool { return r == ',' || r == '{' || r == '}' || unicode.IsSpace(r) }

// A lexer splits text into tokens. Its errors never quote text, which may be a password.
type lexer struct {
	*report
	rest   string
	at     position
	inList bool // between "list" and a brace, where {name} is a block with one member
}

// next returns the next token, or [end] once there are no more.
func (l *lexer) next() token {
	l.skipBlanks()
	if strings.HasPrefix(l.rest, "#") {
		l.takeUntil(func(r rune) bool { return r == '\n' })
	}
	t := token{position: l.at, kind: word}
	r, _ := utf8.DecodeRuneInString(l.rest)
	switch {
	case l.rest == "":
		t.kind = end
	case r == '"':
		l.quotedWord(&t)
	case r == '<' && heredocStart.MatchString(l.rest):
		l.heredoc(&t)
	case endsWord(r) && l.placeholder() == "":
		t.kind = punctuation[r]
		l.inList = l.inList && t.kind != opening
		l.take(1)
		if r == '\n' {
			l.at = position{line: t.line + 1, column: 1}
		}
	default:
		l.plainWord(&t)
		if strings.ContainsRune(otherQuotes, r) {
			l.markBroken(&t, "a word starts with "+string(r)+`; quote with plain double quotes (")`)
		}
	}
	return t
}

var continuation = regexp.MustCompile(`^\\[ \t\r]*\n`)

// skipBlanks stops at the end of a line, unless a backslash there joins the next one to it.
func (l *lexer) skipBlanks() {
	for {
		l.takeUntil(func(r rune) bool { return r == '\n' || !textfile.IsBlank(r) })
		if !strings.HasPrefix(l.rest, `\`) || !continuation.MatchString(l.rest) {
			return
		}
		l.take(strings.IndexByte(l.rest, '\n') + 1)
		l.at = position{line: l.at.line + 1, column: 1}
	}
}

var placeholderStart = regexp.MustCompile(`^\{(\$[^{}\n]{1,200}|[A-Za-z?%][\w.:/*\[\]-]{0,200})\}`)

// placeholder returns the placeholder that comes next, or "". Outside a list, no valid
// block looks like one, since every directive has a value.
func (l *lexer) placeholder() string {
	if !strings.HasPrefix(l.rest, "{") || l.inList && !strings.HasPrefix(l.rest, "{$") {
		return ""
	}
	return placeholderStart.FindString(l.rest)
}

// plainWord reads a word that has no quotes, with the placeholders in it.
func (l *lexer) plainWord(t *token) {
	start := l.rest
	for {
		// Cutting a path at a # would leave another valid path.
		l.takeUntil(func(c rune) bool { return endsWord(c) || (c == '#' && start[0] != '/') })
		found := l.take(len(l.placeholder()))
		if found == "" {
			break
		}
		t.placeholder = cmp.Or(t.placeholder, found)
	}
	t.text = strings.TrimRightFunc(start[:len(start)-len(l.rest)], textfile.IsBlank)
	l.inList = l.inList || t.text == "list"
}

// quotedWord reads a word in which \" and \\ stand for their second character.
func (l *lexer) quotedWord(t *token) {
	var text strings.Builder
	i := 1
	for ; i < len(l.rest) && l.rest[i] != '"' && l.rest[i] != '\n'; i++ {
		if strings.HasPrefix(l.rest[i:], `\"`) || strings.HasPrefix(l.rest[i:], `\\`) {
			i++
		}
		text.WriteByte(l.rest[i])
	}
	t.text, t.quoted = text.String(), true
	if !strings.HasPrefix(l.rest[i:], `"`) {
		l.takeUntil(endsWord) // so that a brace later on the line still counts
		l.markBroken(t, `this quote (") is not closed on its line`)
		return
	}
	l.take(i + 1)
	if tail := l.takeUntil(func(r rune) bool { return endsWord(r) || r == '#' }); strings.TrimFunc(tail, textfile.IsBlank) != "" {
		l.markBroken(t, "want a space after the closing quote")
	}
}

var heredocStart = regexp.MustCompile(`^<<[A-Za-z0-9_-]+[ \t]*\n`)

// heredoc reads a word of several lines, from <<MARKER to a line that has only MARKER. As
// in a Caddyfile, the indentation of that line is taken off the others.
func (l *lexer) heredoc(t *token) {
	isNewline := func(r rune) bool { return r == '\n' }
	marker := strings.TrimSpace(l.takeUntil(isNewline)[len("<<"):])
	t.quoted = true
	for lines := []string{}; l.rest != ""; {
		l.take(1)
		l.at = position{line: l.at.line + 1, column: 1}
		line := l.takeUntil(isNewline)
		if strings.TrimSpace(line) != marker {
			lines = append(lines, line)
			continue
		}
		indent, _, _ := strings.Cut(line, marker)
		for i := range lines {
			lines[i] = strings.TrimPrefix(lines[i], indent)
		}
		t.text = strings.Join(lines, "\n")
		return
	}
	l.markBroken(t, "this heredoc does not end: want its marker again, on a line of its own")
}

func (l *lexer) markBroken(t *token, cause string) {
	l.errorf(*t, "%s", cause)
	t.broken = true
}

func (l *lexer) takeUntil(stop func(rune) bool) string {
	if n := strings.IndexFunc(l.rest, stop); n >= 0 {
		return l.take(n)
	}
	return l.take(len(l.rest))
}

func (l *lexer) take(n int) (text string) {
	text, l.rest = l.rest[:n], l.rest[n:]
	l.at.column += utf8.RuneCountInString(text)
	return text
}

// quote returns text as one word.
func quote(text string) string {
	special := func(r rune) bool {
		return endsWord(r) || textfile.IsBlank(r) || strings.ContainsRune(`#"`+otherQuotes, r)
	}
	if text != "" && !strings.ContainsFunc(text, special) && !strings.HasPrefix(text, "<<") && text != `\` {
		return text
	}
	return `"` + escaper.Replace(text) + `"`
}

var escaper = strings.NewReplacer(`"`, `\"`, `\`, `\\`)
