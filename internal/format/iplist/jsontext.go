package iplist

import (
	"bufio"
	"fmt"
	"strings"
)

// jsonText prepares text for encoding/json, which neither limits its input nor takes
// comments or trailing commas. No read spans two lines, so a token's line is known.
type jsonText struct {
	r                            *bufio.Reader
	line, depth, length          int
	inString, escaped, inComment bool
	gap, comma                   bool // are held until the next token
	lineEnded                    bool
	err                          error
}

func (t *jsonText) Read(p []byte) (int, error) {
	out := p[:0]
	for t.err == nil && len(out)+2 < len(p) && (len(out) == 0 || !t.lineEnded) {
		var b byte
		if b, t.err = t.r.ReadByte(); t.err != nil {
			break
		}
		if t.lineEnded {
			t.line, t.inComment = t.line+1, false
		}
		t.lineEnded = b == '\n'
		if out = t.appendByte(out, b); t.length > MaxLineLen {
			t.err = fmt.Errorf("a value is longer than the limit of %d KiB", MaxLineLen>>10)
		} else if t.depth > MaxDepth {
			t.err = fmt.Errorf("the JSON is nested deeper than the limit of %d", MaxDepth)
		}
	}
	return len(out), t.err
}

func (t *jsonText) appendByte(out []byte, b byte) []byte {
	if t.length++; t.inString {
		if t.inString, t.escaped = t.escaped || b != '"', !t.escaped && b == '\\'; b == '\t' {
			return append(out, `\t`...)
		}
		return append(out, b)
	}
	if next, _ := t.r.Peek(1); b == '#' || b == '/' && string(next) == "/" {
		t.inComment = true
	}
	if t.inComment || strings.IndexByte(", \t\n\x1a", b) >= 0 {
		if t.comma, t.length = t.comma || b == ',' && !t.inComment && t.depth > 0, 0; !t.gap {
			out = append(out, ' ')
		}
		t.gap = true
		return out
	}
	switch b {
	case '{', '[':
		t.depth, t.length = t.depth+1, 0
	case '}', ']':
		t.depth, t.comma = t.depth-1, false
	}
	if t.comma {
		out = append(out, ',')
	}
	t.inString, t.gap, t.comma = b == '"', false, false
	return append(out, b)
}
