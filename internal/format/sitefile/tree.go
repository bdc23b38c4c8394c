package sitefile

// A statement is a line of words, with the block that follows it.
type statement struct {
	start    token // its first word, or the brace if it has none
	words    []token
	hasBlock bool
	brace    token
	block    []statement
}

// name returns the directive that s starts with.
func (s *statement) name() string { return s.start.text }

// args returns the words after the first.
func (s *statement) args() []token { return s.words[1:] }

// maxDepth is far more than any valid file needs.
const maxDepth = 32

// A treeReader groups tokens into statements.
//
// Indentation means nothing in a valid file. Where the braces do not add up, it
// tells which one is missing or extra, so that the rest is read as it was meant.
type treeReader struct {
	lexer
	token     token
	lineStart bool // token is the first on its line
	unclosed  int  // opening less closing braces, of those not yet reported
	tooDeep   bool
}

func readTree(r *report, text string) []statement {
	t := treeReader{lexer: lexer{report: r, rest: text, at: position{1, 1}}}
	ahead := t.lexer
	ahead.report = &report{}
	for next := ahead.next(); next.kind != end; next = ahead.next() {
		switch next.kind {
		case opening:
			t.unclosed++
		case closing:
			t.unclosed--
		default:
		}
	}
	t.advance()
	statements := t.block(nil, 0)
	if t.tooDeep {
		return nil
	}
	return statements
}

func (t *treeReader) advance() {
	t.lineStart = t.token.kind == newline
	t.token = t.next()
}

func (t *treeReader) skipNewlines() {
	for t.token.kind == newline {
		t.advance()
	}
}

// block reads the statements of owner, which is nil for the file itself.
func (t *treeReader) block(owner *statement, depth int) (block []statement) {
	for !t.tooDeep {
		t.skipNewlines()
		indented := owner != nil && len(block) > 0 && block[0].start.column > owner.start.column
		switch {
		case t.token.kind == end && owner == nil:
			return block
		case t.token.kind == end, indented && t.dedentedFrom(owner):
			t.unclosed--
			t.errorf(owner.brace, `this "{" has no closing "}"`)
			return block
		case t.token.kind != closing:
			if s := t.statement(depth); len(s.words) > 0 || s.hasBlock {
				block = append(block, s)
			}
		case owner == nil, indented && t.unclosed < 0 && t.lineStart && t.token.column > owner.start.column:
			t.unclosed++
			t.errorf(t.token, `this "}" has no opening "{"`)
			t.advance()
		default:
			t.advance()
			return block
		}
	}
	return block
}

// dedentedFrom reports whether a brace is missing and the token lies outside owner's indentation.
func (t *treeReader) dedentedFrom(owner *statement) bool {
	outside := t.token.column < owner.start.column || (t.token.column == owner.start.column && t.token.kind != closing)
	return t.unclosed > 0 && t.lineStart && outside
}

func (t *treeReader) statement(depth int) (s statement) {
	for t.token.kind == word || t.token.kind == comma {
		last := t.token
		t.advance()
		if last.kind == comma {
			t.skipNewlines()
		} else {
			s.words = append(s.words, last)
		}
	}
	t.skipNewlines() // the brace may have a line of its own
	if s.start = t.token; len(s.words) > 0 {
		s.start = s.words[0]
	}
	if t.token.kind != opening {
		return s
	}
	s.hasBlock, s.brace = true, t.token
	if depth == maxDepth {
		t.errorf(s.brace, `this "{" lies within %d others`, maxDepth)
		t.tooDeep = true
		return s
	}
	t.advance()
	s.block = t.block(&s, depth+1)
	return s
}
